"""Finding which axes of a data set are periodic, and which shifts leave it unchanged.

Both are statistical judgements. They can miss a dependence on position that is smaller than the
sampling error, and they answer no where the data show nothing either way. NaN is a gap,
such as land or a cloud.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from smdp.data.trajectories import Trajectories

MIN_CASES, MAX_CASES = 16, 256
_FRAME_PAIRS = 4
_VALUES_TO_READ = 2**26
_CELLS_TO_COMPARE = 64 * 64
_SHORTEST_AXIS = 6
# In standard errors. The statistic is skewed like a χ², so chance exceeds this once in 1,000.
_SIGNIFICANT = 6.0

Shift = tuple[int, ...]


@dataclass(frozen=True)
class Symmetry:
    """What `detect_symmetry` found.

    Attributes:
        periodic: for each grid axis, whether its last cell is next to its first.
        shifts: rolls of the grid, in cells along each axis. Any whole combination of them maps
            a trajectory, together with its context, to one that is as likely.
        reason: the evidence, in one line for the user.
    """

    periodic: tuple[bool, ...]
    shifts: tuple[Shift, ...]
    reason: str


def detect_symmetry(
    trajectories: Trajectories, cases: Sequence[int], stated: Sequence[bool] | None = None
) -> Symmetry:
    """The symmetry of these cases, judged from a few frames of at most `MAX_CASES` of them.

    Where it is `stated` which axes are periodic, only the shifts are judged.
    """
    grid = trajectories.shape[3:]
    if not grid:
        return Symmetry((), (), "the states have no grid")

    seams, moments, land = [], [], np.ones(trajectories.shape[2:], bool)
    for frames, context in _read_sample(trajectories, cases):
        seams.append([_seam_profile(frames, axis) for axis in range(len(grid))])
        moments.append(_cell_moments(frames, context))
        land &= np.isnan(frames).all(axis=(0, 1))
    if not seams:
        return Symmetry((False,) * len(grid), (), "there is no finite trajectory to examine")

    faults = [
        _seam_fault([p for p in profiles if p is not None]) for profiles in zip(*seams, strict=True)
    ]
    periodic = tuple(fault is None for fault in faults)
    evidence = [f"axis {axis} {fault or 'wraps smoothly'}" for axis, fault in enumerate(faults)]
    if stated is not None:
        periodic, evidence = tuple(stated), ["the periodic axes are as stated"]
    shifts: tuple[Shift, ...] = ()
    if any(periodic) and len(moments) < MIN_CASES:
        evidence.append(f"judging shifts takes {MIN_CASES} trajectories, not {len(moments)}")
    elif any(periodic):
        shifts, scores = _invariant_shifts(np.stack(moments), periodic, land)
        listed = ", ".join(f"{max(z, 0):.1f} along {shift}" for shift, z in scores.items())
        evidence += ["a shift must keep the gaps in place"] * bool(land.any())
        evidence += [
            f"over {len(moments)} trajectories, statistics vary by {listed} "
            f"(in standard errors; below {_SIGNIFICANT:g} counts as a symmetry)"
        ] * bool(scores)
    return Symmetry(periodic, shifts, "; ".join(evidence))


def _read_sample(
    trajectories: Trajectories, cases: Sequence[int]
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """For evenly spaced cases, successive frames (pairs, 2, channels, *grid) and context."""
    _, length, *state = trajectories.shape
    affordable = _VALUES_TO_READ // (2 * _FRAME_PAIRS * math.prod(state))
    firsts = _spread(max(length - 1, 1), _FRAME_PAIRS)
    for index in _spread(len(cases), min(max(affordable, MIN_CASES), MAX_CASES)):
        case = int(cases[index])
        pairs = [trajectories.read(case, slice(first, first + 2))[[0, -1]] for first in firsts]
        frames = np.stack(pairs).astype(np.float64)
        # Gaps leave part of every field. A case that has lost a whole one has diverged.
        has_values = np.isfinite(frames).any(axis=tuple(range(3, frames.ndim)))
        if has_values.all() and not np.isinf(frames).any():
            yield frames, trajectories.context(case)


def _spread(total: int, most: int) -> list[int]:
    return np.linspace(0, total - 1, min(total, most)).round().astype(int).tolist()


def _seam_profile(frames: np.ndarray, axis: int) -> np.ndarray | None:
    """Means of x, x², (x[i] − x[i − 1])² and (x[i + 1] − 2x[i] + x[i − 1])², as (4, channels, n).

    Differences wrap around, and the means are over frames and the other axes. Only lines
    without a gap near their ends count, so that like is compared with like. None if there is none.
    """
    x = np.moveaxis(frames, (2, 3 + axis), (0, 1))
    x = x.reshape(*x.shape[:2], -1)
    x = x[..., np.isfinite(x.take(range(-3, 3), axis=1, mode="wrap")).all(axis=(0, 1))]
    if not x.size:
        return None
    slope = x - np.roll(x, 1, axis=1)
    bend = np.roll(slope, -1, axis=1) - slope
    return np.stack([_mean(part, -1) for part in (x, x**2, slope**2, bend**2)])


def _mean(x: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """The mean of what is not a gap, or 0."""
    known = ~np.isnan(x)
    return x.sum(axis, where=known) / np.maximum(known.sum(axis), 1)


def _seam_fault(by_case: list[np.ndarray]) -> str | None:
    """Why an axis is not periodic, or None if it is, from each case's profile (4, channels, n)."""
    if not by_case:
        return "has gaps at its ends"
    profiles = np.stack(by_case)
    if profiles.shape[-1] < _SHORTEST_AXIS:
        return "is too short to judge"
    varying = [channel for channel in np.moveaxis(profiles, (2, 1), (0, 1)) if channel[2].any()]
    if not varying:
        return "shows no variation"
    for mean, square, slope, bend in varying:
        across, beside = slope[:, 0], slope[:, [1, -1]].mean(1)
        if beside.mean() < 0.01 * slope[:, 1:].mean() and across.mean() <= 4 * beside.mean():
            return "is quiet at both ends"
        if across.mean() < 0.01 * beside.mean():
            return "has equal values at both ends (if it is periodic, drop the repeated point)"
        if _exceeds(across, beside):
            return "jumps between its ends"
        if _exceeds(beside, across) or _exceeds(bend[:, [0, -1]].mean(1), bend[:, [1, -2]].mean(1)):
            return "has a kink between its ends"
        # A fixed boundary value just outside the grid need not leave a jump, but it damps the ends.
        variance = square.mean(0) - mean.mean(0) ** 2
        if variance[0] < 0.6 * variance[1] and variance[-1] < 0.6 * variance[-2]:
            return "is pinned at both ends"
    return None


