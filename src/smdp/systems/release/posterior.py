"""The reference posterior of a release, by tempered sequential Monte Carlo (Del Moral et al. 2006).

A particle holds the prior's quantiles of two puffs and of the three parameters, and whether its
second puff is there. So its prior is uniform, and a move is judged by the likelihood alone.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from smdp.support.errors import SmdpError, require_count
from smdp.systems.release.puffs import (
    PARAMETERS,
    concentration,
    initial_fields,
    parameters_at,
    puffs_at,
)

# A particle's columns: x, y, width and height of each puff; κ, u and v; and 1 for two puffs, or 0.
_FIRST, _SECOND, _PARAMETERS, _TWO = slice(0, 4), slice(4, 8), slice(8, 11), 11
_PLACES = [0, 1, 4, 5]
# A move shifts one puff, the parameters, or everything.
_BLOCKS = np.repeat([[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1], [1, 1, 1]], [4, 4, 3], axis=1)

_EFFECTIVE_SHARE = 0.7  # Of the particles, after each rise of the likelihood's exponent.
_SWEEPS, _MOST_STAGES = 10, 200
_FEWEST_DISTINCT = 0.5  # As a share of the particles.
_BLOCK_OF_PARTICLES = 500  # So that the arrays of the likelihood stay in the processor's cache.


@dataclass(frozen=True)
class ReferencePosterior:
    """Equally weighted samples, in random order.

    Attributes:
        fields: the initial states (samples, 1, n, n).
        parameters: kappa, u and v, each (samples,).
        puffs: (samples, 2, 4): x, y, width and height at t = 0. An absent puff has the height 0.
        misfit: (samples,), the root mean square of the residuals over their σ.
        log_evidence: the logarithm of the prior's mean of exp(−χ² / 2).
        degenerate: why the samples are not to be trusted, or None.
    """

    fields: np.ndarray
    parameters: dict[str, np.ndarray]
    puffs: np.ndarray
    misfit: np.ndarray
    log_evidence: float
    degenerate: str | None


def reference_posterior(
    t: ArrayLike,
    x: ArrayLike,
    y: ArrayLike,
    value: ArrayLike,
    sigma: ArrayLike,
    *,
    particles: int = 4000,
    resolution: int = 32,
    seed: int = 0,
) -> ReferencePosterior:
    """The posterior of one case under the prior of `PuffStarts`, from its readings (readings,).

    A reading is the exact concentration at time t and place (x, y), plus Gaussian noise of size
    sigma. It warns if the particles have degenerated.
    """
    readings = _Readings(t, x, y, value, sigma)
    rng = np.random.default_rng(require_count("seed", seed, minimum=0))
    state = rng.random((require_count("particles", particles, minimum=2), _TWO + 1))
    state[:, _TWO] = state[:, _TWO] < 0.5
    state = readings.ordered(state)
    log_likelihood, exponent, log_evidence = readings.log_likelihood(state), 0.0, 0.0
    for _ in range(_MOST_STAGES):
        raised = _next_exponent(log_likelihood, exponent)
        log_weights = (raised - exponent) * log_likelihood
        weights = np.exp(log_weights - log_weights.max())
        log_evidence += log_weights.max() + np.log(weights.mean())
        chosen, exponent = _resampled(weights, rng), raised
        state, log_likelihood = state[chosen], log_likelihood[chosen]
        for sweep in range(_SWEEPS):
            propose = _jumped if sweep % 5 == 0 else _shifted
            proposed, allowed = propose(state, readings, rng)
            theirs = np.full(particles, -np.inf)
            theirs[allowed] = readings.log_likelihood(proposed[allowed])
            accepted = exponent * (theirs - log_likelihood) > -rng.exponential(size=particles)
            state[accepted], log_likelihood[accepted] = proposed[accepted], theirs[accepted]
        if exponent == 1:
            break
    misfit = np.sqrt(-2 * log_likelihood / len(readings.t))
    if degenerate := _fault(state, misfit, len(readings.t), exponent):
        warnings.warn(f"The reference posterior has degenerated: {degenerate}.", stacklevel=2)
    puffs, parameters = readings.unpacked(state)
    named = dict(zip(PARAMETERS, parameters.T, strict=True))
    fields = initial_fields(puffs, require_count("resolution", resolution))
    return ReferencePosterior(fields, named, puffs, misfit, float(log_evidence), degenerate)


class _Readings:
    """One case's readings, and the particles' coordinates that suit them.

    A particle holds its puffs' places at the time of the clearest reading, where they depend least
    on the wind. Its first puff is the one nearer to that reading, so that particles which describe
    the same field are close to each other.
    """

    def __init__(self, *columns: ArrayLike) -> None:
        try:
            table = np.array(np.broadcast_arrays(*columns), np.float64)
        except ValueError as error:
            raise SmdpError("t, x, y, value and sigma must be numbers of one length.") from error
        if table.ndim != 2 or not table.size:
            raise SmdpError("Give the readings of one case, as arrays (readings,).")
        if not (good := np.isfinite(table).all(0) & (table[0] >= 0) & (table[4] > 0)).all():
            raise SmdpError(f"Reading {good.argmin()} must be finite, with t ≥ 0 and sigma > 0.")
        self.t, self.x, self.y, self.value, self.sigma = table.astype(np.float32)
        clearest = (self.value / self.sigma).argmax()
        self.time, self.place = table[0, clearest], table[1:3, clearest]

    def unpacked(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The puffs at t = 0, and the parameters."""
        puffs = puffs_at(state[:, : _SECOND.stop].reshape(-1, 2, 4), state[:, _TWO])
        parameters = parameters_at(state[:, _PARAMETERS])
        puffs[..., :2] = (puffs[..., :2] - self.time * parameters[:, None, 1:]) % 1
        return puffs, parameters

    def log_likelihood(self, state: np.ndarray) -> np.ndarray:
        """−χ² / 2 of each particle."""
        puffs, parameters = (part.astype(np.float32) for part in self.unpacked(state))
        result = np.empty(len(state))
        for first in range(0, len(state), _BLOCK_OF_PARTICLES):
            rows = slice(first, first + _BLOCK_OF_PARTICLES)
            predicted = concentration(puffs[rows], parameters[rows], self.t, self.x, self.y)
            result[rows] = -0.5 * np.square((predicted - self.value) / self.sigma).sum(axis=1)
        return result

    def out_of_order(self, state: np.ndarray) -> np.ndarray:
        distances = np.square(_wrapped(state[:, _PLACES].reshape(-1, 2, 2) - self.place)).sum(2)
        return (state[:, _TWO] == 1) & (distances[:, 1] < distances[:, 0])

    def ordered(self, state: np.ndarray) -> np.ndarray:
        return _swapped(state, self.out_of_order(state))


