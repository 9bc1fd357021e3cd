"""A case or a frame that dwarfs the rest reaches no split."""

import numpy as np
import pytest

from smdp.data.sources import open_splits
from smdp.data.splits import SPLITS


def largest(splits):
    cases = [splits.get(split) for split in SPLITS]
    return max(np.abs(its.read(case)).max() for its in cases for case in range(len(its)))


@pytest.mark.parametrize("shape", [(20, 4, 2), (3, 40, 1, 8), (2, 60, 2, 4), (1, 80, 1, 4, 4)])
@pytest.mark.parametrize("seed", range(4))
def test_an_outlier_is_named_and_left_out_wherever_it_falls(shape, seed):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=shape)
    case, frame = [0, shape[0] - 1, max(0, shape[0] - 3), 0][seed], int(rng.integers(shape[1]))
    whole = seed % 2 and shape[0] > 1
    data[case, slice(None) if whole else frame] *= 1e4
    with pytest.warns(UserWarning, match=f"case {case}, frame{'s' if whole else f' {frame} '}"):
        assert largest(open_splits(data, None, None, None)) < 12


@pytest.mark.filterwarnings("error")
def test_wide_ranges_without_a_gap_stay():
    rng = np.random.default_rng(0)
    decay = 0.5 ** np.arange(40.0)[:, None]
    for data in (
        rng.normal(size=(1, 1, 3)) * decay,
        rng.normal(size=(30, 1, 3)) * np.array([1, 1e-4, 1e-8])[:, None],
        rng.normal(size=(50, 3, 8)) * np.logspace(-3, 3, 50)[:, None, None],
    ):
        assert largest(open_splits(data, None, None, None)) == pytest.approx(np.abs(data).max())
