"""The Lorenz-63 equations."""

import math
from typing import Any

import torch
from torch import Tensor

from smdp.method.physics import Physics
from smdp.support.errors import SmdpError
from smdp.systems.lorenz.filter import particle_filter

SIGMA, RHO, BETA = 10.0, 28.0, 8 / 3
LONGEST_SUBSTEP = 0.025
# The attractor lies within 39.3 of (0, 0, σ + ρ). The margin is for noise.
TRAPPING_RADIUS = 45.0
_FOR_THE_MEAN = 2000  # samples


class Lorenz(Physics):
    """d(x, y, z) = (σ(y − x), x(ρ − z) − y, xy − βz) dt + g dW, with (σ, ρ, β) = (10, 28, 8/3).

    States are (cases, 3). A step is RK4 in substeps of at most 0.025, so a default frame is one.

    Run backward, a state leaves the attractor like exp(14.6 t), and soon overflows. The reverse
    step is therefore RK4 with −dt inside a ball that holds the attractor, and puts any other
    state on that ball's surface.
    """

    channel_names = ("x", "y", "z")

    def __init__(self, dt: float = 0.025, diffusion: float = 1.0) -> None:
        super().__init__(dt, diffusion)

    def step(self, x: Tensor, dt: float) -> Tensor:
        count = _count_substeps(x, dt)
        for _ in range(count):
            x = _rk4(x, dt / count)
        return x

    def reverse_step(self, x: Tensor, dt: float) -> Tensor:
        count = _count_substeps(x, dt)
        for _ in range(count):
            x = _rk4(_trapped(x), -dt / count)
        return _trapped(x)

    def exact_from_measurements(
        self, made: Any, y: Tensor, sigma: Tensor, samples: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor] | None:
        if y.ndim != 3 or (sigma != sigma[0]).any() or made.substeps != 1:
            return None
        drawn = particle_filter(self, y, sigma[0], max(samples, _FOR_THE_MEAN), generator)
        return drawn.mean(0), drawn[:samples]


def _count_substeps(x: Tensor, dt: float) -> int:
    if x.shape[1:] != (3,):
        raise SmdpError(f"Lorenz needs states of shape (cases, 3), not {tuple(x.shape)}.")
    return math.ceil(abs(dt) / LONGEST_SUBSTEP * (1 - 1e-6))


def _drift(state: Tensor) -> Tensor:
    x, y, z = state
    return torch.stack([SIGMA * (y - x), x * (RHO - z) - y, (x * y).sub(z, alpha=BETA)])


def _rk4(x: Tensor, h: float) -> Tensor:
    x = x.T.contiguous()  # Arithmetic on whole rows is several times faster.
    k1 = _drift(x)
    k2 = _drift(x.add(k1, alpha=h / 2))
    k3 = _drift(x.add(k2, alpha=h / 2))
    k4 = _drift(x.add(k3, alpha=h))
    return torch.stack(x.add((k1 + k4).add(k2 + k3, alpha=2), alpha=h / 6).unbind(), dim=1)


def _trapped(x: Tensor) -> Tensor:
    """The nearest states in the trapping ball."""
    offset = torch.cat([x[:, :2], x[:, 2:] - (SIGMA + RHO)], dim=1)
    distance = offset.norm(dim=1, keepdim=True).clamp(min=TRAPPING_RADIUS)
    return x - offset * (1 - TRAPPING_RADIUS / distance)
