"""A forcing or a field parameter that comes with xarray's labels."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.columns import clock_kind
from smdp.labels.decoding import decoded, is_xarray
from smdp.labels.dimensions import holds_time, kind_of
from smdp.labels.inputs import from_xarray
from smdp.labels.layout import Labels
from smdp.labels.moments import Clock, Frames, Moment, frame_indices
from smdp.labels.stated import ROLE
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from xarray import DataArray


def time_of(array: "DataArray") -> str | None:
    """The name of its dimension of time."""
    dataset = array.to_dataset(name="values")
    return next((str(dim) for dim in array.dims if kind_of(dataset, dim) in ("t", "step")), None)


def clock_along(array: "DataArray", moment: Moment | None = None) -> Clock | None:
    """The times of its frames. Of several, those of the moment's kind, or else the index's."""
    if (time := time_of(array)) is None:
        return None
    along = [x for x in array.coords.values() if x.dims == (time,)]
    timed = [x for x in along if x.name in (time, "t", "time") or holds_time(x)]
    timed.sort(key=lambda x: x.name != time)
    clocks = [Clock.of_coordinate(x) for x in timed]
    alike = [clock for clock in clocks if moment and clock.kind == moment.clock.kind]
    return next(iter(alike + clocks), None)


def clock_names(forcing: Any) -> list[str]:
    """What a forcing, in any form, calls its time."""
    if hasattr(forcing, "columns"):
        return [name for name in [*forcing.index.names, *forcing.columns] if clock_kind(str(name))]
    series = forcing.values() if isinstance(forcing, Mapping) else ()
    return [time for x in series if hasattr(x, "to_dataset") and (time := time_of(x))]


def aligned_variable(
    array: "DataArray",
    name: str,
    attrs: Mapping[str, Any],
    trained: Labels,
    grid: Sequence[int],
    timed: bool = False,
) -> np.ndarray:
    """(cases, *grid), or if `timed` (cases, time, *grid), as the training data had it.

    Args:
        attrs, trained: the training data's attributes of this variable, and its labels.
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
        values, *_ = from_xarray(
            dataset, [1, *grid], None, (), keys=[name], frames=frames, trained=reference
        )
    except SmdpError as error:
        raise SmdpError(f"{name} does not fit the model. {error}") from error
    return values[:, :, 0] if timed else values[:, 0]


def aligned_forcing(
    array: "DataArray",
    name: str,
    trained: Labels,
    grid: Sequence[int],
    moment: Moment | None,
    frames: Frames,
) -> np.ndarray:
    """(cases or 1, frames, *grid). If it has times, it begins where `moment` says."""
    attrs = trained.get("forcing", {}).get(name, {})
    if hasattr(array, "data_vars") or (clock := clock_along(array, moment)) is None:
        return aligned_variable(array, name, attrs, trained, grid, timed=True)
    indices = frame_indices(name, clock, moment, frames)

    time = time_of(array)
    along = [key for key, x in array.coords.items() if time in x.dims or key == "time"]
    array = array.drop_vars(along).rename({time: "time"})
    values = aligned_variable(array, name, attrs, trained, grid, timed=True)
    if len(indices) == 1 or len(values) not in (1, len(indices)):
        return values[:, indices[0]]
    return values[np.arange(len(values))[:, None], indices]
