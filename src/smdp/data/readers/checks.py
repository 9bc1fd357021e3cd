"""Checks on the values and times of trajectories, whatever their source."""

import math
from pathlib import Path

import numpy as np

from smdp.data.readers.archive import BLOCK_BYTES
from smdp.data.readers.joined import Joined
from smdp.data.trajectories import Trajectories
from smdp.errors import SmdpError

_FLOAT32 = np.finfo(np.float32)


def check_finite(trajectories: Trajectories, path: str | Path) -> None:
    """Raise at the first value that is NaN, infinite or beyond float32. Reads in blocks."""
    cases, frames, *state = trajectories.shape
    block = max(1, BLOCK_BYTES // (8 * math.prod(state)))
    for case in range(cases):
        where = f"case {case}"
        if isinstance(trajectories, Joined):
            where += f" ({trajectories.names[trajectories.locate(case)[0]]})"
        for start in range(0, frames, block):
            values = trajectories.read(case, slice(start, start + block))
            if (frame := _first_bad(values)) is not None:
                require_finite(values[frame[0]], path, f"{where}, frame {start + frame[0]}")
        if (context := trajectories.context(case)) is not None:
            require_finite(context, path, f"the context of {where}")


def require_finite(state: np.ndarray, path: str | Path, where: str) -> None:
    """Raise unless `state` (channels, *grid), which is `where` in the file, fits float32."""
    if (index := _first_bad(state)) is None:
        return
    value, (channel, *cell) = state[index], index
    place = f"{where}, channel {channel}" + (f", cell ({', '.join(map(str, cell))})" * bool(cell))
    if np.isfinite(value):
        raise SmdpError(
            f"{path} holds {value:.3g} at {place}, which overflows float32. Rescale the data."
        )
    raise SmdpError(
        f"{path} holds {'NaN' if np.isnan(value) else 'infinity'} at {place} (counting from 0). "
        "Replace the value, or leave that case out."
    )


def _first_bad(values: np.ndarray) -> tuple[int, ...] | None:
    good = np.abs(values) <= _FLOAT32.max
    return None if good.all() else tuple(map(int, np.unravel_index(good.argmin(), good.shape)))


def frame_spacing(trajectories: Trajectories, path: str | Path) -> float | None:
    """The time between frames, or None without times. Raises unless they rise evenly."""
    if trajectories.times is None or len(trajectories.times) < 2:
        return None
    times = np.asarray(trajectories.times, np.float64)
    if not np.isfinite(times).all():
        frame = np.isfinite(times).argmin()
        raise SmdpError(f"{path}: the time of frame {frame} is {times[frame]}. Correct the times.")
    steps = np.diff(times)
    if (steps <= 0).any():
        i = (steps <= 0).argmax()
        raise SmdpError(
            f"{path}: the times do not increase: frame {i} is at {times[i]:g} and frame {i + 1} "
            f"at {times[i + 1]:g}. Sort the frames by time and drop repeated ones."
        )
    usual = np.median(steps)
    errors = np.abs(steps - usual)
    if errors.max() > 1e-3 * usual + _rounding(times, usual):
        i = errors.argmax()
        raise SmdpError(
            f"{path}: the times are uneven: the step from frame {i} to {i + 1} is {steps[i]:g}, "
            f"and the median step is {usual:g}. Resample the trajectories to even times."
        )
    return float((times[-1] - times[0]) / len(steps))


def _rounding(times: np.ndarray, step: float) -> float:
    """How far a step can be off because the times were stored as float32, or printed."""
    stored = min(2 * float(_FLOAT32.eps) * np.abs(times).max(), 0.25 * step)
    for digits in range(12):
        if np.abs(times - times.round(digits)).max() <= stored:
            # A last digit as coarse as the step would excuse a missing frame.
            return stored + min(10.0**-digits, 0.05 * step)
    return stored
