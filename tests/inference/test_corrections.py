"""The corrections and the check, against closed forms of linear Gaussian problems."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import smdp
from smdp.inference.base import BatchedStep
from smdp.inference.check import Reference
from smdp.inference.corrections.importance import ImportanceSampling
from smdp.inference.corrections.kalman import KalmanCorrection, updated
from smdp.inference.corrections.variational import VariationalCorrection
from smdp.inference.scores import joint_scores
from smdp.problem.dynamics import Dynamics
from smdp.problem.grid import GridOperator
from smdp.problem.layout import Layout
from smdp.problem.operator import Measurement
from smdp.problem.space import StateSpace

A, Y, SIGMA = torch.tensor([[1.0, 0.8], [0.0, 0.3]]), torch.tensor([1.0, 0.2]), 0.3


class Linear(smdp.Physics):
    def step(self, x, dt):
        return x @ A.T


def posed(physics, y, sigma):
    layout, one = Layout([len(y)], 1.0, 1), torch.ones(len(y))
    dynamics = Dynamics(physics, layout, StateSpace(0 * one, one, 0 * one, one))
    measurement = Measurement(y[None, None], sigma * one[None])
    return smdp.Problem(dynamics, GridOperator(None, layout), measurement, 1)


def posterior(sigma):
    covariance = torch.linalg.inv(torch.eye(2) + A.T @ A / sigma**2)
    return covariance @ A.T @ Y / sigma**2, covariance


@dataclass(frozen=True)
class Gaussian(BatchedStep):
    """Draws from the prior; or, if it `sees` the data, from the posterior at its noise."""

    sees: bool = False
    members: int | None = None

    def apply(self, problem, ensemble, rng):
        mean, covariance = posterior(problem.measurement.sigma[0, 0] if self.sees else 1e6)
        white = torch.randn(ensemble.states.shape, generator=rng)
        return ensemble.moved(mean + white @ torch.linalg.cholesky(covariance).T)


def es_mda_step(problem, ensemble, rng):
    return updated(KalmanCorrection(rounds=4, neighbours=None), problem, ensemble, rng)


@pytest.mark.parametrize(
    "correction",
    [VariationalCorrection(draw=Gaussian()), ImportanceSampling(draw=Gaussian(True)), es_mda_step],
    ids=["variational", "importance", "es_mda"],
)
@torch.no_grad()
def test_the_algebra_of_a_heuristic_is_exact_for_draws_of_the_prior(correction):
    """In use they get a net's samples instead. test_exact_pipeline.py tests what ships."""
    problem, rng = posed(Linear(), Y, SIGMA), torch.Generator().manual_seed(0)
    drawn = Gaussian(members=1500)(problem, smdp.Ensemble.of_mean(problem), rng)
    x, (mean, covariance) = correction(problem, drawn, rng).states[:, 0], posterior(SIGMA)
    torch.testing.assert_close(x.mean(0), mean, atol=0.05, rtol=0)
    torch.testing.assert_close(x.T.cov(), covariance, atol=0.04, rtol=0)


def test_local_kalman_updates_keep_two_modes_and_outlive_failed_runs():
    class Square(smdp.Physics):
        def step(self, x, dt):
            return torch.where(x[:, 1:] > 1.5, torch.nan, x**2)

    problem = posed(Square(), torch.tensor([1.0, torch.nan]), 0.05)
    rng = torch.Generator().manual_seed(0)
    drawn = Gaussian(members=200)(problem, smdp.Ensemble.of_mean(problem), rng)
    x = KalmanCorrection(draw=Gaussian())(problem, drawn, rng).states[:, 0, 0]
    assert ((x.abs() - 1).abs() < 0.1).float().mean() > 0.9 and 0.3 < (x > 0).float().mean() < 0.7


def test_the_joint_score_prefers_the_true_correlation_where_each_margin_is_right():
    rng, root = torch.Generator().manual_seed(0), torch.tensor([[1, 0], [-0.83, 0.5578]])
    truth, *right = torch.randn(17, 200, 2, generator=rng) @ root.T * torch.tensor([1e-4, 50])
    apart = torch.randn(16, 200, 2, generator=rng) * torch.tensor([1e-4, 50])
    scores = [joint_scores(x, truth, truth).mean() for x in (torch.stack(right), apart)]
    assert scores[0] < 0.97 * scores[1]


