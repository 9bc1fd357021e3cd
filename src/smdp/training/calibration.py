"""Fitting covariances and the spread of samples on held-out cases, whose gaps are NaN."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from smdp.evaluation.cases import Cases
from smdp.inference.base import run
from smdp.inference.fitted_noise import roughness
from smdp.inference.going_back import ReverseSDE
from smdp.inference.posterior_samplers import Condition
from smdp.model.model import Model
from smdp.model.request import Request
from smdp.nets.scaled import per_channel
from smdp.problem.covariance import Covariance, correlation_root
from smdp.problem.ensemble import Ensemble
from smdp.support.errors import warn

Batches = Sequence[Cases]

_MAX_LOCALITY = 0.999
_MOST_OFFSET = 0.4
_SAMPLES = 4
_SETTLED = 1.5  # A last round that changes the spread by a larger factor has not converged.


def first_guess(model: Model, cases: Cases) -> Ensemble:
    return cases.after([model.ode()], cases.analysed)


def estimate(model: Model, cases: Cases) -> Ensemble:
    """The model's default estimate."""
    return cases.after(Request.of(model, "ode").steps(model, 1)[1:], cases.analysed)


def background(model: Model, cases: Cases) -> Tensor:
    """The estimate from which the later passes begin."""
    return model.ode().averaged(cases.problem, cases.analysed.analysed)


@torch.no_grad()
def fit_noise(model: Model, batches: Batches) -> None:
    """Give each reverse step's noise the covariance of that step's residuals.

    A net that is trained backward predicts the mean of the earlier state, so the residual is what
    the sampler has to add. At a finite Δt it is neither white nor of size g√Δt. The batches hold
    their states one reverse step apart.
    """
    noise, steps = model.noise, model.description.reverse_steps
    if noise.local:
        _fit_envelope(model, batches)
    by_step: list[list[Tensor]] = [[] for _ in range(steps)]
    for index, predicted, residual in _residuals(model, batches):
        by_step[index].append(noise.scaled(residual) / noise.envelope(predicted))
    whitened = []
    for index, parts in enumerate(by_step):
        covariance = Covariance.fit(noise.modes, residuals := torch.cat(parts))
        noise.power[index] = covariance.power
        # From a measurement, only the last step's noise is used.
        if model.fill is None or index == steps - 1:
            whitened.append(covariance.whiten(residuals.nan_to_num(0, 0, 0)))
        parts.clear()
    noise.mixing.copy_(correlation_root(torch.cat(whitened)))


@torch.no_grad()
def match_spread(model: Model, batches: Batches, rounds: int) -> None:
    """Rescale the noise, scale by scale, until the samples' spread equals their mean's error.

    One-step residuals are not enough where errors add up coherently over the steps, or where the
    net has learned to remove perturbations, as in deterministic flows.
    """
    noise, total = model.noise, torch.ones(())
    sde = ReverseSDE(model.ode(model.description.defaults.C["sde"]), noise, _SAMPLES)

    def power(x: Tensor) -> Tensor:
        return noise.modes.power(noise.scaled(x).masked_fill(model.land, 0)).sum(0)

    for seed in range(rounds):
        spread, error = noise.power.new_zeros(2, *noise.power.shape[1:])
        for cases in batches:
            # A projection that clips turns noise into bias, which would call for ever more noise.
            dynamics = replace(cases.problem.dynamics, project=False)
            rng = torch.Generator(model.device).manual_seed(seed)
            drawn = run([sde], replace(cases.problem, dynamics=dynamics), cases.analysed, rng)
            deviations = (drawn.states - drawn.mean).flatten(0, 1)
            spread += power(deviations) / (_SAMPLES - 1) * (1 + 1 / _SAMPLES)
            error += power(drawn.mean - cases.start)
        ratio = noise.modes.ring_means(error) / noise.modes.ring_means(spread)
        noise.power *= ratio.nan_to_num(1.0, 1.0).clamp(0.1, 10)
        total = (error.sum() / spread.sum()).sqrt()
    if rounds > 1 and total.log().abs() > math.log(_SETTLED):
        warn(
            f"After {rounds} rounds, the fitted noise was still off by a factor of {total:.2g}. "
            'Raise calibration.rounds before you trust samples with noise="fitted".'
        )


@torch.no_grad()
def fit_simulated_power(model: Model, batches: Batches) -> None:
    """Give the kriging of outer iterations the spectrum of F(x) − the true end state."""
    assert model.fill is not None
    errors = []
    for cases in batches:
        end = cases.problem.dynamics.advance(background(model, cases), model.layout.span)
        error = (model.space.blanked(end) - cases.states[:, -1])[~model.space.diverged(end)]
        errors.append(error / per_channel(model.fill.net.std, error))
    if len(joined := torch.cat(errors)):
        model.fill.simulated_power.copy_(Covariance.fit(model.fill.modes, joined).power)


