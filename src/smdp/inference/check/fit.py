"""Tests of a fit that need no validation case.

If the model is right, the residual of a true posterior sample is distributed like the noise itself
(Johnson, 2007). So each sample gives a p-value, and a case gets the median of its samples'. The
test of a station's mean also allows for the samples having bent to fit that station.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch

from smdp.inference.base import whitened
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA

_MOST_MEMBERS = 128
_LEAST_UNEXPLAINED = 0.25  # of the variance; a heuristic, since the samples' own is not exact
_FEWEST_FOR_A_SHAPE = 8  # samples
_PILED = 1.5  # The mean distance from a bound over its std is 1 in a pile, and 1.73 if uniform.
_PILED_BY_CHANCE = 0.15  # the share of cases that lie as near to a bound, and have that shape


class Finding(NamedTuple):
    """The p-value of one test on one case, and what its failure means."""

    p: float
    text: str


class _Record(NamedTuple):
    """One case's readings, ordered by station and then by time.

    Attributes:
        z: (members, readings), the whitened residuals.
        station: (readings,), numbered from 0.
        name: from the position of a reading to its name.
        slack: the factor by which the noise may exceed σ.
    """

    z: np.ndarray
    station: np.ndarray
    name: Callable[[int], str]
    slack: float


class _Bounded(NamedTuple):
    """A number's samples (members, cases), the prior's share below each, and the prior's bounds."""

    name: str
    values: np.ndarray
    shares: np.ndarray
    low: float
    high: float


def _size(record: _Record) -> Finding:
    from scipy.special import chdtrc

    squares = np.median((record.z**2).sum(1))
    count = record.z.shape[1]
    text = "The residuals are too large for the declared noise."
    return Finding(chdtrc(count, squares / record.slack**2), text)


def _largest(record: _Record) -> Finding:
    sizes = np.abs(record.z)
    text = f"One residual is too large: {record.name(int(np.median(sizes, 0).argmax()))}."
    return Finding(_tails(np.median(sizes.max(1)) / record.slack, record.z.shape[1]), text)


def _station_mean(record: _Record) -> Finding:
    counts = np.bincount(record.station)
    sums = np.stack([np.bincount(record.station, z) for z in record.z])
    sizes = np.abs(_studentised(sums / np.sqrt(counts))) * (counts > 1)
    first = int(np.searchsorted(record.station, sizes.argmax()))
    text = f"The readings of one station are off to one side, beginning with {record.name(first)}."
    return Finding(_tails(sizes.max(), max(1, (counts > 1).sum())), text)


def _studentised(z: np.ndarray) -> np.ndarray:
    """The members' mean over its standard deviation, for standard normal z (members, values).

    By the law of total variance, the mean of m members has the variance 1 − h (1 − 1/m), where the
    leverage h is the variance between them. For a linear problem the result is the standardised
    residual of a fit without that value. h is taken at its lower 99% bound, so that few members
    cause no alarm.
    """
    from scipy.special import chdtri

    members = len(z)
    if members == 1:
        return z[0]
    leverage = members * z.var(0) / chdtri(members - 1, 0.01)
    variance = (1 - leverage * (1 - 1 / members)).clip(min=_LEAST_UNEXPLAINED)
    return z.mean(0) / np.sqrt(variance)


def _correlation(record: _Record) -> Finding:
    """The correlation of n pairs of independent errors is 0 ± 1/√n, whatever their size is.

    Residuals that are smaller than the noise count for less, since a pattern in them does no harm.
    """
    follows = np.diff(record.station) == 0
    products = (record.z[:, 1:] * record.z[:, :-1])[:, follows]
    variance = (record.z**2).mean(1).clip(min=1)
    score = products.sum(1) / variance / np.sqrt(max(1, follows.sum()))
    text = "The residuals of a station are correlated in time."
    return Finding(_tails(max(0, np.median(score)), 1) / 2, text)


NOISE_TESTS = {
    "size": _size,
    "largest": _largest,
    "station_mean": _station_mean,
    "correlation": _correlation,
}


