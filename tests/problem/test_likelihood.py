from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

import smdp
from smdp import SmdpError
from smdp.problem.layout import Layout
from smdp.problem.operator import Measurement

LAYOUT = Layout([2, 12], dt=0.5, span=6, periodic=[False])


def posed(operator, measurement):
    measured = ~measurement.values.isnan()
    return SimpleNamespace(operator=operator, measurement=measurement, measured=measured)


def declared(function, y, sigma=0.5):
    operator = smdp.Operator(lambda x: x, likelihood=function)
    y = torch.as_tensor(y, dtype=torch.float32)[None]
    return posed(operator, Measurement(y, torch.full((1, 1), sigma)))


def scores(problem, predicted):
    return problem.operator.likelihood.whiten(problem, problem.measurement.values - predicted)[0]


class Floored(D.Distribution):
    """As a user might write a detection limit: with a support that ends there, and no CDF."""

    support = D.constraints.greater_than_eq(3.0)

    def __init__(self, loc, scale):
        self.normal = D.Normal(loc, scale)
        super().__init__(loc.shape, validate_args=False)

    def sample(self, shape=()):
        return self.normal.sample(shape).clamp(min=3)

    def log_prob(self, value):
        mass = torch.special.log_ndtr((3 - self.normal.loc) / self.normal.scale)
        return self.normal.log_prob(value).where(value > 3, mass)


def contaminated(predicted, sigma):
    parts = D.Normal(predicted[..., None], sigma[..., None] * torch.tensor([1.0, 30.0]))
    return D.MixtureSameFamily(D.Categorical(torch.tensor([0.95, 0.05])), parts)


NOISES = {
    "student": lambda p, s: D.StudentT(2, p, s),
    "poisson": lambda p, s: D.Poisson(p),
    "rare counts": lambda p, s: D.Poisson(p / 100),
    "binomial": lambda p, s: D.Binomial(20, p / 5),
    "log-normal": lambda p, s: D.LogNormal(p.log(), s),
    "uniform": lambda p, s: D.Uniform(p - s, p + s),
    "censored": lambda p, s: smdp.CensoredNormal(p, s, 3.0),
    "floored": Floored,
    "mixture": contaminated,
}


@pytest.mark.parametrize("name", NOISES)
def test_any_noise_whitens_to_standard_normal_numbers(name):
    predicted = 1 + 4 * torch.rand(1, 20000, generator=torch.Generator().manual_seed(0))
    exact = declared(NOISES[name], predicted[0])
    y = exact.operator.with_noise(exact.measurement, np.random.default_rng(0))
    problem = posed(exact.operator, y)
    z = scores(problem, predicted).double()
    assert stats.kstest(z, "norm").pvalue > 1e-3
    assert 30 < (z.abs() > 3).sum() < 80 and z.abs().max() < 5  # 54 are expected
    assert not problem.operator.likelihood.impossible(problem.operator, y).any()


@pytest.mark.parametrize(
    ("name", "y", "tail"),
    [
        ("student", [80.0, -3e3], [stats.t(2, 4, 0.5).sf(80), stats.t(2, 4, 0.5).cdf(-3e3)]),
        ("poisson", [40.0], [stats.poisson(4).sf(39.5)]),
        ("censored", [14.0], [stats.norm.sf(20)]),
    ],
)
def test_a_far_reading_gets_the_probability_of_its_tail(name, y, tail):
    z = scores(declared(NOISES[name], y), 4)
    np.testing.assert_allclose(z.abs(), stats.norm.isf(tail), rtol=0.03)


@pytest.mark.parametrize("name", ["censored", "floored"])
def test_a_reading_at_the_limit_is_far_only_from_a_large_prediction(name):
    z = scores(declared(NOISES[name], [3.0, 3.0], sigma=1e-3), torch.tensor([2.0, 3.012]))
    assert z[0].abs() < 3.5 and z[1] == pytest.approx(-12, abs=0.6)


def test_the_mass_below_a_limit_does_not_underflow():
    loc = torch.tensor([-3.0, 0, 4, 9.9, 10.1, 200])
    logs = smdp.CensoredNormal(loc, 1.0, 0.0).log_prob(torch.tensor(-1.0))
    np.testing.assert_allclose(logs, stats.norm.logcdf(-loc), rtol=1e-4)


