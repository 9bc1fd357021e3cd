"""A U-Net that is fast on a CPU, for 1D and 2D fields of any size."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_TIME_FEATURES = 8


class _Conv(nn.Conv2d):
    """A 3-wide convolution that wraps around the periodic axes and pads the others with zeros."""

    def __init__(self, fan_in: int, fan_out: int, periodic: Sequence[bool]) -> None:
        kernel = (3, 3 if len(periodic) == 2 else 1)
        self.wrapped = [2 + axis for axis, wraps in enumerate(periodic) if wraps]
        pad_x, pad_y = (size // 2 * (2 + a not in self.wrapped) for a, size in enumerate(kernel))
        super().__init__(fan_in, fan_out, kernel, padding=(pad_x, pad_y))

    def forward(self, x: Tensor) -> Tensor:
        for axis in self.wrapped:
            x = torch.cat([x.narrow(axis, -1, 1), x, x.narrow(axis, 0, 1)], axis)
        return super().forward(x)


class _Block(nn.Module):
    """x + conv(silu(norm(conv(x) + bias(t)))), which starts as the identity."""

    def __init__(self, width: int, periodic: Sequence[bool], time: bool, norm: bool) -> None:
        super().__init__()
        self.norm = nn.GroupNorm(math.gcd(8, width), width) if norm else nn.Identity()
        self.first, self.second = _Conv(width, width, periodic), _Conv(width, width, periodic)
        self.time_bias = nn.Linear(_TIME_FEATURES, width, bias=False) if time else None
        nn.init.zeros_(self.second.weight)

    def forward(self, x: Tensor, time_features: Tensor) -> Tensor:
        hidden = self.first(x)
        if self.time_bias is not None:
            hidden = hidden + self.time_bias(time_features)[:, :, None, None]
        return x + self.second(F.silu(self.norm(hidden)))


class UNet(nn.Module):
    """(cases, in_channels, *grid) → (cases, out_channels, *grid), starting as the zero function.

    Args:
        widths: the channels of each level. Each level halves the grid.
        patch: the first level works on patches of this many cells a side, which is where the
            speed comes from: no wide layer runs at full resolution.
        periodic: for each grid axis, whether it wraps around. Its length is the grid's rank.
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
        self.periodic, self.coordinates = tuple(periodic), coordinates
        self.multiple = patch * 2 ** (len(widths) - 1)
        flat = len(periodic) == 1
        self.patch, halve = (patch, 1 if flat else patch), (2, 1 if flat else 2)
        cells = math.prod(self.patch)
        fan_in = in_channels + 2 * len(periodic) * coordinates
        self.stem = nn.Conv2d(fan_in, widths[0], self.patch, stride=self.patch)
        self.down = nn.ModuleList(nn.Conv2d(a, b, halve, stride=halve) for a, b in pairwise(widths))
        self.up = nn.ModuleList(
            nn.ConvTranspose2d(b, a, halve, stride=halve) for a, b in pairwise(widths)
        )
        self.encode = nn.ModuleList(_Block(width, periodic, time, norm) for width in widths)
        self.decode = nn.ModuleList(_Block(width, periodic, time, norm) for width in widths[:-1])
        self.head = _Conv(widths[0], out_channels * cells, periodic)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)
        # Weights in the layout of the activations save a copy in every convolution.
        self.to(memory_format=torch.channels_last)

    def forward(self, x: Tensor, t: Tensor) -> Tensor:
        grid = x.shape[2:]
        frequencies = math.pi * torch.arange(1, _TIME_FEATURES + 1, device=t.device)
        time_features = torch.cos(t[:, None] * frequencies)
        x = self.stem(self._as_image(x).contiguous(memory_format=torch.channels_last))
        skips = []
        for block, down in zip(self.encode, self.down, strict=False):
            skips.append(block(x, time_features))
            x = down(skips[-1])
        x = self.encode[-1](x, time_features)
        for level in reversed(range(len(skips))):
            x = self.decode[level](self.up[level](x) + skips[level], time_features)
        patches = self.head(x).unflatten(1, (-1, *self.patch))
        image = patches.permute(0, 1, 4, 2, 5, 3).flatten(4).flatten(2, 3)
        return image[:, :, : grid[0], : grid[1]] if len(grid) == 2 else image[:, :, : grid[0], 0]

    def _as_image(self, x: Tensor) -> Tensor:
        """x with its coordinates, extended to a size that every level can halve, as a 2D image."""
        for axis, wraps in enumerate(self.periodic, start=2):
            size = x.shape[axis]
            if self.coordinates:
                angle = torch.arange(size, device=x.device) * ((1 + wraps) * math.pi / size)
                shape = [2 if a == 1 else size if a == axis else 1 for a in range(x.ndim)]
                position = torch.stack([angle.cos(), angle.sin()]).view(shape)
                x = torch.cat([x, position.expand(len(x), 2, *x.shape[2:])], dim=1)
            if extra := -size % self.multiple:
                index = torch.arange(size + extra, device=x.device)
                x = x.index_select(axis, index % size if wraps else index.clamp(max=size - 1))
        return x if x.ndim == 4 else x[..., None]
