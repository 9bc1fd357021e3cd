"""The pressure equation of one scene, shared by every way of solving it.

    Σ over the fluid neighbours c' of c:  p[c] − p[c'] = r[c]

A connected region of fluid fixes p only up to a constant, and has a solution only if r sums to
zero over it. A solver therefore applies B A⁻¹ B, the pseudo-inverse: B subtracts each region's
mean and zeroes the solid cells, and A is the matrix above with one cell of each region pinned.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

# Maps r to p, both (cases, n, n). A step uses only differences of p in a region.
PressureSolver = Callable[[Tensor], Tensor]


class Poisson(NamedTuple):
    """The symmetric, positive definite matrix A. Every field is (n, n).

    Attributes:
        diagonal: the entry of each cell with itself.
        next_x: its entry with the next cell in x: −1 if both are fluid, else 0.
        next_y: the same in y.
        regions: 0 in solid cells, and 1, 2, … in the connected regions of fluid.
    """

    diagonal: np.ndarray
    next_x: np.ndarray
    next_y: np.ndarray
    regions: np.ndarray


def poisson_matrix(fluid: np.ndarray) -> Poisson:
    """The matrix for a boolean mask (n, n)."""
    next_x, next_y = np.zeros((2, *fluid.shape))
    next_x[:-1] -= fluid[:-1] & fluid[1:]
    next_y[:, :-1] -= fluid[:, :-1] & fluid[:, 1:]
    diagonal = -(next_x + np.roll(next_x, 1, 0) + next_y + np.roll(next_y, 1, 1))
    regions, _ = ndimage.label(fluid)
    # For a balanced r, adding to one diagonal entry selects the solution that is zero there.
    pinned = ~fluid
    pinned.flat[np.unique(regions, return_index=True)[1]] = True
    return Poisson(diagonal + pinned, next_x, next_y, regions)


def differentiable(solve: PressureSolver, adjoint: PressureSolver | None = None) -> PressureSolver:
    """A linear `solve` that autograd cannot see into. A symmetric one is its own adjoint."""
    return partial(_apply, solve, adjoint or solve)


def _apply(solve: PressureSolver, adjoint: PressureSolver, r: Tensor) -> Tensor:
    return _Linear.apply(solve, adjoint, r) if r.requires_grad else solve(r)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solve: PressureSolver, adjoint: PressureSolver, r: Tensor) -> Tensor:
        ctx.solve, ctx.adjoint = solve, adjoint
        return solve(r.detach())

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, None, Tensor]:
        return None, None, _apply(ctx.adjoint, ctx.solve, grad)
