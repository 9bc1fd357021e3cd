"""Fitting the sampler's noise on held-out trajectories.

Every function takes `batches` of (states, what is known), with states (cases, time, channels,
*grid) one reverse step apart, from the start state to the end state. Their gaps are NaN.
"""

import copy
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from smdp.inference.analysis import Known
from smdp.inference.noise import mode_power, roughness
from smdp.inference.outer_iterations import Estimator
from smdp.method.samplers import Sampler
from smdp.model.model import Model
from smdp.nets.scaled import per_channel

Batches = Sequence[tuple[Tensor, Known]]

_MAX_LOCALITY = 0.999
_MOST_OFFSET = 0.4


@torch.no_grad()
def fit_noise(model: Model, batches: Batches) -> None:
    """Give each reverse step's noise the spectrum of that step's residuals.

    A net that is trained backward predicts the mean of the earlier state, so the residual is what
    the sampler has to add. At a finite Δt it is neither white nor of size g√Δt.
    """
    noise = model.noise
    if noise.local:
        _fit_envelope(model, batches)
    noise.power.zero_()
    shares = torch.zeros_like(noise.power)
    for index, predicted, residual in _residuals(model, batches):
        white = noise.scaled(residual) / noise.envelope(predicted)
        noise.power[index] += mode_power(white.masked_fill(gaps := residual.isnan(), 0)).sum(0)
        shares[index] += per_channel(_by_channel(~gaps).mean(1) * len(gaps), residual)
    noise.power /= shares.clamp(min=1e-6)


@torch.no_grad()
def match_spread(model: Model, batches: Batches, rounds: int, samples: int = 4) -> None:
    """Rescale the noise, scale by scale, until the samples' spread equals their mean's error.

    One-step residuals are not enough where errors add up coherently over the steps, or where the
    net has learned to remove perturbations, as in deterministic flows.
    """
    # A projection that clips turns noise into bias, which would call for ever more noise.
    model = copy.copy(model)
    model.description = replace(model.description, project=False)
    for seed in range(rounds):
        spread, error = model.noise.power.new_zeros(2, *model.noise.power.shape[1:])
        for states, known in batches:
            drawn = model.invert(
                known.end, "sde", samples, seed, context=known.context, noise="fitted"
            )
            off = model.noise.scaled(drawn.mean - states[:, 0]).masked_fill(model.land, 0)
            deviations = (drawn.samples - drawn.mean).masked_fill(model.land, 0)
            deviations = model.noise.scaled(deviations.flatten(0, 1))
            spread += mode_power(deviations).sum(0) / (samples - 1) * (1 + 1 / samples)
            error += mode_power(off).sum(0)
        grid = model.description.state_shape[1:]
        ratio = _ring_sums(error, grid) / _ring_sums(spread, grid)
        model.noise.power *= ratio.nan_to_num(1.0, 1.0).clamp(0.1, 10)


@torch.no_grad()
def fit_simulated_power(model: Model, batches: Batches) -> None:
    """Give the kriging of later passes the spectrum of F(x) − the true end state."""
    assert model.fill is not None
    errors = []
    for states, known in batches:
        estimator = _estimator(model, known)
        error = estimator.simulated(estimator.anchor) - states[:, -1]
        errors.append(error / per_channel(model.fill.net.std, error))
    model.fill.simulated_power.copy_(model.fill.mean_power(torch.cat(errors)))


@torch.no_grad()
def fit_error_spectrum(model: Model, batches: Batches) -> None:
    """Give `Assimilation` the spectrum of a typical error: a mean would be the worst cases'."""
    errors = torch.cat([truth[:, 0] - _estimator(model, known).anchor for truth, known in batches])
    power, grid = mode_power(model.noise.scaled(errors).nan_to_num(0, 0, 0)), errors.shape[2:]
    if grid:
        modes = _ring_sums(torch.ones_like(power[0]), grid)
        typical = torch.stack([_ring_sums(case, grid) / modes for case in power]).median(0).values
    else:
        typical = power.mean(0)
    model.error_spectrum.copy_(typical.sqrt() * per_channel(model.noise.unit, errors))


