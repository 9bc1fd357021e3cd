"""Advection and the pressure solve in plain torch. A step never leaves the state's device."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from smdp.systems.buoyancy.poisson import Balance, poisson_matrix

# With two ghost layers, all four cells around a point far outside are ghosts, so the
# interpolant is flat there.
GHOSTS = 2


def advect(x: Tensor, reach: float) -> Tensor:
    """States (cases, 3, n, n) after a time in which unit speed covers `reach` cells."""
    smoke, u, v = x.unbind(1)
    u, v = F.pad(u[:, :-1], (0, 0, 0, 1)), F.pad(v[:, :, :-1], (0, 1))
    u_cell, v_cell = (u + u.roll(1, 1)) / 2, (v + v.roll(1, 2)) / 2
    u_at_v, v_at_u = (u_cell + u_cell.roll(-1, 2)) / 2, (v_cell + v_cell.roll(-1, 1)) / 2
    smoke = _mac_cormack(smoke, reach * u_cell, reach * v_cell)
    new_u, _ = _interpolate(u, -reach * u, -reach * v_at_u, "constant")
    new_v, _ = _interpolate(v, -reach * u_at_v, -reach * v, "constant")
    new_u, new_v = F.pad(new_u[:, :-1], (0, 0, 0, 1)), F.pad(new_v[:, :, :-1], (0, 1))
    return torch.stack([smoke, new_u, new_v], dim=1)


def _mac_cormack(smoke: Tensor, dx: Tensor, dy: Tensor) -> Tensor:
    """Advect there and back, correct by half the round trip's error, and forbid new extrema."""
    there, corners = _interpolate(smoke, -dx, -dy, "replicate")
    back, _ = _interpolate(there, dx, dy, "replicate")
    corrected = there + (smoke - back) / 2
    low, high = corners.min(1).values, corners.max(1).values
    return torch.where(corrected < low, low, torch.where(corrected > high, high, corrected))


def _interpolate(field: Tensor, dx: Tensor, dy: Tensor, padding: str) -> tuple[Tensor, Tensor]:
    """`field` at (i + dx, j + dy), and the four values (cases, 4, n, n) around those points.

    `grid_sample` would hide the four values, and has no deterministic backward pass on CUDA.
    """
    n = field.shape[-1]
    width = n + 2 * GHOSTS
    cells = torch.arange(n, dtype=field.dtype, device=field.device)
    (i, s), (j, t) = _locate(cells[:, None] + dx, n), _locate(cells + dy, n)
    first = i * width + j
    index = torch.stack([first, first + 1, first + width, first + width + 1], dim=1)
    padded = F.pad(field[:, None], (GHOSTS,) * 4, mode=padding)
    corners = padded.flatten(1).gather(1, index.flatten(1)).view(index.shape)
    a, b, c, d = corners.unbind(1)
    left, right = a + t * (b - a), c + t * (d - c)
    return left + s * (right - left), corners


def _locate(position: Tensor, n: int) -> tuple[Tensor, Tensor]:
    """The padded index below a position, and the fraction beyond it. NaN stays in the fraction."""
    position = position.clamp(-GHOSTS, n)
    below = position.detach().nan_to_num().floor()
    return below.long() + GHOSTS, position - below


class BlockSolver:
    """Block-tridiagonal elimination, with a block for each line of constant x.

    With diagonal blocks D[i] and diagonal couplings C[i] between lines i and i + 1, it stores the
    inverses of the Schur complements S[i] = D[i] − C[i−1] S[i−1]⁻¹ C[i−1]: n³ numbers a scene.
    """

    def __init__(self, fluid: np.ndarray, dtype: torch.dtype, device: torch.device) -> None:
        masks, scene = np.unique(fluid, axis=0, return_inverse=True)
        scene = scene.ravel()
        *entries, regions = map(np.stack, zip(*map(poisson_matrix, masks), strict=True))
        diagonal, next_x, next_y = (torch.as_tensor(entry, device=device) for entry in entries)
        rows = torch.as_tensor(scene, device=device)
        self.balance = Balance(regions[scene], dtype, device)
        self.couplings = next_x[rows].to(dtype).unbind(1)
        self.inverses: list[Tensor] = []
        fill: Tensor | float = 0.0
        for d, c, e in zip(diagonal.unbind(1), next_x.unbind(1), next_y.unbind(1), strict=True):
            above = e[:, :-1].diag_embed(1)
            schur = d.diag_embed() + above + above.mT - fill
            inverse = torch.cholesky_inverse(torch.linalg.cholesky_ex(schur).L)
            fill = c[:, :, None] * inverse * c[:, None, :]
            self.inverses.append(inverse[rows].to(dtype))

    def __call__(self, r: Tensor) -> Tensor:
        lines = list(self.balance(r).unbind(1))
        for i in range(len(lines)):
            if i > 0:
                lines[i] = lines[i] - self.couplings[i - 1] * lines[i - 1]
            lines[i] = self._divide(i, lines[i])
        for i in reversed(range(len(lines) - 1)):
            lines[i] = lines[i] - self._divide(i, self.couplings[i] * lines[i + 1])
        return self.balance(torch.stack(lines, dim=1))

    def _divide(self, i: int, line: Tensor) -> Tensor:
        """S[i]⁻¹ line. Autocast and TF32 would lower the precision of a matrix product."""
        return (self.inverses[i] * line[:, None]).sum(2)
