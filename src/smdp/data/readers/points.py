"""Fields in a text table that has a row for each point of a grid, as PIV programs write it."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from smdp.data.readers.archive import Keys
from smdp.data.readers.dataset import read_dataset
from smdp.data.readers.fields import Stored
from smdp.data.readers.xarray_file import Group, naming
from smdp.labels.columns import Columns, bare_name, is_noise, name_and_unit
from smdp.labels.piv import rejected_vectors, velocities
from smdp.labels.stated import ZONE
from smdp.labels.table_times import Times, find_times
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from xarray import Dataset

# For each dimension: its distinct values, each row's index among them, and their unit.
Axes = dict[str, tuple[np.ndarray, np.ndarray, str]]

_PLACES = (("x", "lon", "longitude"), ("y", "lat", "latitude"), ("z", "depth", "height"))


def read_points(
    table: Columns, keys: Keys, prefix: str, alone: bool, line_only: bool = False
) -> Stored | None:
    """The table's fields, or None if its rows are not the points of a grid.

    Unless it is `alone`, a table without times is one frame among the files of a folder.
    With `line_only`, the grid must have one dimension.
    """
    free = [name for name in table.names if name not in keys]
    x, y, z = (table.find(*names, among=free) for names in _PLACES)
    if not (x or y or z):
        return None
    case = table.case_column(ids=False)
    times = find_times(table, [name for name in free if name_and_unit(name)[0] != "T"])
    frames = _frames(table, case, times)
    rows = len(table)
    count = math.prod(len(values) for values, _, _ in frames.values())
    places = [x, y] if x and y and not line_only else []
    if places and z and bare_name(z) == "z" and 1 < table.frame[z].nunique() <= rows / 4:
        places.append(z)  # Otherwise it is a plane's height, or a field.
    if not _fill_a_grid(table, places, count, least=4):
        if places and velocities(table) and not times:
            raise SmdpError(
                f"{table.source} has vectors on scattered points, not on a grid. Interpolate them "
                f"to a regular grid, or add {prefix}axes=tc if its rows are times."
            )
        # On a line, the times must repeat. Otherwise x is a variable like any other.
        lines = [[name] for name in (x, y, z) if name and times and table.is_numeric(name)]
        places = next((line for line in lines if _fill_a_grid(table, line, count, least=2)), [])
    if not places:
        return None
    grid = {name_and_unit(column)[0].lower(): _axis(*table.numbers(column)) for column in places}
    for column in places:
        table.numbers(column, gaps=False)
    bad, mark, notes = rejected_vectors(table)
    used = [*places, case, mark, *(times.columns if times else ())]
    fields = _fields(table, keys, used, prefix)
    numbers = _parameters(table, case, fields, used) if times and np.ptp(times.values) else {}
    if keys:
        numbers = {column: x for column, x in numbers.items() if column not in fields.values()}
    fields = {name: column for name, column in fields.items() if column not in numbers}
    dataset = _dataset(table, frames | grid, fields, bad, prefix)
    if times and times.dates and times.dates.zone:
        dataset["time"].attrs[ZONE] = times.dates.zone
    for column, values in numbers.items():
        attrs = {"units": table.units[column]} if table.units[column] else {}
        dataset[name_and_unit(column)[0]] = (
            ("case", values, attrs) if case else ((), values[0], attrs)
        )
    if alone and not times:
        raise SmdpError(
            f"{table.source} is one frame, with a row for each point of a grid. Pass the folder "
            "that holds a file for each frame, or add a column t."
        )
    others = [name for name in table.names if name not in (*used, *fields.values(), *numbers)]
    with naming(table.source):
        group = Group(dataset, keys, "table with a row for each point", others)
        result = read_dataset(group, Path(table.source), None, prefix, needs_time=False)
    result.notes += table.notes + notes
    return result


def _frames(table: Columns, case: str | None, times: Times | None) -> Axes:
    """The axes of the cases and of time, as far as the table has them."""
    frames: Axes = {}
    owners = table.cases(case, sort=True)[1]
    if case:
        table.filled(case)
        frames["case"] = _axis(owners, "")
    if times is None:
        return frames
    values = times.values
    unit = times.unit
    own = [np.unique(values[owners == owner]) for owner in range(owners.max() + 1)]
    firsts = np.array([ticks[0] for ticks in own])
    if np.ptp(firsts) and len({len(ticks) for ticks in own}) == 1:  # Each begins at its own time.
        frames["time"] = _axis(values - firsts[owners], unit)
    else:
        values, index = np.unique(values + (times.epoch or 0), return_inverse=True)
        frames["time"] = values, index, unit if times.epoch is None else f"{unit} since 1970-01-01"
    return frames


def _fill_a_grid(table: Columns, places: list[str], frames: int, least: int) -> bool:
    """Whether a frame has rows for `least` points, and for a quarter of the places' grid."""
    sizes = [len(_axis(*table.numbers(column))[0]) for column in places]
    return min(sizes, default=0) > 1 and len(table) >= frames * max(least, math.prod(sizes) / 4)


def _parameters(
    table: Columns, case: str | None, fields: dict[str, str], used: list[str | None]
) -> dict[str, np.ndarray]:
    """The columns that have one value (cases,) throughout each case, if some field has not."""
    owners = table.cases(case, sort=True)[1]
    firsts = np.unique(owners, return_index=True)[1]
    names = [name for name in table.measured() if name not in (*used, *velocities(table).values())]
    found = {}
    for name in names:
        values = table.numbers(name)[0]
        if (values == values[firsts][owners]).all() and not is_noise(name, names):
            found[name] = values[firsts]
    return {} if set(fields.values()) <= set(found) else found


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
            f"Found: {', '.join(table.names)}. Choose among them with {prefix}key=."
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
