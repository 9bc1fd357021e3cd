"""Trajectories in a text table with a header that has a row for each time."""

import re
from pathlib import Path

import numpy as np

from smdp.data.readers.archive import Cache, Keys, Loaded, unused_note
from smdp.data.readers.checks import is_even
from smdp.data.readers.fields import Field, FieldTrajectories, Stored
from smdp.data.readers.joined import Joined
from smdp.data.readers.points import read_points
from smdp.labels.cases import with_cases
from smdp.labels.columns import Columns, clock_kind, is_noise, name_and_unit
from smdp.labels.layout import default_labels
from smdp.labels.table_times import Times, find_times
from smdp.support.errors import SmdpError


def read_table(table: Columns, keys: Keys, axes: str | None, prefix: str, alone: bool) -> Stored:
    """Fields, if the rows are the points of a grid, and otherwise vectors."""
    if axes in (None, "tx", "ntx"):
        fields = read_points(table, keys, prefix, alone, line_only=axes is not None)
        if fields:
            return fields
    return read_vectors(table, keys, axes, prefix)


def read_vectors(
    table: Columns, keys: Keys, axes: str | None, prefix: str, sort: bool = True
) -> Stored:
    """Vectors (cases, time, features), or with axes "tx" a 1D field with a column for each cell.

    With `sort`, the order of the rows does not change that of the cases, and so not their split.
    """
    path = Path(table.source)
    if (axes := (axes or "tc").removeprefix("n")) not in ("tc", "tx"):
        raise SmdpError(
            f"{path} is a table with a header, whose rows are times. Leave out {prefix}axes=, "
            f"or use {prefix}axes=tx if its columns are the cells of a grid."
        )
    case = table.case_column(ids=True)
    times = _times(table, [name for name in table.names if name not in (case, *keys)])
    distinct = case and table.filled(case).is_unique and table.is_identifier(case)
    if distinct and (not times or np.ptp(times.values)):
        case = None  # It numbers the rows.
    clocks = times.columns if times else []
    labels, owners = table.cases(case, sort)
    order = np.lexsort((times.values, owners) if times else (owners,))
    cases = dict(zip(labels, np.split(order, np.bincount(owners).cumsum()[:-1]), strict=True))
    names = [n for n in table.measured(keys) if n not in (case, *clocks)]
    values = {name: table.numbers(name)[0] for name in names}
    fixed = [n for n in names if all(np.ptp(values[n][rows]) == 0 for rows in cases.values())]
    fixed = [n for n in fixed if n not in keys and len(fixed) < len(names)]
    if axes == "tx" and not keys:
        fixed = _beside_the_cells(table, names, fixed, prefix)
    varying = [name for name in names if name not in fixed]
    chosen = list(keys) or [name for name in varying if not is_noise(name, varying)]
    if not chosen or set(keys) - set(names):
        raise SmdpError(
            f"{path} has no column of numbers{f' {keys}' * bool(keys)} beside its times. "
            f"Found: {', '.join(table.names)}. Choose among them with {prefix}key=."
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
    result.notes += table.notes + unused_note(name for name in table.names if name not in used)
    unit = times.unit if times and times.unit != "frame" else ""
    if unit or (case and not sort):
        about = default_labels(result.channel_names, result.shape[2], len(result.shape) - 3)
        if times and unit:
            about["time"] = {"name": clocks[0], "units": unit, "origin": None, "step": None}
            about["time"]["zone"] = times.dates.zone if times.dates else None
        result.labels = with_cases(about, labels if case and not sort else None)
    return result


def _beside_the_cells(table: Columns, names: list[str], fixed: list[str], prefix: str) -> list[str]:
    """Those of the columns that are `fixed` in time which are no cells, as a fixed boundary is.

    Cells have names that differ only in a number, such as c0 and c1.
    """

    def family(name: str) -> str:
        return re.sub(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?", "#", name)

    families = {family(name) for name in names if name not in fixed}
    others = [name for name in fixed if family(name) not in families]
    if len(families) == 1:
        return others
    for name in others:
        if table.frame[name].nunique() > 1:
            raise SmdpError(
                f"{table.source}: {name} is constant within each case, so it could be a parameter "
                f"or a cell. List the cells with {prefix}key=."
            )
    return []


def _times(table: Columns, names: list[str]) -> Times | None:
    """The times in a column with a usual name, or else in a first column that rises evenly."""
    if times := find_times(table, [name for name in names if name_and_unit(name)[0] != "T"]):
        return times
    for name in names[:1] + [name for name in names if clock_kind(name)]:  # T, if no temperature.
        if table.is_numeric(name) and len(names) > 1 and not table.is_identifier(name):
            values, unit = table.numbers(name)
            restarts = np.flatnonzero((np.diff(values) < 0) & bool(clock_kind(name))) + 1
            if name == "(index)" or all(map(is_even, np.split(values, restarts))):
                return Times([name], values, unit)
    return None
