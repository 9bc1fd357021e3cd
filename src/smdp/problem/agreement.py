"""Whether two results differ by more than rounding. The two tolerances are heuristics."""

from enum import Enum

import numpy as np
from numpy.typing import ArrayLike

_TOLERANCE = 2e-4  # Well under the 0.1% that is to count as a change.
_ROUNDINGS = 32  # machine epsilons, by which another device or order of sums may move a value


class Verdict(Enum):
    """What running stored cases again has shown. The values are parts of messages."""

    SAME = "it gives the stored results"
    CHANGED = "it gives other results from the same inputs"
    UNREPEATABLE = "two runs from the same input differ, so it is random or keeps state"
    FAILED = "its runs of the stored cases fail"


def states_differ(a: np.ndarray, b: np.ndarray, slack: ArrayLike = 0.0) -> bool:
    """Compare trajectories (cases, time, channels, *grid) that begin with their initial states.

    In the maximum norm of each frame and channel, they agree if
    ‖a − b‖ ≤ tol min(‖a‖, ‖a − a₀‖) + 32 ε max(‖a‖, ‖a₀‖) + slack. With ‖a − a₀‖, a change shows
    even where the state itself hardly moves.
    """
    if a.shape != b.shape or (np.isfinite(a) != np.isfinite(b)).any():
        return True
    rounding = _ROUNDINGS * precision(a[:, 1:], b[:, 1:])
    a = _finite(a)
    size = norms(a)
    allowed = _TOLERANCE * np.minimum(size, norms(a - a[:, :1]))
    allowed += rounding * np.maximum(size, size[:, :1]) + slack
    return bool((norms(a - _finite(b)) > allowed)[:, 1:].any())


def readings_differ(a: np.ndarray, b: np.ndarray) -> bool:
    """Compare readings one by one, since each may have its own unit."""
    if a.shape != b.shape:
        return True
    rounding = _ROUNDINGS * precision(a, b) * np.abs(_finite(a)).max()
    return not np.allclose(b, a, rtol=_TOLERANCE, atol=rounding, equal_nan=True)


def norms(trajectories: np.ndarray) -> np.ndarray:
    """(cases, time, channels): the largest magnitude on the grid."""
    return np.abs(trajectories).reshape(*trajectories.shape[:3], -1).max(axis=-1)


def precision(*results: np.ndarray) -> float:
    """ε of the coarsest result. One whose values all fit float32 may have been computed in it."""
    with np.errstate(over="ignore"):
        single = any(np.array_equal(x, x.astype(np.float32), equal_nan=True) for x in results)
    return float(np.finfo(np.float32 if single else np.float64).eps)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)
