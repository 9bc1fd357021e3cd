"""Results on the coordinates of their input, in its order and its units."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.inputs import alignment_of
from smdp.labels.layout import Labels, default_labels
from smdp.labels.stated import ROLE
from smdp.labels.units import UNCHANGED

if TYPE_CHECKING:
    from xarray import Dataset

Variable = tuple[str, dict[str, Any], np.ndarray]  # its name, its attributes and its values

_SUFFIXES = {"mean": "", "std": "_std", "samples": "_samples", "trajectory": "_trajectory"}
_SUFFIXES |= {"residuals": "_residuals"}
_CHECKS = ("diverged", "misfit", "p_value", "suspect")


def on_input_grid(labels: Labels | None, states: np.ndarray, spread: bool = False) -> np.ndarray:
    """A model's states (..., channels, *grid) in the order and the units that `labels` state.

    A `spread`, such as a standard deviation, is scaled to those units without their offset.
    """
    return alignment_of(labels).undo(states, spread)


def lies_on_grid(arrays: Mapping[str, Any], name: str = "measurement") -> bool:
    """Whether a result's array is (cases, channels, *grid), or (cases, frames, channels, *grid)."""
    if name not in arrays or "places" in arrays:
        return False
    state, frames = arrays["mean"].shape[1:], len(arrays.get("frame_times", ()))
    return arrays[name].shape[1:] in (state, (frames, *state))


def is_field(name: str, samples: np.ndarray) -> bool:
    """Whether these samples of an unknown parameter are (samples, cases, *grid)."""
    return samples.ndim > 2 and name != "sigma"


def field_labels(labels: Labels | None, name: str, dimensions: int) -> Labels:
    """Those of a parameter or a forcing that is a field, as a state of one channel."""
    alignment = alignment_of(labels)
    labels = labels or default_labels(None, 1, dimensions)
    attrs = {**labels["parameters"], **labels.get("forcing", {})}.get(name, {})
    about = {"name": name, "variable": name, "dims": labels["grid"], "attrs": attrs}
    axes = alignment.axes or list(range(dimensions))
    own = replace(alignment, axes=axes, channels=[alignment.parameters.get(name, UNCHANGED)])
    return labels | {"channels": [about], "alignment": asdict(own)}


def parameter_fields(labels: Labels | None, arrays: Mapping[str, Any]) -> list[Variable]:
    """As `parameter_columns`, for the unknown fields (samples, cases, *grid)."""
    parameters = arrays.get("parameters", {})
    return [_on_grid(labels, name, x) for name, x in parameters.items() if is_field(name, x)]


def forcing_series(labels: Labels | None, arrays: Mapping[str, Any]) -> list[Variable]:
    """The same for each forcing, (cases, frames) or (cases, frames, *grid)."""
    attrs = (labels or {}).get("forcing", {})
    return [
        _on_grid(labels, name, x) if x.ndim > 2 else (name, attrs.get(name, {}), x)
        for name, x in arrays.get("forcing", {}).items()
    ]


def _on_grid(labels: Labels | None, name: str, x: np.ndarray) -> Variable:
    own = field_labels(labels, name, x.ndim - 2)
    return name, own["channels"][0]["attrs"], on_input_grid(own, x[:, :, None])[:, :, 0]


def parameter_columns(labels: Labels | None, arrays: Mapping[str, Any]) -> list[Variable]:
    """The name, the attributes and the samples (samples, cases) of each unknown number.

    They are in the units that `labels` state. A noise level is sigma_NAME for each channel NAME.
    """
    channels, alignment, columns = arrays["mean"].shape[1], alignment_of(labels), []
    labels = labels or default_labels(None, channels, 0)
    for name, x in arrays.get("parameters", {}).items():
        if is_field(name, x):
            continue
        if x.ndim == 2:
            factor, offset = alignment.parameters.get(name, UNCHANGED)
            columns.append((name, labels["parameters"].get(name, {}), (x - offset) / factor))
            continue
        # The readings of a user's function belong to no channel.
        measured = arrays.get("measured_channels", range(channels))
        if len(measured) != x.shape[2]:
            columns += [(f"{name}_{i}", {}, x[..., i]) for i in range(x.shape[2])]
            continue
        for i, channel in enumerate(measured):
            about = labels["channels"][channel]
            factor = alignment.channels[channel][0] if alignment.channels else 1.0
            attrs = {key: value for key, value in about["attrs"].items() if key == "units"}
            columns.append((f"{name}_{about['name']}", attrs, x[..., i] / factor))
    return columns


