"""The columns of a table that tell the time, and the times in them."""

import re
from dataclasses import dataclass
from datetime import date as Date
from datetime import time as TimeOfDay

import numpy as np

from smdp.labels.columns import (
    CLOCKS,
    Columns,
    bare_name,
    clock_kind,
    name_and_unit,
)
from smdp.labels.dates import (
    DATE,
    DAY,
    DIGITS,
    EPOCH,
    TIME_OF_DAY,
    Dates,
    as_dates,
    as_digits,
    at_times_of_day,
    from_days,
    full_year,
    in_zones,
    is_midnight,
    is_zone,
)
from smdp.labels.units import conversion
from smdp.support.errors import SmdpError

# The column that has each role: "count" for numbers; or else "date", "of_day" for the time of day,
# "half" for AM or PM, "zone", and the keys of `_PARTS`.
TimeColumns = dict[str, str]

# These short names count only beside a date or a year. Capitals tell the month from the minute.
_PARTS = {
    "year": re.compile(r"years?|yr|yy|yyyy", re.I),
    "month": re.compile(r"(?i:months?|mon?)|MM"),
    "day": re.compile(r"days?|dy|dd", re.I),
    "day_of_year": re.compile(r"doy|day[ _]of[ _]year|jday|yday", re.I),
    "hhmm": re.compile(r"hhmm|hour[ _]minute|time", re.I),
    "hour": re.compile(r"hours?|hr|hh", re.I),
    "minute": re.compile(r"(?i:minutes?|min|mn)|mm"),
    "second": re.compile(r"seconds?|sec|ss", re.I),
}
_A_DAY = {"hour": 24, "minute": 1440, "second": 86400}
_UNIT_IN_NAME = re.compile(r"_(d|h|ms|us|ns|s|(sec|second|min|minute|hr|hour|day|week|yr|year)s?)$")
_DATE_NAME = re.compile(r"(.*_)?(date|datum|dt|time|zeit|zeitstempel)(_.*)?")
_ZONE_NAME = re.compile(r"tz(_cd)?|time_?zone(_code)?|utc_offset|.*time_datum_cd")
# An offset, a name of the tz database, or in brackets letters such as IST. LST is local time.
_ZONE_IN_HEADER = re.compile(
    r"(?:UTC|GMT) ?[+-]\d\d?(?::?\d\d)?|(?<![\w:])[+-]\d\d:\d\d"
    r"|\b(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Europe|Indian|Pacific|US)/[\w/-]+"
    r"|(?<=[(\[])(?!LST)[A-Z]{2,4}T(?:/[A-Z]+)?(?=[)\]])"
)


@dataclass(frozen=True)
class Times:
    """Each row's time, and the `columns` that tell it.

    Attributes:
        values: for dates, the days since the first row's.
        unit: that of the values, "frame" if they count frames, or "" if the table names none.
    """

    columns: list[str]
    values: np.ndarray
    unit: str
    dates: Dates | None = None

    @property
    def epoch(self) -> float | None:
        """For dates, the day of the values' 0, counted from 1970."""
        return None if self.dates is None else float((self.dates.utc[0] - EPOCH) / DAY)


def find_times(table: Columns, names: list[str]) -> Times | None:
    """The times in those of the columns `names` that have a usual name of time, or dates."""
    columns = time_columns(table, names)
    return read_times(table, columns, None) if columns else None


def names_a_part_of_a_date(header: str) -> bool:
    return header in ("YY", "YYYY", "MM", "DD", "hh", "HH")


