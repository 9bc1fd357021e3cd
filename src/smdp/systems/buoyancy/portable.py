"""Advection in plain torch, in few operations, none of which reads a value on the host."""

import torch
import torch.nn.functional as F
from torch import Tensor

# With two ghost layers, all four cells around a point far outside are ghosts, so the
# interpolant is flat there.
GHOSTS = 2


def advect(x: Tensor, reach: float) -> Tensor:
    """States (cases, 3, n, n) after a time in which unit speed covers `reach` cells.

    Smoke, u and v are looked up together, each upstream of its own points. MacCormack's scheme
    then carries the smoke back, and corrects it by half the error of that round trip.
    """
    smoke, u, v = x.split(1, dim=1)
    u, v = _close_walls(u, v)
    u_cell, v_cell = (u + u.roll(1, 2)) / 2, (v + v.roll(1, 3)) / 2
    u_at_v, v_at_u = (u_cell + u_cell.roll(-1, 3)) / 2, (v_cell + v_cell.roll(-1, 2)) / 2
    # The fourth lookup is the smoke's way back.
    along_x = torch.cat([u_cell, u, u_at_v, -u_cell], dim=1)
    along_y = torch.cat([v_cell, v_at_u, v, -v_cell], dim=1)
    places = _locate(along_x, along_y, -reach)
    upstream, downstream = zip(*(part.split(3, dim=1) for part in places), strict=True)

    ghosts = (GHOSTS,) * 4
    fields = torch.cat([F.pad(smoke, ghosts, "replicate"), F.pad(u, ghosts), F.pad(v, ghosts)], 1)
    corners = _corners(fields, upstream[0])
    there, u, v = _interpolate(corners, *upstream[1:]).split(1, dim=1)
    back = _interpolate(_corners(F.pad(there, ghosts, "replicate"), downstream[0]), *downstream[1:])
    smoke = _limit(there.add(smoke - back, alpha=0.5), corners[:, :1])
    return torch.cat([smoke, *_close_walls(u, v)], dim=1)


def _close_walls(u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
    return F.pad(u[:, :, :-1], (0, 0, 0, 1)), F.pad(v[..., :-1], (0, 1))


def _locate(along_x: Tensor, along_y: Tensor, reach: float) -> tuple[Tensor, Tensor, Tensor]:
    """Where the points of the grid land, at velocities (cases, lookups, n, n).

    Returns:
        The flat indices (cases, lookups, 2, 2, n, n) of the four padded cells around each point,
        and the fractions of a cell beyond the first, in x and y. NaN stays in the fractions.
    """
    n = along_x.shape[-1]
    width = n + 2 * GHOSTS
    cells = torch.arange(n, dtype=along_x.dtype, device=along_x.device)
    # hardtanh is a clamp whose backward pass is one operation.
    x = F.hardtanh(cells[:, None].add(along_x, alpha=reach), -GHOSTS, n)
    y = F.hardtanh(cells.add(along_y, alpha=reach), -GHOSTS, n)
    i, j = x.detach().nan_to_num().floor(), y.detach().nan_to_num().floor()
    pair = torch.arange(GHOSTS, GHOSTS + 2, device=x.device)[:, None, None]
    first = j.long().add(i.long(), alpha=width)
    return first[:, :, None, None] + pair.add(pair[:, None], alpha=width), x - i, y - j


def _corners(fields: Tensor, index: Tensor) -> Tensor:
    """`grid_sample` would hide these values, and has no deterministic backward pass on CUDA."""
    return fields.flatten(2).gather(2, index.flatten(2)).view(index.shape)


def _interpolate(corners: Tensor, s: Tensor, t: Tensor) -> Tensor:
    low, high = corners.unbind(3)
    left, right = low.addcmul(t[:, :, None], high - low).unbind(2)
    return left.addcmul(s, right - left)


def _limit(value: Tensor, corners: Tensor) -> Tensor:
    """Forbid new extrema. Of equal corners, the first takes the whole gradient."""
    corners = corners.flatten(2, 3)
    low, high = corners.min(2).values, corners.max(2).values
    return torch.where(value < low, low, torch.where(value > high, high, value))
