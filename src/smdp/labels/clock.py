"""Where the times of a table lie among a model's frames."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smdp.labels.cases import for_each_case
from smdp.labels.columns import Columns
from smdp.labels.dates import (
    DAY,
    EPOCH,
    GREGORIAN,
    Dates,
    as_dates,
    duration,
    in_zones,
    to_utc,
    wall_clock,
)
from smdp.labels.decoding import is_xarray
from smdp.labels.domain import FRAME_TOLERANCE, Domain, fractional_index, in_unit, refuse_outside
from smdp.labels.table_times import Times
from smdp.labels.units import conversion
from smdp.support.errors import SmdpError, warn

_ROUNDING = 1e-9  # Days. The training data's first date is stored as a float.
_LEAST_SERIAL = 10**4  # Spreadsheets count days from 1900, and Unix seconds from 1970.
_LISTED = 5  # The cases that a warning names.


def locate_times(
    table: Columns,
    times: Times | None,
    cases: np.ndarray,
    names: Sequence[Any],
    domain: Domain,
    start: Any,
    notes: list[str],
) -> tuple[np.ndarray | None, list[str], Dates | None]:
    """Each row's frame (rows,), or None if all are of the end state; how it was found; and if the
    table has dates, that of each case's initial state, or without frames of its end state.

    `cases` (rows,) index the cases' `names`. `start` is the date of the initial state, for all
    cases or for each. It warns of what it assumes, and adds to `notes`.
    """
    if start is not None and domain.times is None:
        raise SmdpError("This model takes only the end state, whatever its date. Leave start= out.")
    if start is not None and (times is None or times.dates is None):
        found = f"{times.columns[0]} holds numbers" if times else "it has no column of times"
        raise SmdpError(
            f"start= needs dates in {table.source}, and {found}. Leave start= out, or if a column "
            "counts from a date, name it as in 'time [seconds since 1970-01-01]'."
        )
    if times is None:
        return None, [], None
    column = "+".join(times.columns)
    latest = _latest_rows(times.values, cases)
    at_one_date = times.dates is not None and (times.values == times.values[latest][cases]).all()
    if domain.times is None:
        if times.dates is not None and at_one_date:
            return None, [f"{column} as the date of the end state"], times.dates.take(latest)
        raise SmdpError(
            f"{table.source} has a column {column}, but the model takes only the end state. Keep "
            "the last time's rows without that column, or train with observation.interval=."
        )
    ticks = np.asarray(domain.times, np.float64)
    if times.dates is not None:
        certain = at_one_date and not domain.along
        return _from_dates(table, times, cases, names, domain, start, certain, notes)
    if times.unit == "frame":
        values = times.values
        how = "frames, from 0 at the initial state"
        ticks = np.arange(float(len(ticks)))
    else:
        values = _in_models_unit(table, times, domain, notes)
        how = "the model's time"
    frames = _frames(values, ticks)
    last = _last_frame(domain)
    what = f"the model's frames (read as {how})"
    if times.values.min() > _LEAST_SERIAL and _outside(frames, last).all():
        raise table.error(
            0,
            f"{column} = {table.shown(column, 0)} lies outside {what}. If it counts from a date, "
            "name that in its header, as in 'time [seconds since 1970-01-01]'.",
        )
    refuse_outside(table, times.columns[0], _outside(frames, last), what, ticks)
    return _clipped(frames, ticks, notes), [f"{column} as {how}"], None


def _in_models_unit(table: Columns, times: Times, domain: Domain, notes: list[str]) -> np.ndarray:
    column = times.columns[0]
    if times.unit and not domain.time_unit:
        warn(
            f"{table.source} gives {column} in {times.unit}. The training data's time had no "
            f"unit, so it is taken to be in {times.unit} too. If it is not, convert {column}."
        )
        return times.values
    if not times.unit and domain.clock.get("origin") is not None:
        warn(
            f"{table.source} gives {column} without a unit. The training data had dates, so it is "
            f"taken in days from the initial state. State the unit, as in '{column} [h]'."
        )
    units = np.full(len(table), times.unit, object)
    wanted = {"units": domain.time_unit}
    return in_unit(table, column, np.arange(len(table)), times.values, units, wanted, notes)


def _from_dates(
    table: Columns,
    times: Times,
    cases: np.ndarray,
    names: Sequence[Any],
    domain: Domain,
    start: Any,
    certain: bool,
    notes: list[str],
) -> tuple[np.ndarray, list[str], Dates]:
    """`certain` says that the dates can only be those of the end state."""
    dates = times.dates
    ticks = np.asarray(domain.times, np.float64)
    assert dates is not None
    per_day = _units_per_day(table, domain, warns=not (certain and start is None))
    span = float(np.ptp(ticks)) / per_day
    if dates.calendar not in (GREGORIAN, "standard"):
        notes.append(f"The dates are read in the calendar {dates.calendar}.")
    instants = _on_clock(dates, domain.clock, table.error)
    first = None if domain.start_date is None else EPOCH + duration(domain.start_date)

    if start is not None:
        given = _starts(start, names, dates, domain.clock)
        origins = _on_clock(given, domain.clock, _start_error)
        initial = given
        guessed = np.zeros(len(names), bool)
        how = "dates, from start="
    else:
        # A case counts from the training data's first date if it has a date in that first span.
        latest = _latest_rows(instants, cases)
        origins = instants[latest] - duration(span)
        guessed = np.ones(len(names), bool)
        if first is not None:
            within = np.abs((instants - first) / DAY - span / 2) <= span / 2 + _ROUNDING
            guessed[cases[within]] = False
            origins[~guessed] = first
        how = "dates, with each case's latest at the end"
        if not guessed.all():
            how = "dates, from the training data's first"
            first_date = Dates(origins[~guessed], None, dates.calendar).written(0)
            notes.append(f"The dates count from the training data's first, {first_date}.")
            _warn_of_assumed_zone(table, dates, domain.clock)
        initial = _as_dates(origins, dates.take(latest), domain.clock)

    days = (instants - origins[cases]) / DAY
    frames = _frames(ticks[0] + days * per_day, ticks)
    months = domain.clock.get("days", ())[: len(ticks)]
    if first is not None and len(months) == len(ticks):  # They are even steps of unequal length.
        own = np.abs((origins[cases] - first) / DAY) < _ROUNDING
        frames[own] = fractional_index(days[own], np.array(months))
    if (outside := _outside(frames, _last_frame(domain))).any():
        row = int(outside.argmax())
        raise table.error(
            row,
            f"{dates.written(row)} lies outside the model's frames (read as {how}), which run from "
            f"{initial.written(cases[row])} to {initial.later(span).written(cases[row])}. Remove "
            "that row, or give the date of the initial state with start=.",
        )
    if guessed.any() and not certain:
        _warn_of_guess(table, initial, names, np.flatnonzero(guessed))
    return _clipped(frames, ticks, notes), [f"{'+'.join(times.columns)} as {how}"], initial


def _units_per_day(table: Columns, domain: Domain, warns: bool) -> float:
    if not domain.time_unit and warns:
        warn(
            f"{table.source} has dates, and the training data's time had no unit, so it is taken "
            "to be in days. If it is not, replace the dates by numbers in a column t, or train "
            'with the unit, as in data["time"].attrs["units"] = "h".'
        )
    try:
        return conversion({"units": "days"}, {"units": domain.time_unit}, "The time")[0]
    except SmdpError as error:
        raise SmdpError(
            f"{table.source} has dates, but the model's time is in {domain.time_unit!r}, which "
            "does not convert to days. Replace the dates by numbers in a column t."
        ) from error


def _on_clock(dates: Dates, clock: Mapping[str, Any], fail: Any) -> np.ndarray:
    """The dates on the clock that counts the frames: UTC, or for local days their zone's."""
    zone = clock.get("zone")
    if clock.get("local"):
        return dates.wall if dates.offset is None else wall_clock(dates.utc, str(zone))
    return in_zones(dates, zone, fail).utc if zone and dates.offset is None else dates.utc


