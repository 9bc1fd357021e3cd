"""The exact posterior of the heat problem. It is a yardstick, and no part of any model."""

from typing import Any

import torch
from torch import Tensor


class ExactHeatPosterior:
    """p(x₀ | y) after n noisy steps, mode by mode.

    With prior variance p, y = Aⁿx₀ + e, where e has variance q = g²Δt (1 + A² + … + A^(2n−2)).
    The posterior is Gaussian, with mean pAⁿy / (pA²ⁿ + q) and variance pq / (pA²ⁿ + q).

    Args:
        prior: p = E|rfft2(x₀, norm="ortho")|², of shape (n, n // 2 + 1).
    """

    def __init__(self, heat: Any, prior: Tensor, frames: int, substeps: int = 1) -> None:
        p, n, dt = prior.double(), frames * substeps, heat.dt / substeps
        A = heat.decay(p.new_empty(len(p), len(p)), dt)
        q = heat.diffusion**2 * dt * sum(A ** (2 * i) for i in range(n))
        total = p * A ** (2 * n) + q
        self.gain = (p * A**n / total).nan_to_num()
        self.deviation = (p * q / total).nan_to_num().sqrt()

    def mean(self, end: Tensor) -> Tensor:
        return _filter(end, self.gain)

    def sample(self, end: Tensor, samples: int, generator: torch.Generator) -> Tensor:
        """(samples, cases, 1, n, n)."""
        white = torch.randn((samples, *end.shape), generator=generator, device=end.device)
        return self.mean(end) + _filter(white, self.deviation)


def _filter(x: Tensor, factors: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(x) * factors.to(x), s=x.shape[-2:])
