"""Forced two-dimensional turbulence, solved by a pseudo-spectral method."""

import math

import torch
from torch import Tensor

from smdp.errors import SmdpError, require_count
from smdp.method.physics import Physics

# On a CPU, cases are solved in groups of about this many cells, so that they stay in the cache.
_CELLS_IN_CACHE = 2 * 128 * 128


class Turbulence(Physics):
    """∂ω/∂t + (u, v)·∇ω = ν Δω + f (sin + cos)(2π(x + y)) on the unit torus.

    The state is the vorticity ω, (cases, 1, n, n), at x = i/n and y = j/n for any n ≥ 4.
    The velocity is (u, v) = (∂ψ/∂y, −∂ψ/∂x), where −Δψ = ω.

    Advection is dealiased by the 2/3 rule and integrated by RK4; viscosity is integrated exactly.
    Each case chooses its own substeps, so it does not depend on the rest of its batch.
    With a negative dt, viscosity amplifies the smallest scales and a long run diverges.

    Args:
        viscosity: ν.
        forcing: f.
        cfl: the most cells that the flow crosses in a substep h, which is n h max(|u| + |v|).
            RK4 is stable up to 1.35.
        max_substeps: a case that needs more in one step counts as diverged, and becomes NaN.
    """

    channel_names = ("vorticity",)

    def __init__(
        self,
        dt: float = 1.0,
        diffusion: float = 0.0,
        viscosity: float = 1e-5,
        forcing: float = 0.1,
        cfl: float = 1.35,
        max_substeps: int = 10_000,
    ) -> None:
        super().__init__(dt, diffusion)
        if not viscosity >= 0:
            raise SmdpError(f"viscosity must be zero or positive, not {viscosity!r}.")
        if not cfl > 0:
            raise SmdpError(f"cfl must be positive, not {cfl!r}. Up to 1.35 is stable.")
        self.viscosity, self.forcing, self.cfl = viscosity, forcing, cfl
        self.max_substeps = require_count("max_substeps", max_substeps)

    def step(self, x: Tensor, dt: float) -> Tensor:
        if x.ndim != 4 or x.shape[1] != 1 or x.shape[2] != x.shape[3] or x.shape[2] < 4:
            raise SmdpError(
                "Turbulence needs vorticity of shape (cases, 1, n, n) with n of at least 4, "
                f"not {tuple(x.shape)}."
            )
        if dt == 0 or len(x) == 0:
            return x
        # FFTs have no half precision on a CPU.
        vorticity = x.to(torch.promote_types(x.dtype, torch.float32))
        equation = _SpectralEquation(vorticity, self.viscosity, self.forcing)
        group = max(1, _CELLS_IN_CACHE // equation.n**2) if x.is_cpu else len(x)
        ends = []
        for part in vorticity.split(group):
            w = torch.fft.rfft2(part)
            advected = self._integrate(equation, w[..., : equation.columns], dt)
            rest = (w * torch.exp(-dt * equation.full_decay_rate))[..., equation.columns :]
            ends.append(torch.fft.irfft2(torch.cat([advected, rest], dim=-1), s=x.shape[2:]))
        return torch.cat(ends).to(x.dtype)

    def mirror(self, x: Tensor) -> Tensor:
        """−ω(y + ½, x), for even n. Swapping the axes flips ω; the shift flips the forcing too."""
        return -x.transpose(-1, -2).roll(x.shape[-1] // 2, -1)

    def _integrate(self, equation: "_SpectralEquation", w: Tensor, dt: float) -> Tensor:
        """The spectra `w` a time dt later. A case leaves the batch as soon as it arrives."""
        end = torch.empty_like(w)
        cases = torch.arange(len(w), device=w.device)
        time_left = w.real.new_full((len(w), 1, 1, 1), dt)
        substeps_left = self.max_substeps
        while len(cases):
            velocity = equation.velocity(w)
            needed = (time_left.abs() / equation.longest_substep(velocity, self.cfl)).ceil()
            needed = torch.where(needed <= substeps_left, needed.clamp(min=1), torch.nan)
            h = time_left / needed
            w = equation.rk4(w, velocity, h)
            time_left, substeps_left = time_left - h, substeps_left - 1
            going = needed.flatten() > 1
            if not going.all():
                end[cases[~going]] = w[~going]
                cases, w, time_left = cases[going], w[going], time_left[going]
        return end


class _SpectralEquation:
    """The vorticity equation for spectra w = rfft2(ω)[..., :columns], (cases, 1, n, columns).

    The other columns, a third of the spectrum, are dealiased away and feel only viscosity.
    """

    def __init__(self, like: Tensor, viscosity: float, forcing: float) -> None:
        self.n = n = like.shape[-1]
        index = torch.arange(n, dtype=like.dtype, device=like.device)
        kx = 2 * math.pi * ((index + n // 2) % n - n // 2)[:, None]
        ky = 2 * math.pi * index[: n // 2 + 1]
        self.full_decay_rate = viscosity * (kx**2 + ky**2)

        self.columns = math.ceil(n / 3)
        ky = ky[: self.columns]
        dealiased = (torch.minimum(index, n - index) < self.columns)[:, None]
        # The clamp only touches k = 0. The n² spares `velocity` a pass to normalise its FFTs.
        stream = dealiased / (kx**2 + ky**2).clamp(min=1) / n**2
        phase = 2 * math.pi * (index[:, None] + index) / n

        self.to_velocity = 1j * torch.stack([ky * stream, -kx * stream])
        # Complex, because multiplying a spectrum by a real tensor converts that tensor each time.
        self.from_squares = dealiased * kx * ky + 0j
        self.from_product = dealiased * (kx**2 - ky**2) + 0j
        self.source = self.spectrum(forcing * (phase.sin() + phase.cos()))
        self.decay_rate = self.full_decay_rate[:, : self.columns]
        # The source adds to |u| + |v| at this rate at most.
        self.acceleration = abs(forcing) * math.sqrt(2) / (2 * math.pi)
        self.source_decay_rate = viscosity * 8 * math.pi**2

    def spectrum(self, field: Tensor) -> Tensor:
        return torch.fft.rfft2(field)[..., : self.columns]

    def velocity(self, w: Tensor) -> Tensor:
        """(u, v) on the grid, (cases, 2, n, n)."""
        along_x = torch.fft.ifft(self.to_velocity * w, dim=-2, norm="forward")
        return torch.fft.irfft(along_x, self.n, norm="forward")

    def tendency(self, velocity: Tensor) -> Tensor:
        """The spectrum of the source minus the advection.

        Basdevant's form, (u, v)·∇ω = ∂x∂y(v² − u²) + (∂x² − ∂y²)(uv), saves one FFT in five.
        """
        u, v = velocity.split(1, dim=1)
        squares, product = self.spectrum((v * v).addcmul(u, u, value=-1)), self.spectrum(u * v)
        return self.source.addcmul(self.from_squares, squares).addcmul(self.from_product, product)

    def longest_substep(self, velocity: Tensor, cfl: float) -> Tensor:
        """The h with h (speed + acceleration h) = cfl / n, as (cases, 1, 1, 1)."""
        speed = velocity.detach().abs().sum(1, keepdim=True).amax((2, 3), keepdim=True)
        reach = cfl / self.n
        h = 2 * reach / (speed + (speed**2 + 4 * self.acceleration * reach).sqrt())
        # In a very viscous flow, the source must not decay much within a substep.
        return 1 / (1 / h).clamp(min=4 * self.source_decay_rate / cfl)

    def rk4(self, w: Tensor, velocity: Tensor, h: Tensor) -> Tensor:
        """One RK4 step of length h with an integrating factor. `velocity` is that of `w`."""
        decay = torch.exp(-h / 2 * self.decay_rate).to(w.dtype)  # over half a step
        h = h.to(w.dtype)
        w, k1 = decay * w, decay * self.tendency(velocity)
        k2 = self.tendency(self.velocity(w.addcmul(h, k1, value=1 / 2)))
        k3 = self.tendency(self.velocity(w.addcmul(h, k2, value=1 / 2)))
        k4 = self.tendency(self.velocity(decay * w.addcmul(h, k3)))
        w = decay * w.addcmul(h, k1.add(k2 + k3, alpha=2), value=1 / 6)
        return w.addcmul(h, k4, value=1 / 6)
