"""Results on the coordinates of their input, in its order and its units."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.inputs import alignment_of
from smdp.labels.layout import Labels, default_labels

if TYPE_CHECKING:
    from xarray import Dataset

_SUFFIXES = {"mean": "", "std": "_std", "samples": "_samples", "trajectory": "_trajectory"}


def on_input_grid(labels: Labels | None, states: np.ndarray, spread: bool = False) -> np.ndarray:
    """A model's states (..., channels, *grid) in the order and the units that `labels` state.

    A `spread`, such as a standard deviation, is scaled to those units without their offset.
    """
    return alignment_of(labels).undo(states, spread)


def as_the_input(labels: Labels | None, arrays: Mapping[str, Any]) -> dict[str, Any]:
    """A result's arrays, by name, with `on_input_grid` applied to those that are states."""
    return {
        name: on_input_grid(labels, np.asarray(x), name == "std") if name in _SUFFIXES else x
        for name, x in arrays.items()
    }


def to_xarray(labels: Labels | None, arrays: Mapping[str, Any]) -> "Dataset":
    """Variables NAME (the mean), NAME_std, NAME_samples and NAME_trajectory, and diverged.

    `arrays` has "mean" and "std" (cases, channels, *grid) and "samples" (samples, cases, ...). It
    may have "diverged" (samples, cases), and "trajectory" (samples, cases, time, ...) with "times".
    """
    import xarray

    arrays = as_the_input(labels, arrays)
    cases, count, *cells = arrays["mean"].shape
    labels = labels or default_labels(None, count, len(cells))
    case, channel, grid = labels["case"] or "case", labels["channel"] or " c", labels["grid"]
    taken = {*labels["coords"], *(dim for about in labels["channels"] for dim in about["dims"])}
    taken |= {about["variable"] for about in labels["channels"]}
    sample = "draw" if "sample" in taken else "sample"
    time = "frame" if "time" in taken else "time"
    leading = {"samples": [sample, case], "trajectory": [sample, case, time]}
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
            first = [dim for dim in lead if dim != case or (time in lead and case in own)]
            variable = variable.set_dims(list(dict.fromkeys(first + own))).copy()
            variable.attrs = dict(about["attrs"])
            if kind == "std":  # A spread is not the quantity itself.
                variable.attrs.pop("standard_name", None)
            result[name.replace("/", "_") + _SUFFIXES[kind]] = variable
    if "diverged" in arrays:
        flags = xarray.Variable([sample, case], arrays["diverged"])
        result["diverged"] = flags if case in result.dims else flags.squeeze(case)
    if "trajectory" in arrays:
        units = (labels["time"] or {}).get("units")
        result.coords[time] = (time, arrays["times"], {"units": units} if units else {})
    for name, about in labels["coords"].items():
        values = np.array(about["values"], about["dtype"])
        if channel in about["dims"] and (order := _channel_order(labels)):
            values = values.take(order, about["dims"].index(channel))
        if values.shape == tuple(result.sizes.get(dim) for dim in about["dims"]):
            result.coords[name] = (about["dims"], values, about["attrs"])
    return result


def _channel_order(labels: Labels) -> list[int]:
    """Where the model's channels lie along the input's dimension of channels, if it names them."""
    about = labels["coords"].get(labels["channel"], {"values": [], "dtype": "str"})
    ticks = np.array(about["values"], about["dtype"]).astype(str).tolist()
    channels = [c for c in labels["channels"] if labels["channel"] in c["dims"]]
    variable = channels[0]["variable"]
    own = [c["name"].removeprefix(f"{variable}_") for c in channels if c["variable"] == variable]
    return [ticks.index(name) for name in own] if set(own) <= set(ticks) else []
