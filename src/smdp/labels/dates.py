"""Dates as people and loggers write them, in any time zone and any calendar of CF."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date as Date
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from pandas import Series

Fail = Callable[[int, str], SmdpError]  # The error for an entry, given its index and the cause.

GREGORIAN = "proleptic_gregorian"
DAY = np.timedelta64(86_400_000_000, "us")
EPOCH = np.datetime64("1970-01-01", "us")
DATE = re.compile(
    r"\d{4}[-/]\d\d?\b|\d+[./-]\w+[./-]\d{4}|\d\d?([./-])(\d\d?|[A-Za-z]{3})\1\d\d\b"
    r"|\d{4}\.\d\d\.\d\d|\d{8}T\d\d|\d+ [A-Z]\w+ \d{4}|[A-Z][a-z]+\.? \d+, \d{4}"
)
DIGITS = re.compile(  # 20180915, and with the hour, the minute and the second
    r"((?:1[89]|2[01])\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:[T_ ]?([0-2]\d)(?::?([0-5]\d))?([0-5]\d)?)?"
)
TIME_OF_DAY = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([AP])\.?M\b\.?)?\s*(.*)", re.I
)
_SINCE_1970 = "days since 1970-01-01"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([+-])(\d\d?):?(\d\d)?")
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "MEZ": 1, "CEST": 2}
_ZONES |= {"MESZ": 2, "EET": 2, "EEST": 3, "JST": 9, "EDT": -4, "EST": -5, "CDT": -5, "CST": -6}
_ZONES |= {"MDT": -6, "MST": -7, "PDT": -7, "PST": -8, "AKDT": -8, "AKST": -9, "HST": -10}
_SAME_CALENDARS = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}
_SAME_CALENDARS |= {"365": "noleap", "360": "360_day"}
_HOW = "Write dates as 2024-01-31 18:00."


@dataclass(frozen=True)
class Dates:
    """N dates, as a clock on the wall shows them.

    Attributes:
        wall: (N,) datetime64[us]. In another calendar than the Gregorian it is only a count from
            1970 in that calendar, so that differences are right and `written` names the date.
        offset: (N,) timedelta64[us] by which that clock is ahead of UTC, or None without a zone.
    """

    wall: np.ndarray
    offset: np.ndarray | None = None
    calendar: str = GREGORIAN

    @property
    def utc(self) -> np.ndarray:
        """Dates without a zone stay as they are."""
        return self.wall if self.offset is None else self.wall - self.offset

    @property
    def zone(self) -> str | None:
        """The first date's offset from UTC, as in +01:00."""
        return None if self.offset is None else self.written(0)[-6:].replace("+00:00", "UTC")

    def take(self, rows: np.ndarray) -> "Dates":
        offset = None if self.offset is None else self.offset[rows]
        return Dates(self.wall[rows], offset, self.calendar)

    def later(self, days: Any) -> "Dates":
        return Dates(self.wall + duration(days), self.offset, self.calendar)

    def written(self, row: int | np.integer) -> str:
        """One date as 2024-01-31 18:00+01:00, with seconds only where it has any."""
        import cftime

        day, rest = divmod(self.wall[row] - EPOCH, DAY)
        text = cftime.num2date(day, _SINCE_1970, self.calendar).strftime("%Y-%m-%d")
        text += " " + str(EPOCH + rest)[11:].removesuffix(".000000").removesuffix(":00")
        if self.offset is None:
            return text
        minutes = int(self.offset[row] / np.timedelta64(1, "m"))
        return f"{text}{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def duration(days: Any) -> np.ndarray:
    return np.round(np.multiply(days, DAY.astype(np.int64))).astype("timedelta64[us]")


def calendar_named(name: object) -> str:
    """One name for the calendars that CF gives two."""
    return _SAME_CALENDARS.get(str(name).lower(), str(name).lower())


def as_dates(values: "Series", calendar: str | None, fail: Fail) -> Dates:
    """Typed dates, texts or digits such as 2018091500. None may be missing.

    Their year, month and day are read in `calendar`. None is their own, or else the Gregorian.
    """
    import pandas as pd

    if values.dtype.kind == "M":
        wall = values.dt.tz_localize(None).to_numpy("datetime64[us]")
        zoned = values.dt.tz is not None
        offset = wall - values.dt.tz_convert(None).to_numpy(wall.dtype) if zoned else None
        if calendar in (None, GREGORIAN):
            return Dates(wall, offset)
        days = values.dt.year, values.dt.month, values.dt.day
        midnights = from_days(np.column_stack(days), calendar, fail)
        return Dates(midnights.wall + (wall - EPOCH) % DAY, offset, midnights.calendar)

    items = [item.to_timestamp() if isinstance(item, pd.Period) else item for item in values]
    items = [pd.Timestamp(item) if isinstance(item, np.datetime64) else item for item in items]
    for row, item in enumerate(items):
        if hasattr(item, "calendar"):
            own = calendar_named(item.calendar)
            calendar = calendar or own
            if not same_calendar(own, calendar):
                cause = f"{item} is in the calendar {own}, and the training data in {calendar}"
                raise fail(row, f"{cause}. Convert the dates to that calendar.")
    days, times = zip(*map(_day_and_time, items), strict=True)
    midnights = from_days(_year_month_day(days, calendar or GREGORIAN, fail), calendar, fail)
    return at_times_of_day(midnights, times, fail)