def noise_findings(problem: Problem, ensemble: Ensemble, slack: float) -> list[dict[str, Finding]]:
    """For each case, each test of the members' residuals, whose noise may be `slack` times σ."""
    z = whitened(problem, ensemble)[:_MOST_MEMBERS].flatten(2).cpu().double().numpy()
    measured = problem.measured.flatten(1).cpu().numpy()
    noisy = problem.noisy.tolist()
    found: list[dict[str, Finding]] = []
    for case in range(len(problem)):
        # A run that failed is counted elsewhere, and has no residuals to judge.
        ran = z[np.isfinite(z[:, case]).all(1), case]
        tests = NOISE_TESTS if noisy[case] and len(ran) else {}
        record = _record(problem, case, ran, np.flatnonzero(measured[case]), slack)
        found.append({name: test(record) for name, test in tests.items()})
    return found


def _record(
    problem: Problem, case: int, z: np.ndarray, readings: np.ndarray, slack: float
) -> _Record:
    operator = problem.operator
    measurement = problem.measurement
    station, time = (x[readings] for x in operator.series(measurement, case))
    order = np.lexsort([time, station])

    def name(position: int) -> str:
        index = np.unravel_index(readings[order[position]], measurement.values.shape[1:])
        return operator.name_of(measurement, case, tuple(map(int, index)))

    numbers = np.unique(station[order], return_inverse=True)[1]
    return _Record(z[:, readings[order]], numbers, name, slack)


def _tails(size: float, count: int) -> float:
    """The chance that the largest of so many standard normal numbers exceeds `size`."""
    from scipy.special import ndtr

    return float(-np.expm1(count * np.log1p(-min(2 * ndtr(-size), 1 - 1e-12))))


def bound_findings(problem: Problem, ensemble: Ensemble) -> list[Finding | None]:
    """For each case, the unknown parameter whose samples pile up most at a bound of its prior.

    A sample lies within a share ε of the prior from a given bound in a share ε of all cases. That
    the samples also crowd against the bound is rarer, by a factor that is a heuristic.
    """
    found: list[Finding | None] = [None] * len(problem)
    if len(ensemble) < 2:
        return found
    bounded = [*_parameters(problem, ensemble), *_noise_levels(problem, ensemble)]
    for name, values, shares, low, high in bounded:
        for side, bound, share in (("lower", low, shares), ("upper", high, 1 - shares)):
            distance = np.abs(values - bound)
            piled = distance.mean(0) <= _PILED * distance.std(0, ddof=1) + 1e-3 * (high - low)
            chance = _PILED_BY_CHANCE if len(values) >= _FEWEST_FOR_A_SHAPE else 1
            p = np.where(piled, 2 * len(bounded) * chance * share.mean(0), 1).clip(max=1)
            text = (
                f"The samples of {name} pile up at the {side} bound of its prior, {bound:.4g}, so "
                "its true value may lie beyond. Train on a wider range."
            )
            found = [
                old if old is not None and old.p <= new else Finding(float(new), text)
                for old, new in zip(found, p, strict=True)
            ]
    return found


def _parameters(problem: Problem, ensemble: Ensemble) -> Iterator[_Bounded]:
    """The unknown parameters that are real numbers."""
    unknowns = problem.unknowns
    names = [name for name in unknowns.names if name not in unknowns.integers]
    names = [name for name in names if ensemble.parameters.get(name, torch.zeros(0)).ndim == 2]
    if not names:
        return
    flat = {name: x.flatten(0, 1) for name, x in ensemble.parameters.items()}
    scores = unknowns.scores(flat, ensemble.states.flatten(0, 1))
    shares = torch.special.ndtr(scores.cpu().double()).unflatten(0, (len(ensemble), -1)).numpy()
    for name in names:
        index = unknowns.names.index(name)
        column = sum(unknowns.widths[:index])
        values = ensemble.parameters[name].cpu().double().numpy()
        low, high = unknowns.quantiles[index, [0, -1]].tolist()
        yield _Bounded(name, values, shares[..., column], low, high)


def _noise_levels(problem: Problem, ensemble: Ensemble) -> Iterator[_Bounded]:
    """An unknown σ of each measured channel, whose prior is uniform."""
    if SIGMA not in ensemble.parameters:
        return
    levels = ensemble.parameters[SIGMA].cpu().double().numpy()
    for channel, (low, high) in enumerate(problem.operator.sigma_bounds.T.tolist()):
        values = levels[..., channel]
        yield _Bounded(SIGMA, values, ((values - low) / (high - low)).clip(0, 1), low, high)
