"""A model's arrays from xarray objects, in the order and the units of its training data."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

import numpy as np

from smdp.labels.alignment import Alignment, case_order, compare, require_same_step
from smdp.labels.calendars import clock_of, read_clock, time_order
from smdp.labels.cases import as_parameter
from smdp.labels.decoding import decoded
from smdp.labels.dimensions import VERSIONS, failure, long_dims
from smdp.labels.layout import Labels, describe
from smdp.labels.missing import IntegerMarkers, storage_of, valid_values
from smdp.labels.roles import Roles, assign_roles
from smdp.support.errors import SmdpError, warn

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Numbers = dict[str, np.ndarray]
Unpacked = tuple[np.ndarray, np.ndarray | None, Numbers, Labels]


def from_xarray(
    source: "Dataset | DataArray",
    state_shape: Sequence[int] | None,
    channel_names: Sequence[str] | None,
    context_names: Sequence[str] | None = None,
    *,
    keys: Sequence[str] = (),
    axes: str | None = None,
    frames: int = 1,
    trained: Labels | None = None,
) -> Unpacked:
    """States (cases, channels, *grid), their context, parameters (cases,) and labels.

    Variables are matched to the model's names, and aligned with the labels `trained`. Of a time
    axis the latest frame is taken, unless it has exactly `frames` > 1: then the states are
    (cases, frames, channels, *grid).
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
    roles = replace(roles, statics=statics or (roles.statics if context_names is None else []))
    labels, time = describe(dataset, roles) | {"named": axes is None}, roles.dims("t")
    if time and labels["time"] and (clock := clock_of(dataset, roles)) is not None:
        order = time_order(read_clock(clock)[0][0], str(clock.name))
        dataset = dataset if order is None else dataset.isel({time[0]: order})
    whole = frames > 1 and [dataset.sizes[dim] for dim in time] == [frames]
    last = dataset.isel({dim: slice(-1, None) for dim in time})
    states = _stacked(dataset if whole else last, roles, roles.fields)
    states = states[:, :, _by_name(labels, "channels", () if keys else names)]
    context = None
    if roles.statics:
        context = _stacked(last, roles, roles.statics)[:, 0]
        context = context[:, _by_name(labels, "context", context_names or ())]
    parameters = {
        name: np.resize(as_parameter(dataset[name].values), len(states))
        for name in roles.parameters
    }
    given = states if whole else states[:, 0], context, parameters, labels
    states, context, parameters, labels = aligned(given, trained)
    if state_shape is not None and (shape := states.shape[1 + whole :]) != tuple(state_shape):
        cause = f"it holds states of shape {shape} along ({', '.join(labels['grid'])})"
        fix = f"The model takes (channels, *grid) = {tuple(state_shape)}: use states of that shape."
        raise failure(dataset, cause, fix)
    return states, None if context is None else _zero_for_nan(context), parameters, labels


def warn_of_record(given: int, taken: int) -> None:
    """For a record with so many frames, where a model along the way has `taken`."""
    if taken > 1 and given not in (1, taken):
        warn(
            f"The record has {given} frames, and the model takes {taken}, so only its last is "
            "used, as the end state. To use readings after the end, pass a table or a plain "
            "array, which in a .npz file is named state."
        )


def aligned(given: Unpacked, trained: Labels | None) -> Unpacked:
    """States, context and parameters as the training data had them. The labels record how."""
    if trained is None:
        return given
    states, context, parameters, labels = given
    alignment = compare(labels, trained)
    if states.ndim > len(labels["grid"]) + 2:
        require_same_step(labels, trained)
    for doubt in alignment.doubts:
        warnings.warn(doubt, stacklevel=2)
    return (
        alignment.apply(states, alignment.channels),
        None if context is None else alignment.apply(context, alignment.context),
        alignment.apply_to_numbers(parameters),
        labels | {"time": trained["time"], "alignment": asdict(alignment)},
    )