def from_days(days: np.ndarray, calendar: str | None, fail: Fail) -> Dates:
    """The midnights of days (N, 3), which are given as year, month and day."""
    calendar = calendar or GREGORIAN
    distinct, firsts, index = np.unique(days, axis=0, return_index=True, return_inverse=True)
    numbers = [_day_number(day, calendar) for day in distinct]
    if None in numbers:
        row = min(first for first, n in zip(firsts, numbers, strict=True) if n is None)
        named = "" if calendar == GREGORIAN else f" of the training data's calendar, {calendar}"
        year, month, day = days[row]
        raise fail(row, f"{year:04g}-{month:02g}-{day:02g} is no date{named}. Correct it.")
    return Dates(EPOCH + np.array(numbers)[index.ravel()] * DAY, None, calendar)


def at_times_of_day(midnights: Dates, times: Sequence[str], fail: Fail) -> Dates:
    """With times such as "18:00", "6:00:00 PM" or "18:00+01:00". An empty one is midnight."""
    seconds = []
    zones = []
    for row, text in enumerate(times):
        if not (match := TIME_OF_DAY.fullmatch(text or "0:00")):
            raise fail(row, f"{text!r} is no time of day. {_HOW}")
        hour = int(match[1])
        minute = int(match[2])
        half = match[4]
        second = float((match[3] or "0").replace(",", "."))
        if hour > (12 if half else 24) or minute > 59 or second >= 61:
            raise fail(row, f"{text!r} is no time of day. {_HOW}")
        if half:
            hour = hour % 12 + (12 if half in "Pp" else 0)
        seconds.append(3600 * hour + 60 * minute + second)
        zones.append(match[5])
    dates = midnights.later(np.array(seconds) / 86400)
    return in_zones(dates, zones, fail) if any(zones) else dates


def is_zone(text: str) -> bool:
    """Whether `text` is an offset from UTC, or the usual letters of one."""
    return text.upper() in _ZONES or bool(_OFFSET.fullmatch(text))


def in_zones(dates: Dates, zones: Sequence[str] | str, fail: Fail) -> Dates:
    """The dates on the clocks of these zones, such as "UTC", "-05:00", "EST" or "Asia/Tokyo"."""
    names = np.broadcast_to(zones, dates.wall.shape)
    offset = np.zeros(len(names), "timedelta64[us]")
    for zone in map(str, np.unique(names)):
        rows = np.flatnonzero(names == zone)
        if not zone:
            raise fail(rows[0], "the date has no time zone, unlike others. Give it one.")
        if zone.upper() in _ZONES:
            offset[rows] = np.timedelta64(_ZONES[zone.upper()], "h")
        elif match := _OFFSET.fullmatch(zone):
            minutes = 60 * int(match[2]) + int(match[3] or 0)
            offset[rows] = np.timedelta64(-minutes if match[1] == "-" else minutes, "m")
        else:
            try:
                utc = to_utc(dates.wall[rows], zone)
            except (LookupError, ValueError, OSError) as error:
                cause = f"the time zone {zone!r} is unknown. Write its offset, as in +01:00."
                raise fail(rows[0], cause) from error
            if np.isnat(utc).any():
                row = rows[np.isnat(utc).argmax()]
                cause = f"summer time skips or repeats {dates.written(row)} in the time zone {zone}"
                raise fail(row, f"{cause}. Write its offset, as in +01:00.")
            offset[rows] = dates.wall[rows] - utc
    return Dates(dates.wall, offset, dates.calendar)


def wall_clock(utc: np.ndarray, zone: str) -> np.ndarray:
    """What the clocks of a zone that pandas knows show at these instants."""
    import pandas as pd

    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy(utc.dtype)


def to_utc(wall: np.ndarray, zone: str) -> np.ndarray:
    """When the clocks of such a zone show this, in UTC. NaT where they skip or repeat it."""
    import pandas as pd

    local = pd.DatetimeIndex(wall).tz_localize(zone, "NaT", "NaT")
    return local.tz_convert(None).to_numpy(wall.dtype)


