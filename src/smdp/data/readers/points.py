"""Fields in a text table that has a row for each point of a grid, as PIV programs write it."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from smdp.data.readers.archive import Keys
from smdp.data.readers.dataset import read_dataset
from smdp.data.readers.fields import Stored
from smdp.data.readers.xarray_file import Group, naming
from smdp.labels.columns import Columns, is_noise, name_and_unit
from smdp.labels.piv import rejected_vectors, velocities
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from xarray import Dataset

# For each dimension: its distinct values, each row's index among them, and their unit.
Axes = dict[str, tuple[np.ndarray, np.ndarray, str]]

_PLACES = (("x", "lon", "longitude"), ("y", "lat", "latitude"), ("z",))


def read_points(table: Columns, keys: Keys, prefix: str, alone: bool) -> Stored | None:
    """The table's fields, or None if its rows are not the points of a grid.

    Unless it is `alone`, a table without times is one frame among the files of a folder.
    """
    x, y, z = (table.find(*names) for names in _PLACES)
    if not (x and y) or {x, y} & set(keys):
        return None
    rows, places = len(table.rows), [x, y]
    if z and 1 < len(set(table.cells[z])) <= rows / 4:  # Otherwise a plane's height, or a field.
        places.append(z)
    grid = {name_and_unit(column)[0].lower(): _axis(*table.numbers(column)) for column in places}
    frames: Axes = {}
    if case := table.case_column(ids=False):
        frames["case"] = _axis(table.cases(case)[1], "")
    if times := table.times(
        [n for n in table.cells if name_and_unit(n)[0] != "T" and n not in keys]
    ):
        values, index = np.unique(times.values + (times.epoch or 0), return_inverse=True)
        frames["time"] = values, index, times.unit + " since 1970-01-01" * (times.epoch is not None)
    sizes = [len(values) for values, _, _ in grid.values()]
    count = math.prod(len(values) for values, _, _ in frames.values())
    # A grid has several points in each frame, of which at least a quarter have a row.
    if min(sizes) < 2 or rows < count * max(4, math.prod(sizes) / 4):
        if velocities(table) and not times:
            raise SmdpError(
                f"{table.source} has vectors on scattered points, not on a grid. Interpolate them "
                f"to a regular grid, or add {prefix}axes=tc if its rows are times."
            )
        return None
    for column in places:
        table.numbers(column, gaps=False)
    bad, mark, notes = rejected_vectors(table)
    used = [*places, case, mark, *(times.columns if times else ())]
    fields = _fields(table, keys, used, prefix)
    dataset = _dataset(table, frames | grid, fields, bad, prefix)
    if alone and not times:
        raise SmdpError(
            f"{table.source} is one frame, with a row for each point of a grid. Pass the folder "
            "that holds a file for each frame, or add a column t."
        )
    others = [name for name in table.cells if name not in (*used, *fields.values())]
    with naming(table.source):
        group = Group(dataset, keys, "table with a row for each point", others)
        result = read_dataset(group, Path(table.source), None, prefix, needs_time=False)
    result.notes += table.notes + notes
    return result


def _axis(values: np.ndarray, unit: str) -> tuple[np.ndarray, np.ndarray, str]:
    """An entry of `Axes`. Values that differ only by rounding are one."""
    distinct = np.unique(np.nan_to_num(values).astype(np.float64))
    ticks = distinct[np.diff(distinct, prepend=-np.inf) > 1e-5 * np.ptp(distinct)]
    return ticks, np.searchsorted(ticks, values, side="right") - 1, unit


def _fields(table: Columns, keys: Keys, used: list[str | None], prefix: str) -> dict[str, str]:
    """The column of each field: those in `keys`, or the velocities, or else all."""
    components = velocities(table)
    if keys:
        fields = {key: components.get(key) or table.find(key) or "" for key in keys}
    else:
        names = [name for name in table.measured() if name not in used]
        fields = components or {name_and_unit(n)[0]: n for n in names if not is_noise(n, names)}
    if not fields or not all(fields.values()):
        raise SmdpError(
            f"{table.source} has no column of numbers{f' {keys}' * bool(keys)} beside its places. "
            f"Found: {', '.join(table.cells)}. Choose among them with {prefix}key=."
        )
    return fields


def _dataset(
    table: Columns, axes: Axes, fields: dict[str, str], bad: np.ndarray, prefix: str
) -> "Dataset":
    """The fields on the grid, with NaN at the points that have no row or a `bad` one."""
    import xarray

    shape = [len(values) for values, _, _ in axes.values()]
    cells = np.ravel_multi_index([index for _, index, _ in axes.values()], shape)
    if (repeated := np.bincount(cells)[cells] > 1).any():
        raise table.error(
            repeated.argmax(),
            "another row has the same point. Tell the rows apart with a column named t or case, "
            f"or add {prefix}axes=tc if the rows are times and not the points of a grid.",
        )
    dataset = xarray.Dataset()
    for dim, (values, _, unit) in axes.items():
        dataset.coords[dim] = (dim, values, {"units": unit} if unit else {})
    for name, column in fields.items():
        values, unit = table.numbers(column)
        field = np.full(shape, np.nan)
        field.flat[cells] = np.where(bad, np.nan, values)
        dataset[name] = (list(axes), field, {"units": unit} if unit else {})
    return dataset
