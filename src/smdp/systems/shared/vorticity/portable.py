"""The scheme in plain torch, for any device, precision and grid, and derivatives of any order."""

from collections.abc import Callable

import torch
from torch import Tensor

from smdp.systems.shared.vorticity.equation import Equation, Modes, Substeps, modes, substep_rate

# On a CPU, cases are solved in groups of about this many cells, so that they stay in the cache.
_CELLS_IN_CACHE = 2 * 128 * 128


def step(x: Tensor, dt: float, equation: Equation, substeps: Substeps) -> Tensor:
    """The vorticity x (cases, 1, n, n) a time dt later."""
    constants = modes(equation, x.dtype, x.device)
    group = max(1, _CELLS_IN_CACHE // equation.n**2) if x.is_cpu else len(x)

    def advance(w: Tensor) -> Tensor:
        return torch.cat([integrate(part, dt, constants, substeps) for part in w.split(group)])

    return in_fourier_space(advance, x, dt, equation)


def in_fourier_space(
    advance: Callable[[Tensor], Tensor], x: Tensor, dt: float, equation: Equation
) -> Tensor:
    """Let `advance` move the advected columns of x's spectrum, while the others only decay."""
    columns = equation.columns
    decay = torch.exp(-dt * modes(equation, x.dtype, x.device).decay_rate[:, columns:])
    w = torch.fft.rfft2(x, norm="forward")
    w = torch.cat([advance(w[..., :columns]), decay * w[..., columns:]], dim=-1)
    return torch.fft.irfft2(w, s=x.shape[2:], norm="forward")


def integrate(w: Tensor, dt: float, constants: Modes, substeps: Substeps) -> Tensor:
    """The spectra w (cases, 1, n, columns) a time dt later."""
    time_left = w.real.new_full((len(w), 1, 1, 1), dt)
    if substeps.fixed:
        h = time_left[:1] / substeps.fixed
        for _ in range(substeps.fixed):
            w = _rk4(w, _velocity(w, constants), h, constants)
        return w

    end, cases, allowed = torch.empty_like(w), torch.arange(len(w), device=w.device), substeps.most
    while len(cases):
        velocity = _velocity(w, constants)
        speed = velocity.detach().abs().sum(1, keepdim=True).amax((2, 3), keepdim=True)
        rate = substep_rate(speed, substeps).clamp(min=substeps.least_rate)
        needed = (time_left.abs() * rate).ceil()
        needed = torch.where(needed <= allowed, needed.clamp(min=1), torch.nan)
        h = time_left / needed
        w = _rk4(w, velocity, h, constants)
        time_left, allowed = time_left - h, allowed - 1
        going = needed.flatten() > 1
        if not going.all():  # A case leaves the batch as soon as it arrives.
            end[cases[~going]] = w[~going]
            cases, w, time_left = cases[going], w[going], time_left[going]
    return end


def _velocity(w: Tensor, constants: Modes) -> Tensor:
    """(u, v) on the grid, (cases, 2, n, n)."""
    along_x = torch.fft.ifft(constants.to_velocity * w, dim=-2, norm="forward")
    return torch.fft.irfft(along_x, w.shape[-2], norm="forward")


def _tendency(velocity: Tensor, constants: Modes) -> Tensor:
    """The spectrum of the source minus the advection.

    Basdevant's form, (u, v)·∇ω = ∂x∂y(v² − u²) + (∂x² − ∂y²)(uv), saves one FFT in five.
    """
    u, v = velocity.split(1, dim=1)
    total = constants.source
    for factor, field in [
        (constants.from_squares, (v * v).addcmul(u, u, value=-1)),
        (constants.from_product, u * v),
    ]:
        spectrum = torch.fft.rfft2(field)[..., : factor.shape[-1]]
        total = total.addcmul(factor, spectrum, value=1 / u.shape[-1] ** 2)
    return total


def _rk4(w: Tensor, velocity: Tensor, h: Tensor, constants: Modes) -> Tensor:
    """One RK4 step of length h with an integrating factor. `velocity` is that of w."""

    def tendency(stage: Tensor) -> Tensor:
        return _tendency(_velocity(stage, constants), constants)

    decay = torch.exp(-h / 2 * constants.decay_rate[:, : w.shape[-1]]).to(w.dtype)  # half a step
    h = h.to(w.dtype)
    w, k1 = decay * w, decay * _tendency(velocity, constants)
    k2 = tendency(w.addcmul(h, k1, value=1 / 2))
    k3 = tendency(w.addcmul(h, k2, value=1 / 2))
    k4 = tendency(decay * w.addcmul(h, k3))
    w = decay * w.addcmul(h, k1.add(k2 + k3, alpha=2), value=1 / 6)
    return w.addcmul(h, k4, value=1 / 6)
