"""The stochastic heat equation."""

from typing import Any

import torch
from torch import Tensor

from smdp.method.physics import Physics
from smdp.systems.heat.exact import ExactHeatPosterior
from smdp.systems.shared.gaussian_fields import GaussianField


class Heat(Physics):
    """du = α Δu dt + g dW on the periodic square of side 2π, for states (cases, 1, nx, ny).

    A step is exact: it multiplies Fourier mode k by A = exp(−α|k|²dt). The true inverse 1/A would
    amplify noise without bound, so the reverse step is its first-order form, 2 − A.
    """

    def __init__(
        self, dt: float = 0.2 / 32, diffusion: float = 0.1, diffusivity: float = 1.0
    ) -> None:
        super().__init__(dt, diffusion)
        self.diffusivity = diffusivity

    def decay(self, like: Tensor, dt: float) -> Tensor:
        """A, for the modes of `rfft2(like)`."""
        nx, ny = like.shape[-2:]
        kx = torch.fft.fftfreq(nx, 1 / nx, dtype=like.dtype, device=like.device)
        ky = torch.fft.rfftfreq(ny, 1 / ny, dtype=like.dtype, device=like.device)
        return torch.exp(-self.diffusivity * dt * (kx[:, None] ** 2 + ky**2))

    def step(self, x: Tensor, dt: float) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(x) * self.decay(x, dt), s=x.shape[-2:])

    def reverse_step(self, x: Tensor, dt: float) -> Tensor:
        return 2 * x - self.step(x, dt)

    def exact_posterior(
        self, starts: object, frames: int, substeps: int
    ) -> ExactHeatPosterior | None:
        if type(self) is not Heat or not isinstance(starts, GaussianField):
            return None
        return ExactHeatPosterior(self, starts.mode_variance(), frames, substeps)

    def exact_from_measurements(
        self, made: Any, y: Tensor, sigma: Tensor, samples: int, generator: torch.Generator
    ) -> tuple[Tensor, Tensor] | None:
        exact = self.exact_posterior(made.starts, made.frames, made.substeps)
        return exact.from_sensors(y, sigma, samples, generator) if exact and y.ndim == 4 else None
