"""Finding the frames of a run in a forcing that has times of its own."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from smdp.labels.calendars import calendar_of, months_apart, read_clock
from smdp.labels.dates import (
    DAY,
    EPOCH,
    GREGORIAN,
    Dates,
    duration,
    same_calendar,
    to_utc,
    wall_clock,
)
from smdp.labels.decoding import is_xarray
from smdp.labels.dimensions import STEP, holds_time, kind_of
from smdp.labels.domain import FRAME_TOLERANCE
from smdp.labels.stated import LOCAL, ZONE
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
    calendar: str = GREGORIAN

    @classmethod
    def of_dates(cls, dates: Dates) -> "Clock":
        offsets = None if dates.offset is None else dates.offset / DAY
        return cls((dates.utc - EPOCH) / DAY, "days", True, offsets, dates.calendar)

    @classmethod
    def of_coordinate(cls, coordinate: "DataArray") -> "Clock":
        rows, epoch = read_clock(coordinate)
        if epoch is not None:
            offsets = _offsets(coordinate)
            clock = cls(epoch + rows.ravel(), "days", True, offsets, calendar_of(coordinate))
            return clock.as_stored(coordinate.attrs.get(ZONE), coordinate.attrs.get(LOCAL))
        unit = "days" if coordinate.dtype.kind == "m" else coordinate.attrs.get("units", "")
        counts_frames = not unit and STEP.fullmatch(str(coordinate.name))
        return cls(rows.ravel(), FRAME if counts_frames else str(unit), False)

    @property
    def kind(self) -> tuple[bool, bool]:
        """Only clocks of one kind can be compared: dates, counts of frames, or other numbers."""
        return self.dated, self.unit == FRAME

    def take(self, rows: Any) -> "Clock":
        offsets = None if self.offsets is None else self.offsets[rows]
        return self._replace(times=self.times[rows], offsets=offsets)

    def in_zone(self, zone: str) -> "Clock":
        """Dates without a zone are read in this one, and NaN where summer time leaves that open."""
        dates = EPOCH + duration((self.times * 86400).round(3) / 86400)
        utc = to_utc(dates, zone) if self.offsets is None else dates
        return self._replace(times=(utc - EPOCH) / DAY, offsets=(wall_clock(utc, zone) - utc) / DAY)

    def as_stored(self, zone: str | None, local: Any) -> "Clock":
        """Dates that had a zone are kept in UTC, or if `local` as its clocks show them."""
        if not zone:
            return self
        return (self if local else self.as_utc()).in_zone(zone)

    def as_utc(self) -> "Clock":
        return self._replace(offsets=np.zeros_like(self.times))

    def written(self, row: int) -> str:
        if not self.dated:
            return f"{self.times[row]:g}"
        offset = None if self.offsets is None else duration(self.offsets[[row]])
        utc = (EPOCH + duration(self.times[[row]] + 0.5 / 86400)).astype("datetime64[s]")
        return Dates(utc if offset is None else utc + offset, offset, self.calendar).written(0)


class Moment(NamedTuple):
    """A time for all cases or for each, and the frame that it is, from the forcing's first.

    Attributes:
        scalar: it is a scalar coordinate, in which xarray turns a date with a zone into plain UTC.
    """

    clock: Clock
    frame: int
    scalar: bool = False


class Frames(NamedTuple):
    """What a run needs of a forcing.

    Attributes:
        needed: the values, from the first frame on.
        dt, start: the step between the model's frames, and the time of its initial state.
        unit: of those two, or "" if it is not known.
        date: the initial state's in training, in days since 1970, if all cases had the same.
        clock: the entry "time" of the training data's labels.
    """

    needed: int
    dt: float
    start: float
    unit: str
    date: float | None
    clock: Mapping[str, Any]


def _offsets(coordinate: "DataArray") -> np.ndarray | None:
    if OFFSET in coordinate.coords:
        return coordinate[OFFSET].values
    if getattr(coordinate.dtype, "tz", None) is None:
        return None
    dates = coordinate.to_index()
    return (dates.tz_localize(None) - dates.tz_convert(None)).to_numpy() / DAY


def moment_of(states: Any, begin: int, names: Sequence[str] = ()) -> Moment | None:
    """From an xarray object's clock, on which the forcing begins at the index `begin`.

    A negative index counts from the last frame. Neither has to lie within the states' own frames.
    The clock has one of the forcing's `names` for its time, or else a usual one. Each case may have
    times of its own.
    """
    if not is_xarray(states):
        return None
    coords = states.coords.to_dataset()
    for own in (coords[name] for name in (*names, *_CLOCKS) if name in coords):
        kinds = {dim: kind_of(coords, dim) for dim in own.dims}
        along = [dim for dim, kind in kinds.items() if kind in ("t", "step")]
        by_case = [dim for dim, kind in kinds.items() if kind == "n"]
        readable = own.dtype.kind in "fiu" or holds_time(own)
        if not readable or len(along) > 1 or len(by_case) > 1 or len(along + by_case) < own.ndim:
            continue
        own = own.transpose(*by_case, *along)
        clock = Clock.of_coordinate(own)
        times = clock.times.reshape(-1, own.shape[-1] if along else 1)
        chosen = times.argmax(1) if begin < 0 else times.argmin(1)
        clock = clock.take(chosen + times.shape[1] * np.arange(len(times)))
        return Moment(clock, -begin - 1 if begin < 0 else -begin, own.ndim == 0)
    return None


def successive(name: str, clock: Clock, needed: int, dt: float) -> np.ndarray:
    """The indices of the frames from the first time on, for a solver whose dt has no known unit."""
    order = clock.times.argsort(kind="stable")
    clock = clock.take(order)
    frames = Frames(needed, dt, 0, "", None, {})
    step = _usual_step(clock) if clock.unit else _step(name, clock, frames)
    return order[: _unbroken(name, clock, 0, step, needed)]


def frame_indices(name: str, clock: Clock, moment: Moment | None, frames: Frames) -> np.ndarray:
    """For each time of the moment, the indices into `clock` of successive frames: (times, frames).

    They go on beyond what the run needs, as far as the clock does without a gap.
    """
    if moment is not None and moment.clock.kind != clock.kind:
        moment = None
    if clock.dated:
        _require_calendar(name, clock, calendar_for(moment, frames.clock))
        clock, moment = _in_models_zone(name, clock, moment, frames.clock.get("zone"))
    order = clock.times.argsort(kind="stable")
    order = order[~np.isnan(clock.times[order])]
    clock = clock.take(order)
    step = _step(name, clock, frames)
    if moment is None:
        firsts = [_assumed_first(name, clock, step, frames)]
    else:
        rows = range(len(moment.clock.times))
        firsts = [_first(name, clock, moment, row, step) for row in rows]
    count = min(_unbroken(name, clock, first, step, frames.needed) for first in firsts)
    return order[np.add.outer(firsts, np.arange(count))]


def calendar_for(moment: Moment | None, trained: Mapping[str, Any]) -> str | None:
    """That of the dates by which a forcing is cut: the measurement's, or else the training's."""
    return moment.clock.calendar if moment and moment.clock.dated else trained.get("calendar")


def _require_calendar(name: str, clock: Clock, calendar: str | None) -> None:
    if calendar and not same_calendar(clock.calendar, calendar):
        raise SmdpError(
            f"The forcing {name} is in the calendar {clock.calendar}, and the states in "
            f"{calendar}. Convert it, as with xarray's convert_calendar({calendar!r})."
        )


def _in_models_zone(
    name: str, clock: Clock, moment: Moment | None, zone: str | None
) -> tuple[Clock, Moment | None]:
    """The dates of the forcing and of the moment. Those without a zone are in the training's."""
    if moment and moment.scalar and moment.clock.offsets is None and clock.offsets is not None:
        moment = moment._replace(clock=moment.clock.as_utc())
        if clock.offsets.any():
            warn(
                f"The forcing {name} has a time zone, and the state's date has none. It is read as "
                "UTC, which xarray makes of a single date that had a zone."
            )
    if not zone:
        return clock, moment
    if clock.offsets is None and zone != "UTC":
        warn(f"The forcing {name} has no time zone, so it is taken in the training data's, {zone}.")
    if moment and moment.clock.offsets is None:
        given = moment.clock.in_zone(zone)
        if (unclear := np.isnan(given.times)).any():
            date = moment.clock.written(int(unclear.argmax()))
            raise SmdpError(
                f"Summer time skips or repeats {date} in the time zone {zone}. Give the date of "
                "the state its offset, as in +01:00."
            )
        moment = moment._replace(clock=given)
    return clock.in_zone(zone), moment


