"""The times of frames, and their order.

Dates of any calendar become days since the first. The epoch is that date's day, counted from 1970.
"""

import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.dates import GREGORIAN, as_dates, calendar_named
from smdp.labels.dimensions import TIME
from smdp.labels.roles import Roles
from smdp.labels.stated import LOCAL, ZONE
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

_MONTH = 365.2425 / 12  # Days.
_GREGORIAN_REFORM = -141427  # 15 October 1582, in days from 1970.
_EPOCH = "days since 1970-01-01"
_DAY = np.timedelta64(1, "D")
_DAYS_A_YEAR = {"360_day": 360, "noleap": 365, "all_leap": 366}
_MOST_MONTHS = 1200  # whose lengths a model keeps
_CYCLIC = re.compile(r"(month|day|hour)s?", re.I)
_AGE = re.compile(r"\b(BP|ago|before)\b", re.I)


def clock_of(dataset: "Dataset", roles: Roles) -> "DataArray | None":
    """The coordinate (..., time) that holds the times. A single frame may have a scalar one."""
    time, case = roles.dims("t"), roles.dims("n")
    clocks = [
        variable
        for name, variable in dataset.coords.items()
        if set(time) <= set(variable.dims) <= {*time, *(case if time else ())}
        if name in time
        or TIME.fullmatch(str(name))
        or " since " in str(variable.attrs.get("units"))
        if variable.attrs.get("standard_name") != "forecast_reference_time" or name in time
    ]

    def merit(clock: "DataArray") -> tuple[bool, ...]:
        """A counter without units comes last, and a time for each case after a shared one."""
        measured = "units" in clock.attrs or clock.dtype.kind in "MmOSUT"
        return measured, clock.ndim < 2, bool(TIME.fullmatch(str(clock.name))), clock.name in time

    return max(clocks, key=merit).transpose(..., *time) if clocks else None


def read_clock(clock: "DataArray") -> tuple[np.ndarray, float | None]:
    """The times (rows, frames), with one row or one for each case, and the epoch of dates."""
    return decode_times(clock.values.reshape(-1, clock.shape[-1] if clock.ndim else 1), clock.attrs)


def describe_time(clock: "DataArray | None") -> dict[str, Any] | None:
    """The entry "time" of the labels. Times that cannot be read have none."""
    if clock is None:
        return None
    try:
        times, epoch = read_clock(clock)
    except SmdpError:
        return None
    units = str(clock.attrs.get("units", "")).partition(" since ")[0] or None
    step = np.ptp(times[0]) / max(1, times.shape[1] - 1)
    origin = np.nan if epoch is None else epoch + times[0].min()
    about: dict[str, Any] = {
        "name": str(clock.name),
        "units": "days" if epoch is not None or clock.dtype.kind == "m" else units,
        "origin": float(origin) if np.isfinite(origin) else None,
        "step": float(step) if step > 0 else None,
    }
    if epoch is None:
        return about
    about["calendar"] = calendar_of(clock)
    if ZONE in clock.attrs:
        about |= {"zone": str(clock.attrs[ZONE]), "local": bool(clock.attrs.get(LOCAL))}
    days = np.sort(times[0]) - times[0].min()
    if months_apart(days, origin):
        about["days"] = days[:_MOST_MONTHS].tolist()
    return about


def calendar_of(clock: "DataArray") -> str:
    """That of a coordinate of dates."""
    stated = clock.attrs.get("calendar", "standard" if clock.dtype.kind in "iuf" else GREGORIAN)
    return calendar_named(getattr(clock.values.flat[0], "calendar", stated))


def months_apart(times: np.ndarray | None, epoch: float | None) -> int:
    """The calendar months from each frame to the next, or 0 if that is no fixed whole number."""
    if epoch is None or times is None or len(times) < 2:
        return 0
    steps = np.diff(times)
    months = np.round(np.median(steps) / _MONTH)
    left_out = 10 * np.diff(epoch + times >= _GREGORIAN_REFORM)  # October 1582 had 21 days.
    errors = np.abs([steps, steps + left_out] - months * _MONTH).min(axis=0)
    return int(months) if (errors < 2.5).all() else 0


def time_order(times: np.ndarray | None, name: str = "") -> np.ndarray | None:
    """The frames from the earliest to the latest, or None if they are to stay as they are.

    Repeated times have no order. Nor have months or hours that start again, as in 11, 12, 1.
    """
    if times is None or not np.isfinite(times).all() or len(np.unique(times)) < len(times):
        return None
    steps = np.diff(times)
    if (steps > 0).all() or (_CYCLIC.fullmatch(name) and not (steps < 0).all()):
        return None
    return np.argsort(times)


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
        # Whole days are counted apart, as a difference in nanoseconds overflows at 292 years.
        dates = values.astype("datetime64[D]")
        whole, rest = (dates - np.datetime64("1970-01-01")) / _DAY, (values - dates) / _DAY
        times = (whole - whole.flat[0]) + (rest - rest.flat[0])
        return times, float(whole.flat[0] + rest.flat[0])
    times = values.astype(np.float64)
    if (scale := _scale(attrs)) is None:
        return -times if _AGE.search(str(attrs.get("units"))) else times, None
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

    unit = units[1].lower()
    calendar = calendar_named(attrs.get("calendar", "standard"))
    year = _DAYS_A_YEAR.get(calendar, 12 * _MONTH)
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
    """`texts` as datetime64, in UTC if they have a zone. One usual format must fit them all."""
    import pandas as pd

    def fail(_: int, cause: str) -> SmdpError:
        return SmdpError(f"The times are not all numbers or dates: {cause}")

    return as_dates(pd.Series(texts, dtype=object), None, fail).utc
