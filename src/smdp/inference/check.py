"""The check of a result: is this case like those on which the model was validated?

Two things can be unusual. The answer may fail to reproduce the measurement, as with a broken
sensor or with noise that was not declared. Or it reproduces it, and is unlike any training state.
"""

import math
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from smdp.problem.ensemble import Ensemble
from smdp.problem.modes import Modes
from smdp.problem.problem import Problem

FEWEST_CASES = 5
SUSPECT = 0.01  # the p-value below which a case is suspect
MISFIT, WORST_READING, OF_THE_END = "the misfit", "the largest residual", "of the end state"
LACK_OF = "the lack of"  # begins the name of a statistic that is large where its quantity is small

_TINY = 1e-6  # of a usual value. Below it lies rounding.
_LEAST_SCALE = 0.08  # A statistic that hardly varies in validation is trusted to this much only.
_MOST_MEMBERS = 8
_SPARSE = 3.0  # keeps the mean deviation of a mostly empty field above _LEAST_SCALE
_ENOUGH_FOR_A_TAIL = 32  # cases. With fewer, their upper half alone is too uncertain.
_MARGIN = 0.3  # in the covariates, so about a third more or fewer readings


def statistics(problem: Problem, ensemble: Ensemble) -> dict[str, Tensor]:
    """Numbers (cases,) on a log-like scale that are large for an unusual case, by name.

    Each is a mean over the members, so it does not depend on how many there are.
    """
    found, members = {}, min(len(ensemble), _MOST_MEMBERS)
    if ensemble.residuals is not None:
        sizes = torch.stack([problem.relative(r).flatten(1) for r in ensemble.residuals[:members]])
        rms = sizes.norm(dim=2) / problem.counts.sum(1).sqrt()
        found[MISFIT] = (rms + _TINY).log().mean(0)
        found[WORST_READING] = (sizes.abs().amax(2) + _TINY).log().mean(0)
    found |= _of_states(problem, ensemble.states[:members], "of the initial state")
    if ensemble.analysis is not None:
        found |= _of_states(problem, ensemble.analysis.end[None], OF_THE_END)
    return found


def covariates(problem: Problem) -> Tensor:
    """(cases, 3): the noise and the number of readings, which shift what is usual."""
    counts = problem.counts.sum(1)
    variance = ((problem.measurement.sigma / problem.unit).square() * problem.counts).sum(1)
    noise = (variance / counts).sqrt()
    return torch.stack([(noise + _TINY).log(), (10 * noise).asinh(), counts.to(noise).log()], dim=1)


def _of_states(problem: Problem, states: Tensor, which: str) -> dict[str, Tensor]:
    space, names = problem.space, problem.dynamics.layout.channel_names
    mean, std = (v.view(-1, *[1] * (states.ndim - 3)) for v in space.moments)
    x = (states - mean) / std
    found = {f"the peak {which}": x.flatten(2).abs().amax(2).asinh().mean(0)}
    if x.ndim == 3:
        return found | {f"the size {which}": x.square().mean(2).sqrt().asinh().mean(0)}
    axes = [axis for axis in range(3, x.ndim) if x.shape[axis] > 4]
    cells = x.flatten(3)
    kinds = {"the amplitude": cells.square().mean(3).sqrt().asinh()}
    # The mean distance from the median is the amount of a tracer, which varies less than its peak.
    # CUDA has no deterministic `median`.
    apart = (cells - cells.sort(3).values[..., (cells.shape[3] - 1) // 2, None]).abs()
    kinds["the mean deviation"] = (_SPARSE * apart.mean(3)).asinh()
    apart = (cells - cells.mean(3, keepdim=True)).abs() + _TINY
    kinds["the evenness"] = (apart.square().mean(3).sqrt() / apart.amax(3)).log()
    for kind, order in {"the gradient": 1, "the finest detail": 4}.items() if axes else ():
        power = torch.stack([x.diff(order, axis).flatten(3).square().mean(3) for axis in axes])
        kinds[kind] = (power.sum(0).sqrt() + 2**order * _TINY).log()
    kinds |= _octaves(x) if which == OF_THE_END else {}
    for kind, values in kinds.items():
        for c, value in enumerate(values.mean(0).T):
            channel = f" in channel {names[c] if names else c}" * (x.shape[2] > 1)
            found[f"{kind} {which}{channel}"] = value
    return found


def _octaves(x: Tensor) -> dict[str, Tensor]:
    """The power in each octave of wavenumbers, and its lack: other physics can shift either way."""
    modes, found = Modes.wrapped(x.shape[3:]), {}
    power, k = modes.power(x).flatten(3), modes.wavenumbers().flatten()
    for octave in range(1, int(math.log2(max(modes.grid))) - 1):
        low, high = 2**octave, 2 ** (octave + 1)
        band = ((k > low) & (k <= high)).to(power)
        level = (((power * band).sum(3) / band.sum()).sqrt() + _TINY).log()
        found[f"the power at wavenumbers {low} to {high}"] = level
        found[f"{LACK_OF} power at wavenumbers {low} to {high}"] = -level
    return found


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

        values, x = _array(torch.stack(list(found.values()), dim=1)), _array(given)
        finite = np.isfinite(values).all(1)
        if min(cases, finite.sum()) < FEWEST_CASES:
            return None
        values, bounds = values[finite], np.stack([x.min(0), x.max(0)])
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
        p, freedom = {}, _freedom(self.cases)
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
    middle, half = bounds.mean(0), np.ptp(bounds, axis=0) / 2
    scaled = (x.clip(*bounds) - middle) / np.where(half > 0.05, half, np.inf)
    return np.column_stack([np.ones(len(x)), scaled])


def _array(x: Tensor) -> np.ndarray:
    return x.cpu().double().numpy()
