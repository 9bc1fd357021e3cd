"""The reference posterior of a release, by tempered sequential Monte Carlo (Del Moral et al. 2006).

The particles go from the prior to the posterior through p(y | x, θ)^β p(x, θ), as β rises to 1.
"""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from smdp.support.errors import SmdpError, require_count
from smdp.systems.release.likelihood import FIRST, PLACES, SECOND, TWO, Readings, wrapped
from smdp.systems.release.puffs import PARAMETER_NAMES, initial_fields

# The columns that a shift moves, by the count of puffs: one puff, the parameters, or several.
_BLOCKS = (
    np.repeat([[1, 0, 1, 0], [1, 0, 1, 0], [1, 0, 0, 0], [0, 0, 1, 0]], [4, 4, 3, 1], axis=1),
    np.repeat([[1, 1, 1, 0], [1, 1, 1, 0], [0, 1, 0, 0], [1, 0, 1, 0]], [4, 4, 3, 1], axis=1),
)
_EFFECTIVE_SHARE = 0.7  # Of the particles, after each rise of β.
_SWEEPS, _SWEEPS_PER_JUMP, _MOST_STAGES = 40, 8, 200
_MOST_DISAGREEMENT, _MOST_LOG_EVIDENCE_GAP = 0.25, 2.0


@dataclass(frozen=True)
class ReferencePosterior:
    """Equally weighted samples, in random order.

    Attributes:
        fields: the initial states (samples, 1, n, n).
        parameters: kappa, u and v, each (samples,).
        puffs: (samples, 2, 4): x, y, width and height at t = 0. An absent puff has the height 0.
        misfit: (samples,), the root mean square of the residuals over their σ.
        log_evidence: the logarithm of the prior's mean of exp(−χ² / 2).
        disagreement: the distance between the mean fields of two independent halves of the
            particles, over the samples' spread. The mean's own error is about half of it.
        degenerate: why the samples are not to be trusted, or None.
    """

    fields: np.ndarray
    parameters: dict[str, np.ndarray]
    puffs: np.ndarray
    misfit: np.ndarray
    log_evidence: float
    disagreement: float
    degenerate: str | None


