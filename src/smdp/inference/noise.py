"""Sampling noise whose size and spectrum are fitted to data."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from smdp.nets.scaled import per_channel


class FittedNoise(nn.Module):
    """z = unit · e(x) · F⁻¹(√power · F(white noise)), for each reverse step and channel.

    The envelope, e² = 1 − w + w r(x) / r̄, gathers the noise where the state is rough, which is
    where a flow's errors are. A locality w of zero makes the noise the same everywhere.

    Attributes:
        unit: the size of each channel (channels,). Squares are taken in it, or they may overflow.
        power: (steps, channels, *modes), from the end state backward. Vectors have no modes.
        locality: w (channels,).
        mean_roughness: r̄ (channels,).
    """

    unit: Tensor
    power: Tensor
    locality: Tensor
    mean_roughness: Tensor

    def __init__(self, steps: int, state_shape: Sequence[int], local: bool = False) -> None:
        super().__init__()
        channels, *grid = state_shape
        modes = [*grid[:-1], grid[-1] // 2 + 1] if grid else []
        self.register_buffer("unit", torch.ones(channels))
        self.register_buffer("power", torch.zeros(steps, channels, *modes))
        self.register_buffer("locality", torch.zeros(channels))
        self.register_buffer("mean_roughness", torch.ones(channels))
        self.local = local and bool(grid)

    def forward(self, white: Tensor, x: Tensor, step: int) -> Tensor:
        """Noise for the states x (cases, channels, *grid) that reverse step `step` has made."""
        amplitude = self.power[min(step, len(self.power) - 1)].sqrt() * per_channel(self.unit, x)
        return self.envelope(x) * coloured(white, amplitude)

    def scaled(self, x: Tensor) -> Tensor:
        return x / per_channel(self.unit, x)

    def envelope(self, x: Tensor) -> Tensor | float:
        if not self.local:
            return 1.0
        w = per_channel(self.locality, x)
        return (1 - w + w * roughness(self.scaled(x)) / per_channel(self.mean_roughness, x)).sqrt()


def coloured(white: Tensor, amplitude: Tensor) -> Tensor:
    """States (cases, channels, *grid), with each mode times its `amplitude` (channels, *modes)."""
    if white.ndim == 2:
        return amplitude * white
    axes = tuple(range(2, white.ndim))
    return torch.fft.irfftn(torch.fft.rfftn(white, dim=axes) * amplitude, white.shape[2:], axes)


def roughness(x: Tensor) -> Tensor:
    """The squared gradient of fields (cases, channels, *grid), blurred over a few cells."""
    axes = range(2, x.ndim)
    energy = torch.zeros_like(x)
    for axis in axes:
        energy = energy + x.diff(dim=axis, append=x.narrow(axis, -1, 1)) ** 2
    return blurred(energy)


def blurred(x: Tensor) -> Tensor:
    """Fields (cases, channels, *grid), averaged over three cells, three times."""
    for axis in [*range(2, x.ndim)] * 3:
        padded = torch.cat([x.narrow(axis, 0, 1), x, x.narrow(axis, -1, 1)], axis)
        x = padded.unfold(axis, 3, 1).mean(-1)
    return x


def mode_power(x: Tensor) -> Tensor:
    """|x̂|² of states (cases, channels, *grid), scaled so that unit white noise has power 1."""
    if x.ndim == 2:
        return x**2
    return torch.fft.rfftn(x, dim=tuple(range(2, x.ndim)), norm="ortho").abs() ** 2