@pytest.mark.parametrize("tail", ["normal", "gumbel"])
def test_twenty_cases_give_few_false_alarms_and_find_a_shift(tail):
    rng, alarms, found = np.random.default_rng(0), [], []

    def cases(count, shift=0.0):
        noise = torch.tensor(rng.uniform(0, 1, (count, 1)))
        scatter = torch.tensor(getattr(rng, tail)(size=(10, count)))
        return {
            f"s{i}": 3 * noise[:, 0] + x + shift * (i == 0) for i, x in enumerate(scatter)
        }, noise

    for _ in range(40):
        reference = Reference.fit(*cases(20), 20)
        for results, shift in ((alarms, 0), (found, 10)):
            p = np.min(list(reference.p_values(*cases(100, shift)).values()), axis=0)
            results.append((p < 0.01).mean())
    assert np.mean(alarms) < (0.02 if tail == "normal" else 0.05) and np.mean(found) > 0.9


@torch.no_grad()
def test_a_sample_in_a_local_minimum_is_fitted_from_the_estimate():
    class Wavy(smdp.Physics):
        def step(self, x, dt):
            return x + 2 * torch.sin(2 * x)  # 0 only at x = 0, with a local minimum near ±2.2

    problem, rng = posed(Wavy(), torch.tensor([0.0, torch.nan]), 0.02), torch.manual_seed(0)
    drawn = Gaussian(members=200)(problem, smdp.Ensemble.of_mean(problem), rng)
    assert (drawn.states[:, 0, 0].abs() > 1.2).float().mean() > 0.15
    x = VariationalCorrection(draw=Gaussian())(problem, drawn, rng).states[:, 0]
    assert x[:, 0].abs().max() < 0.02 and 0.85 < x[:, 1].std() < 1.15


def test_statistics_that_rise_and_fall_together_count_as_one():
    rng = np.random.default_rng(0)

    def cases(count, shift=0.0):
        x = torch.tensor(rng.normal(size=count) + 0.05 * rng.normal(size=(40, count))) + shift
        return {f"s{i}": values for i, values in enumerate(x)}, torch.zeros(count, 1)

    reference = Reference.fit(*cases(400), 400)
    usual, shifted = (
        (np.min(list(reference.p_values(*cases(2000, shift)).values()), axis=0) < 0.01).mean()
        for shift in (0, 3.5)
    )
    assert 0.001 < usual < 0.02 and shifted > 0.7  # 40 tests would find about a third


class Identity(smdp.Physics):
    def step(self, x, dt):
        return x + 0


@torch.no_grad()
def test_a_misfit_that_is_large_by_chance_is_left_alone():
    problem, rng = posed(Identity(), torch.tensor([0.3, torch.nan]), 0.1), torch.manual_seed(0)
    drawn = Gaussian(members=1500)(problem, smdp.Ensemble.of_mean(problem), rng)
    x = VariationalCorrection(draw=Gaussian())(problem, drawn, rng).states[:, 0, 0]
    assert float(x.std()) == pytest.approx(0.1, rel=0.07)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@torch.no_grad()
def test_kalman_updates_fit_at_an_unknown_noise_level(dtype):
    rng = torch.manual_seed(0)
    y = (1.5 + 0.1 * torch.randn(30, generator=rng)).to(dtype)
    layout, one = Layout([1, 30], 1.0, 1, unknown=["sigma"]), torch.ones(1, dtype=dtype)
    dynamics = Dynamics(Identity(), layout, StateSpace(0 * one, one, 0 * one, 9 * one))
    seen = smdp.Observation(sigma={"low": 0.05, "high": 1.0})
    operator = GridOperator(seen.settled([1, 30], 1, None), layout)
    problem = smdp.Problem(dynamics, operator, Measurement(y.view(1, 1, 1, 30), one[None]), 1)
    x = (1.2 + 0.5 * torch.randn(240, 1, 1, 1, generator=rng)).to(dtype).expand(-1, -1, -1, 30)
    drawn = smdp.Ensemble(x, {"sigma": one.expand(240, 1, 1)})
    found = updated(KalmanCorrection(1.5), problem, drawn, rng).states[:, 0, 0, 0]
    assert abs(found.mean() - y.mean()) < 0.02 and 0.008 < found.std() < 0.05  # exactly, 0.018
