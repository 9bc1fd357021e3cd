"""Gaussian errors of stations that are correlated in time."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smdp.problem.likelihood import Likelihood, Readings

_LEAST_LAG = 1e-4  # correlation times. At equal times, the covariance would be singular.


class _Chains(NamedTuple):
    """All are (cases, readings). `order` sorts by station, channel and time, as the others are."""

    order: Tensor
    kept: Tensor  # ρ, which is 0 where a chain begins
    fresh: Tensor  # √(1 − ρ²)

    def unsorted(self, values: Tensor) -> Tensor:
        return torch.empty_like(values).scatter(1, self.order, values)


@dataclass(frozen=True)
class CorrelatedLikelihood(Likelihood):
    """Two errors of one station and channel have the correlation exp(−|Δt| / τ).

    In the order of time, e = r / σ is then a Markov chain: eᵢ = ρᵢ eᵢ₋₁ + √(1 − ρᵢ²) εᵢ, with
    ρᵢ = exp(−(tᵢ − tᵢ₋₁) / τ). So no covariance matrix is needed. A gap only makes one step longer.

    Attributes:
        frames: τ, in frames.
    """

    frames: float

    def decorrelate(self, problem: Readings, residual: Tensor) -> Tensor:
        chains = self._chains(problem.measurement.places, problem.measured)
        sigma = problem.measurement.sigma
        e = (residual / sigma).gather(1, chains.order)
        return sigma * chains.unsorted((e - chains.kept * e.roll(1, 1)) / chains.fresh)

    def log_terms(self, problem: Readings, residual: Tensor) -> Tensor:
        chains = self._chains(problem.measurement.places, problem.measured)
        e = (residual / problem.measurement.sigma).gather(1, chains.order)
        white = (e - chains.kept * e.roll(1, 1)) / chains.fresh
        terms = chains.unsorted(white.square() / 2 + chains.fresh.log())
        return -terms - ((2 * torch.pi) ** 0.5 * problem.measurement.sigma).log()

    def errors(self, operator: Any, measurement: Any, white: Tensor) -> Tensor:
        chains = self._chains(measurement.places, ~measurement.values.isnan())
        e = chains.fresh * white.gather(1, chains.order)
        kept = chains.kept
        # A scan, which doubles the reach of the recursion in each pass (Hillis and Steele, 1986).
        for doublings in range(e.shape[1].bit_length()):
            e = e + kept * e.roll(2**doublings, 1)
            kept = kept * kept.roll(2**doublings, 1)
        return measurement.sigma * chains.unsorted(e)

    def _chains(self, places: Tensor, measured: Tensor) -> _Chains:
        channel, frame, *cells = places.unbind(2)
        # Readings that were not measured leave their chains, as a channel of their own.
        station = [channel.where(measured, -1), *cells]
        order = frame.argsort(stable=True, dim=1)
        for key in station:
            order = order.gather(1, key.gather(1, order).argsort(stable=True, dim=1))
        follows = measured.gather(1, order)
        follows[:, 0] = False
        for key in station:
            follows &= _steps(key.gather(1, order)) == 0
        lag = (_steps(frame.gather(1, order)) / self.frames).clamp(min=_LEAST_LAG)
        lag = lag.where(follows, torch.inf)
        return _Chains(order, (-lag).exp(), (-(-2 * lag).expm1()).sqrt())


def _steps(values: Tensor) -> Tensor:
    return values - values.roll(1, 1)
