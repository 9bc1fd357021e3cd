"""The vorticity equation's constants in Fourier space, and the rule for its substeps."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor


@dataclass(frozen=True)
class Equation:
    """∂ω/∂t + (u, v)·∇ω = ν Δω + Re(f exp(i k·r)), on n × n points of a torus of side `length`.

    Attributes:
        forcing, wave: f, and k in whole waves across the torus along x and y.
        cutoff: the viscosity of a mode with m waves across the torus is ν (1 − (m / cutoff)⁴).
    """

    n: int
    length: float
    viscosity: float
    forcing: complex
    wave: tuple[int, int]
    cutoff: float = math.inf

    @property
    def columns(self) -> int:
        """The 2/3 rule: a mode is advected if it has fewer waves than this along both axes."""
        return math.ceil(self.n / 3)


class Modes(NamedTuple):
    """Constants for spectra rfft2(ω, norm="forward"), cut to (n, columns) but for the first."""

    decay_rate: Tensor
    to_velocity: Tensor  # from ω to u and to v, (2, n, columns)
    from_squares: Tensor  # from v² − u² to its share of the tendency
    from_product: Tensor  # the same for uv
    source: Tensor


@lru_cache(maxsize=16)
@torch.inference_mode(False)  # What is cached may later be used with gradients.
def modes(equation: Equation, dtype: torch.dtype, device: torch.device) -> Modes:
    n, columns, unit = equation.n, equation.columns, 2 * math.pi / equation.length
    index = torch.arange(n, dtype=torch.float64, device="cpu")
    kx, ky = unit * ((index + n // 2) % n - n // 2)[:, None], unit * index[: n // 2 + 1]
    k_squared = kx**2 + ky**2
    damping = (k_squared / (unit * equation.cutoff) ** 2) ** 2
    decay_rate = equation.viscosity * k_squared * (1 - damping)

    ky, dealiased = ky[:columns], (torch.minimum(index, n - index) < columns)[:, None]
    stream = dealiased / k_squared[:, :columns].clamp(min=unit**2)  # The clamp is for k = 0.
    phase = 2 * math.pi / n * (equation.wave[0] * index[:, None] + equation.wave[1] * index)
    source = (equation.forcing * torch.exp(1j * phase)).real
    factors = (
        1j * torch.stack([ky * stream, -kx * stream]),
        dealiased * kx * ky,
        dealiased * (kx**2 - ky**2),
        torch.fft.rfft2(source, norm="forward")[:, :columns],
    )
    # All complex, because multiplying a spectrum by a real tensor converts that tensor each time.
    return Modes(
        decay_rate.to(dtype).to(device), *(f.to(dtype.to_complex()).to(device) for f in factors)
    )


class Substeps(NamedTuple):
    """How a step is divided.

    Attributes:
        fixed: the number of equal substeps, or 0 if each case chooses its own.
        most: a case that would choose more becomes NaN.
        reach: the farthest that the flow may move in a substep.
        acceleration: the fastest that the forcing adds to |u| + |v|.
        least_rate: the fewest substeps in a unit of time.
    """

    fixed: int
    most: int
    reach: float
    acceleration: float
    least_rate: float


def substep_rate(speed: Any, substeps: Substeps) -> Any:
    """1 / h, for the h with h (speed + acceleration h) = reach. `speed` is a number or a tensor."""
    root = (speed**2 + 4 * substeps.acceleration * substeps.reach) ** 0.5
    return (speed + root) / (2 * substeps.reach)
