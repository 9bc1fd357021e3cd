"""The fast smoke solver: compiled kernels on the CPU, plain torch on any other device."""

import numpy as np
from torch import Tensor

from smdp.systems.buoyancy import portable
from smdp.systems.buoyancy.base import BOX_SIZE, BuoyancyBase
from smdp.systems.buoyancy.poisson import PressureSolver


class Buoyancy(BuoyancyBase):
    """PhiFlow's scheme for rising smoke, with a pressure matrix that is factorised once a scene.

    `BuoyancyBase` gives the equations and the layout of the arrays.

    Args:
        buoyancy: the upward acceleration of a unit of smoke.
        compiled: use the Numba kernels for states on the CPU. They give first derivatives only.
    """

    def __init__(
        self, dt: float = 1.0, diffusion: float = 0.0, buoyancy: float = 0.1, compiled: bool = True
    ) -> None:
        super().__init__(dt, diffusion, buoyancy)
        self.compiled = compiled

    def advect(self, x: Tensor, dt: float) -> Tensor:
        reach = dt * x.shape[-1] / BOX_SIZE
        if self.compiled and x.is_cpu:
            # Imported on first use, because Numba is slow to load.
            from smdp.systems.buoyancy import compiled

            return compiled.advect(x, reach)
        return portable.advect(x, reach)

    def pressure_solver(self, fluid: np.ndarray, like: Tensor) -> PressureSolver:
        if self.compiled and like.is_cpu:
            from smdp.systems.buoyancy import compiled

            return compiled.DissectionSolver(fluid, like.dtype)
        return portable.BlockSolver(fluid, like.dtype, like.device)
