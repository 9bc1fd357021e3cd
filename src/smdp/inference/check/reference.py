"""What the check's statistics are on ordinary cases, and the p-value of another case."""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

FEWEST_CASES = 5
SUSPECT = 0.01  # the p-value below which a case is suspect

_TINY = 1e-6
_LEAST_SCALE = 0.08  # A statistic that hardly varies in validation is trusted to this much only.
_ENOUGH_FOR_A_TAIL = 32  # cases. With fewer, their upper half alone is too uncertain.
_MARGIN = 0.3  # in the covariates, so about a third more or fewer readings


@dataclass
class Reference:
    """The statistics of validation cases, each as a linear function of the covariates plus scatter.

    A rank among a few dozen cases could never fall below 0.01, so the scatter's upper tail is
    taken to be Student's t. The p-value is the least of all statistics', times their number.

    Attributes:
        names: of the statistics.
        bounds: (2, covariates), their range in validation.
        slopes: (1 + covariates, statistics).
        scales: (statistics,), the width of the upper tail.
        cases: how many different validation cases there were.
    """

    names: list[str]
    bounds: list[list[float]]
    slopes: list[list[float]]
    scales: list[float]
    cases: int

    @classmethod
    def fit(cls, found: dict[str, Tensor], given: Tensor, cases: int) -> Self | None:
        """From the `statistics` and the `covariates` of so many cases, perhaps measured again."""
        from scipy.special import ndtri, stdtrit

        values = _array(torch.stack(list(found.values()), dim=1))
        x = _array(given)
        finite = np.isfinite(values).all(1)
        if min(cases, finite.sum()) < FEWEST_CASES:
            return None
        values = values[finite]
        bounds = np.stack([x.min(0), x.max(0)])
        design = _design(x[finite], bounds)
        ridge = np.diag([0.0] + [0.01 * len(values)] * x.shape[1])
        slopes = np.linalg.solve(design.T @ design + ridge, design.T @ values)
        # About the median, a long lower tail does not widen the upper one.
        slopes[0] += np.median(values - design @ slopes, axis=0)
        scatter = values - design @ slopes
        upper = np.sqrt(2 * (scatter.clip(min=0) ** 2).mean(0))
        # A tail that is heavier than a Gaussian's shows in its largest value.
        extreme = scatter.max(0) / ndtri(1 - 0.3 / len(values))
        whole = scatter.std(0) * min(1, _ENOUGH_FOR_A_TAIL / cases)
        scales = np.max([whole, upper, extreme], axis=0)
        # Statistics that rise and fall together are fewer tests than their number says. Narrower
        # tails put the threshold where it lies for those fewer tests.
        tests = np.array([_effective_count(scatter), len(found)])
        fewer, every = stdtrit(_freedom(cases), SUSPECT / tests)
        scales = (scales * fewer / every).clip(min=_LEAST_SCALE)
        return cls(list(found), bounds.tolist(), slopes.tolist(), scales.tolist(), cases)

    def p_values(self, found: dict[str, Tensor], given: Tensor) -> dict[str, np.ndarray]:
        """For each statistic that both have, (cases,). The least of them is a case's p-value."""
        from scipy.special import stdtr

        usual = _design(_array(given), np.array(self.bounds)) @ np.array(self.slopes)
        shared = [(i, name) for i, name in enumerate(self.names) if name in found]
        values = _array(torch.stack([found[name] for _, name in shared]))
        p = {}
        freedom = _freedom(self.cases)
        for (i, name), value in zip(shared, values, strict=True):
            t = (value - usual[:, i]) / (self.scales[i] * math.sqrt(1 + 1 / self.cases))
            p[name] = np.minimum(1, len(shared) * np.nan_to_num(stdtr(freedom, -t), nan=0))
        return p

    def covers(self, given: Tensor) -> np.ndarray:
        """Whether validation had about each case's noise and number of readings, (cases,)."""
        x = _array(given)
        # The log of the noise is left out, because it sets a trace of noise far from none.
        return (abs(x - x.clip(*np.array(self.bounds)))[:, 1:] < _MARGIN).all(1)

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)


def _freedom(cases: int) -> float:
    """Real tails are heavier than a Gaussian's, so it takes fewer degrees of freedom than n − 1."""
    return min(cases - 1, 2 * math.sqrt(cases))


def _effective_count(scatter: np.ndarray) -> float:
    """The independent statistics in (cases, statistics): Σ min(λ, 1) of their correlation matrix.

    Few cases make chance correlations, and then the count is nearer to that of all statistics.
    """
    z = (scatter - scatter.mean(0)) / scatter.std(0).clip(min=_TINY)
    found = np.linalg.eigvalsh(z.T @ z / len(z)).clip(0, 1).sum()
    return max(1.0, found, z.shape[1] * min(1, _ENOUGH_FOR_A_TAIL / 2 / len(z)))


def _design(x: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A constant, and each covariate from −1 to 1 over its range. One without a range is 0."""
    middle = bounds.mean(0)
    half = np.ptp(bounds, axis=0) / 2
    scaled = (x.clip(*bounds) - middle) / np.where(half > 0.05, half, np.inf)
    return np.column_stack([np.ones(len(x)), scaled])


def _array(x: Tensor) -> np.ndarray:
    return x.cpu().double().numpy()
