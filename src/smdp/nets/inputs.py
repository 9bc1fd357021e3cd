"""What the nets do to their input: check it, pad it, and append time and coordinates."""

import math

import torch
from torch import Tensor

from smdp.support.errors import SmdpError


def check_input(net: torch.nn.Module, x: Tensor, channels: int, dims: int) -> None:
    """Refuse an x that is not (cases, `channels`, *grid) with a grid of `dims` axes."""
    if x.ndim != 2 + dims or x.shape[1] != channels:
        raise SmdpError(
            f"This {type(net).__name__} takes (cases, {channels}, *grid) with a {dims}-D grid, "
            f"not {tuple(x.shape)}. Choose a net, or settings, that fit the shape of the data."
        )


def case_times(x: Tensor, t: Tensor | None) -> Tensor:
    """t as (cases,). A single time stands for all cases."""
    if t is None or t.numel() not in (1, len(x)):
        raise SmdpError(
            f"This net needs one time for each of its {len(x)} cases. "
            "Pass t of shape (cases,), or build the net with time=False."
        )
    return t.reshape(-1).expand(len(x))


def append_time(x: Tensor, t: Tensor | None) -> Tensor:
    """x with one more channel, which holds t in every cell."""
    channel = case_times(x, t).to(x).reshape(-1, *[1] * (x.ndim - 1))
    return torch.cat([x, channel.expand_as(x[:, :1])], dim=1)


def append_coordinates(x: Tensor) -> Tensor:
    """x with one more channel for each axis of the grid, which runs from 0 to 1 along it."""
    axes = [torch.linspace(0, 1, n, dtype=x.dtype, device=x.device) for n in x.shape[2:]]
    coordinates = torch.stack(torch.meshgrid(*axes, indexing="ij"))
    return torch.cat([x, coordinates.expand(len(x), *coordinates.shape)], dim=1)


def pad_periodic(x: Tensor, before: int, after: int) -> Tensor:
    """x continued periodically along each axis of its grid, if need be for several periods."""
    for axis in range(2, x.ndim):
        periods = math.ceil(max(before, after) / x.shape[axis])
        tiled = torch.cat([x] * periods, axis) if periods > 1 else x
        head = tiled.narrow(axis, tiled.shape[axis] - before, before)
        x = torch.cat([head, x, tiled.narrow(axis, 0, after)], axis)
    return x


def crop(x: Tensor, grid: torch.Size, start: int = 0) -> Tensor:
    """The part of x of size `grid` that begins at cell `start` of each axis."""
    for axis, n in enumerate(grid, start=2):
        x = x.narrow(axis, start, n)
    return x