def _as_dates(instants: np.ndarray, like: Dates, clock: Mapping[str, Any]) -> Dates:
    """The inverse of `_on_clock`: dates in the zone of `like`, or in the training data's."""
    zone = clock.get("zone")
    if like.offset is None and (clock.get("local") or not zone):
        return Dates(instants, None, like.calendar)
    if clock.get("local"):
        utc = to_utc(instants, str(zone))
        return Dates(instants, None if np.isnat(utc).any() else instants - utc, like.calendar)
    offset = wall_clock(instants, str(zone)) - instants if like.offset is None else like.offset
    return Dates(instants + offset, offset, like.calendar)


def _is_in_models_zone(dates: Dates, clock: Mapping[str, Any]) -> bool:
    """Whether dates with a zone read as on the clocks of the training data's zone, or of UTC."""
    return bool((wall_clock(dates.utc, clock.get("zone") or "UTC") == dates.wall).all())


def _starts(start: Any, names: Sequence[Any], dates: Dates, clock: Mapping[str, Any]) -> Dates:
    """The date (cases,) of each case's initial state."""
    import pandas as pd

    values = for_each_case(start, names, "start")
    if is_xarray(values):
        if not values.ndim and clock.get("zone") not in (None, "UTC"):
            raise SmdpError(
                "start= is a single date of xarray, which drops its time zone. Take it from the "
                'index instead, as in data.indexes["time"][0].'
            )
        values = values.variable.to_index() if values.ndim == 1 else values.values[()]
    values = [values] if np.ndim(values) == 0 else list(values)
    if len(values) not in (1, len(names)) or np.ndim(values) > 1 or pd.isna(values).any():
        raise SmdpError(f"start= needs one date, or one for each of the {len(names)} cases.")
    given = as_dates(pd.Series(values, dtype=object), dates.calendar, _start_error)
    if (given.offset is None) != (dates.offset is None):
        zoned = dates if given.offset is None else given
        if not _is_in_models_zone(zoned, clock):
            lacking = "start=" if given.offset is None else "the table's dates"
            raise SmdpError(
                f"Only one of start= and the table has a time zone, as in {zoned.written(0)}. "
                f"Give {lacking} one too."
            )
        if given.offset is None:
            given = in_zones(given, clock.get("zone") or "UTC", _start_error)
    return given.take(np.arange(len(names)) % len(values))


