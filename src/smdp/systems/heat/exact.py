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
        self.prior, self.decay, self.noise = p, A**n, q
        self.gain = (p * A**n / total).nan_to_num()
        self.deviation = (p * q / total).nan_to_num().sqrt()

    def mean(self, end: Tensor) -> Tensor:
        return _filter(end, self.gain)

    def sample(self, end: Tensor, samples: int, generator: torch.Generator) -> Tensor:
        """(samples, cases, 1, n, n)."""
        white = torch.randn((samples, *end.shape), generator=generator, device=end.device)
        return self.mean(end) + _filter(white, self.deviation)

    def from_sensors(
        self, y: Tensor, sigma: Tensor, samples: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """The mean and samples, given end states that are noisy, and NaN where not measured.

        A sample is a draw from the prior, plus the mean for what its own measurement misses.
        """
        n, shape = y.shape[-1], (3, samples, *y.shape)
        white = torch.randn(shape, generator=generator, device=y.device).cpu().double()
        starts = _filter(white[0], self.prior.sqrt())
        ends = _filter(starts, self.decay) + _filter(white[1], self.noise.sqrt())
        kernel = torch.fft.irfft2(self.prior * self.decay**2 + self.noise, s=(n, n))
        weights = starts.new_zeros(1 + samples, *y.shape)
        for case, (values, noise) in enumerate(zip(y[:, 0].cpu(), sigma.cpu(), strict=True)):
            i, j = (~values.isnan()).nonzero().T
            K = kernel[i[:, None] - i, j[:, None] - j] + noise**2 * torch.eye(len(i))
            own = (ends + noise * white[2])[:, case, 0, i, j]
            misses = values[i, j] - torch.cat([torch.zeros_like(own[:1]), own])
            weights[:, case, 0, i, j] = torch.linalg.solve(K, misses.T).T
        moved = _filter(weights, self.prior * self.decay)
        return moved[0].to(y), (starts + moved[1:]).to(y)


def _filter(x: Tensor, factors: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(x) * factors.to(x), s=x.shape[-2:])
