"""Sampling noise whose size and spectrum are fitted to data."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from smdp.method.samplers import Sampler, white_noise
from smdp.nets.scaled import by_channel, per_channel
from smdp.problem.covariance import Covariance
from smdp.problem.modes import Modes

_LEAST_SHARE = 0.1  # so that no cell is held fast because a few draws happened to agree
_MAX_LOCALITY = 0.999


class FittedNoise(nn.Module):
    """z = unit · e(x) · L ε, where ε is white noise and L Lᵀ the `Covariance` of a reverse step.

    The envelope, e² = 1 − w + w r(x) / r̄, gathers the noise where the state is rough, which is
    where a flow's errors are. A locality w of zero makes the noise the same everywhere.

    Attributes:
        unit: the size of each channel (channels,). Squares are taken in it, or they may overflow.
        power: (steps, channels, *modes), from the end state backward. Vectors have no modes.
        mixing: (channels, channels), which correlates the channels alike in all steps.
        locality: w (channels,).
        mean_roughness: r̄ (channels,).
    """

    unit: Tensor
    power: Tensor
    mixing: Tensor
    locality: Tensor
    mean_roughness: Tensor

    def __init__(self, steps: int, state_shape: Sequence[int], local: bool = False) -> None:
        super().__init__()
        channels, *grid = state_shape
        self.modes = Modes.wrapped(grid)
        self.register_buffer("unit", torch.ones(channels))
        self.register_buffer("power", torch.zeros(steps, channels, *self.modes.shape))
        self.register_buffer("mixing", torch.eye(channels))
        self.register_buffer("locality", torch.zeros(channels))
        self.register_buffer("mean_roughness", torch.ones(channels))
        self.local = local and bool(grid)

    def forward(self, white: Tensor, x: Tensor, step: int) -> Tensor:
        """Noise for the states x (cases, channels, *grid) that reverse step `step` has made."""
        amplitude = self.power[min(step, len(self.power) - 1)].sqrt() * per_channel(self.unit, x)
        covariance = Covariance.of_amplitude(self.modes, amplitude, self.mixing)
        return self.envelope(x) * covariance.colour(white)

    def scaled(self, x: Tensor) -> Tensor:
        return x / per_channel(self.unit, x)

    def envelope(self, x: Tensor) -> Tensor | float:
        if not self.local:
            return 1.0
        w = per_channel(self.locality, x)
        return (1 - w + w * roughness(self.scaled(x)) / per_channel(self.mean_roughness, x)).sqrt()

    def fit_envelope(self, pairs: Sequence[Sequence[Tensor]]) -> None:
        """Choose each channel's locality by the likelihood of pairs of a state and its residual."""
        r = torch.cat([by_channel(roughness(self.scaled(x))) for x, _ in pairs], dim=1)
        squares = torch.cat([by_channel(self.scaled(e).nan_to_num(0)) ** 2 for _, e in pairs], 1)
        self.mean_roughness.copy_(r.mean(1).clamp(min=torch.finfo(r.dtype).tiny))
        candidates = 1 - (1 - _MAX_LOCALITY) ** torch.linspace(0, 1, 13, device=r.device)
        costs = []
        for w in candidates:
            variance = 1 - w + w * r / self.mean_roughness[:, None]
            costs.append((squares / variance).mean(1).log() + variance.log().mean(1))
        self.locality.copy_(candidates[torch.stack(costs).nan_to_num().argmin(0)])


@dataclass
class FittedSampler(Sampler):
    """The SDE with fitted noise: after every reverse step, or `at_once` after the last."""

    generator: torch.Generator
    noise: FittedNoise
    at_once: bool

    def advance(self, x: Tensor, t: Tensor, index: int, last: bool) -> Tensor:
        x = super().advance(x, t, index, last)
        if self.at_once and not last:
            return x
        return x + self.step.physics.constrain(self.noise(white_noise(x, self.generator), x, index))


def roughness(x: Tensor) -> Tensor:
    """The squared gradient of fields (cases, channels, *grid), blurred over a few cells."""
    axes = range(2, x.ndim)
    energy = torch.zeros_like(x)
    for axis in axes:
        energy = energy + x.diff(dim=axis, append=x.narrow(axis, -1, 1)) ** 2
    return blurred(energy)


def local_spread(variance: Tensor) -> Tensor:
    """The spread in each cell of fields (cases, channels, *grid), over that in all cells."""
    variance = blurred(variance)
    share = variance / variance.mean(tuple(range(2, variance.ndim)), keepdim=True)
    return (share.nan_to_num(1, 1) + _LEAST_SHARE).sqrt()


def blurred(x: Tensor) -> Tensor:
    """Fields (cases, channels, *grid), averaged over three cells, three times."""
    for axis in [*range(2, x.ndim)] * 3:
        padded = torch.cat([x.narrow(axis, 0, 1), x, x.narrow(axis, -1, 1)], axis)
        x = padded.unfold(axis, 3, 1).mean(-1)
    return x