@torch.no_grad()
def fit_error_spectrum(model: Model, batches: Batches) -> None:
    """Give 4D-Var the spectrum of a typical error: a mean would be that of the worst cases."""
    errors = torch.cat([cases.start - background(model, cases) for cases in batches])
    power = model.noise.modes.power(model.noise.scaled(errors).nan_to_num(0, 0, 0))
    # A median along an axis is refused on CUDA in deterministic mode, and a sort is not.
    by_size = model.noise.modes.ring_means(power).sort(0).values
    typical = by_size[(len(power) - 1) // 2] if model.layout.grid else power.mean(0)
    model.error_spectrum.copy_(typical.sqrt() * per_channel(model.noise.unit, errors))


@torch.no_grad()
def match_gain(model: Model, batches: Batches, rounds: int = 2) -> None:
    """Inflate each channel of the posterior sampler until the spread equals the mean's error."""
    sampler, sampling = model.deviations, model.sampling(model.ode())
    assert sampler is not None
    rng = torch.Generator(model.device).manual_seed(0)
    estimates = [estimate(model, cases) for cases in batches]

    def errors_of(cases: Cases, x: Ensemble) -> Tensor:
        problem, given = cases.problem, Condition(x.states[0], x.analysed, cases.problem.dynamics)
        perturbations = [
            sampling.perturbation(problem, x.analysed, x.first_guess, rng) for _ in range(_SAMPLES)
        ]
        drawn = [
            problem.dynamics.constrained(given.x + sampler(given, rng, p)) for p in perturbations
        ]
        return torch.stack(drawn) - cases.start

    sampler.gain.fill_(1)
    for _ in range(rounds):
        errors = torch.cat([*map(errors_of, batches, estimates)], 1)
        errors = torch.stack([sampler.net.relative(member) for member in errors])
        spread = _by_channel(errors.var(0)).nansum(1) * (1 + 1 / _SAMPLES)
        factor = (_by_channel(errors.mean(0) ** 2).nansum(1) / spread).sqrt().nan_to_num(1.0, 1.0)
        if not model.layout.grid:
            # Scaling moves separate modes off their places, so chance alone must not cause it.
            factor = factor.where(factor.log().abs() > 2 / math.sqrt(errors.shape[1]), 1)
        sampler.gain *= factor.clamp(0.25, 4)
    if (worst := factor.where(factor > 0, 1).log().abs().max()) > math.log(_SETTLED):
        warn(
            f"The learned samples' spread was still off by a factor of {worst.exp():.2g} in the "
            "last round of its calibration. Train the finish stage for longer."
        )
    _warn_of_offsets(errors)


def _warn_of_offsets(errors: Tensor) -> None:
    """Samples that differ by a constant can have the right spread in each cell, and no other use.

    `errors` are (samples, cases, channels, *grid).
    """
    if errors.ndim == 3:
        return
    fields = errors.flatten(3)
    mean = fields.mean(0, keepdim=True)
    # The share of each one's variance that lies in the mean over the grid, for each channel.
    spread, error = (
        x.nanmean(3).square().nanmean((0, 1)) / x.square().nanmean((0, 1, 3))
        for x in (fields - mean, mean)
    )
    if (spread - error > _MOST_OFFSET).any():
        warn(
            "The learned samples differ mostly by a constant, where the errors do not. "
            'Sample with noise="fitted", or train the finish stage anew.'
        )


def _residuals(model: Model, batches: Batches) -> Iterator[tuple[int, Tensor, Tensor]]:
    """For each reverse step: its index, its prediction, and truth − prediction.

    A step begins at the true state; or, from a measurement, where the steps before it ended.
    """
    d, stride, layout = model.description, model.description.reverse.stride, model.layout
    for cases in batches:
        states, (predicted, hints, _) = cases.states, cases.analysed.analysed
        step = model.reverse_step(cases.context, hints=hints)
        for index in range(d.reverse_steps):
            t = states.new_full((len(states),), layout.end_time - index * stride * layout.dt)
            x = predicted if model.fill else model.space.completed(states[:, -1 - index])
            if model.fill and index == d.reverse_steps - 1 and d.defaults.passes > 1:
                predicted = estimate(model, cases).states[0]
            else:
                predicted = step(x, t, stride, d.defaults.C["sde"])
            yield index, predicted, states[:, -2 - index] - predicted


def _by_channel(x: Tensor) -> Tensor:
    return x.transpose(0, 1).flatten(1)


def _fit_envelope(model: Model, batches: Batches) -> None:
    """Choose each channel's locality by the Gaussian likelihood of the residuals."""
    noise = model.noise
    rough, squared = [], []
    for _, predicted, residual in _residuals(model, batches[:2]):
        rough.append(_by_channel(roughness(noise.scaled(predicted))))
        squared.append(_by_channel(noise.scaled(residual).nan_to_num(0)) ** 2)
    r, residual2 = torch.cat(rough, dim=1), torch.cat(squared, dim=1)
    noise.mean_roughness.copy_(r.mean(1).clamp(min=torch.finfo(r.dtype).tiny))
    candidates = 1 - (1 - _MAX_LOCALITY) ** torch.linspace(0, 1, 13, device=r.device)
    costs = []
    for w in candidates:
        variance = 1 - w + w * r / noise.mean_roughness[:, None]
        costs.append((residual2 / variance).mean(1).log() + variance.log().mean(1))
    noise.locality.copy_(candidates[torch.stack(costs).nan_to_num().argmin(0)])
