"""Trajectories in a text table with a header: a row for each time, or for each point of a grid."""

import math
import re
from pathlib import Path

import numpy as np

from smdp.data.readers.archive import Cache, Keys, Loaded, unused_note
from smdp.data.readers.checks import is_even
from smdp.data.readers.dataset import read_dataset
from smdp.data.readers.fields import Field, FieldTrajectories, Stored
from smdp.data.readers.joined import Joined
from smdp.data.readers.xarray_file import Group, naming
from smdp.labels.columns import (
    SIGMA,
    Columns,
    Times,
    bare_name,
    clock_kind,
    is_clock,
    name_and_unit,
)
from smdp.labels.piv import rejected_vectors, velocities
from smdp.support.errors import SmdpError
from smdp.support.memory import require_memory


def read_table(table: Columns, keys: Keys, axes: str | None, prefix: str, alone: bool) -> Stored:
    """A table's trajectories. Unless it is `alone`, it may be one frame among a folder's files."""
    points = _read_points(table, keys, prefix, alone) if axes is None else None
    return points or read_vectors(table, keys, axes, prefix)


def read_vectors(table: Columns, keys: Keys, axes: str | None, prefix: str) -> Stored:
    """Vectors (cases, time, features), or with axes "tx" a 1D field with a column for each cell."""
    path = Path(table.source)
    if (axes := (axes or "tc").removeprefix("n")) not in ("tc", "tx"):
        raise SmdpError(
            f"{path} is a table with a header, whose rows are times. Leave out {prefix}axes=, "
            f"or use {prefix}axes=tx if its columns are the cells of a grid."
        )
    case = table.case_column(ids=True)
    times = _times(table, [name for name in table.cells if name not in (case, *keys)])
    distinct = case and len(table.cases(case)[0]) == len(table.rows) and table.is_identifier(case)
    if distinct and (not times or np.ptp(times.values)):
        case = None  # It numbers the rows.
    clocks, (labels, owners) = times.columns if times else [], table.cases(case)
    order = np.lexsort((times.values, owners) if times else (owners,))
    cases = dict(zip(labels, np.split(order, np.bincount(owners).cumsum()[:-1]), strict=True))
    names = [n for n in _measured(table, keys) if n not in (case, *clocks)]
    values = {name: table.numbers(name)[0] for name in names}
    fixed = [n for n in names if all(np.ptp(values[n][rows]) == 0 for rows in cases.values())]
    fixed = [n for n in fixed if n not in keys and axes == "tc" and len(fixed) < len(names)]
    varying = [name for name in names if name not in fixed]
    chosen = list(keys) or [name for name in varying if not _is_noise(name, varying)]
    if not chosen or set(keys) - set(names):
        raise SmdpError(
            f"{path} has no column of numbers{f' {keys}' * bool(keys)} beside its times. "
            f"Found: {', '.join(table.cells)}. Choose among them with {prefix}key=."
        )
    states = np.column_stack([values[name] for name in chosen])
    parts: dict[str, Stored] = {}
    for label, rows in cases.items():
        own, epoch = (times.values[rows], times.epoch) if times else (None, None)
        if own is not None and (repeats := np.diff(own) == 0).any():
            raise table.error(
                rows[repeats.argmax() + 1],
                "the time is repeated. Give each time one row, with a column for each variable; a "
                "column named case tells trajectories apart, and x and y the points of a grid.",
            )
        if own is not None and epoch is not None:
            own, epoch = own - own[0], epoch + own[0]
        array = Loaded(path, (len(rows), len(chosen)), "", states[rows].view, Cache())
        part = FieldTrajectories([Field(array, axes)], "", own, chosen if axes == "tc" else None)
        part.epoch, part.constants = epoch, {name: values[name][rows[0]] for name in fixed}
        parts[f"{case} {label}"] = part
    layout = f"table with a header, columns {'+'.join(chosen[:12])}{'+…' * bool(chosen[12:])}"
    layout += f", times from {'+'.join(clocks)}" * bool(clocks)
    result = Joined(path, parts, layout + f", cases from {case}" * bool(case))
    used = {case, *clocks, *chosen, *result.parameters}
    result.notes += table.notes + unused_note(name for name in table.cells if name not in used)
    return result


def _measured(table: Columns, keys: Keys) -> list[str]:
    """The columns of numbers that are no identifiers, flags or times, and those in `keys`."""
    numeric = [name for name in table.cells if table.is_numeric(name) and name != "(index)"]
    return [
        name for name in numeric if name in keys or not (table.is_label(name) or is_clock(name))
    ]


def _is_noise(name: str, names: list[str]) -> bool:
    """Whether a column is the uncertainty of others among `names`, as `sigma` and `u_std` are."""
    stem = re.sub(rf"^({SIGMA})_|(^|_)({SIGMA})$", "", bare_name(name))
    return len(names) > 1 and stem != bare_name(name) and stem in ("", *map(bare_name, names))


