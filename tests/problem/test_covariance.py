import pytest
import torch

from smdp import Covariance
from smdp.problem.modes import Modes

CORRELATION = torch.tensor([[1, -0.83, 0], [-0.83, 1, 0.3], [0, 0.3, 1]])
SIZES = torch.tensor([1e-3, 1, 50])


def correlated(cases, *grid, seed=0):
    white = torch.randn(cases, *grid, 3, generator=torch.Generator().manual_seed(seed))
    return (white @ torch.linalg.cholesky(CORRELATION).T * SIZES).movedim(-1, 1)


@pytest.mark.parametrize("grid", [(), (16,), (6, 5)])
def test_its_samples_have_the_sizes_and_correlations_of_the_data(grid):
    data = correlated(3000, *grid)
    data = data + 0.5 * data.roll(1, -1) if grid else data
    covariance = Covariance.fit(Modes.wrapped(grid), data, correlated=True)
    white = torch.randn(data.shape, generator=torch.Generator().manual_seed(1))
    drawn = covariance.colour(white)
    rows, wanted = (x.transpose(0, 1).flatten(1) for x in (drawn, data))
    torch.testing.assert_close(rows.corrcoef(), CORRELATION, atol=0.06, rtol=0)
    torch.testing.assert_close(rows.std(1), wanted.std(1), atol=0, rtol=0.05)
    torch.testing.assert_close(covariance.whiten(drawn), white, atol=1e-3, rtol=0)


def test_few_cases_of_many_channels_give_no_chance_correlations():
    data = torch.randn(10, 40, generator=torch.Generator().manual_seed(0))
    mixing = Covariance.fit(Modes.wrapped(()), data, correlated=True).mixing
    assert (mixing @ mixing.T - torch.eye(40)).abs().max() < 0.25 < data.T.corrcoef().triu(1).max()


def test_gaps_do_not_lower_the_variance():
    data = correlated(2000, 8)
    data[:500], data[500:1000, :, :4] = torch.nan, torch.nan
    power = Covariance.fit(Modes.wrapped((8,)), data).power
    torch.testing.assert_close(power.mean(1).sqrt(), SIZES, atol=0, rtol=0.05)