def _start_error(_: int, cause: str) -> SmdpError:
    return SmdpError(f"start=: {cause}")


def _warn_of_assumed_zone(table: Columns, dates: Dates, clock: Mapping[str, Any]) -> None:
    zone = clock.get("zone")
    if dates.offset is None and zone not in (None, "UTC"):
        warn(f"{table.source} names no time zone, so it is taken in the training data's, {zone}.")
    if dates.offset is not None and not zone and not _is_in_models_zone(dates, clock):
        warn(
            f"{table.source} has a time zone, and the training data had none, so that is taken to "
            "be in UTC. If it is not, pass start= with its zone."
        )


def _warn_of_guess(table: Columns, initial: Dates, names: Sequence[Any], cases: np.ndarray) -> None:
    listed = [f"{initial.written(case)} for case {names[case]}" for case in cases[:_LISTED]]
    if len(cases) > _LISTED:
        listed.append("and so on")
    dates = ", ".join(listed) if len(names) > 1 else initial.written(0)
    warn(
        f"{table.source} does not say when the initial state was. The latest reading is taken for "
        f"the end, which puts the initial state at {dates}. Give its date with start=."
    )


def _latest_rows(times: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """The row (cases,) of each case's latest time. Every case has a row."""
    return np.lexsort((times, cases))[np.bincount(cases).cumsum() - 1]


def _frames(times: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """After the end, the frames go on at their mean step."""
    span = len(ticks) - 1
    later = span + span * (times - ticks[-1]) / (ticks[-1] - ticks[0])
    return np.where(later > span, later.round(9), fractional_index(times, ticks))


def _last_frame(domain: Domain) -> int:
    """At which a reading may lie. The dates of months, which are uneven, stop at the end."""
    span = np.asarray(domain.times).size - 1
    return span if domain.clock.get("days") else span + domain.later


def _outside(frames: np.ndarray, last: int) -> np.ndarray:
    return (frames < -FRAME_TOLERANCE) | (frames > last + FRAME_TOLERANCE)


def _clipped(frames: np.ndarray, ticks: np.ndarray, notes: list[str]) -> np.ndarray:
    """Without the rounding by which a time misses the initial state or the end."""
    span = len(ticks) - 1
    if (later := frames > span + FRAME_TOLERANCE).any():
        notes.append(
            f"{later.sum()} row(s) lie after the end, by up to {frames.max() - span:.3g} frames."
        )
    return np.where(later, frames, frames.clip(0, span))
