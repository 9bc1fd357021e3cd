"""The Well: groups `t0_fields`, `t1_fields` and `t2_fields` of scalars, vectors and tensors.

Fields that vary in time become channels, and the others the context. `scalars` are the parameters.
"""

from itertools import product

import numpy as np

from smdp.data.readers.archive import Archive, Keys, Refused
from smdp.data.readers.fields import (
    Field,
    FieldTrajectories,
    Stored,
    grid_axes,
    read_times,
    read_vectors,
)
from smdp.labels.cases import as_parameter

_GROUPS = ("t0_fields", "t1_fields", "t2_fields")
_TIME = "dimensions/time"


def read_well(archive: Archive, keys: Keys) -> Stored | None:
    ranks = _field_ranks(archive)
    if _TIME not in archive or not ranks:
        return None
    dimensions = archive.attributes("dimensions").get("spatial_dims") or [
        name.removeprefix("dimensions/")
        for name in archive.arrays
        if name.startswith("dimensions/") and name != _TIME
    ]
    grid = grid_axes(archive, len(dimensions))
    fields, contexts = {}, []
    chosen = [key.rpartition("/")[2] for key in keys]
    for path, rank in ranks.items():
        name, static = (
            path.partition("/")[2],
            not archive.attributes(path).get("time_varying", True),
        )
        if static or name in chosen or not chosen:
            field = _field(archive, path, rank, grid)
            names = ["_".join((name, *part)) for part in product(dimensions, repeat=rank)]
            field.names = names if len(names) == field.shape[2] else []
            if static:
                contexts.append(field)
            else:
                fields[name] = field
    if not fields or not set(chosen) <= set(fields):
        return None
    chosen = chosen or list(fields)
    layout = archive.describe("+".join(chosen), "nt" + grid, "The Well")
    if contexts:
        layout += f", {len(contexts)} constant field(s) as context"
    times = read_times(archive, _TIME)
    result = FieldTrajectories([fields[name] for name in chosen], layout, times, None, contexts)
    paths = {a: f"dimensions/{name}" for a, name in zip(grid, dimensions, strict=True)}
    result.label(read_vectors(archive, paths))
    for path, array in archive.arrays.items():
        group, _, name = path.partition("/")
        usable = group == "scalars" and not isinstance(array, Refused)
        if usable and not archive.attributes(path).get("time_varying", array.ndim > 1):
            values = as_parameter(archive[path].read())
            result.parameters[name] = np.broadcast_to(values, len(result)).copy()
    return result


def _field_ranks(archive: Archive) -> dict[str, int]:
    """The tensor rank of each field, in the order of `field_names`."""
    ranks = {}
    for rank, group in enumerate(_GROUPS):
        if stored := [name for name in archive.arrays if name.startswith(f"{group}/")]:
            listed = archive.attributes(group).get("field_names", [])
            for path in [f"{group}/{name}" for name in listed] or stored:
                if isinstance(archive.arrays.get(path), Refused | None):
                    archive[path]  # Refuses a link before its attributes are looked at.
                ranks[path] = rank
    return ranks


def _field(archive: Archive, path: str, rank: int, grid: str) -> Field:
    array, flags = archive[path], archive.attributes(path)
    lead = "n" * flags.get("sample_varying", True) + "t" * flags.get("time_varying", True)
    varying = "".join(a for a, on in zip(grid, flags.get("dim_varying", grid), strict=False) if on)
    # A constant dimension has length 1 or is left out; a tensor's D × D may be flattened.
    for cells, components in product((grid, varying), (rank, min(rank, 1))):
        axes = lead + cells + "c" * components
        if len(axes) == array.ndim:
            field = Field(array, axes, grid)
            if all(n == 1 for a, n in zip(grid, field.shape[3:], strict=True) if a not in varying):
                return field
    raise archive.error(
        f"the shape of {path} does not match its sample_varying, time_varying and dim_varying",
        f"Correct the flags, or add {archive.prefix}key={path} and {archive.prefix}axes=.",
    )
