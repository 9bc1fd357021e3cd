"""Forced two-dimensional flow on a torus, as a `Physics`."""

import math

import numpy as np
import torch
from torch import Tensor

from smdp.method.physics import Physics
from smdp.support.errors import SmdpError, require_count, require_number
from smdp.systems.shared.vorticity import portable
from smdp.systems.shared.vorticity.equation import Equation, Substeps


class VorticityFlow(Physics):
    """∂ω/∂t + (u, v)·∇ω = ν Δω + f Re(phase exp(i k·r)), on a torus of side L.

    The state is the vorticity ω, (cases, 1, n, n), at x = iL/n and y = jL/n. The velocity is
    (u, v) = (∂ψ/∂y, −∂ψ/∂x), where −Δψ = ω. A subclass sets L, k and the phase.

    Advection is dealiased by the 2/3 rule and integrated by RK4; viscosity is integrated exactly.
    Each case chooses its own substeps, so it does not depend on the rest of its batch.
    `step` with a negative dt amplifies the smallest scales without bound; see `reverse_step`.

    Args:
        viscosity: ν.
        forcing: f.
        cfl: the most cells that the flow crosses in a substep h, which is max(|u| + |v|) h n / L.
            RK4 is stable up to 1.35 for any flow.
        max_substeps: a case that needs more in one step counts as diverged, and becomes NaN.
        cutoff: the reverse step damps modes with more waves than this across the torus.
            With None it damps nothing.
        substep: take equal substeps of at most this length instead of following `cfl`, so that a
            GPU never waits for the host. A flow that is too fast for them diverges.
        compiled: use the Numba kernels for float32 on the CPU, where n is a power of two.
            Forward-mode derivatives and `torch.func` need False.

    Attributes:
        length: L.
        wave: k, in whole waves across the torus along x and y.
    """

    channel_names = ("vorticity",)
    length: float
    wave: tuple[int, int]
    phase: complex

    def __init__(
        self,
        dt: float,
        diffusion: float,
        viscosity: float,
        forcing: float,
        cfl: float,
        max_substeps: int,
        cutoff: float | None,
        substep: float | None,
        compiled: bool,
    ) -> None:
        super().__init__(dt, diffusion)
        if not 0 <= viscosity < math.inf:
            raise SmdpError(f"viscosity must be zero or positive, not {viscosity!r}.")
        if not math.isfinite(forcing):
            raise SmdpError(f"forcing must be a finite number, not {forcing!r}.")
        if not 0 < cfl < math.inf:
            raise SmdpError(f"cfl must be positive, not {cfl!r}. Up to 1.35 is stable.")
        for name, value in (("cutoff", cutoff), ("substep", substep)):
            if value is not None and require_number(name, value) == 0:
                raise SmdpError(f"{name} must be positive or None, not 0.")
        self.viscosity, self.forcing, self.cfl = viscosity, forcing, cfl
        self.max_substeps = require_count("max_substeps", max_substeps)
        self.cutoff, self.substep, self.compiled = cutoff, substep, compiled

    def step(self, x: Tensor, dt: float) -> Tensor:
        return self._solve(x, float(dt), math.inf)

    def reverse_step(self, x: Tensor, dt: float) -> Tensor:
        """The flow run backward, with a viscosity of ν (1 − (m / cutoff)⁴) for m waves.

        Large scales get back what viscosity took, and those beyond the cutoff decay. None grows
        faster than at the rate 0.385 ν (2π cutoff / L)², apart from what advection does.
        """
        return self._solve(x, -float(dt), self.cutoff or math.inf)

    def cells(self, x: Tensor, parts: int) -> int:
        """The cells in one of so many equal parts of the side, by which a symmetry shifts x."""
        if x.shape[-1] % parts:
            raise SmdpError(
                f"This symmetry of {type(self).__name__} needs a grid whose side is a multiple of "
                f"{parts}, not {x.shape[-1]}. Choose such a grid, or turn the augmentation off."
            )
        return x.shape[-1] // parts

    def _solve(self, x: Tensor, dt: float, cutoff: float) -> Tensor:
        least = 3 * max(self.wave) + 1  # The forcing must be among the advected modes.
        if x.ndim != 4 or x.shape[1] != 1 or x.shape[2] != x.shape[3] or x.shape[2] < least:
            raise SmdpError(
                f"{type(self).__name__} needs vorticity of shape (cases, 1, n, n) with n of at "
                f"least {least}, not {tuple(x.shape)}."
            )
        if dt == 0 or len(x) == 0:
            return x
        n, forcing = x.shape[-1], self.forcing * self.phase
        equation = Equation(n, self.length, self.viscosity, forcing, self.wave, cutoff)
        # FFTs have no half precision on a CPU.
        vorticity = x.to(torch.promote_types(x.dtype, torch.float32))
        step = portable.step
        if self.compiled and x.is_cpu and vorticity.dtype == torch.float32 and _has_kernels(n):
            # Imported on first use, because Numba is slow to load.
            from smdp.systems.shared.vorticity import compiled

            step = compiled.step
        return step(vorticity, dt, equation, self._substeps(n, dt)).to(x.dtype)

    def _substeps(self, n: int, dt: float) -> Substeps:
        fixed = math.ceil(abs(dt) / self.substep * (1 - 1e-6)) if self.substep else 0
        if fixed > self.max_substeps:
            raise SmdpError(
                f"A step of {abs(dt):g} takes {fixed} substeps of {self.substep:g}, and "
                f"max_substeps is {self.max_substeps}. Raise one of the two."
            )
        kx, ky = (2 * math.pi / self.length * waves for waves in self.wave)
        return Substeps(
            fixed,
            most=self.max_substeps,
            reach=self.cfl * self.length / n,
            acceleration=abs(self.forcing * self.phase) * (kx + ky) / (kx**2 + ky**2),
            # In a very viscous flow, the source must not decay much within a substep.
            least_rate=4 * self.viscosity * (kx**2 + ky**2) / self.cfl,
        )


def _has_kernels(n: int) -> bool:
    return n >= 8 and n.bit_count() == 1


class DiagonallyForcedFlow(VorticityFlow):
    """The flow on the unit torus with the forcing f (sin + cos)(2π(x + y)), of Li et al. (2021)."""

    length, wave, phase = 1.0, (1, 1), 1 - 1j

    def mirror(self, x: Tensor) -> Tensor:
        """−ω(−⅛ − y, −⅛ − x): the reflection in a line on which the forcing changes its sign."""
        shift = 1 - self.cells(x, 8)
        return -x.transpose(-2, -1).flip(-2, -1).roll((shift, shift), (-2, -1))

    def symmetry(self, x: Tensor, rng: np.random.Generator) -> Tensor:
        """States (..., 1, n, n), all under one random symmetry of the 4n that the grid allows.

        They are made of shifts along (1, −1), `mirror`, and the point reflection ω(−x, ¼ − y).
        """
        quarter = 2 * self.cells(x, 8)
        mirrored, reflected, shift = rng.integers([2, 2, x.shape[-1]]).tolist()
        x = self.mirror(x) if mirrored else x
        x = x.flip(-2, -1).roll((1, 1 + quarter), (-2, -1)) if reflected else x
        return x.roll((shift, -shift), (-2, -1))
