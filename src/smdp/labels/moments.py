"""Finding the frames of a run in a forcing that has times of its own."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from smdp.labels.calendars import months_apart, read_clock
from smdp.labels.dates import DAY, EPOCH, Dates, duration
from smdp.labels.decoding import is_xarray
from smdp.labels.domain import FRAME_TOLERANCE
from smdp.labels.units import conversion
from smdp.support.errors import SmdpError, warn

if TYPE_CHECKING:
    from xarray import DataArray

FRAME = "frame"  # the unit of times that count frames
OFFSET = "utc_offset"  # a coordinate along the time of a forcing that has a time zone
_CLOCKS = ("time", "t", "date")


class Clock(NamedTuple):
    """Some times (count,). Dates are days since 1970 in UTC, or on the wall if they have no zone.

    Attributes:
        unit: "" if it is not known.
        offsets: the days by which the wall's clock is ahead of UTC, if the dates have a zone.
    """

    times: np.ndarray
    unit: str
    dated: bool
    offsets: np.ndarray | None = None

    @classmethod
    def of_dates(cls, dates: Dates) -> "Clock":
        offsets = None if dates.offset is None else dates.offset / DAY
        return cls((dates.utc - EPOCH) / DAY, "days", True, offsets)

    @classmethod
    def of_coordinate(cls, coordinate: "DataArray") -> "Clock":
        rows, epoch = read_clock(coordinate)
        if epoch is not None:
            offsets = coordinate[OFFSET].values if OFFSET in coordinate.coords else None
            return cls(epoch + rows[0], "days", True, offsets)
        unit = "days" if coordinate.dtype.kind == "m" else coordinate.attrs.get("units", "")
        return cls(rows[0], str(unit), False)

    def take(self, rows: Any) -> "Clock":
        offsets = None if self.offsets is None else self.offsets[rows]
        return self._replace(times=self.times[rows], offsets=offsets)

    def written(self, row: int) -> str:
        if not self.dated:
            return f"{self.times[row]:g}"
        offset = None if self.offsets is None else duration(self.offsets[[row]])
        utc = (EPOCH + duration(self.times[[row]] + 0.5 / 86400)).astype("datetime64[s]")
        return Dates(utc if offset is None else utc + offset, offset).written(0)


class Moment(NamedTuple):
    """A time for all cases or for each, and the frame that it is, from the forcing's first."""

    clock: Clock
    frame: int


class Frames(NamedTuple):
    """What a run needs of a forcing.

    Attributes:
        count: the values, from the first frame on.
        dt, start: the step between the model's frames, and the time of its initial state.
        unit: of those two, or "" if it is not known.
        date: the initial state's in training, in days since 1970, if all cases had the same.
    """

    count: int
    dt: float
    start: float
    unit: str
    date: float | None


def moment_of(states: Any, begin: int) -> Moment | None:
    """From an xarray object's clock, on which the forcing begins at the index `begin`.

    A negative index counts from the last frame. Neither has to lie within the states' own frames.
    """
    for name, own in states.coords.items() if is_xarray(states) else ():
        if name not in _CLOCKS or own.dims not in ((), (name,)) or own.dtype.kind not in "fiuM":
            continue
        clock = Clock.of_coordinate(own)
        if begin < 0:
            return Moment(clock.take([clock.times.argmax()]), -begin - 1)
        return Moment(clock.take([clock.times.argmin()]), -begin)
    return None


def frame_indices(name: str, clock: Clock, moment: Moment | None, frames: Frames) -> np.ndarray:
    """For each time of the moment, the indices into `clock` of successive frames: (times, frames).

    They go on beyond what the run needs, as far as the clock does without a gap.
    """
    order = clock.times.argsort(kind="stable")
    clock = clock.take(order)
    step = _step(name, clock, frames)
    if moment is None or moment.clock.dated != clock.dated or clock.unit == FRAME:
        firsts = [_assumed_first(name, clock, step, frames)]
    else:
        rows = range(len(moment.clock.times))
        firsts = [_first(name, clock, moment, row, step) for row in rows]
    count = min(_unbroken(name, clock, first, step, frames.count) for first in firsts)
    return order[np.add.outer(firsts, np.arange(count))]


