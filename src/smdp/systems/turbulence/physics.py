"""Forced two-dimensional turbulence."""

from torch import Tensor

from smdp.systems.shared.vorticity import DiagonallyForcedFlow


class Turbulence(DiagonallyForcedFlow):
    """∂ω/∂t + (u, v)·∇ω = ν Δω + f (sin + cos)(2π(x + y)) on the unit torus, with ν = 10⁻⁵.

    `VorticityFlow` gives the scheme and the arguments. Without a `cutoff`, a long run backward
    diverges.
    """

    def __init__(
        self,
        dt: float = 1.0,
        diffusion: float = 0.0,
        viscosity: float = 1e-5,
        forcing: float = 0.1,
        cfl: float = 1.35,
        max_substeps: int = 10_000,
        cutoff: float | None = None,
        substep: float | None = None,
        compiled: bool = True,
    ) -> None:
        super().__init__(
            dt, diffusion, viscosity, forcing, cfl, max_substeps, cutoff, substep, compiled
        )

    def mirror(self, x: Tensor) -> Tensor:
        """−ω(y + ½, x), which suits any even n. Applied twice, it shifts ω by (½, ½)."""
        return -x.transpose(-1, -2).roll(self.cells(x, 2), -1)
