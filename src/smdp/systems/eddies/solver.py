"""A flow without forcing."""

import copy
import math

from torch import Tensor

from smdp.systems.shared.vorticity import VorticityFlow


class Eddies(VorticityFlow):
    """∂ω/∂t + (u, v)·∇ω = ν Δω on the torus of side 2π, with ν = 0.01.

    The task has five frames of four substeps each. `VorticityFlow` gives the scheme and the
    arguments.
    """

    length = 2 * math.pi
    wave = (0, 1)
    phase = 1

    def __init__(
        self,
        dt: float = 0.36,
        viscosity: float = 0.01,
        substep: float | None = 0.09,
        compiled: bool = True,
    ) -> None:
        super().__init__(
            dt,
            diffusion=0.0,
            viscosity=viscosity,
            forcing=0.0,
            cfl=1.35,
            max_substeps=10_000,
            cutoff=None,
            substep=substep,
            compiled=compiled,
        )

    def reverse_step(self, x: Tensor, dt: float) -> Tensor:
        """The inviscid flow, run backward."""
        inviscid = copy.copy(self)
        inviscid.viscosity = 0.0
        return inviscid.step(x, -dt)
