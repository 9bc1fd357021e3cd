"""Ring-averaged spectra, and the error between them."""

from collections.abc import Callable

import torch
from torch import Tensor

from smdp.metrics.base import EnsembleMetric, total_and_count
from smdp.support.errors import SmdpError, require_count, unknown_name

POWERS: dict[str, Callable[[Tensor], Tensor]] = {
    "abs2": lambda c: c.real.square() + c.imag.square(),
    "real": lambda c: c.real.abs(),
}
# Keeps the logarithm of an empty ring finite, such as any ring of a constant field.
MIN_POWER = 1e-30


def ring_spectrum(x: Tensor, power: str = "abs2", rings: int | None = 10) -> Tensor:
    """The mean power in each ring r ≤ |k| < r + 1 of integer wavenumbers, for r = 1, 2, ….

    Args:
        x: (cases, channels, *grid).
        power: of a Fourier coefficient c, normalised so that Σ|c|² is the mean of x².
            "abs2" is |c|², and "real" is |Re c|.
        rings: how many, or None for all. They end at half the longest side of the grid.

    Returns:
        (cases, channels, rings), in float64 on the CPU.
    """
    _check_options(power, rings)
    grid = x.shape[2:]
    available = max(grid, default=0) // 2
    if available == 0:
        raise SmdpError(
            f"A spectrum needs states (cases, channels, *grid) with at least two cells, not "
            f"{tuple(x.shape)}. Leave the spectral metrics out for states without a grid."
        )
    coefficients = torch.fft.fftn(x.cpu().double(), dim=tuple(range(2, x.ndim)), norm="forward")
    radii = torch.arange(1, min(rings or available, available) + 1)
    members = (_ring_of_each_mode(grid)[:, None] == radii).double()
    return POWERS[power](coefficients).flatten(2) @ (members / members.sum(0))


class SpectralError(EnsembleMetric):
    """The mean of |log S(xₘ) − log S(y)| over samples, cases, channels and rings.

    S is `ring_spectrum`, and y is the case's truth. Two draws of one random field have
    different spectra, so even an exact posterior sampler scores above zero.

    Args:
        power: "abs2" is the power spectrum, as the paper defines the error. "real" is what
            the authors' code computes, and so what the paper's figure shows.
        rings: how many rings count, from ring 1. A small grid has fewer.
    """

    def __init__(self, power: str = "abs2", rings: int = 10, channel: int | None = None) -> None:
        super().__init__(channel)
        _check_options(power, rings)
        self.power = power
        self.rings = rings

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        target = self._log_spectrum(truth)
        errors = [(self._log_spectrum(sample) - target).abs() for sample in samples]
        return total_and_count(torch.stack(errors))

    def _log_spectrum(self, x: Tensor) -> Tensor:
        return ring_spectrum(x, self.power, self.rings).clamp(min=MIN_POWER).log()


def _ring_of_each_mode(grid: torch.Size) -> Tensor:
    """⌊|k|⌋, in the order of a flattened FFT."""
    # Whole numbers, because fftfreq's rounding would drop some modes into the ring below.
    axes = [torch.minimum(torch.arange(n), n - torch.arange(n)) for n in grid]
    k = torch.stack(torch.meshgrid(*axes, indexing="ij"))
    return k.square().sum(0).double().sqrt().floor().flatten()


def _check_options(power: str, rings: int | None) -> None:
    if power not in POWERS:
        raise unknown_name("power", power, POWERS)
    if rings is not None:
        require_count("rings", rings)
