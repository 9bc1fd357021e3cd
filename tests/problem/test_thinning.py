import pytest
import torch

from smdp.problem.operator import Measurement
from smdp.problem.thinning import thinned


def record(stations, each, seed=0):
    """One case, whose value is 1000 × its station + its reading."""
    rng = torch.manual_seed(seed)
    cells = (32 * torch.rand(stations, 1, 2, generator=rng)).expand(-1, each, -1)
    frames = 8 * torch.rand(stations, each, 1, generator=rng)
    places = torch.cat([0 * frames, frames, cells], dim=2).flatten(0, 1)[None]
    values = (1000.0 * torch.arange(stations)[:, None] + torch.arange(each)).flatten()[None]
    return Measurement(values, values + 1, places)


@pytest.mark.parametrize(
    ("stations", "each", "expected"), [(100, 4, 10), (10, 50, 10), (50, 50, 10), (100, 1, 40)]
)
def test_a_dense_record_gets_the_shape_of_training_in_any_order(stations, each, expected):
    dense = record(stations, each)
    order = torch.randperm(stations * each, generator=torch.manual_seed(1))
    kept, again, other = (
        thinned(x, 10, 4, torch.Generator().manual_seed(seed))
        for x, seed in ((dense, 0), (dense.map(lambda x: x[:, order]), 0), (dense, 1))
    )
    assert kept.values.unique().numel() == 40 and torch.equal(kept.sigma, kept.values + 1)
    assert (kept.values // 1000).unique().numel() == expected
    assert torch.equal(kept.values.unique(), again.values.unique())
    assert not torch.equal(kept.values.unique(), other.values.unique())


def test_a_record_that_is_mostly_gaps_loses_nothing():
    dense = record(30, 4)
    gappy = dense._replace(values=dense.values.where(dense.values % 7 == 0, torch.nan))
    assert thinned(gappy, 10, 4, torch.Generator()).values.nansum() == gappy.values.nansum()


def test_a_part_depends_on_the_sample_and_not_on_the_order_of_the_cases():
    records = [record(50, 4, seed) for seed in range(3)]
    cases = Measurement(*map(torch.cat, zip(*records, strict=True)))
    cases = cases._replace(values=cases.values + torch.arange(3)[:, None])

    def kept(rows):
        chosen = cases.map(lambda x: x[rows])
        return thinned(chosen, 10, 4, torch.Generator().manual_seed(0)).values

    assert torch.equal(kept([0, 1, 2])[[2, 0, 1]], kept([2, 0, 1]))
    assert len(kept([1, 1, 1]).unique(dim=0)) == 3
