"""The Well: groups `t0_fields`, `t1_fields` and `t2_fields` of scalars, vectors and tensors.

Fields that vary in time become channels, and the others the context.
"""

from itertools import product

import numpy as np

from smdp.data.readers.archive import Archive
from smdp.data.readers.fields import Field, FieldTrajectories, grid_axes, read_vector
from smdp.data.readers.joined import same_steps
from smdp.data.trajectories import Trajectories

_GROUPS = ("t0_fields", "t1_fields", "t2_fields")
_TIME = "dimensions/time"


def read_well(archive: Archive, key: str | None) -> Trajectories | None:
    ranks = _field_ranks(archive)
    if _TIME not in archive or not ranks:
        return None
    dimensions = archive.attributes("dimensions").get("spatial_dims") or [
        name.removeprefix("dimensions/")
        for name in archive.arrays
        if name.startswith("dimensions/") and name != _TIME
    ]
    grid = grid_axes(archive, len(dimensions))
    fields, contexts, keys, channels = [], [], [], []
    for path, rank in ranks.items():
        name = path.partition("/")[2]
        if not archive.attributes(path).get("time_varying", True):
            contexts.append(_field(archive, path, rank, grid))
        elif key in (None, path, name):
            fields.append(_field(archive, path, rank, grid))
            keys.append(name)
            channels += ["_".join((name, *part)) for part in product(dimensions, repeat=rank)]
    if not fields:
        return None
    layout = archive.describe("+".join(keys), "nt" + grid, "The Well")
    if contexts:
        layout += f", {len(contexts)} constant field(s) as context"
    return FieldTrajectories(fields, layout, _times(archive), channels, contexts)


def _field_ranks(archive: Archive) -> dict[str, int]:
    """The tensor rank of each field, in the order of `field_names`."""
    ranks = {}
    for rank, group in enumerate(_GROUPS):
        if stored := [name for name in archive.arrays if name.startswith(f"{group}/")]:
            listed = archive.attributes(group).get("field_names", [])
            for path in [f"{group}/{name}" for name in listed] or stored:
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


def _times(archive: Archive) -> np.ndarray:
    times = read_vector(archive, _TIME).reshape(-1, archive[_TIME].shape[-1])
    if not all(same_steps(times[0], other) for other in times[1:]):
        raise archive.error("its cases differ in their time steps", "Resample them to one step.")
    return times[0]