def _exceeds(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether mean squares `a` (cases,) are grossly above `b`, or clearly and significantly so."""
    excess = a - 1.25 * b
    significant = len(a) >= MIN_CASES and excess.mean() > 4 * excess.std() / math.sqrt(len(a))
    return bool(significant or a.mean() > 4 * b.mean())


def _cell_moments(frames: np.ndarray, context: np.ndarray | None) -> np.ndarray:
    """One case's moments (moments, *grid) of its start, states, increments, gaps and context."""
    # A stride that divides every axis keeps the grid periodic and its diagonals in place.
    grid = frames.shape[3:]
    divisors = [d for d in range(1, max(min(grid) // 8, 1) + 1) if math.gcd(*grid) % d == 0]
    fitting = (d for d in divisors if math.prod(grid) <= _CELLS_TO_COMPARE * d ** len(grid))
    coarse: tuple[Any, ...] = (..., *[slice(None, None, next(fitting, divisors[-1]))] * len(grid))

    def filled(fields: np.ndarray) -> np.ndarray:
        # Each field's own mean adds no contrast that would drown that of the data.
        means = _mean(fields, tuple(range(-len(grid), 0)))
        return np.where(np.isnan(fields), means[..., *[None] * len(grid)], fields)

    before, after = frames[coarse].swapaxes(0, 1)
    x, change = filled(before), filled(after - before)
    moments = [x[0], x[0] ** 2, *(m.mean(0) for m in (x, x**2, change, change**2, x * change))]
    moments.append(np.isnan(before).mean(0))
    if context is not None and context.shape[1:] == grid:
        moments += [filled(context[coarse]), filled(context[coarse]) ** 2]
    return np.concatenate(moments)


def _invariant_shifts(
    moments: np.ndarray, periodic: tuple[bool, ...], land: np.ndarray
) -> tuple[tuple[Shift, ...], dict[Shift, float]]:
    """Independent shifts that pass the test, and the score of each shift that was tried.

    The periodic axes are tried first, and then the diagonals of those that failed. `land`,
    (channels, *grid), is true where there is never a value.
    """
    scores: dict[Shift, float] = {}
    found: list[Shift] = []

    def passes(direction: np.ndarray) -> bool:
        shift = tuple(direction.tolist())
        if np.linalg.matrix_rank(np.array([*found, shift])) == len(found):
            return True
        if (np.roll(land, shift, tuple(range(1, land.ndim))) != land).any():
            return False
        scores[shift] = max(_inhomogeneity(moment, shift) for moment in moments.swapaxes(0, 1))
        if scores[shift] < _SIGNIFICANT:
            found.append(shift)
        return shift in found

    axes = np.eye(len(periodic), dtype=int)[list(periodic)]
    for a, b in combinations([axis for axis in axes if not passes(axis)], 2):
        passes(a - b)
        passes(a + b)
    return tuple(found), scores


def _inhomogeneity(moment: np.ndarray, shift: Shift) -> float:
    """How much the expectation of `moment` (cases, *grid) varies along `shift`, in standard errors.

    Let r_c be case c's moment minus its mean along the shift. Under symmetry E r_c = 0, so the
    products ⟨r_c, r_d⟩ of different cases scatter around zero, however the cells are correlated.
    The score is their sum over the root of their sum of squares.
    """
    grid = moment.shape[1:]
    frequencies = np.meshgrid(*map(np.fft.fftfreq, grid), indexing="ij", sparse=True)
    turns = sum(s * f for s, f in zip(shift, frequencies, strict=True))
    moved = ~np.isclose(turns, np.round(turns))  # the Fourier modes that the shift changes
    r = np.fft.fftn(moment, axes=range(1, moment.ndim), norm="ortho")[:, moved]
    if np.linalg.norm(r) <= 1e-6 * np.linalg.norm(moment):  # nothing but rounding
        return 0.0
    r /= np.abs(r).max()
    products = (r @ r.conj().T).real[np.triu_indices(len(r), k=1)]
    return float(products.sum() / max(np.linalg.norm(products), 1e-30))
