"""Start states drawn from stationary Gaussian fields on the unit torus."""

import math
from abc import abstractmethod

import numpy as np
import torch
from torch import Tensor

from smdp.data.starts import Starts
from smdp.support.errors import SmdpError, require_count


class GaussianField(Starts):
    """x = Σ √power(k) z_k exp(2πi k·r) over integer wavenumbers k ≠ 0, with standard normal z_k.

    States are float32 (cases, 1, n, n) with zero mean. Their variance at a point is Σ power(k).
    """

    def __init__(self, resolution: int) -> None:
        self.resolution = require_count("resolution", resolution, minimum=2)

    @abstractmethod
    def power(self, k_squared: np.ndarray) -> np.ndarray:
        """The variance that each mode adds to a point, given |k|² of all the modes with k ≠ 0."""

    def mode_variance(self) -> Tensor:
        """E|rfft2(x, norm="ortho")|², as float32 (n, n // 2 + 1)."""
        return torch.from_numpy(self._mode_variance()).float()

    def draw(self, cases: range, rng: np.random.Generator) -> tuple[Tensor, None]:
        n = self.resolution
        white = rng.standard_normal((len(cases), 1, n, n))
        fields = np.fft.irfft2(np.sqrt(self._mode_variance()) * np.fft.rfft2(white), s=(n, n))
        return torch.from_numpy(fields).float(), None

    def _mode_variance(self) -> np.ndarray:
        n = self.resolution
        k = np.fft.fftfreq(n, 1 / n)
        k_squared = k[:, None] ** 2 + k[None, :] ** 2
        power = np.zeros((n, n))
        power[k_squared > 0] = self.power(k_squared[k_squared > 0])
        return n**2 * power[:, : n // 2 + 1]


class PowerLawField(GaussianField):
    """Power ∝ |k|^−exponent, scaled so that the expected variance is 1. The heat start."""

    def __init__(self, resolution: int = 32, exponent: float = 4) -> None:
        super().__init__(resolution)
        if not math.isfinite(exponent):
            raise SmdpError(f"exponent must be a finite number, such as 4, not {exponent!r}.")
        self.exponent = exponent

    def power(self, k_squared: np.ndarray) -> np.ndarray:
        power = k_squared ** (-self.exponent / 2)
        return power / power.sum()


class MaternField(GaussianField):
    """Covariance 2 τ^(2α − 2) (−Δ + τ²)^−α: the turbulence start of Li et al. (2021).

    The defaults give a pointwise standard deviation of 0.26, at any resolution from 16 up.
    """

    def __init__(self, resolution: int = 128, tau: float = 7, alpha: float = 2.5) -> None:
        super().__init__(resolution)
        if not (0 < tau < math.inf and 0 < alpha < math.inf):
            raise SmdpError(f"tau and alpha must be positive numbers, not {tau!r} and {alpha!r}.")
        self.tau, self.alpha = tau, alpha

    def power(self, k_squared: np.ndarray) -> np.ndarray:
        laplacian = -4 * math.pi**2 * k_squared
        return 2 * self.tau ** (2 * self.alpha - 2) * (self.tau**2 - laplacian) ** -self.alpha
