"""A forcing or a field parameter that comes with xarray's labels."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.alignment import case_order
from smdp.labels.decoding import decoded, is_xarray
from smdp.labels.dimensions import kind_of
from smdp.labels.inputs import from_xarray
from smdp.labels.layout import Labels
from smdp.labels.moments import FRAME, Clock, Frames, frame_indices
from smdp.labels.stated import ROLE
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from xarray import DataArray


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
    array.attrs = {key: value for key, value in array.attrs.items() if key != ROLE}
    dataset = decoded(array.drop_vars(name, errors="ignore").to_dataset(name=name))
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


def aligned_forcing(
    array: "DataArray",
    name: str,
    trained: Labels,
    grid: Sequence[int],
    states: Labels | None,
    frames: Frames,
) -> np.ndarray:
    """(cases or 1, frames, *grid). If it has times, it begins where the moment of `states` says."""
    attrs = trained.get("forcing", {}).get(name, {})
    time = None if hasattr(array, "data_vars") else time_of(array)
    if time is None or time not in array.coords:
        return aligned_variable(array, name, attrs, trained, grid, states, timed=True)
    clock = Clock.of_coordinate(array[time])
    if not clock.unit and kind_of(array[time].to_dataset(name="values"), time) == "step":
        clock = clock._replace(unit=FRAME)
    indices = frame_indices(name, clock, (states or {}).get("moment"), frames)

    along = [key for key, coordinate in array.coords.items() if time in coordinate.dims]
    array = array.drop_vars(along).rename({time: "time"})
    values = aligned_variable(array, name, attrs, trained, grid, states, timed=True)
    if len(indices) == 1 or len(values) not in (1, len(indices)):
        return values[:, indices[0]]
    return values[np.arange(len(values))[:, None], indices]