def test_a_prediction_outside_the_domain_has_no_likelihood(monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", True)  # torch.compile turns it off.
    problem = declared(NOISES["poisson"], [0.0, 2.0, torch.nan])
    predicted = torch.tensor([[1e-9, 1e-9, -5], [-1, 1, 1], [torch.nan, 1, 1]])
    problem = posed(problem.operator, problem.measurement.map(lambda x: x.expand(3, -1)))
    logs = problem.operator.likelihood.log_prob_given(problem, predicted)
    assert logs[0] == pytest.approx(stats.poisson(1e-9).logpmf([0, 2]).sum())
    assert logs[1] == -torch.inf and logs[2].isnan()
    with pytest.raises(ValueError, match="rate"):  # torch validates again.
        D.Poisson(torch.tensor(-1.0))


def test_draws_depend_on_the_generator_alone_and_leave_the_global_one():
    exact = declared(NOISES["student"], torch.ones(50))
    before = torch.get_rng_state()
    first = exact.operator.with_noise(exact.measurement, np.random.default_rng(1)).values
    assert torch.get_rng_state().equal(before)
    torch.rand(1)
    for seed in (1, 2):
        again = exact.operator.with_noise(exact.measurement, np.random.default_rng(seed)).values
        assert again.equal(first) == (seed == 1)


def test_true_states_outside_the_domain_are_not_passed_over():
    exact = declared(NOISES["poisson"], [-1.0, 2.0])
    with pytest.warns(UserWarning, match="invalid parameters for some true states"):
        y = exact.operator.with_noise(exact.measurement, np.random.default_rng(0)).values
    assert y.isnan().tolist() == [[True, False]]
    exact = declared(NOISES["student"], [1.0], sigma=0.0)
    with pytest.raises(SmdpError, match="sigma that it needs"):
        exact.operator.with_noise(exact.measurement, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p: D.Poisson(p), r"function\(predicted, sigma\)"),
        (lambda p, s: p, "returns Tensor"),
        (lambda p, s: D.Independent(D.Poisson(p), 1), "for each reading"),
        (3, "must be a function"),
    ],
)
def test_a_wrong_function_is_explained(function, message):
    with pytest.raises(SmdpError, match=message):
        scores(declared(function, [1.0]), 1)


def correlated(cases, seed=0):
    """Shuffled readings at uneven times, with gaps; and their covariance."""
    rng = np.random.default_rng(seed)
    places = np.c_[rng.integers(2, size=30), rng.uniform(0, 6, 30), rng.choice([1.5, 7.0], 30)]
    sigma = rng.uniform(0.1, 1, 30)
    values = np.where(rng.random(30) < 0.2, np.nan, 0)
    same = (places[:, None, ::2] == places[:, ::2]).all(2)
    lags = LAYOUT.dt * np.abs(places[:, None, 1] - places[:, 1])
    covariance = same * np.exp(-lags / 0.8) * np.outer(sigma, sigma)
    seen = ~np.isnan(values)
    measurement = Measurement(*(torch.from_numpy(x)[None] for x in (values, sigma, places)))
    stations = smdp.Stations(2, times=(0, 3), sigma=0.5, correlation_time=0.8).settle(LAYOUT)
    measurement = measurement.map(lambda x: x.expand(cases, *x.shape[1:]))
    return posed(stations, measurement), seen, covariance[seen][:, seen]


@pytest.mark.parametrize("seed", range(3))
def test_correlated_errors_have_the_density_of_their_dense_covariance(seed):
    problem, seen, covariance = correlated(30, seed)
    likelihood = problem.operator.likelihood
    white = torch.eye(30).double()
    errors = likelihood.errors(problem.operator, problem.measurement, white) * problem.measured
    np.testing.assert_allclose((errors.T @ errors)[seen][:, seen], covariance, atol=1e-9)
    np.testing.assert_allclose(likelihood.whiten(problem, errors), white.numpy() * seen, atol=1e-9)
    exact = stats.multivariate_normal(cov=covariance).logpdf(errors[:, seen])
    np.testing.assert_allclose(likelihood.log_prob(problem, errors), exact)


def test_readings_at_one_place_and_time_count_once():
    import pandas as pd

    stations = correlated(1)[0].operator
    table = pd.DataFrame({"x": 2.0, "t": [1, 2, 2, 3], "channel": 0, "value": [0, 1, 2, 3.0]})
    with pytest.warns(UserWarning, match="their mean counts as one"):
        values = stations.read_table(table, None, torch.zeros(())).values
    assert values[~values.isnan()].tolist() == [0, 1.5, 3]
    with pytest.raises(SmdpError, match="for Gaussian errors"):
        smdp.Stations(2, sigma=1, correlation_time=1, likelihood=NOISES["student"])
