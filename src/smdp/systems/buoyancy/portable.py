"""Advection in plain torch, in few operations, none of which reads a value on the host."""

from functools import lru_cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

# With two ghost layers, all four cells around a point far outside are ghosts, so the
# interpolant is flat there.
GHOSTS = 2


class _Grid(NamedTuple):
    """Constants of an n × n grid, whose padded fields are m × m."""

    points: Tensor  # (2, 1, n, n): the indices i and j.
    weights: Tensor  # (2, 4, 1, 1): from sums of faces to the direction of each lookup.
    corners: Tensor  # (2, 2, 1, 1): from a point's cell to the four padded cells around it.
    off_wall: Tensor  # (3, n, n): False on the last u and the last v.
    kept: Tensor  # (3, m, m): False there too, and in the ghosts of u and v.


def advect(x: Tensor, reach: float) -> Tensor:
    """States (cases, 3, n, n) after a time in which unit speed covers `reach` cells.

    Smoke, u and v are looked up together, each upstream of its own points. MacCormack's scheme
    then carries the smoke back, in a fourth lookup, and corrects it by half the round trip's error.
    """
    make_grid = _grid if torch.compiler.is_compiling() else _cached_grid
    grid = make_grid(x.shape[-1], x.dtype, x.device)
    smoke, u, v = x.where(grid.off_wall, 0).split(1, dim=1)
    u_cell, v_cell = u + u.roll(1, 2), v + v.roll(1, 3)
    u_at_v, v_at_u = u_cell + u_cell.roll(-1, 3), v_cell + v_cell.roll(-1, 2)
    sums = torch.cat([u_cell, u, u_at_v, u_cell, v_cell, v_at_u, v, v_cell], dim=1)
    index, fractions = _locate(grid.points.addcmul(sums.unflatten(1, (2, 4)), reach * grid.weights))
    upstream, downstream = (index[:, :, None, None] + grid.corners).split(3, dim=1)
    forth, back = fractions.split(3, dim=2)

    fields = _pad(x).where(grid.kept, 0)
    corners = _gather(fields, upstream)
    there, flow = _interpolate(corners, forth).split([1, 2], dim=1)
    returned = _interpolate(_gather(_pad(there), downstream), back)
    smoke = _limit(there.add(smoke - returned, alpha=0.5), fields, corners, upstream)
    return torch.cat([smoke, flow], dim=1).where(grid.off_wall, 0)


def _locate(positions: Tensor) -> tuple[Tensor, Tensor]:
    """The flat cell below positions (cases, 2, lookups, n, n), and the fractions beyond it."""
    n = positions.shape[-1]
    positions = F.hardtanh(positions, -GHOSTS, n)  # A clamp, with a cheaper backward pass.
    below = positions.detach().nan_to_num().floor()  # NaN stays in the fractions.
    i, j = below.long().unbind(1)
    return j.add(i, alpha=n + 2 * GHOSTS), positions - below


def _pad(fields: Tensor) -> Tensor:
    return F.pad(fields, (GHOSTS,) * 4, mode="replicate")


def _gather(fields: Tensor, index: Tensor) -> Tensor:
    """`grid_sample` would hide the corners, and has no deterministic backward pass on CUDA."""
    return fields.flatten(2).gather(2, index.flatten(2)).view(index.shape)


def _interpolate(corners: Tensor, fractions: Tensor) -> Tensor:
    """Bilinearly, between values (cases, lookups, 2, 2, n, n)."""
    s, t = fractions.unbind(1)
    low, high = corners.unbind(3)
    left, right = low.lerp(high, t[:, :, None]).unbind(2)
    return left.lerp(right, s)


def _limit(smoke: Tensor, fields: Tensor, corners: Tensor, index: Tensor) -> Tensor:
    """Replace a value that lies beyond its four corners by the nearest, or the first of those."""
    value, corners = smoke.detach(), corners.detach()[:, 0].flatten(1, 2)
    side = (corners[:, :1] - value).sign()
    nearest, which = (side * corners).min(1, keepdim=True)
    limit = _gather(fields, index[:, 0].flatten(1, 2).gather(1, which))
    return limit.where(nearest > side * value, smoke)


def _grid(n: int, dtype: torch.dtype, device: torch.device) -> _Grid:
    cells = torch.arange(n, dtype=dtype, device=device)
    points = torch.stack(torch.meshgrid(cells, cells, indexing="ij"))
    weights = points.new_tensor([[-1 / 2, -1, -1 / 4, 1 / 2], [-1 / 2, -1 / 4, -1, 1 / 2]])
    pair = torch.arange(GHOSTS, GHOSTS + 2, device=device)
    corners = (n + 2 * GHOSTS) * pair[:, None] + pair
    faces = points < n - 1
    off_wall, kept = (
        F.pad(mask, (0, 0, 0, 0, 1, 0), value=True) for mask in (faces, F.pad(faces, (GHOSTS,) * 4))
    )
    return _Grid(
        points[:, None], weights[..., None, None], corners[..., None, None], off_wall, kept
    )


# The cache outlives the call that fills it, and autograd rejects inference-mode tensors.
_cached_grid = lru_cache(maxsize=8)(torch.inference_mode(False)(_grid))