def _shifted(
    state: np.ndarray, readings: _Readings, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Proposals by differential evolution (ter Braak 2006), and which of them the prior allows.

    Each particle moves by a random fraction of the difference of two others with as many puffs,
    which has the size and the direction of the posterior.
    """
    count, differences = len(state), np.empty_like(state[:, :_TWO])
    for two in (0, 1):
        alike = np.flatnonzero(state[:, _TWO] == two)
        differences[alike] = (state[rng.permutation(alike)] - state[rng.permutation(alike)])[
            :, :_TWO
        ]
    differences[:, _PLACES] = _wrapped(differences[:, _PLACES])
    blocks = _BLOCKS[rng.integers(len(_BLOCKS), size=count)]
    blocks[state[:, _TWO] == 0] = np.repeat([1, 0, 1], [4, 4, 3])
    proposed = state.copy()
    proposed[:, :_TWO] += 10 ** rng.uniform(-1.2, 0, (count, 1)) * blocks * differences
    proposed[:, _PLACES] %= 1
    inside = ((proposed >= 0) & (proposed <= 1)).all(axis=1)
    return proposed, inside & ~readings.out_of_order(proposed)


def _jumped(
    state: np.ndarray, readings: _Readings, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Proposals that add a puff from the prior, or remove or redraw either of two."""
    count, two = len(state), state[:, _TWO] == 1
    proposed = _swapped(state, two & (rng.random(count) < 0.5))
    proposed[:, _SECOND] = rng.random((count, 4))
    proposed[:, _TWO] = rng.random(count) < 0.5
    return readings.ordered(proposed), two | (proposed[:, _TWO] == 1)


def _swapped(state: np.ndarray, rows: np.ndarray) -> np.ndarray:
    swapped = state.copy()
    swapped[rows, _FIRST], swapped[rows, _SECOND] = state[rows, _SECOND], state[rows, _FIRST]
    return swapped


def _wrapped(differences: np.ndarray) -> np.ndarray:
    return differences - np.rint(differences)


def _next_exponent(log_likelihood: np.ndarray, exponent: float) -> float:
    """The highest, up to 1, whose weights leave the wanted effective sample size."""

    def surplus(rise: float) -> float:
        weights = np.exp(rise * (log_likelihood - log_likelihood.max()))
        return weights.mean() ** 2 / np.square(weights).mean() - _EFFECTIVE_SHARE

    if surplus(1 - exponent) >= 0:
        return 1.0
    return exponent + brentq(surplus, 0, 1 - exponent, xtol=1e-300, rtol=1e-3)


def _resampled(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The particles that systematic resampling keeps, shuffled."""
    cumulative = np.cumsum(weights)
    points = (np.arange(len(weights)) + rng.random()) / len(weights) * cumulative[-1]
    return rng.permutation(np.searchsorted(cumulative[:-1], points))


def _fault(state: np.ndarray, misfit: np.ndarray, readings: int, exponent: float) -> str | None:
    if exponent < 1:
        return f"{_MOST_STAGES} stages raised the likelihood's exponent to {exponent:.2g} only"
    # The misfit of a true sample is 1, with a standard deviation of 1 / √(2 readings).
    if (typical := np.median(misfit)) > 1 + 4 / np.sqrt(2 * readings):
        return f"its misfit is {typical:.2f}, so it lost the mode, or no release explains the data"
    distinct = len(np.unique(state[:, _PARAMETERS], axis=0))
    if distinct < _FEWEST_DISTINCT * len(state):
        return f"only {distinct} of its {len(state)} particles differ"
    return None
