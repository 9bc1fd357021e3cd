"""Dedalus: `tasks/NAME` (T, *components, *grid), with the times in `scales/sim_time`."""

import re

import numpy as np

from smdp.data.readers.archive import Archive, Keys
from smdp.data.readers.fields import Field, FieldTrajectories, Stored, grid_axes, read_vector

_TIME = "scales/sim_time"
_GRID = re.compile(r"scales/(\w+?)(_hash_\w+|/[\d.]+)")  # As versions 3 and 2 name them.


def read_dedalus(archive: Archive, keys: Keys) -> Stored | None:
    tasks = [name.removeprefix("tasks/") for name in archive.arrays if name.startswith("tasks/")]
    chosen = [key.removeprefix("tasks/") for key in keys]
    if _TIME not in archive or not tasks or not set(chosen) <= set(tasks):
        return None
    grids = {task: _grid(archive, f"tasks/{task}") for task in chosen or tasks}
    widest = max(map(len, grids.values()))  # Profiles and totals are not fields.
    chosen = chosen or sorted((t for t in tasks if len(grids[t]) == widest), key=str.casefold)
    if len({tuple(grids[task].values()) for task in chosen}) > 1:
        fix = f"Choose tasks on one grid, for example with {archive.prefix}key={chosen[0]}."
        raise archive.error("its tasks are on different grids", fix)
    fields = []
    for task in chosen:
        array = archive[f"tasks/{task}"]
        if not np.all(archive.attributes(f"tasks/{task}").get("grid_space", True)):
            raise archive.error(f"{task} holds coefficients", "Save the task with layout='g'.")
        letters = dict(zip(grids[task], grid_axes(archive, widest), strict=True))
        axes = "t" + "".join(letters.get(axis, "c") for axis in range(1, array.ndim))
        fields.append(Field(array, axes, name=task))
    layout = archive.describe("+".join(chosen), "t" + "xyz"[:widest], "Dedalus")
    result = FieldTrajectories(fields, layout, read_vector(archive, _TIME))
    result.continued = True
    scales = {name: found[1] for name in archive.arrays if (found := _GRID.fullmatch(name))}
    vectors = {}
    for letter, (label, size) in zip("xyz", grids[chosen[0]].values(), strict=False):
        fitting = [n for n in scales if label in ("", scales[n]) and archive.arrays[n].size == size]
        if len(fitting) == 1:
            vectors[letter] = read_vector(archive, fitting[0])
    result.label(vectors)
    return result


def _grid(archive: Archive, task: str) -> dict[int, tuple[str, int]]:
    """The label and length of each axis of the grid along which a task varies."""
    shape = archive.arrays[task].shape
    if not shape:
        raise archive.error(f"{task} cannot be read", "Choose other tasks with key=.")
    if labels := archive.attributes(task).get("DIMENSION_LABELS"):
        axes = [axis for axis in range(1, len(shape)) if labels[axis]]  # Components have none.
    else:
        bases = {found[1] for name in archive.arrays if (found := _GRID.fullmatch(name))}
        axes, labels = list(range(1, len(shape))[-len(bases) :]), [""] * len(shape)
    return {axis: (labels[axis], shape[axis]) for axis in axes if shape[axis] > 1}
