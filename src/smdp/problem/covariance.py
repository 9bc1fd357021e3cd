"""The covariance of states or of their errors."""

import math
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from smdp.problem.kriging import krige
from smdp.problem.modes import Modes

_CASES_AT_A_TIME = 16
_LEAST_SHRINKAGE = 1e-3  # keeps a correlation matrix invertible in float32


class Covariance:
    """K = L Lᵀ, where L z = F⁻¹(√power · F(M z)) and F is the Fourier transform.

    Each channel is a stationary field with its own spectrum, and M correlates the channels at
    each cell. For vectors, which have no grid, K is a full matrix.

    Attributes:
        power: the variance of each mode, (..., channels, *modes.shape).
        mixing: M (channels, channels), the square root of the correlation between the channels.
            None leaves them independent.

    Example:
        >>> import smdp, torch
        >>> from smdp.problem.modes import Modes
        >>> modes = Modes.wrapped((8,))
        >>> smdp.Covariance(modes, torch.full((1, *modes.shape), 4.0)).amplitude.unique()
        tensor([2.])
    """

    def __init__(self, modes: Modes, power: Tensor, mixing: Tensor | None = None) -> None:
        self.modes, self.power, self.mixing = modes, power, mixing

    @classmethod
    def of_amplitude(cls, modes: Modes, amplitude: Tensor, mixing: Tensor | None = None) -> Self:
        """From √power, whose square may be out of the range of float32."""
        covariance = cls(modes, amplitude.square(), mixing)
        covariance.amplitude = amplitude
        return covariance

    @classmethod
    def fit(cls, modes: Modes, errors: Tensor, correlated: bool = False) -> Self:
        """From errors (cases, ..., channels, *grid) with mean zero. NaN is left out."""
        power = sum(modes.power(part).sum(0) for part in errors.split(_CASES_AT_A_TIME))
        known = ~errors.isnan().reshape(*errors.shape[: errors.ndim - len(modes.grid)], -1).all(-1)
        cases = known.sum(0).clamp(min=1)
        fitted = cls(modes, power / cases.view(*cases.shape, *[1] * len(modes.grid)))
        if correlated:
            fitted.mixing = correlation_root(fitted.whiten(errors.nan_to_num(0, 0, 0)))
        return fitted

    @cached_property
    def amplitude(self) -> Tensor:
        return self.power.sqrt()

    def colour(self, white: Tensor) -> Tensor:
        """L z, which has the covariance K if z (cases, channels, *grid) is white noise."""
        mixed = white if self.mixing is None else _mix(self.mixing, white)
        return self.modes.filter(mixed, self.amplitude)

    def times(self, x: Tensor) -> Tensor:
        """K x, for independent channels."""
        return self.modes.filter(x, self.power)

    def projected(self, h: Tensor, scale: Tensor) -> Tensor:
        """Real numbers whose dot products are hᵀ S K S h′, for independent channels.

        h is (..., channels, *grid), and S multiplies each channel by its `scale`. This takes half
        the transforms of `times`.
        """
        if not self.modes.grid:
            return h * self.amplitude * scale
        # A real transform leaves out the mirror image of all modes but the first and the last.
        last = self.modes.padded[-1]
        index = torch.arange(self.modes.shape[-1], device=h.device)
        counts = torch.where((index == 0) | (2 * index == last), 1, 2)
        factors = scale * self.amplitude * (counts / math.prod(self.modes.padded)).sqrt()
        return torch.view_as_real(self.modes.fft(h)).flatten(-2) * factors.repeat_interleave(2, -1)

    def whiten(self, x: Tensor) -> Tensor:
        """L⁻¹ x. A mode without variance becomes zero."""
        white = self.modes.filter(x, (1 / self.amplitude).nan_to_num(0, 0))
        return white if self.mixing is None else _mix(self.mixing.inverse(), white)

    def krige(self, y: Tensor, sigma: Tensor, tolerance: float = 1e-3) -> Tensor:
        """K Hᵀ (H K Hᵀ + σ²)⁻¹ y: each channel's mean, given noisy values at some cells.

        y (..., channels, *grid) is NaN where nothing was measured, and σ is (..., channels).
        """
        return krige(self.modes, self.power, y, sigma, tolerance)

    def kriging_error(self, seen: Tensor, sigma: Tensor, white: Tensor) -> Tensor:
        """A draw of x − krige(H x + σ z), for a random field x and the cells `seen`.

        `white` is two arrays of white noise, (2, ..., channels, *modes.padded).
        """
        x = self.modes.filter(white[0], self.amplitude)
        noise = sigma.view(*sigma.shape, *[1] * len(self.modes.grid)) * white[1][self.modes.crop]
        return x - self.krige((x + noise).where(seen, torch.nan), sigma)


def correlation_root(x: Tensor) -> Tensor:
    """The symmetric square root of the correlation between the channels of x (cases, channels, …).

    Few cases give chance correlations, so the matrix is shrunk towards the identity by the share
    that chance explains (Schäfer and Strimmer, 2005).
    """
    rows = x.detach().cpu().double().transpose(0, 1).flatten(1)
    rows = (rows / rows.square().mean(1, keepdim=True).sqrt()).nan_to_num(0, 0, 0)
    count, identity = rows.shape[1], torch.eye(len(rows), dtype=rows.dtype)
    correlation = (rows @ rows.T / count).fill_diagonal_(0)
    chance = ((1 - correlation.square()).square() * (1 - identity)).sum() / count
    shrinkage = (chance / correlation.square().sum()).nan_to_num(1).clamp(_LEAST_SHRINKAGE, 1)
    values, vectors = torch.linalg.eigh(identity + (1 - shrinkage) * correlation)
    return (vectors * values.clamp(min=0).sqrt() @ vectors.T).to(x)


def _mix(matrix: Tensor, x: Tensor) -> Tensor:
    return torch.einsum("ij,nj...->ni...", matrix, x)