def static_fields(
    source: "Dataset | DataArray",
    grid: Sequence[int],
    reference: Labels,
    states: Labels | None = None,
) -> tuple[np.ndarray, list[Labels]]:
    """A context (cases, channels, *grid) that is given apart from the states, and its labels.

    It is aligned with the grid and the context of `reference`, and with the cases of `states`.
    """
    dataset, names = decoded(source), [about["name"] for about in reference["context"]]
    on_grid = [str(name) for name, v in dataset.items() if v.ndim >= len(grid)]
    chosen = _variables(dataset, names) or sorted(on_grid, key=str.casefold)
    widest = sorted(chosen, key=lambda name: -len(long_dims(dataset[name])))[:1]
    roles = assign_roles(dataset, widest, None, "", [len(names) or 1, *grid])
    if any(dataset.sizes[dim] > 1 for dim in roles.dims("t")):
        raise failure(dataset, "the context varies in time", "Select one time.")
    labels = describe(dataset, roles := replace(roles, fields=chosen, statics=[], parameters=[]))
    values = _stacked(dataset, roles, chosen)[:, 0, _by_name(labels, "channels", names)]
    if states and (cases := case_order(labels, states)):
        values = values[cases]
    try:
        given: Unpacked = values, None, {}, labels
        values = aligned(given, reference | {"channels": reference["context"]})[0]
    except SmdpError as error:
        raise SmdpError(f"The context does not fit. {error}") from error
    return _zero_for_nan(values), labels["channels"]


def alignment_of(labels: Labels | None) -> Alignment:
    """How the input with these labels was aligned."""
    return Alignment(**(labels or {}).get("alignment", {}))


def _zero_for_nan(context: np.ndarray) -> np.ndarray:
    return np.nan_to_num(context, posinf=np.inf, neginf=-np.inf)


def _variables(dataset: "Dataset", names: Sequence[str]) -> list[str]:
    """The variables that hold the channels `names`, or none if one is missing."""
    owners = [name if name in dataset else name.rpartition("_")[0] for name in names]
    return list(dict.fromkeys(owners)) if all(owner in dataset for owner in owners) else []


def _by_name(labels: Labels, kind: str, names: Sequence[str]) -> list[int]:
    """Put `labels[kind]` in the order of `names`, if it has them all, and return that order."""
    found = [about["name"] for about in labels[kind]]
    if not names or not set(names) <= set(found):
        return list(range(len(found)))
    order = [found.index(name) for name in names]
    labels[kind] = [labels[kind][i] for i in order]
    return order


def _stacked(dataset: "Dataset", roles: Roles, names: Sequence[str]) -> np.ndarray:
    """The variables `names` as (cases, time, channels, *grid)."""
    dims = [(roles.dims(letter) or [f" {letter}"])[0] for letter in "ntc"] + roles.dims("xyz")
    parts = []
    for name in names:
        if not long_dims(dataset[name]) <= set(dims):
            raise failure(
                dataset, f"the variable {name} is not on the states' grid", "Save it on that grid."
            )
        stored = dataset[name].variable
        values = valid_values(stored)
        values = IntegerMarkers(storage_of(stored), values.dtype).masked(values, [values])
        variable = stored.isel({VERSIONS: [0]}, missing_dims="ignore").to_base_variable()
        variable = variable.copy(data=values).squeeze([d for d in stored.dims if d not in dims])
        sizes = {dim: dataset.sizes.get(dim, 1) for dim in dims}
        values = variable.set_dims(sizes | {dims[2]: variable.sizes.get(dims[2], 1)}).values
        if np.iscomplexobj(values):
            values = np.stack([values.real, values.imag], 3)
        parts.append(values.reshape(*values.shape[:2], -1, *list(sizes.values())[3:]))
    return np.concatenate(parts, 2, dtype=np.result_type(np.float32, *parts))
