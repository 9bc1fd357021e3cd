import torch
from smdp.baselines.lbfgs import lbfgs


def test_finds_the_solution_of_least_norm():
    # From zeros, whatever the forward map forgets stays zero.
    gain = torch.tensor([1.0, 0.5, 0.0])
    start = lbfgs(torch.tensor([[1.0, 2.0, 0.0], [-3.0, 1.0, 0.0]]), lambda case: gain.mul)
    expected = torch.tensor([[1.0, 4.0, 0.0], [-3.0, 2.0, 0.0]])
    torch.testing.assert_close(start, expected, atol=1e-3, rtol=0)