def _step(name: str, clock: Clock, frames: Frames) -> float:
    """The model's step in the unit of the clock, whose usual step must be the same."""
    unit = frames.unit
    factor = 1.0
    if clock.unit == FRAME:
        factor = frames.dt
    elif clock.unit and unit:
        factor = conversion({"units": clock.unit}, {"units": unit}, f"The time of {name}")[0]
    usual = _usual_step(clock)
    if abs(usual * factor / frames.dt - 1) > _tolerance(clock):
        own = f" {clock.unit}" if clock.unit else ""
        hint = ' If that has a unit, train with it, as in data["time"].attrs["units"] = "h".'
        raise SmdpError(
            f"The forcing {name} has another time step than the model: its frames are "
            f"{usual:g}{own} apart, and the model's {frames.dt:g}{f' {unit}' if unit else ''}. "
            f"Resample it to one value a frame.{hint if clock.unit and not unit else ''}"
        )
    return frames.dt / factor


def _usual_step(clock: Clock) -> float:
    return float(np.median(np.diff(np.unique(clock.times)))) if np.ptp(clock.times) else np.nan


def _tolerance(clock: Clock) -> float:
    """The part of a step by which another may differ. Months differ in length."""
    monthly = clock.dated and months_apart(clock.times[:3], 0.0)
    return 0.1 if monthly else FRAME_TOLERANCE


