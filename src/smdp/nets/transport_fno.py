"""An FNO that moves a periodic field, rather than redrawing it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from smdp.nets.fno import FNO
from smdp.nets.inputs import check_input
from smdp.support.errors import require_count

# What an output of one means: a displacement of this share of the domain, a source of this size.
_DISPLACEMENT_UNIT, _SOURCE_UNIT = 0.125, 0.25


class TransportFNO(nn.Module):
    """x ↦ x(p + d(p)) + a(p) − x(p), where an FNO predicts the displacement d and the source a.

    In a flow, d and a are smooth where x is not. So the FNO runs on a coarse grid, and detail far
    beyond its modes is carried along rather than lost. The output is a change of the first
    `out_channels` inputs, in their units. It starts as zero.

    Args:
        resolution: the most cells along an axis of the grid on which the FNO runs.
        dims, options: as for `FNO`.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        dims: int = 2,
        resolution: int = 32,
        **options: Any,
    ) -> None:
        super().__init__()
        self.resolution = require_count("resolution", resolution)
        self.channels = [dims, out_channels]
        self.operator = FNO(in_channels, dims + out_channels, dims, **options)
        for parameter in self.operator.head[-1].parameters():
            nn.init.zeros_(parameter)

    def forward(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """(cases, in_channels, *grid) and (cases,) to (cases, out_channels, *grid)."""
        check_input(self, x, self.operator.in_channels, self.operator.dims)
        grid, state = x.shape[2:], x[:, : self.channels[1]]
        # A displacement needs more digits than bfloat16 has.
        with torch.autocast(x.device.type, enabled=False):
            coarse = resample(x, [min(n, self.resolution) for n in grid])
            displacement, source = resample(self.operator(coarse, t), grid).split(self.channels, 1)
            return warp(state, _DISPLACEMENT_UNIT * displacement) + _SOURCE_UNIT * source - state


def resample(x: Tensor, grid: Sequence[int]) -> Tensor:
    """Periodic fields (cases, channels, *any grid) on `grid`, with the modes that both resolve."""
    for axis, size in enumerate(grid, start=2):
        if size != x.shape[axis]:
            modes = torch.fft.rfft(x, dim=axis, norm="forward")
            shared = modes.narrow(axis, 0, (min(size, x.shape[axis]) + 1) // 2)
            x = torch.fft.irfft(shared, size, dim=axis, norm="forward")
    return x


def warp(x: Tensor, displacement: Tensor) -> Tensor:
    """x(p + d(p)) for periodic fields (cases, channels, *grid), by cubic Lagrange interpolation.

    d is (cases, axes, *grid), in lengths of the domain. `grid_sample` does not wrap around, and
    its cubic kernel is only first-order accurate.
    """
    grid = x.shape[2:]
    offsets = torch.arange(-1, 3, device=x.device)[:, None]
    cells = torch.meshgrid(*(torch.arange(n, device=x.device) for n in grid), indexing="ij")
    index, weights = offsets.new_zeros(len(x), 1, 1), []
    for n, cell, d in zip(grid, cells, displacement.unbind(1), strict=True):
        position = (cell + n * d).flatten(1)[:, None]
        left = position.detach().floor()
        neighbours = (left.long() + offsets) % n
        index = (n * index[:, :, None] + neighbours[:, None]).flatten(1, 2)
        weights.append(_lagrange_weights(position - left))
    values = x.flatten(2).gather(2, index.flatten(1)[:, None].expand(-1, x.shape[1], -1))
    for weight in weights:
        values = values.view(len(x), x.shape[1], 4, -1, weight.shape[-1])
        values = (values * weight[:, None, :, None]).sum(2)
    return values.view(x.shape)


def _lagrange_weights(s: Tensor) -> Tensor:
    """The weights (cases, 4, points) of the nodes −1, 0, 1, 2 at s (cases, 1, points)."""
    inner, outer = s * (s - 1) / 6, (s + 1) * (s - 2) / 2
    return torch.cat([inner * (2 - s), outer * (s - 1), -outer * s, inner * (s + 1)], dim=1)
