"""A forcing or a field parameter that comes with labels: xarray's, or the index of pandas."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from smdp.labels.alignment import case_order
from smdp.labels.calendars import months_apart, read_clock
from smdp.labels.cases import case_names, for_each_case
from smdp.labels.columns import is_clock
from smdp.labels.decoding import decoded, is_xarray
from smdp.labels.dimensions import kind_of
from smdp.labels.domain import Domain
from smdp.labels.inputs import from_xarray
from smdp.labels.layout import Labels
from smdp.labels.stated import ROLE
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from xarray import DataArray

_ZONE = "zone_of_dates"


class Moment(NamedTuple):
    """A time, or one for each case; and the frame that it is, counted from the forcing's first."""

    time: Any
    frame: int
    dated: bool = True


def moment_of(states: Any, begin: int) -> Moment | None:
    """From an xarray object's clock, on which the forcing begins at the index `begin`.

    A negative index counts from the last frame. Neither has to lie within the states' own frames.
    """
    for name, clock in states.coords.items() if is_xarray(states) else ():
        if name in ("time", "t") and clock.dims in ((), (name,)) and clock.dtype.kind in "fiuM":
            times = np.sort(clock.values.ravel())
            dated = clock.dtype.kind == "M"
            if begin < 0:
                return Moment(times[-1], -begin - 1, dated)
            return Moment(times[0], -begin, dated)
    return None


def moment_of_table(domain: Domain, start: Any, first: int) -> Moment | None:
    """The date of the initial state, for a forcing that begins at the model's frame `first`."""
    if start is None and domain.start_date is not None:
        start = np.datetime64(round(86400 * domain.start_date), "s")
    return None if start is None else Moment(start, -first)


def as_labelled(source: Any, name: str) -> Any:
    """`source[name]`. A column of pandas that has times becomes a DataArray."""
    values = source[name]
    if type(values).__name__ != "Series":
        return values
    import pandas
    import xarray

    clocks = [column for column in getattr(source, "columns", ()) if is_clock(str(column))]
    times = pandas.Index(source[clocks[0]]) if clocks else values.index
    if times.dtype.kind == "O" and (clocks or is_clock(str(times.name))):
        try:
            times = pandas.to_datetime(times, format="ISO8601")
        except ValueError as error:
            raise SmdpError(
                f"The times of the forcing {name} are neither numbers nor dates as in "
                "2024-06-01T06:00. Convert them."
            ) from error
    if not (times.dtype.kind == "M" or is_clock(str(times.name))):
        return values.to_numpy()
    attrs = {}
    if zone := getattr(times, "tz", None):
        attrs[_ZONE] = zone
        times = times.tz_convert(None)
    return xarray.DataArray(values.to_numpy(float), {"time": times.to_numpy()}, "time", name, attrs)


def time_of(array: "DataArray") -> str | None:
    """The name of its dimension of time."""
    dataset = array.to_dataset(name="values")
    return next((str(dim) for dim in array.dims if kind_of(dataset, dim) in ("t", "step")), None)


def aligned_variable(
    array: "DataArray",
    name: str,
    attrs: Mapping[str, Any],
    trained: Labels,
    grid: Sequence[int],
    states: Labels | None,
    timed: bool = False,
) -> np.ndarray:
    """(cases, *grid), or if `timed` (cases, time, *grid), as the training data had it.

    Args:
        attrs, trained: the training data's attributes of this variable, and its labels.
        states: the labels of the input, whose order of cases it takes.
    """
    if not is_xarray(array) or hasattr(array, "data_vars"):
        raise SmdpError(f"{name} must be one array, and not a Dataset.")
    time = time_of(array)
    frames = 1 if time is None else array.sizes[time]
    if timed and frames == 1:
        if all(str(dim).startswith("dim_") for dim in array.dims) and array.ndim:
            return array.values
        raise SmdpError(f"The forcing {name} has no dimension of time with a value for each frame.")
    if frames > 1 and not timed:
        raise SmdpError(f"{name} changes in time, and a parameter does not. Select one time.")
    array = array.copy(deep=False)
    array.attrs = {key: value for key, value in array.attrs.items() if key not in (ROLE, _ZONE)}
    dataset = decoded(array.drop_vars(name, errors="ignore").to_dataset(name=name))
    if timed and time in dataset.coords:
        _require_even(dataset[time], name)
    reference = trained | {"channels": [{"name": name, "attrs": attrs}], "context": []}
    reference = reference if grid else reference | {"grid": [], "coords": {}}
    try:
        values, _, _, labels = from_xarray(
            dataset, [1, *grid], None, (), keys=[name], frames=frames, trained=reference
        )
    except SmdpError as error:
        raise SmdpError(f"{name} does not fit the model. {error}") from error
    values = values[:, :, 0] if timed else values[:, 0]
    order = case_order(labels, states) if states else []
    return values[order] if order else values


def from_moment(
    values: np.ndarray, array: "DataArray", name: str, moment: Moment, states: Labels | None
) -> np.ndarray:
    """The series (cases or 1, time, ...) of `array`, cut so that it agrees with the moment.

    Dates and numbers cannot be compared, so a series that has the other kind stays as it is.
    """
    time = time_of(array)
    if time is None or time not in array.coords:
        return values
    times = np.sort(array[time].values)
    if times.dtype.kind not in ("M" if moment.dated else "fiu"):
        return values
    names = case_names(states)
    each = moment.time if names is None else for_each_case(moment.time, list(names), "start")
    firsts = []
    for given in [each] if np.ndim(each) == 0 else list(each):
        if moment.dated:
            found = times == _in_utc(given, array.attrs.get(_ZONE, "UTC"))
        else:
            found = np.abs(times - given) <= 0.01 * (times[1] - times[0])
        if not found.any() or found.argmax() < moment.frame:
            before = f", or lacks the {moment.frame} frames before" if moment.frame > 0 else ""
            raise SmdpError(
                f"The forcing {name} has no value at {given}{before}, which the state's time asks "
                f"for. Its times run from {times[0]} to {times[-1]}."
            )
        firsts.append(int(found.argmax()) - moment.frame)
    if len(firsts) == 1 or len(values) not in (1, len(firsts)):
        return values[:, firsts[0] :]
    frames = len(times) - max(firsts)
    rows = np.broadcast_to(values, (len(firsts), *values.shape[1:]))
    return np.stack([row[first : first + frames] for row, first in zip(rows, firsts, strict=True)])


def _in_utc(given: Any, zone: Any) -> np.datetime64:
    import pandas

    date = pandas.Timestamp(given)
    return (date if date.tz else date.tz_localize(zone)).tz_convert(None).to_datetime64()


def _require_even(clock: "DataArray", name: str) -> None:
    rows, epoch = read_clock(clock)
    times = np.sort(rows[0])
    steps = np.diff(times)
    uneven = ~(np.abs(steps - np.median(steps)) <= 0.01 * np.median(steps)) | (steps == 0)
    if uneven.any() and not months_apart(times, epoch):
        raise SmdpError(
            f"The forcing {name} has a gap or a repeat in its times, after value {uneven.argmax()} "
            "(counting from 0). Resample it to one value a frame."
        )