def time_columns(table: Columns, names: list[str]) -> TimeColumns:
    """Those of the columns `names` that together tell the time. It is empty if none do."""
    timed = [name for name in names if clock_kind(name) or _holds_dates(table, name)]
    if any(_zone_of(table, name) for name in timed):
        # Of a time that is given twice, the one with a zone names an instant.
        local = [name for name in names if {"LOCAL", "LST"} & set(_words(name))]
        names = [name for name in names if name not in local or _zone_of(table, name)]
    by_case = sorted(names, key=lambda name: (name.islower(), name))  # So t replaces T.
    kinds = {clock_kind(name): name for name in by_case}
    clocks = [kinds[kind] for kind in CLOCKS if kind in kinds]
    dated = [name for name in timed if name in names and _holds_dates(table, name)]
    daily = [name for name in names if _holds_times_of_day(table, name)]
    parts = _parts(table, [name for name in names if name not in dated + daily])

    dated = [name for name in clocks if name in dated][:1] or dated
    if len(dated) == 1:
        found = {"date": dated[0]}
    elif "year" in parts and parts.keys() & {"month", "day_of_year"}:
        roles = ("year", "month", "day") if "month" in parts else ("year", "day_of_year")
        found = {role: parts[role] for role in roles if role in parts}
    else:
        found = {}
    if found and not ("date" in found and _has_time_of_day(table, found["date"])):
        found |= _time_of_day(table, [n for n in clocks if n in daily][:1] or daily, parts)
    # The first usual name decides. A column of months or hours only repeats what a date says.
    first = clocks[0] if clocks else None
    repeats = found and clock_kind(first or "") in _PARTS
    if first and first not in (*found.values(), *dated, *daily) and not repeats:
        numeric = table.is_numeric(first) or not table.words(first)
        return {"count" if numeric else "date": first}
    if not found:
        return {"of_day": clocks[0]} if clocks else {}
    for name in names if found.keys() & {"of_day", "hour"} else ():
        if table.words(name) and {word.upper() for word in table.words(name)} <= {"AM", "PM"}:
            found["half"] = name
    zones = [name for name in names if _ZONE_NAME.fullmatch(bare_name(name))]
    return found | ({"zone": zones[0]} if zones else {})


def read_times(table: Columns, columns: TimeColumns, calendar: str | None) -> Times:
    """Every row must have its time. Dates are read in `calendar`, or else in their own."""
    used = list(columns.values())
    if "count" in columns:
        values, unit = table.numbers(used[0], gaps=False)
        if " since " not in unit:
            kind = clock_kind(used[0]) or ""
            implied = {"step": "frame", "frame": "frame"} | {k: k for k in ("day", *_A_DAY)}
            if not unit and (named := _UNIT_IN_NAME.search(used[0].lower().replace(" ", "_"))):
                unit = named[1]
            return Times(used, values, unit or implied.get(kind, ""))
        dates = _counted_from(table, values, unit, calendar)
    else:
        dates = _dates(table, columns, calendar)
    return Times(used, (dates.utc - dates.utc[0]) / DAY, "days", dates)


def _dates(table: Columns, columns: TimeColumns, calendar: str | None) -> Dates:
    numbered = [role for role in columns if role in _PARTS]
    parts = {role: table.numbers(columns[role], gaps=False)[0] for role in numbered}
    if "date" in columns:
        dates = as_dates(table.filled(columns["date"]), calendar, table.error)
    elif "year" in parts:
        year = parts["year"]
        if bare_name(columns["year"]) == "yy":
            year = np.where(year < 100, full_year(year), year)
        days = np.broadcast_arrays(year, parts.get("month", 1), parts.get("day", 1))
        dates = from_days(np.column_stack(days), calendar, table.error)
        dates = dates.later(parts.get("day_of_year", 1) - 1)
    else:
        raise SmdpError(
            f"{table.source}: {columns['of_day']} holds times of day, and no column holds their "
            "dates. Add a column date, or give the times as numbers, as in t [h]."
        )
    if "of_day" in columns:
        times = [str(time) for time in table.filled(columns["of_day"])]
        dates = at_times_of_day(dates, times, table.error)
    if "hhmm" in parts:
        parts["hour"], parts["minute"] = np.divmod(parts["hhmm"], 100)
    dates = dates.later(sum(parts.get(role, 0) / count for role, count in _A_DAY.items()))
    if "half" in columns:
        afternoon = (table.filled(columns["half"]).str.upper() == "PM").to_numpy(bool)
        from_noon = (dates.wall - EPOCH) % DAY >= DAY / 2
        dates = dates.later(0.5 * afternoon - 0.5 * from_noon)
    if dates.offset is not None:
        return dates
    # A header comes first, as a column of zones may be about the site, beside times in UTC.
    if stated := max(
        _zone_of(table, name) for name in columns.values() if name != columns.get("zone")
    ):
        return in_zones(dates, stated, table.error)
    if "zone" not in columns:
        return dates
    zones = table.filled(columns["zone"])
    if zones.dtype.kind in "iuf":  # Hours ahead of UTC.
        zones = [f"{'-' if x < 0 else '+'}{int(abs(x))}:{round(abs(x) % 1 * 60):02}" for x in zones]
    return in_zones(dates, list(zones), table.error)


