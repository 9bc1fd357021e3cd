"""Start states of Kolmogorov flow: a weak random field, after the forcing has stirred it."""

import numpy as np
import torch
from torch import Tensor

from smdp.data.starts import Starts
from smdp.support.errors import require_count, require_number
from smdp.systems.kolmogorov.solver import Kolmogorov
from smdp.systems.shared.gaussian_fields import GaussianField

# Until the forced shear breaks up, the flow has no small scales, and this grid resolves it.
QUIET_TIME, QUIET_RESOLUTION = 3.0, 64


class SeedField(GaussianField):
    """Amplitudes ∝ (|k|² + 9)⁻², with an expected standard deviation of 0.18."""

    def power(self, k_squared: np.ndarray) -> np.ndarray:
        power = (k_squared + 9) ** -4.0
        return 0.18**2 * power / power.sum()


class KolmogorovStarts(Starts):
    """A `SeedField` after `burn_in` units of time of the default `Kolmogorov`, (cases, 1, n, n).

    InverseBench does not publish its seed field. This one gives its standard deviation of about
    5, so the cases are like the benchmark's, and are not the benchmark's.

    The first three units run on 64² points, which changes the state at that time by 1%.
    """

    def __init__(self, resolution: int = 128, burn_in: float = 5.0) -> None:
        self.seeds = SeedField(require_count("resolution", resolution, minimum=16))
        self.burn_in = require_number("burn_in", burn_in)

    def draw(self, cases: range, rng: np.random.Generator) -> tuple[Tensor, None]:
        x, _ = self.seeds.draw(cases, rng)
        flow, n, quiet = Kolmogorov(), x.shape[-1], min(self.burn_in, QUIET_TIME)
        x = _resampled(flow.step(_resampled(x, min(n, QUIET_RESOLUTION)), quiet), n)
        return flow.step(x, self.burn_in - quiet), None


def _resampled(x: Tensor, n: int) -> Tensor:
    """x on n × n points, with the Fourier modes that both grids hold."""
    half = (min(n, x.shape[-1]) - 1) // 2
    w = torch.fft.rfft2(x, norm="forward")[..., : half + 1]
    gap = w.new_zeros(len(x), 1, n - 2 * half - 1, half + 1)
    w = torch.cat([w[:, :, : half + 1], gap, w[:, :, -half:]], dim=2)
    return torch.fft.irfft2(w, s=(n, n), norm="forward")
