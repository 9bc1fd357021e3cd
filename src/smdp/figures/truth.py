"""The true initial states that a caller hands to a result's plot."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from smdp.figures.fields import find_land
from smdp.labels import Labels, decoded, default_labels, from_xarray
from smdp.labels.alignment import case_order
from smdp.labels.cases import case_names, in_order_of
from smdp.labels.decoding import is_xarray
from smdp.labels.inputs import alignment_of
from smdp.labels.results import field_labels
from smdp.labels.series import aligned_variable
from smdp.support.errors import SmdpError
from smdp.support.inputs import as_tensor, check_batch


class Truth(NamedTuple):
    """`states` are laid out like the mean. `parameters` are (cases,), in the input's units.

    Those that are fields are (cases, *grid), in the model's order and units.
    """

    states: np.ndarray
    parameters: Mapping[str, np.ndarray]


def read_truth(
    truth: Any, samples: np.ndarray, labels: Labels | None, fields: Sequence[str] = ()
) -> Truth:
    """An array is taken to be in the model's order and units. An xarray object states its own."""
    _, cases, channels, *grid = samples.shape
    parameters: Mapping[str, np.ndarray] = {}
    if is_xarray(truth):
        labels = labels or default_labels(None, channels, len(grid))
        present = [name for name in fields if name in getattr(truth, "data_vars", ())]
        maps = {name: _field(truth[name], name, grid, labels) for name in present}
        truth, parameters = _aligned(truth, samples.shape[2:], labels)
        parameters = {**parameters, **maps}
    tensor = as_tensor(truth, "truth")
    check_batch(tensor, samples.shape[2:], "truth", gaps=True)
    if len(tensor) != cases:
        raise SmdpError(
            f"The truth has {len(tensor)} cases, and the result has {cases}. Pass the initial "
            "states of all cases, and choose one with case=."
        )
    land = find_land(*samples, dims=len(grid))
    return Truth(np.where(land, np.nan, tensor.numpy(force=True)), parameters)


def _field(source: Any, name: str, grid: Sequence[int], labels: Labels) -> np.ndarray:
    own = field_labels(labels, name, len(grid))
    alignment = alignment_of(own)
    cells = [grid[axis] for axis in np.argsort(alignment.axes)]
    if (names := case_names(labels)) is not None:
        source = in_order_of(source, list(names), name)
    values = aligned_variable(source, name, own["channels"][0]["attrs"], labels, cells)
    return alignment.apply(values[:, None], alignment.channels)[:, 0]


def _aligned(source: Any, shape: tuple[int, ...], labels: Labels) -> Truth:
    """First to the result's input, which `labels` describe, and from there to the model."""
    alignment = alignment_of(labels)
    grid = [shape[1 + axis] for axis in np.argsort(alignment.axes)] or shape[1:]
    names = [about["name"] for about in labels["channels"]]
    try:
        states, _, parameters, own = from_xarray(
            source, [shape[0], *grid], names, (), trained=labels
        )
    except SmdpError as error:
        raise SmdpError(f"The truth does not fit the result. {error}") from error
    _require_one_frame(source, own)
    if "alignment" in labels:
        states = alignment.apply(states, alignment.channels)
    order = case_order(own, labels) or slice(None)
    return Truth(states[order], {name: x[order] for name, x in parameters.items()})


def _require_one_frame(source: Any, labels: Labels) -> None:
    """Of a trajectory, `from_xarray` takes the end state, which must not pass for the truth."""
    dataset = decoded(source)
    about = labels["channels"][0]
    name = about["variable"]
    variable = dataset[name if name in dataset else name.removesuffix("_real")]
    for dim, size in variable.sizes.items():
        if size > 1 and dim not in about["dims"]:
            raise SmdpError(
                f"The truth has {size} frames along {dim}. Select the initial state, for example "
                f"with .isel({dim}=0)."
            )
