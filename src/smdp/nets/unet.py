"""A U-Net that is fast on a CPU, for 1D, 2D and 3D fields of any size."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from smdp.nets.inputs import check_input, crop
from smdp.support.errors import SmdpError

_TIME_FEATURES = 8


class _Conv2d(nn.Conv2d):
    wrapped: list[int]

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(_wrap(x, self.wrapped))


class _Conv3d(nn.Conv3d):
    wrapped: list[int]

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(_wrap(x, self.wrapped))


def _wrap(x: Tensor, axes: Sequence[int]) -> Tensor:
    for axis in axes:
        x = torch.cat([x.narrow(axis, -1, 1), x, x.narrow(axis, 0, 1)], axis)
    return x


def _conv(fan_in: int, fan_out: int, periodic: Sequence[bool]) -> _Conv2d | _Conv3d:
    """A 3-wide convolution that wraps around the periodic axes and pads the others with zeros."""
    flat = len(periodic) == 1
    padding: Any = (*(int(not wraps) for wraps in periodic), *[0] * flat)
    kind = _Conv3d if len(periodic) == 3 else _Conv2d
    conv = kind(fan_in, fan_out, _cube(3, len(periodic)), padding=padding)
    conv.wrapped = [2 + axis for axis, wraps in enumerate(periodic) if wraps]
    return conv


def _cube(side: int, dims: int) -> Any:
    """The size of a kernel. A 1D field runs as a 2D one that is one cell wide, which is faster."""
    return (side, 1) if dims == 1 else (side,) * dims


class _Block(nn.Module):
    """x + conv(silu(norm(conv(x) + bias(t)))), which starts as the identity."""

    def __init__(self, width: int, periodic: Sequence[bool], time: bool, norm: bool) -> None:
        super().__init__()
        self.norm = nn.GroupNorm(math.gcd(8, width), width) if norm else nn.Identity()
        self.first, self.second = _conv(width, width, periodic), _conv(width, width, periodic)
        self.time_bias = nn.Linear(_TIME_FEATURES, width, bias=False) if time else None
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor, time_features: Tensor) -> Tensor:
        hidden = self.first(x)
        if self.time_bias is not None:
            hidden = hidden + self.time_bias(time_features)[..., *[None] * (x.ndim - 2)]
        return x + self.second(F.silu(self.norm(hidden)))


class UNet(nn.Module):
    """(cases, in_channels, *grid) → (cases, out_channels, *grid), starting as the zero function.

    Args:
        widths: the channels of each level. Each level halves the grid.
        patch: the first level works on patches of this many cells a side, which is where the
            speed comes from: no wide layer runs at full resolution.
        periodic: for each grid axis, whether it wraps around. Its length is the grid's rank,
            1, 2 or 3.
        coordinates: whether the net sees the position of each cell.
        norm: group normalisation. Without it, long runs silence the units of the coarse levels.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        widths: Sequence[int] = (32, 48, 64, 96),
        patch: int = 2,
        periodic: Sequence[bool] = (False, False),
        time: bool = True,
        coordinates: bool = True,
        norm: bool = False,
    ) -> None:
        super().__init__()
        if len(periodic) not in (1, 2, 3):
            raise SmdpError(
                f"A UNet needs 1, 2 or 3 axes, not periodic={periodic!r}. Use another net."
            )
        self.in_channels = in_channels
        self.periodic, self.coordinates = tuple(periodic), coordinates
        self.multiple = patch * 2 ** (len(widths) - 1)
        dims = len(periodic)
        self.patch, halve = _cube(patch, dims), _cube(2, dims)
        self.layout = torch.channels_last_3d if dims == 3 else torch.channels_last
        shrink = nn.Conv3d if dims == 3 else nn.Conv2d
        grow = nn.ConvTranspose3d if dims == 3 else nn.ConvTranspose2d
        fan_in = in_channels + 2 * dims * coordinates
        self.stem = shrink(fan_in, widths[0], self.patch, stride=self.patch)
        self.down = nn.ModuleList(shrink(a, b, halve, stride=halve) for a, b in pairwise(widths))
        self.up = nn.ModuleList(grow(b, a, halve, stride=halve) for a, b in pairwise(widths))
        self.encode = nn.ModuleList(_Block(width, periodic, time, norm) for width in widths)
        self.decode = nn.ModuleList(_Block(width, periodic, time, norm) for width in widths[:-1])
        self.head = _conv(widths[0], out_channels * patch**dims, periodic)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)
        # Weights in the layout of the activations save a copy in every convolution.
        self.to(memory_format=self.layout)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        check_input(self, x, self.in_channels, len(self.periodic))
        grid = x.shape[2:]
        frequencies = math.pi * torch.arange(1, _TIME_FEATURES + 1, dtype=x.dtype, device=x.device)
        time_features = torch.cos(t.to(x)[:, None] * frequencies)
        x = self.stem(self._as_image(x).contiguous(memory_format=self.layout))
        skips = []
        for block, down in zip(self.encode, self.down, strict=False):
            skips.append(block(x, time_features))
            x = down(skips[-1])
        x = self.encode[-1](x, time_features)
        for level in reversed(range(len(skips))):
            x = self.decode[level](self.up[level](x) + skips[level], time_features)
        patches = self.head(x).unflatten(1, (-1, *self.patch))
        # From (cases, channels, *patch, *patches), put each axis of a patch after its grid axis.
        rank = len(self.patch)
        image = patches.movedim(tuple(range(2, 2 + rank)), tuple(range(3, 3 + 2 * rank, 2)))
        sizes = [n * side for n, side in zip(x.shape[2:], self.patch, strict=True)]
        return crop(image.reshape(*image.shape[:2], *sizes[: len(grid)]), grid)

    @torch.no_grad()
    def expect_zeros(self, channels: int) -> None:
        """Size the first weights as if so many inputs were absent. Smaller ones learn slower."""
        fan_in = self.stem.in_channels
        for parameter in self.stem.parameters():
            parameter.mul_(math.sqrt(fan_in / (fan_in - channels)))

    def _as_image(self, x: Tensor) -> Tensor:
        """x with its coordinates, extended to a size that every level can halve, in 2D or 3D."""
        positions = []
        for axis, wraps in enumerate(self.periodic if self.coordinates else (), start=2):
            size = x.shape[axis]
            cells = torch.arange(size, dtype=x.dtype, device=x.device)
            angle = cells * ((1 + wraps) * math.pi / size)
            shape = [2 if a == 1 else size if a == axis else 1 for a in range(x.ndim)]
            position = torch.stack([angle.cos(), angle.sin()]).view(shape)
            positions.append(position.expand(len(x), 2, *x.shape[2:]))
        x = torch.cat([x, *positions], dim=1) if positions else x
        for axis, wraps in enumerate(self.periodic, start=2):
            if extra := -(size := x.shape[axis]) % self.multiple:
                index = torch.arange(size + extra, device=x.device)
                x = x.index_select(axis, index % size if wraps else index.clamp(max=size - 1))
        return x if x.ndim > 3 else x[..., None]
