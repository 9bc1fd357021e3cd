"""States from xarray objects, and results that keep their labels.

`labels` is plain JSON: `grid` (dimension names in smdp's order), `case` and `channel` (a
dimension's name, or None), `coords` (name → dims, values, dtype, attrs) and `channels` (each with
name, variable, dims, attrs).
"""

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.roles import (
    STEP,
    TIME,
    Roles,
    assign_roles,
    decoded,
    failure,
    holds_time,
    long_dims,
)

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Labels = dict[str, Any]

# These describe the stored numbers, or name variables that a result lacks.
_STALE = re.compile(r"_.*|valid_.*|actual_range|bounds|ancillary_variables|cell_measures|formula.*")


def describe(dataset: "Dataset", roles: Roles) -> Labels:
    """The labels of one frame. Time is left out, as a result is at another time."""
    time, channels = set(roles.dims("t")), []
    for name in roles.fields:
        variable = dataset[name]
        about = {"dims": [d for d in variable.dims if d not in time], "attrs": _attrs(variable)}
        parts = ("_real", "_imaginary") if variable.dtype.kind == "c" else ("",)
        channels += [
            {"name": channel + part, "variable": name + part, **about}
            for channel in names_of(dataset, roles, name)
            for part in parts
        ]
    dims, case = {dim for channel in channels for dim in channel["dims"]}, roles.dims("n")
    coords = {
        str(name): coordinate(v.dims, v.values, _attrs(v))
        for name, v in dataset.coords.items()
        if set(v.dims) <= dims and ([*v.dims] == case != [] or not holds_time(v))
        if v.ndim or not (TIME.fullmatch(str(name)) or STEP.fullmatch(str(name)))
    }
    kinds = {"case": case, "channel": roles.dims("c")}
    named = {kind: found[0] if found else None for kind, found in kinds.items()}
    return {"grid": roles.dims("xyz"), **named, "coords": coords, "channels": channels}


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
    channel = "channel" if stacked else None
    return {"grid": grid, "case": None, "channel": channel, "coords": {}, "channels": listed}


def from_xarray(
    source: "Dataset | DataArray",
    state_shape: Sequence[int] | None,
    channel_names: Sequence[str] | None,
    context_names: Sequence[str] | None = None,
    *,
    keys: Sequence[str] = (),
    axes: str | None = None,
    frames: int = 1,
) -> tuple[np.ndarray, np.ndarray | None, dict[str, np.ndarray], Labels]:
    """States (cases, channels, *grid), their context, parameters (cases,) and labels.

    Variables are matched to the model's names. Of a time axis the last frame is taken, unless it
    has exactly `frames` > 1: then the states are (cases, frames, channels, *grid).
    """
    dataset, names = decoded(source), list(channel_names or ())
    statics = _variables(dataset, context_names or ()) or ["context"] * ("context" in dataset)
    chosen = list(keys) or _variables(dataset, names) or ["state"] * ("state" in dataset)
    roles = assign_roles(dataset.drop_vars(statics), chosen, axes, "", state_shape)
    if names and not chosen and len(roles.fields) > 1:
        fix = "Rename them, or list them in that order with key=[NAME,NAME]."
        raise failure(dataset, f"the model's channels are {', '.join(names)}", fix)
    if context_names and not statics:
        fix = "Add those variables."
        raise failure(dataset, f"the model's context is {', '.join(context_names)}", fix)
    labels, time = describe(dataset, roles), roles.dims("t")
    whole = frames > 1 and [dataset.sizes[dim] for dim in time] == [frames]
    last = dataset.isel({dim: slice(-1, None) for dim in time})
    states = _stacked(dataset if whole else last, roles, roles.fields)
    found = [channel["name"] for channel in labels["channels"]]
    if names and set(names) <= set(found) and not keys:
        states = states[:, :, (order := [found.index(name) for name in names])]
        labels["channels"] = [labels["channels"][i] for i in order]
    if state_shape is not None and states.shape[2:] != tuple(state_shape):
        cause = f"it holds states of shape {states.shape[2:]} along ({', '.join(labels['grid'])})"
        fix = f"The model takes (channels, *grid) = {tuple(state_shape)}: use states of that shape."
        raise failure(dataset, cause, fix)
    context = None
    if statics := statics or (roles.statics if context_names is None else []):
        context = np.nan_to_num(_stacked(last, roles, statics)[:, 0], posinf=np.inf, neginf=-np.inf)
    parameters = {
        name: np.resize(dataset[name].values.real.astype(np.float64), len(states))
        for name in roles.parameters
    }
    return states if whole else states[:, 0], context, parameters, labels