def as_the_input(labels: Labels | None, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """What is written of a result, by name, in the order and the units that `labels` state."""
    found = {name: arrays[name] for name in (*_SUFFIXES, *_CHECKS, "times") if name in arrays}
    for name in found.keys() & _SUFFIXES:
        if name != "residuals" or lies_on_grid(arrays, name):
            found[name] = on_input_grid(
                labels, np.asarray(found[name]), name in ("std", "residuals")
            )
    unknown = parameter_columns(labels, arrays) + parameter_fields(labels, arrays)
    found |= {f"{name}_samples": x for name, _, x in unknown}
    found |= {f"{name}_forcing": x for name, _, x in forcing_series(labels, arrays)}
    return found | {name: arrays[name] for name in ["forcing_times"] if name in arrays}


def to_xarray(labels: Labels | None, arrays: Mapping[str, Any]) -> "Dataset":
    """The Dataset of `Inversion.to_xarray`.

    `arrays` has "mean" and "std" (cases, channels, *grid) and "samples" (samples, cases, ...). It
    may have any other attribute of an `Inversion`.
    """
    import xarray

    parameters = parameter_columns(labels, arrays) + parameter_fields(labels, arrays)
    forcing = forcing_series(labels, arrays)
    on_grid = lies_on_grid(arrays, "residuals")
    arrays = {**arrays, **as_the_input(labels, arrays)}
    loose = None if on_grid else arrays.pop("residuals", None)
    cases, count, *cells = arrays["mean"].shape
    labels = labels or default_labels(None, count, len(cells))
    case, channel, grid = labels["case"] or "case", labels["channel"] or " c", labels["grid"]
    taken = {*labels["coords"], *(dim for about in labels["channels"] for dim in about["dims"])}
    taken |= {about["variable"] for about in labels["channels"]}
    sample = "draw" if "sample" in taken else "sample"
    time = "frame" if "time" in taken else "time"
    leading = {"samples": [sample, case], "trajectory": [sample, case, time]}
    if along := on_grid and arrays["residuals"].ndim > arrays["mean"].ndim:
        leading["residuals"] = [case, "measured_time"]
    groups: dict[str, list[int]] = {}
    for i, about in enumerate(labels["channels"]):
        groups.setdefault(about["variable"], []).append(i)
    result = xarray.Dataset()
    for name, indices in groups.items():
        about = labels["channels"][indices[0]]
        own = [case] * (cases > 1 and case not in about["dims"]) + about["dims"]
        for kind in filter(arrays.__contains__, _SUFFIXES):
            lead = leading.get(kind, [case])
            variable = xarray.Variable([*lead, channel, *grid], arrays[kind])
            variable = variable.isel({channel: indices})
            variable = variable.squeeze([dim for dim in (case, channel) if dim not in own])
            first = [dim for dim in lead if dim != case or (lead[-1] != case and case in own)]
            variable = variable.set_dims(list(dict.fromkeys(first + own))).copy()
            variable.attrs = dict(about["attrs"])
            if kind in ("std", "residuals"):  # A spread is not the quantity itself.
                variable.attrs.pop("standard_name", None)
            result[name.replace("/", "_") + _SUFFIXES[kind]] = variable

    def add(name: str, dims: list[str], values: np.ndarray, attrs: Any = None) -> None:
        attrs = {key: value for key, value in (attrs or {}).items() if key != ROLE}
        variable = xarray.Variable([*dims, *grid][: values.ndim], values, attrs)
        name = name.replace("/", "_")
        while name in result or name in taken:  # The user's own variables keep their names.
            name += "_"
        result[name] = variable if case in result.dims else variable.squeeze(case)

    for name, attrs, x in parameters:
        add(name, [case], x.mean(0), attrs)
        spread = {key: value for key, value in attrs.items() if key != "standard_name"}
        add(f"{name}_std", [case], x.std(0, ddof=min(1, len(x) - 1)), spread)
        add(f"{name}_samples", [sample, case], x, attrs)
    for name, attrs, x in forcing:  # One that is shorter than the others ends in NaN.
        padding = [(0, 0)] * x.ndim
        padding[1] = (0, len(arrays["forcing_times"]) - x.shape[1])
        add(name, [case, "forcing_time"], np.pad(x, padding, constant_values=np.nan), attrs)
    for name in filter(arrays.__contains__, _CHECKS):
        add(name, [sample, case][-arrays[name].ndim :], arrays[name])
    if loose is not None:
        readings = [f"reading_{axis}" if axis else "reading" for axis in range(loose.ndim - 1)]
        add("residuals", [case, *readings], loose)
    clock = {"units": units} if (units := (labels["time"] or {}).get("units")) else {}
    if "trajectory" in arrays:
        result.coords[time] = (time, arrays["times"], clock)
    if forcing:
        result.coords["forcing_time"] = ("forcing_time", arrays["forcing_times"], clock)
    if along:
        result.coords["measured_time"] = ("measured_time", arrays["frame_times"], clock)
    for name, about in labels["coords"].items():
        values = np.array(about["values"], about["dtype"])
        if channel in about["dims"] and (order := _channel_order(labels)):
            values = values.take(order, about["dims"].index(channel))
        if values.shape == tuple(result.sizes.get(dim) for dim in about["dims"]):
            result.coords[name] = (about["dims"], values, about["attrs"])
        elif about["dims"] == [case] and values.shape == (cases,) and name not in result:
            result.coords[name] = ((), values[0], about["attrs"])  # A lone case keeps its name.
    return result


def _channel_order(labels: Labels) -> list[int]:
    """Where the model's channels lie along the input's dimension of channels, if it names them."""
    about = labels["coords"].get(labels["channel"], {"values": [], "dtype": "str"})
    ticks = np.array(about["values"], about["dtype"]).astype(str).tolist()
    channels = [c for c in labels["channels"] if labels["channel"] in c["dims"]]
    variable = channels[0]["variable"]
    own = [c["name"].removeprefix(f"{variable}_") for c in channels if c["variable"] == variable]
    return [ticks.index(name) for name in own] if set(own) <= set(ticks) else []
