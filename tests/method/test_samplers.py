"""The claims about C, on a Gaussian start under the affine SDE, where all is in closed form."""

import math

import pytest
import torch

from smdp.evaluation.cases import Cases

RATE, G, START_VARIANCE = 0.5, 0.3, 0.04
PATHS = 20_000


def batches(model, states):
    return [Cases(model, states, states[:, -1], torch.zeros(len(states), 1), None).posed]


def variance(t):
    decay = math.e ** (-2 * RATE * t)
    return START_VARIANCE * decay + G**2 * (1 - decay) / (2 * RATE)


def score(share):
    """share × g²∇log p: all of it from backward windows, half of it from both directions."""
    return lambda x, t: -share * G**2 * x / variance(t)


GAIN = START_VARIANCE * math.exp(-RATE) / variance(1.0)
POSTERIOR_VARIANCE = START_VARIANCE * (1 - GAIN * math.exp(-RATE))


@pytest.mark.parametrize(("share", "C"), [(1.0, 1.0), (0.5, 2.0)])
def test_the_reverse_sde_samples_the_posterior(affine_model, share, C):
    model = affine_model(score(share), dt=0.005, span=200)
    result = model.invert([[0.5]], "sde", PATHS, seed=0, C=C)
    assert result.mean.item() == pytest.approx(0.5 * GAIN, rel=0.03)
    assert result.std.item() ** 2 == pytest.approx(POSTERIOR_VARIANCE, rel=0.04)


@pytest.mark.parametrize(("share", "C"), [(1.0, 0.5), (0.5, 1.0)])
def test_the_probability_flow_maps_quantile_to_quantile(affine_model, share, C):
    model = affine_model(score(share), dt=0.005, span=200)
    start = model.invert([[variance(1.0) ** 0.5]], C=C).mean
    assert start.item() == pytest.approx(START_VARIANCE**0.5, rel=0.01)


def test_the_whole_score_without_noise_gives_the_conditional_mean(affine_model):
    model = affine_model(score(1.0), dt=0.005, span=200)
    assert model.invert([[0.5]], C=1.0).mean.item() == pytest.approx(0.5 * GAIN, rel=0.01)


def exact_trajectories(steps):
    generator, a = torch.Generator().manual_seed(0), math.exp(-RATE / steps)
    white = torch.randn(steps + 1, PATHS, 1, generator=generator)
    states = [START_VARIANCE**0.5 * white[0]]
    for z in white[1:]:
        states.append(a * states[-1] + G * math.sqrt((1 - a**2) / (2 * RATE)) * z)
    return torch.stack(states, dim=1)


def test_fitted_noise_is_calibrated_at_steps_too_long_for_euler_maruyama(affine_model):
    def conditional_mean(x, t):
        gain = math.exp(-RATE / 2) * variance(t - 0.5) / variance(t)
        return (gain - (1 + RATE / 2)) * x / 0.5

    model = affine_model(conditional_mean, dt=0.5, span=2)
    model.samplers["fitted"].fit_noise(batches(model, exact_trajectories(2)))
    spread = {
        noise: model.invert([[0.5]], "sde", PATHS, 0, noise=noise).std.item() ** 2
        for noise in ("fitted", "plain")
    }
    assert spread["fitted"] == pytest.approx(POSTERIOR_VARIANCE, rel=0.04)
    assert spread["plain"] < 0.7 * POSTERIOR_VARIANCE


def test_matching_makes_the_spread_equal_the_error_of_a_poor_model(affine_model):
    model, states = affine_model(score(3.0), dt=0.25, span=4), exact_trajectories(4)
    model.samplers["fitted"].fit_noise(batches(model, states))
    model.noise.power *= 5
    model.samplers["fitted"].match_spread(batches(model, states), rounds=5)
    result = model.invert(states[:, -1], "sde", 8, seed=9, noise="fitted")
    error = (result.mean - states[:, 0]).square().mean()
    assert (9 / 8 * result.std.square().mean() / error).item() == pytest.approx(1, abs=0.05)


def test_a_projection_ends_the_samples_and_leaves_the_noise_alone(affine_model):
    states, powers = exact_trajectories(4), []
    for project in (False, True):
        model = affine_model(score(1.0), dt=0.25, span=4, project=project)
        model.physics.project = torch.relu
        model.samplers["fitted"].fit_noise(batches(model, states))
        model.samplers["fitted"].match_spread(batches(model, states), rounds=2)
        powers.append(model.noise.power)
        result = model.invert(states[:, -1], "sde", seed=0, noise="fitted")
        assert (result.samples.min() == 0) == project
    assert torch.equal(*powers)
    assert model.invert([[-0.5]], "physics_only").mean < 0
