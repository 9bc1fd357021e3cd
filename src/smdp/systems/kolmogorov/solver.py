"""Kolmogorov flow and its symmetries."""

import math

import numpy as np
from torch import Tensor

from smdp.systems.shared.vorticity import VorticityFlow


class Kolmogorov(VorticityFlow):
    """∂ω/∂t + (u, v)·∇ω = ν Δω − f cos 4y on the torus of side 2π, with ν = 1/200 and f = 4.

    The task lasts one unit of time, which is four frames. `VorticityFlow` gives the scheme and
    the arguments.
    """

    length, wave, phase = 2 * math.pi, (0, 4), -1

    def __init__(
        self,
        dt: float = 0.25,
        diffusion: float = 0.0,
        viscosity: float = 1 / 200,
        forcing: float = 4.0,
        cfl: float = 1.35,
        max_substeps: int = 10_000,
        cutoff: float | None = 28.0,
        substep: float | None = None,
        compiled: bool = True,
    ) -> None:
        super().__init__(
            dt, diffusion, viscosity, forcing, cfl, max_substeps, cutoff, substep, compiled
        )

    def mirror(self, x: Tensor) -> Tensor:
        """−ω(x, π/4 − y). The reflection flips ω, and the shift flips the forcing too."""
        return -x.flip(-1).roll(1 + self.cells(x, 8), -1)

    def symmetry(self, x: Tensor, rng: np.random.Generator) -> Tensor:
        """States (..., 1, n, n), all under one random symmetry of the 16n that the grid allows.

        They are made of any shift in x, shifts by π/2 in y, `mirror`, and ω(−x, −y).
        """
        quarter = 2 * self.cells(x, 8)
        mirrored, reflected, shift, quarters = rng.integers([2, 2, x.shape[-2], 4]).tolist()
        x = self.mirror(x) if mirrored else x
        x = x.flip(-2, -1).roll((1, 1), (-2, -1)) if reflected else x
        return x.roll((shift, quarters * quarter), (-2, -1))
