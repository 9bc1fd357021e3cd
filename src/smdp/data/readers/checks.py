"""Checks on the values and times of trajectories, whatever their source."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smdp.data.readers.archive import BLOCK_BYTES
from smdp.data.readers.fields import Selected, Stored
from smdp.data.trajectories import Trajectories
from smdp.labels.calendars import months_apart
from smdp.support.errors import SmdpError

_FLOAT32 = np.finfo(np.float32)
_ROUND_OFF = 1e-5
_HUGE_FILLS = (1e20, 9.96921e36)  # CMIP's, and NetCDF's default.
_NEGATIVE_FILLS = (-999, -999.9, -999.99, -9999, -9999.9, -32767, -32768, -99999, -9.99e8)


@dataclass(frozen=True)
class Gaps:
    """
    Attributes:
        always: (channels, *grid), true where a value is missing at all times in all cases.
        sometimes: the number of other missing values.
    """

    always: np.ndarray
    sometimes: int


def check_finite(
    trajectories: Trajectories,
    path: str | Path,
    visit: Callable[[int, int, np.ndarray], None] = lambda *_: None,
) -> Gaps | None:
    """The gaps, if there are any. Raises at the first value that is unfit. Reads in blocks.

    A frame without any value is a simulation that blew up, and no gap, unless the times are dates:
    observers miss days. `visit` gets each block too, after its case and its first frame.
    """
    always, missing, frames = np.ones(trajectories.shape[2:], bool), 0, 0
    grid = tuple(range(2, len(trajectories.shape) - 1))
    for case in range(len(trajectories)):
        where = trajectories.name_of(case) if isinstance(trajectories, Stored) else f"case {case}"
        for start, values in _blocks(trajectories, case):
            require_finite(values, path, f"{where}, frame {{}}", gaps=True, first=start)
            visit(case, start, values)
            gaps = np.isnan(values)
            always &= gaps.all(axis=0)
            missing, frames = missing + int(gaps.sum()), frames + len(values)
            empty = gaps.all(axis=grid or 1, keepdims=True)
            if empty.any() and trajectories.epoch is None:
                frame, channel = np.argwhere(empty)[0, :2]
                raise SmdpError(
                    f"{path} holds only NaN at {where}, frame {start + frame}"
                    + f", channel {channel}" * bool(grid)
                    + " (counting from 0), which is no gap. End the trajectory before that frame, "
                    "or leave that case out."
                )
        if (context := trajectories.context(case)) is not None:
            require_finite(context[None], path, f"the context of {where}")
    if (blank := always.reshape(len(always), -1).all(axis=1)).any():
        raise SmdpError(
            f"{path} holds only NaN in channel {blank.argmax()}. Pick the others with dataset.key=."
        )
    require_parameters(trajectories.parameters, path)
    return Gaps(always, int(missing - frames * always.sum())) if missing else None


def _blocks(trajectories: Trajectories, case: int) -> Iterator[tuple[int, np.ndarray]]:
    """The first frame and the values (time, channels, *grid) of each block of a case."""
    size = max(1, BLOCK_BYTES // (8 * math.prod(trajectories.shape[2:])))
    lengths = trajectories.lengths
    for start in range(0, trajectories.shape[1] if lengths is None else lengths[case], size):
        yield start, trajectories.read(case, slice(start, start + size))


def require_parameters(parameters: dict[str, np.ndarray], path: str | Path) -> None:
    for name, values in parameters.items():
        if not (good := np.abs(values) <= _FLOAT32.max).all():
            case = good.argmin()
            raise SmdpError(f"{path}: {name} is {values[case]} in case {case}. Give it a value.")


def require_finite(
    states: np.ndarray,
    path: str | Path,
    where: str,
    gaps: bool = False,
    first: int = 0,
    nan_fix: str = "Replace the value, or leave that case out.",
) -> None:
    """Raise unless `states` (count, channels, *grid) fit float32 and hold no fill value.

    `where` names a state, with {} for its index counted from `first`. `gaps` lets NaN through.
    """
    sizes = np.abs(states)
    bad = sizes > _FLOAT32.max if gaps else ~(sizes <= _FLOAT32.max)
    for channel in range(states.shape[1]):
        if (fill := _fill_value(states[:, channel], sizes[:, channel])) is not None:
            bad[:, channel] |= states[:, channel] == fill
    if not bad.any():
        return
    index, channel, *cell = np.unravel_index(bad.argmax(), bad.shape)
    value = states[(index, channel, *cell)]
    place = f"{where.replace('{}', str(first + index))}, channel {channel}"
    place += f", cell ({', '.join(map(str, cell))})" * bool(cell) + " (counting from 0)"
    if np.isnan(value):
        raise SmdpError(f"{path} holds NaN at {place}. {nan_fix}")
    if np.isinf(value):
        raise SmdpError(
            f"{path} holds infinity at {place}. Replace the value, or leave that case out."
        )
    if abs(value) > _FLOAT32.max:
        raise SmdpError(
            f"{path} holds {value:.3g} at {place}, which overflows float32. Rescale the data."
        )
    raise SmdpError(
        f"{path} holds {value:g} at {place}, which looks like an undeclared fill value. "
        "Replace it with NaN, or declare it in the variable's _FillValue attribute."
    )


def _fill_value(values: np.ndarray, sizes: np.ndarray) -> float | None:
    """The largest of `values` in size, if it is a usual mark for "missing" far from all others."""
    peak = float(np.fmax.reduce(sizes, axis=None))
    usual = any(math.isclose(-peak, fill, rel_tol=1e-6) for fill in _NEGATIVE_FILLS)
    if not (usual or 1e19 < peak < math.inf):
        return None
    value, rest = values[sizes == peak][0], float(sizes.max(where=sizes < peak, initial=0))
    if usual:
        return value if value < 0 and 0 < 2 * rest < peak else None
    known = any(math.isclose(peak, fill, rel_tol=1e-3) for fill in _HUGE_FILLS)
    return value if 1e6 * rest < peak and (rest or known) else None


def without_round_off(source: Stored) -> Stored:
    """`source` without the imaginary parts that stay under 1e-5 of their real part's peak."""
    parts, peaks = np.array(source.imaginary, int), np.zeros(source.shape[2])
    blocks = (values for case in range(len(source)) for _, values in _blocks(source, case))
    while parts.size and (values := next(blocks, None)) is not None:
        sizes = np.abs(values).swapaxes(0, 1).reshape(len(peaks), -1)
        peaks = np.fmax(peaks, np.fmax.reduce(sizes, axis=1))
        # A part that is plainly no round-off ends the scan early.
        parts = parts[peaks[parts] <= 1e-2 * peaks[parts - 1]]
    if not (dropped := parts[peaks[parts] <= _ROUND_OFF * peaks[parts - 1]]).size:
        return source
    real = Selected(source, [i for i in range(len(peaks)) if i not in dropped])
    real.notes.append(
        f"Dropped an imaginary part of at most {peaks[dropped].max():.2g} as round-off: "
        f"it is under {_ROUND_OFF:g} of the real part's peak."
    )
    return real


