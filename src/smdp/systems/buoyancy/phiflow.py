"""The smoke solver on PhiFlow's own advection and linear solve. Only this module imports it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
import torch.nn.functional as F
from phi.field import CenteredGrid, StaggeredGrid
from phi.geom import Box
from phi.physics import advect
from phi.torch import TORCH
from phiml import math
from scipy import sparse
from torch import Tensor

from smdp.systems.buoyancy.base import BOX_SIZE, BuoyancyBase
from smdp.systems.buoyancy.poisson import Poisson, PressureSolver, differentiable, poisson_matrix

# The solve is direct and in float64, so this only has to tell a solution from a failure.
TOLERANCE = 1e-6


class PhiFlowBuoyancy(BuoyancyBase):
    """A drop-in replacement for `Buoyancy` that runs on PhiFlow, and is much slower.

    `BuoyancyBase` gives the equations and the layout of the arrays. PhiFlow's
    `make_incompressible` needs geometries where the context has masks, and fails on a sealed
    pocket of fluid. So its `solve_linear` is given the matrix of `poisson` instead.
    """

    def advect(self, x: Tensor, dt: float) -> Tensor:
        # PhiFlow turns positions into indices unchecked, so a diverged case must not reach it.
        sound = x.detach().square().isfinite().flatten(1).all(1)[:, None, None, None]
        safe = x.where(sound, 0).to(TORCH.get_default_device().ref)
        return _advect(safe, dt).to(x).where(sound, torch.nan)

    def pressure_solver(self, fluid: Tensor) -> PressureSolver:
        return differentiable(_LinearSolver(fluid.bool().cpu().numpy()))


def _advect(x: Tensor, dt: float) -> Tensor:
    n = x.shape[-1]
    with TORCH, _precision(x.dtype):
        grid = {"bounds": Box(x=BOX_SIZE, y=BOX_SIZE), "x": n, "y": n}
        # PhiFlow stores no faces on a closed wall.
        s, u, v = (
            math.wrap(field, math.batch("case"), math.spatial("x,y"))
            for field in (x[:, 0], x[:, 1, :-1], x[:, 2, :, :-1])
        )
        smoke = CenteredGrid(s, math.extrapolation.ZERO_GRADIENT, **grid)
        velocity = StaggeredGrid(math.stack([u, v], math.dual(vector="x,y")), 0, **grid)
        smoke = advect.mac_cormack(smoke, velocity, dt)
        velocity = advect.semi_lagrangian(velocity, velocity, dt)
        s, u, v = (
            field.values.native("case,x,y")
            for field in (smoke, velocity.vector["x"], velocity.vector["y"])
        )
    return torch.stack([s, F.pad(u, (0, 0, 0, 1)), F.pad(v, (0, 1))], dim=1)


class _LinearSolver:
    """PhiFlow's direct solve, which runs on the CPU, for boolean masks (cases, n, n)."""

    def __init__(self, fluid: np.ndarray) -> None:
        systems = [poisson_matrix(mask) for mask in fluid]
        regions = np.stack([system.regions for system in systems])
        labels = torch.from_numpy(regions).flatten(1)[:, None]
        self.members = (labels == torch.arange(1, regions.max() + 1)[:, None]).double()
        self.sizes = self.members.sum(2, keepdim=True).clamp(min=1)
        self.matrices = [_sparse_matrix(system) for system in systems]

    def __call__(self, r: Tensor) -> Tensor:
        matrices = self.matrices * len(r) if len(self.matrices) == 1 else self.matrices
        balanced = self.balance(r.cpu().double()).flatten(1)
        p = torch.stack([_solve(*pair) for pair in zip(matrices, balanced, strict=True)])
        return self.balance(p.view(r.shape)).to(r)

    def balance(self, r: Tensor) -> Tensor:
        """B of `poisson`."""
        inside = self.members * r.flatten(1)[:, None]
        means = inside.sum(2, keepdim=True) / self.sizes
        return (inside - self.members * means).sum(1).view(r.shape)


def _sparse_matrix(system: Poisson) -> sparse.csr_matrix:
    n = len(system.diagonal)
    next_x, next_y = system.next_x.ravel()[:-n], system.next_y.ravel()[:-1]
    bands = [next_x, next_y, system.diagonal.ravel(), next_y, next_x]
    return sparse.diags(bands, [-n, -1, 0, 1, n], format="csr")


def _solve(matrix: sparse.csr_matrix, r: Tensor) -> Tensor:
    """A⁻¹ r. A case that has diverged gives NaN, where PhiFlow would raise for the whole batch."""
    scale = r.abs().max()
    if scale == 0 or not scale.isfinite():
        return r * 0
    with _precision(r.dtype):
        operator = math.wrap(matrix, math.instance("cell"), math.dual("cell"))
        rhs = math.wrap(r / scale, math.instance("cell"))
        method = math.Solve("scipy-direct", TOLERANCE, TOLERANCE, x0=0 * rhs, rank_deficiency=0)
        return scale * torch.as_tensor(math.solve_linear(operator, rhs, method).native("cell"))


@contextmanager
def _precision(dtype: torch.dtype) -> Iterator[None]:
    """Compute in `dtype`, and leave PhiFlow's global precision as it was."""
    with math.precision(torch.finfo(dtype).bits), warnings.catch_warnings():
        # These are about PhiFlow's internals, which a user cannot change.
        warnings.filterwarnings("ignore", "Sparse (CSR|invariant)", UserWarning)
        warnings.filterwarnings("ignore", "Field.closest_values", DeprecationWarning)
        yield
