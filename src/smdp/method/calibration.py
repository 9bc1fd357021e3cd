"""Fitting the sampler's noise on held-out trajectories.

Every function takes `batches` of (states, context), with states (cases, time, channels, *grid)
one reverse step apart, from the start state to the end state.
"""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from smdp.method.model import Model
from smdp.method.noise import mode_power, roughness

Batches = Sequence[tuple[Tensor, Tensor | None]]

_MAX_LOCALITY = 0.999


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
    for index, predicted, residual in _residuals(model, batches):
        noise.power[index] += mode_power(noise.scaled(residual) / noise.envelope(predicted)).sum(0)
    noise.power /= sum(len(states) for states, _ in batches)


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
        for states, context in batches:
            drawn = model.invert(
                states[:, -1], "sde", samples, seed, context=context, noise="fitted"
            )
            deviations = model.noise.scaled((drawn.samples - drawn.mean).flatten(0, 1))
            spread += mode_power(deviations).sum(0) / (samples - 1) * (1 + 1 / samples)
            error += mode_power(model.noise.scaled(drawn.mean - states[:, 0])).sum(0)
        grid = model.description.state_shape[1:]
        ratio = _ring_sums(error, grid) / _ring_sums(spread, grid)
        model.noise.power *= ratio.nan_to_num(1.0, 1.0).clamp(0.1, 10)


def _residuals(model: Model, batches: Batches) -> Iterator[tuple[int, Tensor, Tensor]]:
    """For each reverse step from true states: its index, its prediction, and truth − prediction."""
    description = model.description
    for states, context in batches:
        step = model.reverse_step(context)
        for index in range(description.reverse_steps):
            time = description.end_time - index * description.stride * description.dt
            t = states.new_full((len(states),), time)
            predicted = step(states[:, -1 - index], t, description.stride, description.C["sde"])
            yield index, predicted, states[:, -2 - index] - predicted


def _fit_envelope(model: Model, batches: Batches) -> None:
    """Choose each channel's locality by the Gaussian likelihood of the residuals."""
    noise = model.noise
    rough, squared = [], []
    for _, predicted, residual in _residuals(model, batches[:2]):
        rough.append(roughness(noise.scaled(predicted)).transpose(0, 1).flatten(1))
        squared.append(noise.scaled(residual).transpose(0, 1).flatten(1) ** 2)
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
