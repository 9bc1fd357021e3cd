"""A forcing or a field parameter that comes with labels: xarray's, or the index of pandas."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.alignment import case_order
from smdp.labels.calendars import months_apart, read_clock
from smdp.labels.cases import case_names, for_each_case
from smdp.labels.columns import is_clock
from smdp.labels.decoding import decoded, is_xarray
from smdp.labels.dimensions import kind_of
from smdp.labels.inputs import from_xarray
from smdp.labels.layout import Labels
from smdp.labels.stated import ROLE
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from xarray import DataArray

_ZONE = "zone_of_dates"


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


def from_dates(
    values: np.ndarray, array: "DataArray", name: str, start: Any, states: Labels | None
) -> np.ndarray:
    """A series (cases or 1, time, ...) from each case's date `start` on, if `array` has dates."""
    import pandas

    time = time_of(array)
    if time is None or array[time].dtype.kind != "M":
        return values
    dates = np.sort(array[time].values)
    names = case_names(states)
    start = start if names is None else for_each_case(start, list(names), "start")
    firsts = []
    for given in [start] if np.ndim(start) == 0 else list(start):
        date = pandas.Timestamp(given)
        date = date if date.tz else date.tz_localize(array.attrs.get(_ZONE, "UTC"))
        found = np.flatnonzero(dates == date.tz_convert(None).to_datetime64())
        if not len(found):
            raise SmdpError(
                f"The forcing {name} has no value at {given}, the date of the initial state. Its "
                f"dates run from {pandas.Timestamp(dates[0])} to {pandas.Timestamp(dates[-1])}."
            )
        firsts.append(int(found[0]))
    if len(firsts) == 1 or len(values) not in (1, len(firsts)):
        return values[:, firsts[0] :]
    frames = len(dates) - max(firsts)
    rows = np.broadcast_to(values, (len(firsts), *values.shape[1:]))
    return np.stack([row[first : first + frames] for row, first in zip(rows, firsts, strict=True)])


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
