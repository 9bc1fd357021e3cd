import torch

from smdp.inference.anamorphosis import Anamorphosis
from smdp.problem.space import StateSpace

# A concentration from 0 to 2, a Gaussian channel, and one that holds nothing to recover.
MEAN, STD = torch.tensor([0.1, 5.0, 3.0]), torch.tensor([0.2, 2.0, torch.inf])
SCALE = Anamorphosis(StateSpace(MEAN, STD, torch.tensor([1.0, 5, 3]), torch.tensor([1.0, 8, 1])))


def test_it_is_undone_and_is_linear_for_a_gaussian_channel():
    x = 2 * torch.rand(4, 3, 5, 6, generator=torch.manual_seed(0))
    x[:, 1], x[:, 2] = 100 * x[:, 1] - 100, 3.0
    torch.testing.assert_close(SCALE.inverse(SCALE.forward(x)), x, atol=1e-4, rtol=1e-5)
    torch.testing.assert_close(SCALE.forward(x)[:, 1], (x[:, 1] - 5) / 2)


def test_any_update_leaves_a_concentration_positive_and_finite():
    x = SCALE.inverse(torch.tensor([[-1e3] * 3, [1e3] * 3]))
    torch.testing.assert_close(x, torch.tensor([[0.0, -1995, 3], [4, 2005, 3]]))


def test_the_mean_of_two_nearby_puffs_is_nearer_to_one_puff():
    def puff(centre):
        field = 1.5 * torch.exp(-((torch.arange(32.0) - centre) ** 2) / 18)
        return torch.stack([field, field, 0 * field + 3])[None]

    mixed = SCALE.inverse((SCALE.forward(puff(14)) + SCALE.forward(puff(18))) / 2)[0]
    cells = (torch.arange(32.0) - 16) ** 2
    variances = (mixed[:2] * cells).sum(1) / mixed[:2].sum(1)
    assert variances[0] < 12 and variances[1] > 12.9  # one puff has 9, and their plain mean 13


def test_a_case_may_lie_below_the_training_data():
    mean, std, middle, half = torch.tensor([[1.6, -3.4], [2, 2], [10.15, 5.15], [9.85, 9.85]])
    scale, x = Anamorphosis(StateSpace(mean, std, middle, half)), torch.tensor([[0.05, -5.5]])
    torch.testing.assert_close(scale.inverse(scale.forward(x)), x, atol=1e-5, rtol=0)