def _step(name: str, clock: Clock, frames: Frames) -> float:
    """The model's step in the unit of the clock, whose usual step must be the same."""
    unit = frames.unit
    factor = 1.0
    if clock.unit == FRAME:
        factor = frames.dt
    elif clock.unit and unit:
        factor = conversion({"units": clock.unit}, {"units": unit}, f"The time of {name}")[0]
    usual = float(np.median(np.diff(np.unique(clock.times)))) if np.ptp(clock.times) else np.nan
    if abs(usual * factor / frames.dt - 1) > _tolerance(clock):
        own = f" {clock.unit}" if clock.unit else ""
        hint = ' If that has a unit, train with it, as in data["time"].attrs["units"] = "h".'
        raise SmdpError(
            f"The forcing {name} has another time step than the model: its frames are "
            f"{usual:g}{own} apart, and the model's {frames.dt:g}{f' {unit}' if unit else ''}. "
            f"Resample it to one value a frame.{hint if clock.unit and not unit else ''}"
        )
    return frames.dt / factor


def _tolerance(clock: Clock) -> float:
    """The part of a step by which another may differ. Months differ in length."""
    monthly = clock.dated and months_apart(clock.times[:3], 0.0)
    return 0.1 if monthly else FRAME_TOLERANCE


def _assumed_first(name: str, clock: Clock, step: float, frames: Frames) -> int:
    """Where the measurement does not tell: at the initial time of training, or else the first."""
    own = frames.date if clock.dated else frames.start * step / frames.dt
    own = 0 if clock.unit == FRAME else own
    if own is not None and (index := _index(clock.times, own, step)) is not None:
        return index
    if len(clock.times) > frames.count:
        warn(
            f"Nothing says where the initial state lies in the forcing {name}, so it is taken to "
            f"be at its first value, {clock.written(0)}. To be sure, give the measurement times "
            "of the same kind, or pass the forcing as an array that begins at the initial state."
        )
    return 0


def _first(name: str, clock: Clock, moment: Moment, row: int, step: float) -> int:
    given, times = moment.clock, clock.times
    time = given.times[row]
    if given.unit and clock.unit:
        time *= conversion({"units": given.unit}, {"units": clock.unit}, f"The time of {name}")[0]
    if given.offsets is None and clock.offsets is not None:
        times = times + clock.offsets
    if given.offsets is not None and clock.offsets is None and given.offsets[row]:
        warn(
            f"The measurement has a time zone, and the forcing {name} has none. It is read as UTC."
        )
    index = _index(times, time, step)
    if index is None or not 0 <= index - moment.frame < len(times):
        before = f", or lacks the {moment.frame} frames before" if moment.frame > 0 else ""
        raise SmdpError(
            f"The forcing {name} has no value at {given.written(row)}{before}, which the state's "
            f"time asks for. Its times run from {clock.written(0)} to {clock.written(-1)}."
        )
    return index - moment.frame


def _index(times: np.ndarray, time: float, step: float) -> int | None:
    found = np.abs(times - time) <= FRAME_TOLERANCE * step
    return int(found.argmax()) if found.any() else None


def _unbroken(name: str, clock: Clock, first: int, step: float, needed: int) -> int:
    """The count of even frames from `first` on. A gap among the needed ones is an error."""
    uneven = ~(np.abs(np.diff(clock.times[first:]) / step - 1) <= _tolerance(clock))
    if not uneven.any():
        return len(uneven) + 1
    last = first + int(uneven.argmax())
    repeats = clock.times[last + 1] == clock.times[last]
    count = last - first + 1 - int(repeats)
    if count < needed:
        raise SmdpError(
            f"The forcing {name} has a gap or a repeat in its times: {clock.written(last)} is "
            f"followed by {clock.written(last + 1)}. The solver needs one value for each frame, "
            "so resample it, and fill the gaps."
        )
    return count