def _assumed_first(name: str, clock: Clock, step: float, frames: Frames) -> int:
    """Where the measurement does not tell: at the initial time of training, or else the first."""
    own = _first_date(frames) if clock.dated else frames.start * step / frames.dt
    own = 0 if clock.unit == FRAME else own
    if own is not None and (index := _index(clock.times, own, step)) is not None:
        return index
    # Numbers that lack the initial time may well be on the model's clock, and begin too late.
    if len(clock.times) > frames.needed or not clock.dated:
        fix = "give the measurement dates too" if clock.dated else f"give it a value at {own:g}"
        warn(
            f"Nothing says where the initial state lies in the forcing {name}, so it is taken to "
            f"be at its first value, {clock.written(0)}. To be sure, {fix}, or pass the forcing "
            "as an array that begins at the initial state."
        )
    return 0


def _first_date(frames: Frames) -> float | None:
    """That of training, in UTC if it had a zone."""
    if frames.date is None:
        return None
    first = Clock(np.array([frames.date]), "days", True)
    return float(first.as_stored(frames.clock.get("zone"), frames.clock.get("local")).times[0])


def _first(name: str, clock: Clock, moment: Moment, row: int, step: float) -> int:
    given, times = moment.clock, clock.times
    time = given.times[row]
    if given.unit and clock.unit:
        time *= conversion({"units": given.unit}, {"units": clock.unit}, f"The time of {name}")[0]
    if given.offsets is None and clock.offsets is not None:
        times = times + clock.offsets
        if clock.offsets.any():
            warn(
                f"The forcing {name} has a time zone, and the measurement has none. It is read in "
                "the forcing's."
            )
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
    steps = np.diff(clock.times[first:])
    uneven = ~(np.abs(steps / step - 1) <= _tolerance(clock))
    if clock.offsets is not None and step > 1 - FRAME_TOLERANCE:
        # Local days are even steps, although summer time makes one of them shorter.
        uneven &= np.abs((steps + np.diff(clock.offsets[first:])) / step - 1) > _tolerance(clock)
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
