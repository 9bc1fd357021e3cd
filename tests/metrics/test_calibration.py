import math

import pytest
import torch

from smdp.metrics import CRPS, SpreadOverSkill


def gaussian_ensemble(M):
    torch.manual_seed(0)
    return torch.randn(M, 200, 1, 200), torch.randn(200, 1, 200)


@pytest.mark.parametrize("M", [2, 8])
def test_crps_of_a_calibrated_gaussian_does_not_depend_on_the_ensemble_size(M):
    assert CRPS()(*gaussian_ensemble(M)) == pytest.approx(1 / math.sqrt(math.pi), abs=0.01)


def test_crps_equals_the_sum_over_pairs():
    samples = torch.tensor([4.0, 0.0, 1.0]).view(3, 1, 1)
    expected = (2 + 2 + 1) / 3 - (4 + 3 + 1) / 6
    assert CRPS()(samples, torch.full((1, 1), 2.0)) == pytest.approx(expected)


@pytest.mark.parametrize("M", [2, 8])
@pytest.mark.parametrize("spread", [1.0, 0.5])
def test_spread_over_skill_of_a_gaussian(M, spread):
    samples, truth = gaussian_ensemble(M)
    expected = spread * math.sqrt((M + 1) / (M + spread**2))
    assert SpreadOverSkill()(spread * samples, truth) == pytest.approx(expected, abs=0.015)
