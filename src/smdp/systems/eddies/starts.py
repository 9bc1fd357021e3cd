"""The initial states of the eddies."""

import numpy as np

from smdp.support.errors import require_number
from smdp.systems.shared.gaussian_fields import GaussianField


class EddyStarts(GaussianField):
    """Amplitudes ∝ |k| exp(−|k|²/12), with an expected standard deviation of `deviation`."""

    def __init__(self, resolution: int = 32, deviation: float = 1.7) -> None:
        super().__init__(resolution)
        self.deviation = require_number("deviation", deviation)

    def power(self, k_squared: np.ndarray) -> np.ndarray:
        power = k_squared * np.exp(-k_squared / 6)
        return self.deviation**2 * power / power.sum()