def frame_spacing(trajectories: Trajectories, path: str | Path) -> float | None:
    """The time between frames, or None without times. Raises unless they rise evenly.

    Calendar months and years count as even: their spacing is the mean, in days.
    """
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
    months = months_apart(times, trajectories.epoch)
    if errors.max() > 1e-3 * usual + _rounding(times, usual) and not months:
        i = errors.argmax()
        raise SmdpError(
            f"{path}: the times are uneven: the step from frame {i} to {i + 1} is {steps[i]:g}, "
            f"and the median step is {usual:g}. Resample the trajectories to even times."
        )
    return float((times[-1] - times[0]) / len(steps))


def is_even(values: np.ndarray) -> bool:
    """Whether `values` (length,) rise in equal steps, as times and coordinates do."""
    steps = np.diff(values.real.astype(np.float64))
    return len(steps) > 1 and steps.min() > 0 and bool(np.ptp(steps) <= 0.02 * steps.mean())


def _rounding(times: np.ndarray, step: float) -> float:
    """How far a step can be off because the times were stored as float32, or printed."""
    stored = min(2 * float(_FLOAT32.eps) * np.abs(times).max(), 0.25 * step)
    for digits in range(12):
        if np.abs(times - times.round(digits)).max() <= stored:
            # A last digit as coarse as the step would excuse a missing frame.
            return stored + min(10.0**-digits, 0.05 * step)
    return stored
