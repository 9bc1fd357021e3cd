"""SMC, RML and ES-MDA, against closed forms."""

import dataclasses
import json
import math

import numpy as np
import pytest
import scipy.stats
import torch

import smdp
from smdp.problem.dynamics import Dynamics
from smdp.problem.layout import Layout
from smdp.problem.likelihood import Likelihood
from smdp.problem.operator import Measurement
from smdp.problem.solver_runs import SolverRuns
from smdp.problem.space import StateSpace

CORRECTIONS = [smdp.SMC(), smdp.RML(), smdp.ESMDA()]
each_correction = pytest.mark.parametrize("correction", CORRECTIONS, ids=lambda c: c.name)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


class Solver(smdp.Physics):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def step(self, x, dt):
        return self.function(x, **self.case_parameters)


def standard(size, cases=2000):
    """Draws whose mean is 0 and whose covariance is the identity, exactly."""
    x = torch.randn(cases, size)
    return torch.linalg.qr(x - x.mean(0))[0] * math.sqrt(cases)


def posed(function, y, sigma, starts, parameters=None, read=lambda x: x, unknown=()):
    parameters = parameters or {}
    layout = Layout([starts.shape[1]], 1.0, 1, unknown=[*parameters, *unknown])
    layout.parameters = {name: [0.0, 1.0] for name in parameters}
    space = StateSpace(*torch.ones(4, starts.shape[1]))
    context = torch.zeros(len(y), len(parameters)) if parameters else None
    layout.context_shape = [len(parameters)] if parameters else None
    operator = smdp.Operator(read, sigma).settle(layout)
    measurement = Measurement(y, operator.sigma_bounds[1].float().expand(len(y), 1))
    return smdp.Problem(
        Dynamics(Solver(function), layout, space, context),
        operator,
        measurement,
        span=1,
        prior=smdp.Prior.fit(starts, parameters, layout, space),
        runs=SolverRuns.none_yet(len(y), y.device),
    )


def corrected(correction, problem, samples, at=0.0):
    """All members begin at one point, which no posterior may keep."""
    shape = (samples, len(problem), *problem.dynamics.layout.state_shape)
    ensemble = smdp.Ensemble(torch.as_tensor(at).expand(shape))
    return correction(problem, ensemble, torch.Generator().manual_seed(1))


def linear(size, readings, sigma, cases=2):
    """A problem, the means of its posteriors, and their precision's eigenvalues and vectors."""
    A = torch.randn(readings, size) * torch.logspace(0, -2, readings)[:, None] / math.sqrt(size)
    y = torch.randn(cases, size) @ A.T + sigma * torch.randn(cases, readings)
    problem = posed(lambda x: x, y, sigma, standard(size), read=lambda x: x @ A.T)
    J = A.double() / sigma
    precisions, vectors = torch.linalg.eigh(torch.eye(size) + J.T @ J)
    means = (y.double() / sigma @ J @ vectors / precisions) @ vectors.T
    return problem, means, precisions, vectors


@pytest.mark.parametrize(
    ("correction", "size", "readings", "sigma"),
    [
        (smdp.SMC(), 6, 4, 0.02),
        (smdp.SMC(), 28, 8, 0.05),
        (smdp.RML(), 60, 20, 0.02),
        (smdp.RML(), 60, 20, 1e-4),
        (smdp.ESMDA(), 60, 20, 0.02),
        (smdp.ESMDA(), 60, 20, 1e-4),
        (smdp.ESMDA(rounds=2), 10, 700, 0.5),
    ],
    ids=lambda x: getattr(x, "name", x),
)
def test_a_linear_gaussian_posterior_is_exact_in_informed_and_weak_directions(
    correction, size, readings, sigma
):
    problem, means, precisions, vectors = linear(size, readings, sigma)
    found = corrected(correction, problem, 300, at=2.0)
    white = (found.states - means) @ vectors * precisions.sqrt()
    assert found.converged.tolist() == [True, True]
    for directions in (slice(2), slice(-2, None), slice(None)):
        assert float(white[..., directions].var(0).mean().sqrt()) == pytest.approx(1, abs=0.1)
    assert white.mean(0).square().mean().sqrt() < 0.3
    assert 1 / 4 < problem.runs.by_case.mean() / correction.runs(problem, 300) < 4


