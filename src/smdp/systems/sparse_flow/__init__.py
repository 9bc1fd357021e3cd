"""The Navier-Stokes task of DiffusionPDE (Huang et al., 2024): a smooth flow and few sensors."""

from smdp.systems.shared.gaussian_fields import MaternField
from smdp.systems.shared.vorticity import DiagonallyForcedFlow


class SparseFlow(DiagonallyForcedFlow):
    """∂ω/∂t + (u, v)·∇ω = ν Δω + f (sin + cos)(2π(x + y)) on the unit torus, with ν = 10⁻³.

    The task lasts one unit of time, which is four frames. `VorticityFlow` gives the scheme and
    the arguments.
    """

    def __init__(
        self,
        dt: float = 0.25,
        diffusion: float = 0.0,
        viscosity: float = 1e-3,
        forcing: float = 0.1,
        cfl: float = 1.35,
        max_substeps: int = 10_000,
        cutoff: float | None = 11.0,
        substep: float | None = None,
        compiled: bool = True,
    ) -> None:
        super().__init__(
            dt, diffusion, viscosity, forcing, cfl, max_substeps, cutoff, substep, compiled
        )


class SparseFlowStarts(MaternField):
    """The task's starts are `MaternField`'s defaults: 128², with a standard deviation of 0.26."""
