import contextlib

import pytest
import torch
from smdp.evaluation.rivals.dps import Schedule, denoising_loss, sample

from smdp.support.errors import SmdpError

MEAN = torch.tensor([1.0, -0.5])
COVARIANCE = torch.tensor([[1.0, 0.8], [0.8, 1.0]])
ALPHA_BAR = Schedule().alpha_bar().float()


def exact_noise(x, t):
    """E[ε | x] for the Gaussian prior."""
    a = ALPHA_BAR[(1000 * t).round().long(), None]
    covariance = a[..., None] * COVARIANCE + (1 - a[..., None]) * torch.eye(2)
    return (1 - a).sqrt() * torch.linalg.solve(covariance, x - a.sqrt() * MEAN)


def observe_first(x):
    return x * torch.tensor([1.0, 0.0])


def run(target, forward=observe_first, **settings):
    generator = torch.Generator().manual_seed(0)
    return sample(exact_noise, forward, target, generator=generator, **settings)


def test_schedule_is_linear_and_ends_in_noise():
    alpha_bar = Schedule().alpha_bar()
    beta = 1 - alpha_bar[1:] / alpha_bar[:-1]
    torch.testing.assert_close(beta, torch.linspace(1e-4, 0.02, 1000, dtype=torch.float64))
    assert Schedule(50).alpha_bar()[-1] < alpha_bar[-1] < 1e-4


def test_loss_of_the_exact_predictor_is_the_posterior_variance_of_the_noise():
    torch.manual_seed(0)
    x0 = torch.distributions.MultivariateNormal(MEAN, COVARIANCE).sample((50_000,))
    signal = ALPHA_BAR[1:, None] * torch.linalg.eigvalsh(COVARIANCE)
    expected = (signal / (signal + 1 - ALPHA_BAR[1:, None])).mean().item()
    assert denoising_loss(exact_noise, x0).item() == pytest.approx(expected, rel=0.03)


def test_unguided_samples_follow_the_prior():
    x = run(torch.zeros(3000, 2), steps=250, step_size=0)
    torch.testing.assert_close(x.mean(0), MEAN, atol=0.06, rtol=0)
    torch.testing.assert_close(x.T.cov(), COVARIANCE, atol=0.08, rtol=0)


def test_guided_samples_approach_the_posterior():
    # Given x₁ = −1, x₂ has mean −0.5 + 0.8 (−1 − 1) and standard deviation 0.6.
    # DPS only approximates the likelihood, so a bias remains: here, a tenth of the prior's.
    x = run(torch.tensor([-1.0, 0.0]).expand(1000, 2), steps=200, step_size=0.05)
    torch.testing.assert_close(x.mean(0), torch.tensor([-1.0, -2.1]), atol=0.2, rtol=0)
    torch.testing.assert_close(x.std(0), torch.tensor([0.0, 0.6]), atol=0.15, rtol=0)


def test_guidance_is_the_gradient_of_the_squared_misfit_over_its_norm():
    # With no predicted noise, one step gives x̂₀ = x/√ᾱ, so the guidance has length 2 ζ/√ᾱ.
    def one_step(step_size):
        settings = {"steps": 1, "step_size": step_size, "generator": torch.manual_seed(0)}
        return sample(lambda x, t: 0 * x, lambda x: x, torch.zeros(4, 3), **settings)

    length = (one_step(0.5) - one_step(0)).norm(dim=1)
    torch.testing.assert_close(length, ALPHA_BAR[-1].rsqrt().expand(4))


def test_a_case_that_breaks_the_solver_is_unguided_and_leaves_the_others_alone():
    target = torch.ones(2, 2)
    x = run(target, lambda x: observe_first(x) * torch.tensor([[torch.nan], [1]]), steps=10)
    torch.testing.assert_close(x[0], run(target, steps=10, step_size=0)[0])
    torch.testing.assert_close(x[1], run(target, steps=10)[1])


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_works_in_every_grad_mode(mode):
    with mode():
        x = run(torch.ones(2, 2), steps=5)
    assert not x.requires_grad
    assert torch.equal(x, run(torch.ones(2, 2), steps=5))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"steps": 1001}, "at most 1000"),
        ({"step_size": -1}, "step_size"),
        ({"forward": lambda x: x[:, :1]}, "shape"),
        ({"forward": torch.Tensor.detach}, "needs gradients"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(SmdpError, match=message):
        run(torch.ones(2, 2), **settings)


def test_bounds_hold_what_the_solver_sees_and_the_sample():
    seen = []

    def forward(x):
        seen.append(x.detach())
        return x

    low, high = torch.tensor([-1.0, 0.0]), torch.tensor([2.0, 0.5])
    settings = {"steps": 10, "step_size": 0, "generator": torch.manual_seed(0)}
    assert sample(lambda x, t: 0 * x, forward, torch.ones(8, 2), **settings).abs().max() > 50
    settings |= {"step_size": 1e-6, "bounds": (low, high)}
    x = sample(lambda x, t: 0 * x, forward, torch.ones(8, 2), **settings)
    states = torch.cat([*seen, x])
    assert len(seen) == 10 and (states > low - 1e-3).all() and (states < high + 1e-3).all()
