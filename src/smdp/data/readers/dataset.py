"""Trajectories in an xarray Dataset, whose dimensions' names settle the axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.data.readers.archive import Array, Index, unused_note
from smdp.data.readers.fields import Field, FieldTrajectories, Stored, shared_times
from smdp.data.readers.xarray_file import Close, Group
from smdp.labels.calendars import clock_of, read_clock
from smdp.labels.cases import as_parameter
from smdp.labels.dimensions import LETTERS, VERSIONS, failure, long_dims
from smdp.labels.layout import describe, describe_channels, names_of
from smdp.labels.missing import storage_of, valid_values
from smdp.labels.roles import Roles, assign_roles
from smdp.labels.stated import stated_periodic, with_role

if TYPE_CHECKING:
    from xarray import Dataset


@dataclass(eq=False)
class _Variable(Array):
    dataset: "Dataset"
    name: str
    close: Close

    def chunks(self) -> tuple[int, ...] | None:
        variable = self.dataset.variables[self.name]
        if variable.chunks:  # Dask's.
            return tuple(max(sizes) for sizes in variable.chunks)
        if not {"source", "preferred_chunks"} & set(variable.encoding):  # In memory.
            return None
        stored = variable.encoding.get("preferred_chunks") or {}
        return tuple(int(stored.get(dim, 1)) for dim in variable.dims)

    def storage(self) -> dict[str, Any]:
        return dict(storage_of(self.dataset.variables[self.name]))

    def block(self, index: Index) -> np.ndarray:
        variable = self.dataset.variables[self.name]
        parts = {d: part for d, part in zip(variable.dims, index, strict=True) if d != VERSIONS}
        values = valid_values(variable.isel(parts))
        if self.close:  # Frees the library's cache of chunks, which are read only once.
            self.close()
        return values


def read_dataset(
    group: Group,
    path: Path,
    axes: str | None,
    prefix: str,
    needs_time: bool = True,
    forcing: Sequence[str] = (),
) -> Stored:
    """The group's fields. Without a dimension of time they are one frame.

    The variables `forcing` follow as further channels; see `with_forcing`.
    """
    dataset = group.dataset
    forcing = list(dict.fromkeys([*with_role(dataset, "forcing"), *forcing]))
    for name in forcing:
        if name not in dataset.variables:
            raise failure(dataset, f"it has no variable {name!r}", f"Correct {prefix}forcing=.")
    keys = [key for key in group.keys if key not in forcing]
    roles = assign_roles(dataset.drop_vars(forcing), keys, axes, prefix)
    for name in forcing:
        _require_series(dataset, roles, name)

    def field(name: str) -> Field:
        # To a Field, an axis of length 1 is one more axis of channels.
        its_axes = "".join(roles.letters.get(str(dim), "c") for dim in dataset[name].dims)
        shape = tuple(1 if dim == VERSIONS else n for dim, n in dataset[name].sizes.items())
        grid = "xyz"[: len(roles.dims("xyz"))] if name in forcing else None
        made = Field(_Variable(path, shape, dataset, name, group.close), its_axes, grid)
        made.names = names_of(dataset, roles, name)
        return made

    dims = dataset[roles.fields[0]].dims
    words = {VERSIONS: "merged"} | {dim: f"as {letter}" for dim, letter in roles.letters.items()}
    named = ", ".join(f"{dim} {words.get(str(dim), 'of length 1')}" for dim in dims)
    layout = f"{group.format}, key {'+'.join(roles.fields)}, axes ({named})"
    times, epoch = None, None
    if (clock := clock_of(dataset, roles)) is not None:
        rows, epoch = read_clock(clock)
        times = shared_times(rows, path)
    if needs_time and times is None and not roles.dims("t"):
        fix = f"Name one as time with {prefix}axes=, a letter for each ({LETTERS})."
        raise failure(dataset, f"no dimension of {roles.fields[0]} is known to be time", fix)
    layout += ", times in days since the first frame" * (epoch is not None)
    labels = describe(dataset, roles)
    labels["channels"] += describe_channels(dataset, roles, forcing)
    names = [channel["name"] for channel in labels["channels"]]
    variables = [*roles.fields, *forcing]
    result = FieldTrajectories([field(name) for name in variables], layout, times, names)
    result.epoch, result.labels, result.continued = epoch, labels, epoch is not None
    result.periodic = stated_periodic(dataset[roles.fields[0]], roles.dims("xyz"))
    stated = with_role(dataset, "context") + with_role(dataset, "parameter")
    statics = [name for name in roles.statics if result.add_static(field(name), name in stated)]
    labels["context"] = describe_channels(dataset, roles, statics)
    used = variables + statics
    for name in roles.parameters:
        values = as_parameter(dataset[name].values)
        if name == "dt" and times is None and np.ptp(values) == 0:
            result.times = float(values[0]) * np.arange(result.shape[1])
            result.notes.append(f"Took dt = {values[0]:g} as the time from frame to frame.")
        elif len(values) == 1 and not (name in stated and len(result) == 1):
            result.constants[name] = float(values[0])
            continue
        else:
            result.parameters[name] = values
        used.append(name)
    for name in roles.fields:
        if dataset[name].encoding.get("_FillValue") == 0:
            result.notes.append(f"{name} declares 0 as its fill value, so its zeros are gaps.")
    result.notes += unused_note([*(str(n) for n in dataset if n not in used), *group.others])
    return result


def _require_series(dataset: "Dataset", roles: Roles, name: str) -> None:
    variable = dataset[name]
    timed = set(roles.dims("t")) & set(variable.dims)
    on_grid = long_dims(variable) <= set(roles.dims("ntxyz"))
    if not (timed and on_grid and variable.dtype.kind in "biuf"):
        raise failure(
            dataset,
            f"the forcing {name} has the dimensions ({', '.join(map(str, variable.dims))})",
            "Give it real numbers along the states' time, and their cases or grid if it varies so.",
        )
