"""PDEBench's two layouts: one array a field, or one group a trajectory."""

from smdp.data.readers.archive import Archive
from smdp.data.readers.fields import Field, FieldTrajectories, grid_axes, read_vector
from smdp.data.readers.joined import Joined, natural_order
from smdp.data.trajectories import Trajectories

_FIELDS = ("tensor", "density", "pressure", "Vx", "Vy", "Vz")  # In PDEBench's channel order.


def read_pdebench_fields(archive: Archive, key: str | None) -> Trajectories | None:
    """`tensor`, or the compressible fields, each (N, T, *grid), beside `x-coordinate`."""
    names = [name for name in _FIELDS if name in archive and key in (None, name)]
    if not names or not ("x-coordinate" in archive or "t-coordinate" in archive):
        return None
    shape = archive[names[0]].shape
    if len(shape) < 3 or any(archive[name].ndim != len(shape) for name in names):
        return None
    if "x-coordinate" in archive and archive["x-coordinate"].size != shape[2]:
        return None
    axes = "nt" + grid_axes(archive, len(shape) - 2)
    times = read_vector(archive, "t-coordinate") if "t-coordinate" in archive else None
    if times is not None and len(times) == shape[1] + 1:  # The last time has no frame.
        times = times[:-1]
    return FieldTrajectories(
        [Field(archive[name], axes) for name in names],
        archive.describe("+".join(names), axes, "PDEBench"),
        times,
        None if names == ["tensor"] else names,
    )


def read_pdebench_groups(archive: Archive, key: str | None) -> Trajectories | None:
    """Groups `0000`, `0001`, ... with `data` (T, *grid, C) and `grid/t`."""
    groups = [name.removesuffix("/data") for name in archive.arrays if name.endswith("/data")]
    groups = sorted(filter(str.isdigit, groups), key=natural_order)
    groups = [group for group in groups if key in (None, "data", f"{group}/data")]
    if not groups or not any(f"{groups[0]}/grid/{axis}" in archive for axis in "xt"):
        return None
    parts: dict[str, Trajectories] = {}
    for group in groups:
        data, t = archive[f"{group}/data"], f"{group}/grid/t"
        dimensions = sum(f"{group}/grid/{axis}" in archive for axis in "xyz") or data.ndim - 2
        axes = f"t{grid_axes(archive, dimensions)}c"[: data.ndim]
        times = read_vector(archive, t) if t in archive else None
        parts[f"group {group}"] = FieldTrajectories([Field(data, axes)], "", times)
    layout = archive.describe("*/data", axes, "PDEBench") + f", {len(parts)} groups"
    return Joined(archive.path, parts, layout)