def same_calendar(a: str, b: str) -> bool:
    """The standard calendar differs from the Gregorian only before 1582."""
    return a == b or {a, b} == {"standard", GREGORIAN}


def as_digits(item: Any) -> str:
    """A cell as text, in which a whole number has no decimal point."""
    return f"{item:.0f}" if isinstance(item, Real) and item % 1 == 0 else str(item).strip()


def is_midnight(item: Any) -> bool:
    """Whether a date, typed or written, is without a time of day, or has 00:00."""
    time = TIME_OF_DAY.fullmatch(_day_and_time(item)[1] or "0:00")
    if not time:
        return False
    hour = "0" if (time[1], (time[4] or "").upper()) == ("12", "A") else time[1]
    return not re.search("[1-9]", hour + time[2] + (time[3] or ""))


def _day_and_time(item: Any) -> tuple[Any, str]:
    """The day, as a text or as (year, month, day), and the time of day with its zone."""
    if isinstance(item, Date) or hasattr(item, "calendar"):
        return (item.year, item.month, item.day), item.strftime("%H:%M:%S.%f%z")
    text = as_digits(item)
    if match := DIGITS.match(text):
        year, month, day, hour, minute, second = match.groups("00")
        rest = text[match.end() :]
        seconds = "" if rest.startswith(":") else f":{second}"
        return (int(year), int(month), int(day)), f"{hour}:{minute}{seconds}{rest}"
    text = re.sub(r"(?<=\d-\d\d)[T ](\d\d)(?=$|Z|[+-])", r" \1:00", text)  # The hour alone.
    found = re.search(r"(?<=\d)[T_ ,]+(?=\d\d?:\d\d)", text)
    return (text[: found.start()], text[found.end() :]) if found else (text, "")


def _year_month_day(days: Sequence[Any], calendar: str, fail: Fail) -> np.ndarray:
    """(N, 3). One order of year, month and day must fit all the texts, and no other."""
    texts = [day for day in dict.fromkeys(days) if isinstance(day, str)]
    orders = {text: _orders(text) for text in texts}
    fitting = ["ymd", "dmy", "mdy"]
    for text in texts:
        valid = [o for o, day in orders[text].items() if _day_number(day, calendar) is not None]
        if not valid:
            named = "" if calendar == GREGORIAN else f" of the calendar {calendar}"
            raise fail(days.index(text), f"{text[:40]!r} is no date{named}. {_HOW}")
        fitting = [order for order in fitting if order in valid]
        if not fitting:
            raise fail(days.index(text), f"{text!r} is written unlike the dates before. {_HOW}")
    for text in texts:
        if len({orders[text][order] for order in fitting}) > 1:
            first = "the day or the " + ("month" if "ymd" not in fitting else "year, or the month,")
            raise fail(days.index(text), f"{text!r} could have {first} first. {_HOW}")
    return np.array([orders[day][fitting[0]] if isinstance(day, str) else day for day in days])


def _orders(text: str) -> dict[str, tuple[int, int, int]]:
    """The year, the month and the day for each order in which `text` could have them."""
    parts = re.split(r"[-/., ]+", text)
    if re.fullmatch(r"\d{4}([-/]\d\d?)?", text):
        parts = [*parts, "1", "1"][:3]
    if len(parts) != 3:
        return {}
    if len(parts[0]) == 4 and parts[0].isdecimal():
        possible = ["ymd"]
    elif re.fullmatch(r"\d+\.\d+\.\d+|\d+\W+[A-Za-z]+\W+\d+", text):
        possible = ["dmy"]
    else:
        possible = ["ymd", "dmy", "mdy"]
    found = {}
    for order in possible:
        year, month, day = (parts[order.index(letter)] for letter in "ymd")
        if month[:3].lower() in _MONTHS:
            month = str(_MONTHS.index(month[:3].lower()) + 1)
        if len(year) in (2, 4) and all(part.isdecimal() for part in (year, month, day)):
            found[order] = (
                full_year(int(year)) if len(year) == 2 else int(year),
                int(month),
                int(day),
            )
    return found


def full_year(year: Any) -> Any:
    """A year of two digits lies from 1969 to 2068, as in POSIX."""
    return 1969 + (year - 69) % 100


def _day_number(day: Any, calendar: str) -> int | None:
    """(year, month, day) in days from 1970, or None if the calendar has no such day."""
    import cftime

    if any(part % 1 or abs(part) > 9999 for part in day):
        return None
    try:
        date = cftime.datetime(int(day[0]), int(day[1]), int(day[2]), calendar=calendar)
    except ValueError:
        return None
    return int(cftime.date2num(date, _SINCE_1970, calendar))