def _variables(dataset: "Dataset", names: Sequence[str]) -> list[str]:
    """The variables that hold the channels `names`, or none if one is missing."""
    owners = [name if name in dataset else name.rpartition("_")[0] for name in names]
    return list(dict.fromkeys(owners)) if all(owner in dataset for owner in owners) else []


def _stacked(dataset: "Dataset", roles: Roles, names: Sequence[str]) -> np.ndarray:
    """The variables `names` as (cases, time, channels, *grid)."""
    dims = [(roles.dims(letter) or [f" {letter}"])[0] for letter in "ntc"] + roles.dims("xyz")
    parts = []
    for name in names:
        variable = dataset[name].variable
        if not long_dims(dataset[name]) <= set(dims):
            raise failure(
                dataset, f"the variable {name} is not on the states' grid", "Save it on that grid."
            )
        variable = variable.squeeze([dim for dim in variable.dims if dim not in dims])
        sizes = {dim: dataset.sizes.get(dim, 1) for dim in dims}
        values = variable.set_dims(sizes | {dims[2]: variable.sizes.get(dims[2], 1)}).values
        if np.iscomplexobj(values):
            values = np.stack([values.real, values.imag], 3)
        parts.append(values.reshape(*values.shape[:2], -1, *list(sizes.values())[3:]))
    return np.concatenate(parts, 2, dtype=np.result_type(np.float32, *parts))


def to_xarray(labels: Labels | None, arrays: Mapping[str, Any]) -> "Dataset":
    """Variables NAME (the mean), NAME_std and NAME_samples, with the input's labels and order.

    `arrays` has "mean" and "std" (cases, channels, *grid) and "samples" (samples, cases, ...).
    """
    import xarray

    cases, count, *cells = arrays["mean"].shape
    labels = labels or default_labels(None, count, len(cells))
    case, channel, grid = labels["case"] or "case", labels["channel"] or " c", labels["grid"]
    taken = {*labels["coords"], *(dim for about in labels["channels"] for dim in about["dims"])}
    sample = "draw" if "sample" in taken else "sample"
    groups: dict[str, list[int]] = {}
    for i, about in enumerate(labels["channels"]):
        groups.setdefault(about["variable"], []).append(i)
    result = xarray.Dataset()
    for name, indices in groups.items():
        about = labels["channels"][indices[0]]
        own = [case] * (cases > 1 and case not in about["dims"]) + about["dims"]
        for kind, suffix in {"mean": "", "std": "_std", "samples": "_samples"}.items():
            lead = [sample] * (kind == "samples")
            variable = xarray.Variable([*lead, case, channel, *grid], np.asarray(arrays[kind]))
            variable = variable.isel({channel: indices})
            variable = variable.squeeze([dim for dim in (case, channel) if dim not in own])
            variable = variable.set_dims(lead + own).copy()
            variable.attrs = dict(about["attrs"])
            if kind == "std":  # A spread is not the quantity itself.
                variable.attrs.pop("standard_name", None)
            result[name.replace("/", "_") + suffix] = variable
    for name, about in labels["coords"].items():
        values = np.array(about["values"], about["dtype"])
        if labels["channel"] in about["dims"]:  # The model may order the channels otherwise.
            ticks = values.tolist()
            listed = [c["name"] for c in labels["channels"]]
            values = np.array(listed) if set(listed) <= set(ticks) else values
        if values.shape == tuple(result.sizes.get(dim) for dim in about["dims"]):
            result.coords[name] = (about["dims"], values, about["attrs"])
    return result