def test_smc_gives_the_evidence_and_distinct_samples():
    y = torch.tensor([[0.5, -1.0, 2.0], [0.0, 0.1, 0.2]])
    found = corrected(smdp.SMC(), posed(lambda x: x, y, 0.1, standard(3)), 200)
    exact = torch.distributions.Normal(0, math.hypot(1, 0.1)).log_prob(y).sum(1)
    torch.testing.assert_close(found.log_evidence, exact, atol=0.35, rtol=0)
    assert len(found.states[:, 0].unique(dim=0)) > 190
    assert (found.effective_size > 240).all()


def test_smc_does_not_overrate_the_evidence_of_many_informed_numbers():
    y = torch.randn(2, 28)
    found = corrected(smdp.SMC(particles=501), posed(lambda x: x, y, 0.05, standard(28)), 501)
    exact = torch.distributions.Normal(0, math.hypot(1, 0.05)).log_prob(y).sum(1)
    torch.testing.assert_close(found.log_evidence, exact, atol=1.5, rtol=0)
    assert float(found.states.var(0).mean().sqrt()) == pytest.approx(0.05, rel=0.02)


def test_smc_keeps_two_unequal_modes_at_their_weights():
    y = torch.tensor([[1.0, 0.0, 0.0]]).expand(4, 3)
    problem = posed(lambda x: torch.cat([x[:, :1] ** 2, x[:, 1:]], 1), y, 0.01, standard(3) + 0.6)
    found = corrected(smdp.SMC(), problem, 500)
    weights = (found.states[..., 0] > 0).float().mean(0)
    assert found.converged.all()
    assert (weights - 1 / (1 + math.exp(-1.2))).abs().max() < 0.08


def test_smc_infers_an_unknown_noise():
    y, noise = 1 + 0.3 * torch.randn(1, 30), {"low": 0.05, "high": 1.0}
    problem = posed(lambda x: x, y, noise, standard(1), {}, lambda x: x.expand(-1, 30), ["sigma"])
    found = corrected(smdp.SMC(), problem, 500).parameters["sigma"]
    levels = np.linspace(0.05, 1, 200)
    normal = scipy.stats.multivariate_normal
    weights = np.array([normal.pdf(y[0], cov=1 + s**2 * np.eye(30)) for s in levels])
    mean = np.average(levels, weights=weights)
    deviation = np.average((levels - mean) ** 2, weights=weights) ** 0.5
    assert found.shape == (500, 1, 1)
    assert float(found.mean()) == pytest.approx(mean, abs=0.2 * deviation)
    assert float(found.std()) == pytest.approx(deviation, rel=0.15)


class Cauchy(Likelihood):
    gaussian = False

    def log_prob(self, problem, residual):
        return torch.distributions.Cauchy(0, 0.1).log_prob(residual).sum(1)


def test_smc_takes_any_likelihood_and_the_others_refuse_it():
    y = torch.tensor([[0.5, 0.6, 0.4, -9.0]])
    problem = posed(lambda x: x, y, 0.1, standard(1), read=lambda x: x.expand(-1, 4))
    problem.operator.likelihood = Cauchy()
    x = torch.linspace(-3, 3, 2001)
    weights = (Cauchy().log_prob(problem, y - x[:, None]) - x**2 / 2).softmax(0)
    found = corrected(smdp.SMC(), problem, 500).states
    assert float(found.mean()) == pytest.approx(float(weights @ x), abs=0.02)
    for correction in CORRECTIONS[1:]:
        with pytest.raises(smdp.SmdpError, match="not Gaussian"):
            corrected(correction, problem, 4)


@each_correction
def test_an_unknown_parameter_is_inferred_with_the_state(correction):
    draws, y = standard(3), torch.tensor([[1.0, 0.5]])
    problem = posed(lambda x, k: x + k.log(), y, 0.1, draws[:, :2], {"k": draws[:, 2].exp()})
    found = corrected(correction, problem, 400).parameters["k"].log()
    variance = 1 / (1 + 2 / 1.01)
    assert found.shape == (400, 1)
    assert float(found.mean()) == pytest.approx(1.5 / 1.01 * variance, abs=0.1)
    assert float(found.std()) == pytest.approx(variance**0.5, rel=0.1)


@each_correction
def test_failed_runs_are_survived_and_a_hopeless_case_says_so(correction):
    y = torch.tensor([[-0.5, 0.3]])
    problem = posed(lambda x: x.where(x[:, 1:] < 1, torch.nan), y, 0.05, standard(2))
    found = corrected(correction, problem, 200)
    assert found.converged.all()
    torch.testing.assert_close(found.states.mean(0), y, atol=0.02, rtol=0)
    torch.testing.assert_close(found.states.std(0), torch.full_like(y, 0.05), atol=0.01, rtol=0)
    found = corrected(correction, posed(lambda x: x * torch.nan, y, 0.05, standard(2)), 4)
    assert not found.converged.any()
    assert found.states.isfinite().all()