class _Population(NamedTuple):
    particles: np.ndarray
    log_evidence: float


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
    sigma. The particles run as two independent halves, which count by their evidence. It warns if
    the halves disagree, which more particles mend, or if the samples do not fit the readings.
    """
    readings, count = Readings(t, x, y, value, sigma), require_count("particles", particles, 4)
    require_count("resolution", resolution)
    rng = np.random.default_rng(require_count("seed", seed, minimum=0))
    sizes = [count // 2, count - count // 2]
    halves = [_tempered(readings, size, rng) for size in sizes]
    evidences = np.array([half.log_evidence for half in halves])
    chosen = _resampled(np.repeat(np.exp(evidences - evidences.max()), sizes), rng)
    both = np.concatenate([half.particles for half in halves])
    puffs, parameters = readings.unpacked(both)
    fields = initial_fields(puffs, resolution)
    gap = fields[: sizes[0]].mean(0) - fields[sizes[0] :].mean(0)
    disagreement = float(np.sqrt(np.square(gap).mean() / fields.var(0).mean()))
    misfit = np.sqrt(-2 * readings.log_likelihood(both[chosen]) / len(readings))
    if degenerate := _fault(np.median(misfit), len(readings), disagreement, np.ptp(evidences)):
        warnings.warn(f"The reference posterior has degenerated: {degenerate}.", stacklevel=2)
    return ReferencePosterior(
        fields[chosen],
        dict(zip(PARAMETER_NAMES, parameters[chosen].T, strict=True)),
        puffs[chosen],
        misfit,
        float(np.logaddexp(*evidences) - np.log(2)),
        disagreement,
        degenerate,
    )


def _fault(misfit: float, readings: int, disagreement: float, evidence_gap: float) -> str | None:
    # The misfit of a true sample is 1, with a standard deviation of 1 / √(2 readings).
    if misfit > 1 + 4 / np.sqrt(2 * readings):
        return f"its misfit is {misfit:.2f}, so it lost the mode, or no release explains the data"
    if disagreement > _MOST_DISAGREEMENT or evidence_gap > _MOST_LOG_EVIDENCE_GAP:
        return (
            f"its two halves differ by {disagreement:.2f} of the spread, and by {evidence_gap:.1f} "
            "in the log evidence. Use more particles"
        )
    return None


def _tempered(readings: Readings, count: int, rng: np.random.Generator) -> _Population:
    """Each stage raises β, resamples, and moves the particles by Metropolis sweeps."""
    particles = rng.random((count, TWO + 1))
    particles[:, TWO] = particles[:, TWO] < 0.5
    particles = _swapped(particles, readings.out_of_order(particles))
    log_likelihood, exponent, log_evidence = readings.log_likelihood(particles), 0.0, 0.0
    for _ in range(_MOST_STAGES):
        raised = _next_exponent(log_likelihood, exponent)
        log_weights = (raised - exponent) * log_likelihood
        weights = np.exp(log_weights - log_weights.max())
        log_evidence += log_weights.max() + np.log(weights.mean())
        chosen, exponent = _resampled(weights, rng), raised
        particles, log_likelihood = particles[chosen], log_likelihood[chosen]
        shifts = _shifts(particles, rng)
        for sweep in range(_SWEEPS):
            if sweep % _SWEEPS_PER_JUMP == 0:
                proposed, rows = _jumped(particles, readings, rng)
            else:
                proposed, rows = _shifted(particles, shifts, readings, rng)
            theirs = readings.log_likelihood(proposed[rows])
            accepted = exponent * (theirs - log_likelihood[rows]) > -rng.exponential(size=len(rows))
            rows = rows[accepted]
            particles[rows], log_likelihood[rows] = proposed[rows], theirs[accepted]
        if exponent == 1:
            return _Population(particles, log_evidence)
    raise SmdpError(
        f"The reference posterior did not converge: {_MOST_STAGES} stages raised the likelihood's "
        f"exponent to {exponent:.2g} only. Check the readings' sigma."
    )


def _shifts(particles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Steps (2, count, columns) for particles with one puff and with two, each with both signs.

    As in differential evolution (ter Braak 2006), a step is a fraction of the difference of two
    particles, so it has the size and the direction of the posterior.
    """
    count, pools = len(particles), []
    for two, blocks in enumerate(_BLOCKS):
        alike = particles[particles[:, TWO] == two]
        pairs = rng.choice(alike if len(alike) > 1 else particles, (2, count))
        steps = pairs[0] - pairs[1]
        steps[:, PLACES] = wrapped(steps[:, PLACES])
        steps *= rng.choice(blocks, count) * 10 ** rng.uniform(-0.9, 0, (count, 1))
        pools.append(np.concatenate([steps, -steps]))
    return np.stack(pools)


def _shifted(
    particles: np.ndarray, shifts: np.ndarray, readings: Readings, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Proposals that add one of the `shifts`, and the rows of those that the prior allows."""
    picks = rng.integers(shifts.shape[1], size=len(particles))
    proposed = particles + shifts[particles[:, TWO].astype(int), picks]
    for column in PLACES:
        proposed[:, column] -= np.floor(proposed[:, column])
    outside = ((proposed < 0) | (proposed > 1)).any(axis=1)
    return proposed, np.flatnonzero(~(outside | readings.out_of_order(proposed)))


def _jumped(
    particles: np.ndarray, readings: Readings, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Proposals that add a puff from the prior, or remove or redraw one of two, and their rows."""
    count, two = len(particles), particles[:, TWO] == 1
    proposed = _swapped(particles, two & (rng.random(count) < 0.5))
    proposed[:, SECOND] = rng.random((count, 4))
    proposed[:, TWO] = rng.random(count) < 0.5
    changed = two | (proposed[:, TWO] == 1)
    return _swapped(proposed, readings.out_of_order(proposed)), np.flatnonzero(changed)


def _swapped(particles: np.ndarray, rows: np.ndarray) -> np.ndarray:
    swapped = particles.copy()
    swapped[rows, FIRST], swapped[rows, SECOND] = particles[rows, SECOND], particles[rows, FIRST]
    return swapped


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