def _counted_from(table: Columns, values: np.ndarray, unit: str, calendar: str | None) -> Dates:
    """The dates of times with a unit such as "seconds since 1970-01-01T00:00Z"."""
    import pandas as pd

    def fail(_: int, cause: str) -> SmdpError:
        return SmdpError(f"{table.source}, the unit {unit!r}: {cause}")

    step, _, reference = unit.partition(" since ")
    days = conversion({"units": step}, {"units": "days"}, f"{table.source}: the time")[0]
    if step.lower().startswith("s"):
        days = 1 / 86400  # A rounded factor would move a count from 1970 by milliseconds.
    origin = as_dates(pd.Series([reference]), calendar, fail)
    if origin.offset is None and origin.wall[0] == EPOCH:  # Unix time is no local time.
        origin = in_zones(origin, "UTC", fail)
    return origin.take(np.zeros(len(values), int)).later(values * days)


def _parts(table: Columns, names: list[str]) -> TimeColumns:
    """The columns of numbers whose names could be those of a date's parts."""
    found: TimeColumns = {}
    for name in filter(table.is_numeric, names):
        short = re.sub(r"[ _](utc|gmt|local|lst)$", "", name_and_unit(name)[0], flags=re.I)
        for role, pattern in _PARTS.items():
            if pattern.fullmatch(short):
                found.setdefault(role, name)
    if "month" not in found and "year" in found and "day" in found and "minute" in found:
        found["month"] = found.pop("minute")  # As in yyyy, mm, dd.
    if "hhmm" in found and bare_name(found["hhmm"]) == "time":
        clock, unit = table.numbers(found["hhmm"])
        clock = clock[~np.isnan(clock)]
        valid = (clock % 1 == 0) & (clock % 100 < 60) & (clock >= 0) & (clock <= 2400)
        if not (valid.all() and clock.max() >= 100) or (unit and not is_zone(unit)):
            del found["hhmm"]
    return found


def _time_of_day(table: Columns, daily: list[str], parts: TimeColumns) -> TimeColumns:
    """The columns that add the time of day to a date."""
    if daily[1:]:
        both = " and ".join(daily[:2])
        raise SmdpError(f"{table.source}: {both} could each be the time of day. Name one time.")
    if daily:
        return {"of_day": daily[0]}
    if "hhmm" in parts:
        return {"hhmm": parts["hhmm"]}
    found: TimeColumns = {}
    for role in filter(parts.__contains__, _A_DAY):
        # A short name may be that of a measured value, as hr is for a heart rate and mm for rain.
        values = table.frame[parts[role]].dropna()
        fits = values.dtype.kind in "iuf" and values.isin(range(25 if role == "hour" else 61)).all()
        if clock_kind(parts[role]) or (fits and (role == "hour" or found)):
            found[role] = parts[role]
    return found


def _zone_of(table: Columns, name: str) -> str:
    """The time zone that a column's header states, as "time (UTC)" and "Date GMT" do."""
    header = f"{name} {table.units[name]}"
    if found := _ZONE_IN_HEADER.search(header):
        return found[0]
    return next((word for word in _words(header) if is_zone(word)), "")


def _words(header: str) -> list[str]:
    """Those of `datetimeUtc` or `Date GMT`, in capitals."""
    return [word.upper() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+", header)]


def _sample(table: Columns, name: str) -> list:
    """Some of a column's cells, by which its kind is told. Reading it checks them all."""
    cells = table.frame[name].dropna()
    return cells.iloc[:: 1 + len(cells) // 200].tolist()


def _holds_dates(table: Columns, name: str) -> bool:
    cells = _sample(table, name)
    typed = [isinstance(c, Date) or hasattr(c, "calendar") or hasattr(c, "freq") for c in cells]
    written = [isinstance(cell, str) and bool(DATE.match(cell)) for cell in cells]
    if 2 * (sum(typed) + sum(written)) > len(cells):
        return True
    named = clock_kind(name) in CLOCKS[1:5] or _DATE_NAME.fullmatch(bare_name(name))
    counted = table.units[name] in ("s", "ms", "sec", "seconds") or " since " in table.units[name]
    digits = [DIGITS.fullmatch(as_digits(cell)) for cell in cells]
    return bool(named and digits and all(digits) and not counted)


def _holds_times_of_day(table: Columns, name: str) -> bool:
    cells = [cell for cell in _sample(table, name) if isinstance(cell, str | TimeOfDay)]
    return 2 * sum(bool(TIME_OF_DAY.fullmatch(str(cell))) for cell in cells) > len(cells)


def _has_time_of_day(table: Columns, name: str) -> bool:
    """Whether a column of dates has their times too. If all are midnight, it has not."""
    return not all(map(is_midnight, table.frame[name].dropna().drop_duplicates()))