@torch.no_grad()
def match_gain(model: Model, batches: Batches, rounds: int = 2, samples: int = 4) -> None:
    """Scale each channel of the learned noise until the spread equals the error of the mean."""
    deviations = model.deviations
    assert deviations is not None
    estimators = [_estimator(model, known) for _, known in batches]
    estimates = [_final(estimator) for estimator in estimators]
    cases, generator = sum(map(len, estimates)), torch.Generator(model.device).manual_seed(0)
    deviations.gain.fill_(1)
    for _ in range(rounds):
        spread, error = torch.zeros_like(deviations.gain), torch.zeros_like(deviations.gain)
        batch_errors = []
        for (states, known), estimator, x in zip(batches, estimators, estimates, strict=True):
            probes = [estimator.probe(generator) for _ in range(samples)]
            drawn = [estimator.settled(x + deviations(x, known, generator, p)) for p in probes]
            errors = torch.stack([deviations.net.relative(y - states[:, 0]) for y in drawn])
            batch_errors.append(errors)
            spread += _by_channel(errors.var(0)).nansum(1) * (1 + 1 / samples)
            error += _by_channel(errors.mean(0) ** 2).nansum(1)
        factor = (error / spread).sqrt().nan_to_num(1.0, 1.0).clamp(0.25, 4)
        if len(model.description.state_shape) == 1:
            # Scaling moves separate modes off their places, so chance alone must not cause it.
            factor = factor.where(factor.log().abs() > 2 / math.sqrt(cases), 1)
        deviations.gain *= factor
    _warn_of_offsets(torch.cat(batch_errors, 1))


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
        warnings.warn(
            "The learned samples differ mostly by a constant, where the errors do not. "
            'Sample with noise="fitted", or train the finish stage anew.',
            stacklevel=2,
        )


def _estimator(model: Model, known: Known) -> Estimator:
    return Estimator(model, known, model.description.C["ode"])


def _final(estimator: Estimator) -> Tensor:
    return next(islice(estimator.estimates(), estimator.description.passes - 1, None))


def _residuals(model: Model, batches: Batches) -> Iterator[tuple[int, Tensor, Tensor]]:
    """For each reverse step: its index, its prediction, and truth − prediction.

    A step begins at the true state; or, from a measurement, where the steps before it ended.
    """
    d = model.description
    for states, known in batches:
        step = model.reverse_step(known.context, hints=known.hints)
        way = Sampler(step, d.stride, d.C["sde"]).path(known.end, d.end_time, d.reverse_steps)
        for index in range(d.reverse_steps):
            if model.fill is None:
                t = states.new_full((len(states),), d.end_time - index * d.stride * d.dt)
                predicted = step(model.completed(states[:, -1 - index]), t, d.stride, d.C["sde"])
            elif index < d.reverse_steps - 1 or d.passes == 1:
                predicted = next(way)
            else:
                predicted = _final(_estimator(model, known))
            yield index, predicted, states[:, -2 - index] - predicted


def _by_channel(x: Tensor) -> Tensor:
    return (
        x.transpose(0, 1)
        .reshape(x.shape[1], -1)
        .to(x.dtype if x.is_floating_point() else torch.float32)
    )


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


def _ring_sums(power: Tensor, grid: Sequence[int]) -> Tensor:
    """Each mode of `power` (channels, *modes) replaced by the sum over its ring of equal |k|."""
    if not grid:
        return power
    wavenumbers = [torch.fft.fftfreq(n, 1 / n) for n in grid[:-1]]
    wavenumbers.append(torch.fft.rfftfreq(grid[-1], 1 / grid[-1]))
    radius = torch.stack(torch.meshgrid(*wavenumbers, indexing="ij")).norm(dim=0)
    ring = radius.round().long().flatten().to(power.device)
    sums = power.new_zeros(len(power), int(ring.max()) + 1).index_add_(1, ring, power.flatten(1))
    return sums[:, ring].view_as(power)