def _times(table: Columns, names: list[str]) -> Times | None:
    """The times in a column with a usual name, or else in a first column that rises evenly."""
    if times := table.times([name for name in names if name_and_unit(name)[0] != "T"]):
        return times
    for name in names[:1] + [name for name in names if clock_kind(name)]:  # T, if no temperature.
        if table.is_numeric(name) and len(names) > 1 and not table.is_identifier(name):
            values, unit = table.numbers(name)
            restarts = np.flatnonzero(np.diff(values) < 0) + 1 if clock_kind(name) else []
            if name == "(index)" or all(map(is_even, np.split(values, restarts))):
                return Times([name], values, None, unit)
    return None


def _read_points(table: Columns, keys: Keys, prefix: str, alone: bool) -> Stored | None:
    """The fields of a table with a row for each point of a grid, or None if it is no such table."""
    spellings = {"x": ("x", "lon", "longitude"), "y": ("y", "lat", "latitude"), "z": ("z",)}
    places = {a: column for a, names in spellings.items() if (column := table.find(*names))}
    if not {"x", "y"} <= set(places) or set(places.values()) & set(keys):
        return None
    ticks = {a: _ticks(table.numbers(column)[0]) for a, column in places.items()}
    if "z" in ticks and not 1 < len(ticks["z"][0]) <= len(table.rows) / 4:
        del ticks["z"], places["z"]  # A plane's height, or a field.
    case, components = table.case_column(ids=False), velocities(table)
    times = table.times([n for n in table.cells if name_and_unit(n)[0] != "T" and n not in keys])
    if times:
        ticks = {"time": np.unique(times.values, return_inverse=True)} | ticks
    if case:
        ticks = {"case": np.unique(table.cases(case)[1], return_inverse=True)} | ticks
    shape = [len(values) for values, _ in ticks.values()]
    frames = math.prod(shape[: -len(places)])
    if min(shape[-len(places) :]) < 2 or not max(4 * frames, math.prod(shape) / 4) <= len(
        table.rows
    ):
        if components and not times:
            raise SmdpError(
                f"{table.source} has vectors on scattered points, not on a grid. Interpolate them "
                f"to a regular grid, or add {prefix}axes=tc if its rows are times."
            )
        return None
    for column in places.values():
        table.numbers(column, gaps=False)
    cells = np.ravel_multi_index([index for _, index in ticks.values()], shape)
    if (repeated := np.bincount(cells)[cells] > 1).any():
        raise table.error(
            repeated.argmax(),
            "another row has the same point. Tell the rows apart with a column named t or case, "
            f"or add {prefix}axes=tc if the rows are times and not the points of a grid.",
        )
    bad, mark, notes = rejected_vectors(table)
    used = [*places.values(), case, mark, *(times.columns if times else ())]
    names = [name for name in _measured(table, keys) if name not in used]
    fields = {name_and_unit(n)[0]: n for n in names if not _is_noise(n, names)}
    fields = (
        {key: components.get(key) or table.find(key) or "" for key in keys} or components or fields
    )
    if not fields or not all(fields.values()):
        raise SmdpError(
            f"{table.source} has no column of numbers{f' {keys}' * bool(keys)} beside its places. "
            f"Found: {', '.join(table.cells)}. Choose among them with {prefix}key=."
        )
    import xarray

    require_memory(8 * len(fields) * math.prod(shape), table.source, "Split the file.")
    dims = {a: name_and_unit(places[a])[0].lower() if a in places else a for a in ticks}
    dataset = xarray.Dataset(coords={dims[a]: values for a, (values, _) in ticks.items()})
    for axis, column in places.items():
        dataset[dims[axis]].attrs |= {"units": unit} if (unit := table.units[column]) else {}
    if times and times.epoch is not None:
        dataset["time"] = ("time", ticks["time"][0] + times.epoch, {"units": "days since 1970-1-1"})
    for name, column in fields.items():
        values, unit = table.numbers(column)
        grid = np.full(shape, np.nan)
        grid.flat[cells] = np.where(bad, np.nan, values)
        dataset[name] = (list(dims.values()), grid, {"units": unit} if unit else {})
    others = [name for name in table.cells if name not in (*used, *fields.values())]
    if alone and not times:
        raise SmdpError(
            f"{table.source} is one frame, with a row for each point of a grid. Pass the folder "
            "that holds a file for each frame, or add a column t."
        )
    with naming(table.source):
        group = Group(dataset, keys, "table with a row for each point", others)
        result = read_dataset(group, Path(table.source), None, prefix, needs_time=False)
    result.notes += table.notes + notes
    return result


def _ticks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in rising order, apart from rounding, and the index of each value."""
    distinct = np.unique(np.nan_to_num(values))
    ticks = distinct[np.diff(distinct, prepend=-np.inf) > 1e-5 * np.ptp(distinct)]
    return ticks, np.searchsorted(ticks, values, side="right") - 1
