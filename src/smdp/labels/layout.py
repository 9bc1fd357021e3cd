"""The labels of a state: the names, coordinates and units of its axes and channels, as plain JSON.

Attributes ("attrs") are a dict, which may hold "units" and "long_name". The labels are a dict:

    grid        the names of the grid's dimensions, in the order of the state's axes
    named       whether the source gave these names. Otherwise they are x, y and z.
    case        the name of the dimension of cases, or None
    channel     the name of the dimension of channels, or None
    coords      name → {dims, values, dtype, attrs}. Any may be absent, also a dimension's own.
    channels    for each channel, {name, variable, dims, attrs}
    context     the same for each channel of the context
    parameters  name → attrs
    forcing     the same, where there is any
    time        {name, units, origin, step}, or None. The units of dates are "days", and their
                origin is the first frame's day, counted from 1970. Any of these may be None.
                Dates may also have a calendar; a zone, and "local" if they count on its clocks and
                not in UTC; and "days", the first frames' own days if the steps are months.
    alignment   only in a result: how its input differed from the training data
    moment      only in a result with a forcing: the `Moment` at which a labelled one is cut

A result's labels are its input's, or the training data's if the input had none. Its tensors are
always in the order and the units of the training data. `on_input_grid(labels, array)` brings such
an array to the order and the units that the labels state, so call it before drawing one.
"""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.calendars import clock_of, describe_time
from smdp.labels.dimensions import CASE, STEP, TIME, VERSIONS, holds_time
from smdp.labels.roles import Roles

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Labels = dict[str, Any]

# These describe the stored numbers, or name variables that a result lacks.
_STALE = re.compile(r"_.*|valid_.*|actual_range|bounds|ancillary_variables|cell_measures|formula.*")
_LARGEST_STORED_COORDINATE = 2**18  # Values. A model file's header holds at most 100 MB.


def describe(dataset: "Dataset", roles: Roles) -> Labels:
    """The labels of one frame. The coordinates leave time out, as a result is at another time."""
    channels = describe_channels(dataset, roles, roles.fields)
    dims, case = {dim for channel in channels for dim in channel["dims"]}, roles.dims("n")
    coords = {
        str(name): coordinate(v.dims, v.values, _attrs(v))
        for name, v in dataset.coords.items()
        if set(v.dims) <= dims and ([*v.dims] == case != [] or not holds_time(v))
        if v.ndim or not (TIME.fullmatch(str(name)) or STEP.fullmatch(str(name)))
    }
    return {
        "grid": roles.dims("xyz"),
        "named": True,
        "case": next(iter(case), None),
        "channel": next(iter(roles.dims("c")), None),
        "coords": coords,
        "channels": channels,
        "context": describe_channels(dataset, roles, roles.statics),
        "parameters": {name: _attrs(dataset[name]) for name in roles.parameters},
        "time": describe_time(clock_of(dataset, roles)),
    }


def describe_channels(dataset: "Dataset", roles: Roles, names: Sequence[str]) -> list[Labels]:
    """An entry for each channel of the variables `names`."""
    dropped, channels = {*roles.dims("t"), VERSIONS}, []
    for name in names:
        variable = dataset[name]
        about = {"dims": [d for d in variable.dims if d not in dropped], "attrs": _attrs(variable)}
        parts = ("_real", "_imaginary") if variable.dtype.kind == "c" else ("",)
        channels += [
            {"name": channel + part, "variable": name + part, **about}
            for channel in names_of(dataset, roles, name)
            for part in parts
        ]
    return channels


def names_of(dataset: "Dataset", roles: Roles, name: str) -> list[str]:
    """A name for each channel of variable `name`."""
    if not (dims := [dim for dim in roles.dims("c") if dim in dataset[name].dims]):
        return [name]
    ticks = dataset[dims[0]].values
    alone = roles.fields == [name] and ticks.dtype.kind in "OSUT"
    return [tick if alone else f"{name}_{tick}" for tick in ticks.astype(str).tolist()]


def coordinate(dims: Sequence[Any], values: np.ndarray, attrs: dict[str, Any]) -> dict[str, Any]:
    """An entry of `coords`."""
    dtype = values.dtype.name if values.dtype.kind in "biufMm" else "str"
    if values.dtype.kind == "f":
        values = np.where(np.isfinite(values), values.astype(object), np.array(None))
    elif values.dtype.kind not in "biu":
        values = values.astype(np.int64 if values.dtype.kind in "Mm" else str)
    return {"dims": list(map(str, dims)), "values": values.tolist(), "dtype": dtype, "attrs": attrs}


def _attrs(variable: "DataArray") -> dict[str, Any]:
    """The attributes in forms that JSON and NetCDF both hold."""
    attrs = {}
    for key, value in variable.attrs.items():
        if not _STALE.fullmatch(str(key)):
            array = np.asarray(value if not isinstance(value, list) else np.ravel(value))
            numbers = array.dtype.kind in "iuf" and array.ndim < 2 and np.isfinite(array).all()
            attrs[str(key)] = array.tolist() if numbers else str(value)
    return attrs


def default_labels(names: Sequence[str] | None, channels: int, dimensions: int) -> Labels:
    """Labels for states that came without: a variable for each named channel, or one for all."""
    grid, stacked = list("xyz"[:dimensions]), names is None and channels > 1
    names = names or [f"state_{i}" if stacked else "state" for i in range(channels)]
    dims = ["channel"] * stacked + grid
    listed = [
        {"name": name, "variable": "state" if stacked else name, "dims": dims, "attrs": {}}
        for name in names
    ]
    return {
        "grid": grid,
        "named": False,
        "case": None,
        "channel": "channel" if stacked else None,
        "coords": {},
        "channels": listed,
        "context": [],
        "parameters": {},
        "time": None,
    }


def for_any_case(labels: Labels) -> Labels:
    """What a model keeps of its training data's labels: they then fit any array of states."""
    grid, channel = labels["grid"], labels["channel"]
    coords = {
        name: about
        for name, about in labels["coords"].items()
        if set(about["dims"]) <= {*grid, channel}
        if about["dims"] or not CASE.fullmatch(name)
        if np.size(about["values"]) <= _LARGEST_STORED_COORDINATE
    }
    channels = [
        about | {"dims": [channel] * (channel in about["dims"]) + grid}
        for about in labels["channels"]
    ]
    return labels | {"case": None, "coords": coords, "channels": channels}


def with_coordinates(labels: Labels, coordinates: Mapping[str, Sequence[float]]) -> Labels:
    """Default labels on a grid with these dimensions and positions."""
    names = dict(zip(labels["grid"], coordinates, strict=True))
    channels = [
        about | {"dims": [names.get(dim, dim) for dim in about["dims"]]}
        for about in labels["channels"]
    ]
    coords = {name: coordinate([name], np.asarray(x), {}) for name, x in coordinates.items()}
    return labels | {"grid": list(coordinates), "coords": coords, "channels": channels}
