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

    points: Tensor  # (2, 1, n²): the indices i and j.
    weights: Tensor  # (2, 4, 1): from sums of faces to the direction of each lookup.
    offsets: Tensor  # (4, 1): the flat distance from the first of four corners to each.
    wall: Tensor  # (3, n, n): true at the last u and the last v.
    kept: Tensor  # (3, m, m): 0 there and in the ghosts of u and v, else 1.


def advect(x: Tensor, reach: float) -> Tensor:
    """States (cases, 3, n, n) after a time in which unit speed covers `reach` cells.

    Smoke, u and v are looked up together, each upstream of its own points. MacCormack's scheme
    then carries the smoke back, in a fourth lookup, and corrects it by half the round trip's error.
    """
    n, m = x.shape[-1], x.shape[-1] + 2 * GHOSTS
    make_grid = _grid if torch.compiler.is_compiling() else _cached_grid
    grid = make_grid(n, x.dtype, x.device)
    x = x.masked_fill(grid.wall, 0).contiguous()
    smoke, u, v = x.split(1, dim=1)
    u_cell, v_cell = u + u.roll(1, 2), v + v.roll(1, 3)
    u_at_v, v_at_u = u_cell + u_cell.roll(-1, 3), v_cell + v_cell.roll(-1, 2)
    sums = torch.cat([u_cell, u, u_at_v, u_cell, v_cell, v_at_u, v, v_cell], dim=1)
    positions = grid.points.addcmul(sums.view(-1, 2, 4, n * n), reach * grid.weights)
    upstream, downstream = _split_off_cells(positions, n).split(3, dim=1)
    forth, back = positions.split(3, dim=2)

    fields = (_pad(x) * grid.kept).flatten(2)
    corners = _corners(fields, upstream, m)
    there, flow = _interpolate(corners, forth).view(x.shape).split([1, 2], dim=1)
    returned = _interpolate(_corners(_pad(there).flatten(2), downstream, m), back)
    # Not fused: at the plume's faint edge, rounding decides where the limiter acts.
    smoke = (there + (smoke - returned.view(smoke.shape)) * 0.5).flatten(2)
    smoke = _limit(smoke, corners, fields, upstream[:, :1], grid.offsets).view(there.shape)
    return torch.cat([smoke, flow], dim=1) * grid.kept[:, GHOSTS:-GHOSTS, GHOSTS:-GHOSTS]


def _split_off_cells(positions: Tensor, n: int) -> Tensor:
    """The flat padded cell below positions (cases, 2, lookups, n²), which become the fractions.

    Autograd need not see the change: its slope is 1, except where the interpolant is flat.
    """
    positions, m = positions.detach().clamp_(-GHOSTS, n), n + 2 * GHOSTS
    below = positions.nan_to_num().floor_()  # NaN stays in the fractions.
    positions.sub_(below)
    i, j = below.int().unbind(1)
    return j.add(i, alpha=m).add_(GHOSTS * (m + 1)).long()


def _pad(fields: Tensor) -> Tensor:
    return F.pad(fields, (GHOSTS,) * 4, mode="replicate")


def _corners(fields: Tensor, first: Tensor, m: int) -> list[Tensor]:
    """The four values of flat padded fields around each point.

    `grid_sample` would hide them, and has no deterministic backward pass on CUDA.
    """
    if not torch.compiler.is_compiling():
        return [fields[:, :, offset:].gather(2, first) for offset in (0, 1, m, m + 1)]
    # One lookup has one backward pass. Only a compiler can spare the memory of its indices.
    corner = torch.arange(4, device=first.device)[:, None]
    cells = first[:, :, None] + corner % 2 + corner // 2 * m
    return list(fields.gather(2, cells.flatten(2)).view(cells.shape).unbind(2))


def _interpolate(corners: list[Tensor], fractions: Tensor) -> Tensor:
    (a, b, c, d), (s, t) = corners, fractions.unbind(1)
    left, right = a.addcmul(t, b - a), c.addcmul(t, d - c)  # lerp would keep twice as much.
    return left.addcmul(s, right - left)


def _limit(
    smoke: Tensor, corners: list[Tensor], fields: Tensor, first: Tensor, offsets: Tensor
) -> Tensor:
    """Forbid new extrema. Of equal corners, the first takes the whole gradient."""
    with torch.no_grad():
        around = torch.cat([corner[:, :1] for corner in corners], dim=1)
        limited = smoke.clamp(around.amin(1, keepdim=True), around.amax(1, keepdim=True))
    if not smoke.requires_grad:
        return limited
    chosen = first + offsets.where(around == limited, offsets[-1]).amin(1, keepdim=True)
    return fields[:, :1].gather(2, chosen).where((limited - smoke.detach()).abs() > 0, smoke)


def _grid(n: int, dtype: torch.dtype, device: torch.device) -> _Grid:
    m, cells = n + 2 * GHOSTS, torch.arange(n, device=device)
    points = torch.stack(torch.meshgrid(cells, cells, indexing="ij")).to(dtype)
    weights = points.new_tensor([[-1 / 2, -1, -1 / 4, 1 / 2], [-1 / 2, -1 / 4, -1, 1 / 2]])
    faces = F.pad((points < n - 1).to(dtype), (GHOSTS,) * 4)
    kept = F.pad(faces, (0, 0, 0, 0, 1, 0), value=1)
    return _Grid(
        points=points.view(2, 1, -1),
        weights=weights[..., None],
        offsets=torch.tensor([[0], [1], [m], [m + 1]], dtype=torch.int32, device=device),
        wall=kept[:, GHOSTS:-GHOSTS, GHOSTS:-GHOSTS] == 0,
        kept=kept,
    )


# The cache outlives the call that fills it, and autograd rejects inference-mode tensors.
_cached_grid = lru_cache(maxsize=8)(torch.inference_mode(False)(_grid))
