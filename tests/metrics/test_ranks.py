import pytest
import torch

from smdp.metrics import Coverage, RankHistogram
from smdp.support.errors import SmdpError

DRAWS = {
    "gaussian": torch.Tensor.normal_,
    "uniform": torch.Tensor.uniform_,
    "exponential": torch.Tensor.exponential_,
    "coin": torch.Tensor.bernoulli_,
}


def calibrated(M, distribution="gaussian"):
    torch.manual_seed(0)
    draws = DRAWS[distribution](torch.empty(M + 1, 200, 1, 200))
    return draws[1:], draws[0]


@pytest.mark.parametrize("distribution", ["gaussian", "coin"])
def test_the_histogram_of_a_calibrated_ensemble_is_flat(distribution):
    frequencies = RankHistogram()(*calibrated(8, distribution))
    assert frequencies.tolist() == pytest.approx([1 / 9] * 9, abs=0.006)


def test_ties_are_split_evenly():
    samples = torch.tensor([0.0, 1.0, 1.0, 2.0]).view(4, 1, 1)
    frequencies = RankHistogram()(samples, torch.ones(1, 1))
    assert frequencies.tolist() == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3, 0])


@pytest.mark.parametrize("M", [2, 8, 16, 19, 32])
def test_coverage_of_a_calibrated_gaussian_is_nominal(M):
    assert Coverage(0.9)(*calibrated(M)) == pytest.approx(0.9, abs=0.005)


@pytest.mark.parametrize("distribution", DRAWS)
def test_coverage_within_the_range_of_the_samples_is_nominal_for_any_distribution(distribution):
    assert Coverage(0.5)(*calibrated(8, distribution)) == pytest.approx(0.5, abs=0.006)


@pytest.mark.parametrize("distribution", ["uniform", "exponential"])
def test_coverage_beyond_the_range_of_the_samples_is_near_nominal(distribution):
    assert Coverage(0.9)(*calibrated(8, distribution)) == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("M", [8, 32])
def test_coverage_at_the_extremes(M):
    samples, truth = calibrated(M)
    assert Coverage()(0 * samples, truth) == pytest.approx(0, abs=1e-9)
    assert Coverage()(100 * samples, truth) > 0.99
    assert Coverage()(0 * samples, 0 * truth) == pytest.approx(0.9)


def test_bad_input_names_the_fix():
    with pytest.raises(SmdpError, match="between 0 and 1"):
        Coverage(90)
    histogram = RankHistogram()
    histogram.update(*calibrated(2))
    with pytest.raises(SmdpError, match="number of samples fixed"):
        histogram.update(*calibrated(3))