@each_correction
def test_a_case_without_readings_gets_the_prior(correction):
    y = torch.tensor([[torch.nan, torch.nan], [1.0, torch.nan]])
    found = corrected(correction, posed(lambda x: x, y, 0.1, standard(2)), 400)
    assert found.converged.all()
    widths = torch.tensor([[1.0, 1.0], [0.1, 1.0]])
    torch.testing.assert_close(found.states.std(0), widths, atol=0, rtol=0.12)


@pytest.mark.parametrize(
    "correction",
    [smdp.SMC(stages=2), smdp.SMC(moves=2), smdp.RML(iterations=5), smdp.ESMDA(members=30)],
    ids=["stages", "moves", "iterations", "members"],
)
def test_too_little_work_is_not_called_converged(correction):
    problem = linear(24, 20, 0.005)[0]
    assert not corrected(correction, problem, 8).converged.any()


def test_es_mda_says_that_two_modes_are_beyond_it():
    problem = posed(torch.square, torch.ones(1, 2), 0.05, standard(2))
    assert not corrected(smdp.ESMDA(), problem, 8).converged.any()


def test_rml_says_that_a_wrong_gradient_leads_nowhere():
    problem = posed(lambda x: 2 * x.detach() - x, torch.full((1, 2), 2.0), 0.05, standard(2))
    assert not corrected(smdp.RML(iterations=40), problem, 4).converged.any()


def test_rml_ends_in_the_modes_of_the_nets_samples():
    signs = torch.randn(16, 1, 2).sign()
    problem = posed(torch.square, torch.ones(1, 2), 0.05, standard(2))
    assert torch.equal(corrected(smdp.RML(), problem, 16, at=0.8 * signs).states.sign(), signs)


def test_rml_frees_a_sample_that_is_stuck():
    """The readings have a local minimum in each period of the sine."""

    def rippled(x):
        return torch.cat([(5 * x).sin(), (5 * x).cos(), 0.3 * x], dim=1)

    problem = posed(lambda x: x, rippled(torch.tensor([[2.0]])), 0.01, standard(1), read=rippled)
    one_is_near = torch.tensor([1.9, *[0.7] * 7]).view(8, 1, 1)
    assert (corrected(smdp.RML(stuck=1e6), problem, 8, at=one_is_near).states < 1).any()
    found = corrected(smdp.RML(), problem, 8, at=one_is_near)
    assert found.converged.all()
    assert (found.states - 2).abs().max() < 0.01


@each_correction
def test_a_seed_repeats_and_the_global_generator_is_left_alone(correction):
    problem = linear(4, 3, 0.1)[0]
    before = torch.get_rng_state()
    first, second = (corrected(correction, problem, 4).states for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(before, torch.get_rng_state())


@each_correction
def test_it_refuses_what_it_cannot_serve(correction):
    y = torch.ones(1, 2)
    problem = posed(lambda x: x, y, 0.1, standard(2))
    assert correction.refusal(problem) is None
    assert "no prior" in correction.refusal(dataclasses.replace(problem, prior=None))
    assert "frames before the end" in correction.refusal(dataclasses.replace(problem, span=2))
    assert "sigma is 0" in correction.refusal(posed(lambda x: x, y, 0.0, standard(2)))
    problem.dynamics.system.differentiable = False
    assert (correction.refusal(problem) is not None) == (correction.name == "rml")
    problem.dynamics.system.diffusion = 0.1
    with pytest.raises(smdp.SmdpError, match="process noise"):
        corrected(correction, problem, 4)


def test_settings_are_plain_and_checked():
    for correction in (smdp.SMC(np.int64(100)), smdp.RML(np.int64(9)), smdp.ESMDA(np.int64(50))):
        stored = json.dumps(dataclasses.asdict(correction))
        assert type(correction)(**json.loads(stored)) == correction
        with pytest.raises(smdp.SmdpError, match="whole number"):
            type(correction)(0.5)
    problem = linear(4, 3, 0.1)[0]
    assert "particles=32" in smdp.SMC(particles=16).refusal(problem)
    for correction in (smdp.SMC(particles=50), smdp.ESMDA(members=50)):
        with pytest.raises(smdp.SmdpError, match="cannot give 64 samples"):
            corrected(correction, problem, 64)
