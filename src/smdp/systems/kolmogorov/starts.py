"""Start states of Kolmogorov flow: a weak random field, after the forcing has stirred it."""

import numpy as np
from torch import Tensor

from smdp.data.starts import Starts
from smdp.errors import require_number
from smdp.systems.kolmogorov.solver import Kolmogorov
from smdp.systems.shared.gaussian_fields import GaussianField


class SeedField(GaussianField):
    """Amplitudes ∝ (|k|² + 9)⁻², with an expected standard deviation of 0.18."""

    def power(self, k_squared: np.ndarray) -> np.ndarray:
        power = (k_squared + 9) ** -4.0
        return 0.18**2 * power / power.sum()


class KolmogorovStarts(Starts):
    """A `SeedField` after `burn_in` units of time of the default `Kolmogorov`, (cases, 1, n, n).

    InverseBench does not publish its seed field. This one gives its standard deviation of about
    5, so the cases are like the benchmark's, and are not the benchmark's.
    """

    def __init__(self, resolution: int = 128, burn_in: float = 5.0) -> None:
        self.seeds = SeedField(resolution)
        self.burn_in = require_number("burn_in", burn_in)

    def draw(self, cases: range, rng: np.random.Generator) -> tuple[Tensor, None]:
        x, _ = self.seeds.draw(cases, rng)
        return Kolmogorov().step(x, self.burn_in), None
