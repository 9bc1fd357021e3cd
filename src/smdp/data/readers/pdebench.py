"""PDEBench's layouts: one array a field, one group a trajectory, and the incompressible flows."""

from smdp.data.readers.archive import Archive, Keys
from smdp.data.readers.fields import (
    Field,
    FieldTrajectories,
    Stored,
    grid_axes,
    read_times,
    read_vector,
    read_vectors,
)
from smdp.data.readers.joined import Joined
from smdp.labels.text import natural_order

_FIELDS = ("tensor", "density", "pressure", "Vx", "Vy", "Vz")  # In PDEBench's channel order.


def read_pdebench_fields(archive: Archive, keys: Keys) -> Stored | None:
    """`tensor`, or the compressible fields, each (N, T, *grid) or (T, *grid)."""
    names = list(keys) or [name for name in _FIELDS if name in archive]
    if not names or not all(name in _FIELDS and name in archive for name in names):
        return None
    vectors = read_vectors(archive, {a: f"{a}-coordinate" for a in "txyz"})
    times, shape = vectors.pop("t", None), archive[names[0]].shape
    if any(archive[name].ndim != len(shape) for name in names) or (times is None and not vectors):
        return None

    def fits(lead: str) -> bool:
        sizes = dict(zip(lead + "xyz", shape, strict=False))
        on_grid = all(sizes.get(a, 1) == len(x) for a, x in vectors.items())
        return on_grid and len(shape) > len(lead)

    leads = [lead for lead in ("nt", "t") if fits(lead)]
    if times is not None:
        count = len(times)
        leads.sort(key=lambda lead: count - shape[len(lead) - 1] not in (0, 1))
    if not leads:
        return None
    axes = leads[0] + grid_axes(archive, len(shape) - len(leads[0]))
    if times is not None and len(times) == shape[axes.index("t")] + 1:
        times = times[:-1]  # The last time has no frame.
    result = FieldTrajectories(
        [Field(archive[name], axes) for name in names],
        archive.describe("+".join(names), axes, "PDEBench"),
        times,
        None if names == ["tensor"] else names,
    )
    result.label(vectors)
    return result


def read_pdebench_groups(archive: Archive, keys: Keys) -> Stored | None:
    """Groups `0000`, `0001`, ... with `data` (T, *grid, C) and `grid/t`."""
    groups = [name.removesuffix("/data") for name in archive.arrays if name.endswith("/data")]
    groups = sorted(filter(str.isdigit, groups), key=natural_order)
    groups = [group for group in groups if keys in ((), ("data",), (f"{group}/data",))]
    if not groups or not any(f"{groups[0]}/grid/{axis}" in archive for axis in "xt"):
        return None
    parts: dict[str, Stored] = {}
    for group in groups:
        data, t = archive[f"{group}/data"], f"{group}/grid/t"
        dimensions = sum(f"{group}/grid/{axis}" in archive for axis in "xyz") or data.ndim - 2
        axes = f"t{grid_axes(archive, dimensions)}c"[: data.ndim]
        times = read_vector(archive, t) if t in archive else None
        parts[f"group {group}"] = FieldTrajectories([Field(data, axes)], "", times)
    layout = archive.describe("*/data", axes, "PDEBench") + f", {len(parts)} groups"
    result = Joined(archive.path, parts, layout)
    result.label(read_vectors(archive, {a: f"{groups[0]}/grid/{a}" for a in "xyz"}))
    archive.used |= {f"{group}/grid/{axis}" for group in groups for axis in "xyz"}
    return result


def read_pdebench_incompressible(archive: Archive, keys: Keys) -> Stored | None:
    """`particles` and `velocity` (N, T, *grid, C), `force` (N, *grid, C) and `t` (N, T)."""
    names = ("particles", "velocity")
    if not all(name in archive for name in (*names, "t")) or not set(keys) <= set(names):
        return None
    shape = archive["velocity"].shape
    if archive["particles"].shape != (*shape[:-1], 1) or shape[-1] != len(shape) - 3:
        return None
    cells = grid_axes(archive, shape[-1]) + "c"
    return FieldTrajectories(
        [Field(archive[name], "nt" + cells, name=name) for name in keys or names],
        archive.describe("+".join(keys or names), "nt" + cells, "PDEBench"),
        read_times(archive, "t"),
        contexts=[Field(archive["force"], "n" + cells, name="force")] if "force" in archive else [],
    )
