"""Dates of any calendar as days since the first, and that first date's day, counted from 1970."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from smdp.data.readers.checks import MONTH
from smdp.support.errors import SmdpError

_EPOCH = "days since 1970-01-01"
_DAY = np.timedelta64(1, "D")
_DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "365_day": 365, "all_leap": 366, "366_day": 366}
_DATE_FORMATS = ("ISO8601", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y")


def decode_times(values: np.ndarray, attrs: Mapping[Any, Any]) -> tuple[np.ndarray, float | None]:
    """Times (..., frames) as float64, and the epoch if they are dates. `attrs` are CF's."""
    if values.dtype.kind in "OSUT":
        if calendar := getattr(values.flat[0], "calendar", None):
            import cftime

            return decode_times(
                cftime.date2num(values, _EPOCH, calendar), {"units": _EPOCH, "calendar": calendar}
            )
        values = parse_dates(values.astype(str).ravel().tolist()).reshape(values.shape)
    if values.dtype.kind == "m":
        return values / _DAY, None
    if values.dtype.kind == "M":
        first = values.flat[0]
        return (values - first) / _DAY, float((first - np.datetime64("1970-01-01")) / _DAY)
    times = values.astype(np.float64)
    if (scale := _scale(attrs)) is None:
        return times, None
    # float32 holds a date far from its reference too coarsely for even steps.
    even = np.linspace(times[..., 0], times[..., -1], times.shape[-1], axis=-1)
    rounding = np.spacing(np.abs(values).max()) if values.dtype == np.float32 else 0
    if np.abs(times - even).max() <= rounding < 0.2 * np.ptp(times) / times.shape[-1]:
        times = even
    origin, days = scale
    return (times - times.flat[0]) * days, float(origin + times.flat[0] * days)


def _scale(attrs: Mapping[Any, Any]) -> tuple[float, float] | None:
    """The reference date of CF units in days from 1970, and their unit in days."""
    if not (units := re.fullmatch(r"\s*(\w+?)s?\s+since\s+(.+)", str(attrs.get("units")), re.I)):
        return None
    import cftime

    unit, calendar = units[1].lower(), str(attrs.get("calendar", "standard")).lower()
    calendar = {"360": "360_day", "365": "noleap"}.get(calendar, calendar)
    year = _DAYS_A_YEAR.get(calendar, 12 * MONTH)
    # cftime leaves out the units whose length depends on the date, and the shortest.
    days = {"month": year / 12, "year": year, "week": 7, "nanosecond": 1e-9 / 86400}.get(unit)
    try:
        with warnings.catch_warnings(action="ignore"):  # About the year 0.
            days = days or 1 / cftime.date2num(
                cftime.datetime(1970, 1, 2), f"{unit} since 1970-01-01", "standard"
            )
    except ValueError:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            date = cftime.num2date(0, f"days since {units[2]}", calendar)
            return float(cftime.date2num(date, _EPOCH, calendar)), days
    except (ValueError, TypeError):  # Such as the year 0. Steps need no reference.
        return (0.0, days) if re.match(r"-?\d", units[2]) else None


def parse_dates(texts: list[str]) -> np.ndarray:
    """`texts` as datetime64. Raises unless just one usual format fits them all."""
    import pandas as pd

    found = []
    for form in _DATE_FORMATS:
        for clock in ("",) if form == "ISO8601" else ("", " %H:%M", " %H:%M:%S"):
            dates = pd.to_datetime(texts, format=form + clock, errors="coerce", utc=True)
            if not dates.hasnans:
                found.append(dates.tz_localize(None).to_numpy())
    if not found or not np.array_equal(found[0], found[-1]):
        cause = "could have the day or the month first" if found else "are not all numbers or dates"
        raise SmdpError(f"The times ({texts[0]!r}, ...) {cause}. Write dates as 2024-01-31.")
    return found[0]
