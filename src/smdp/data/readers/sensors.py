"""A table of sensors: a row for each, with its place, and perhaps its case and time."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from smdp.data.readers.table import Columns
from smdp.support.errors import SmdpError
from smdp.support.memory import require_memory

# The positions of the cells along each axis of the grid, in its order, with or without names.
Coordinates = Mapping[str, ArrayLike] | Sequence[ArrayLike]


def sensor_columns(
    table: Columns,
    shape: tuple[int, ...],
    channel_names: Sequence[str] | None,
    coordinates: Coordinates | None,
) -> tuple[list[str], dict[int, str]] | None:
    """The columns of the place and of each measured channel, or None if it is no such table."""
    names = list(coordinates) if isinstance(coordinates, Mapping) else "xyz"
    found = [table.find(name, a) for name, a in zip(names, "xyz"[: len(shape) - 1], strict=False)]
    places = [name for name in found if name]
    if len(places) < len(shape) - 1:
        return None
    others = [n for n in table.cells if n not in places and n not in (table.case_column(), "t")]
    if places and (
        extra := [n for n in others if n in ("y", "z") and n not in (channel_names or ())]
    ):
        raise SmdpError(
            f"{table.path} has a column {extra[0]}, but the model's grid is {shape[1:]}. "
            "Remove that column, or name it value if it holds the readings."
        )
    channels = {
        i: column
        for i, name in enumerate(channel_names or ())
        if (column := name if name in others else table.find(name)) and column in others
    }
    if channels:
        return places, channels
    others = [name for name in others if table.is_numeric(name) and name != table.find("time")]
    if shape[0] == 1 and (value := table.find("value") or (len(others) == 1 and others[0])):
        return places, {0: value}
    if places and not channel_names and len(others) == shape[0]:
        return places, dict(enumerate(others))
    if not places:
        return None
    wanted = ", ".join(channel_names or ()) or f"one for each of its {shape[0]}, in their order"
    raise SmdpError(
        f"{table.path}: the columns {', '.join(others) or 'beside the places'} do not say which "
        f"channel was measured. Name them after the model's channels ({wanted})."
    )


def read_sensors(
    table: Columns,
    columns: tuple[list[str], dict[int, str]],
    shape: tuple[int, ...],
    coordinates: Coordinates | None,
    times: np.ndarray | None,
) -> tuple[np.ndarray, str]:
    """(cases, channels, *grid) with NaN where nothing was measured, and how it was read.

    With a column t, the result is (cases, len(times), channels, *grid).
    """
    (places, channels), case = columns, table.case_column()
    clock = next(
        (n for n in (table.find("t"), table.find("time")) if n and n not in channels.values()), None
    )
    cases = table.cases(case)
    if not (case or clock or places):
        cases = {str(row): np.array([row]) for row in range(len(table.lines))}
    owner = np.empty(len(table.lines), int)
    for number, rows in enumerate(cases.values()):
        owner[rows] = number
    notes = [f"table of {len(owner)} sensor readings of {'+'.join(channels.values())}"]
    if case and list(cases) != list(map(str, range(len(cases)))):
        notes.append(f"the cases are {', '.join(list(cases)[:8])}{', …' * (len(cases) > 8)}")
    index, size = [owner], [len(cases)]
    if clock and times is None:
        raise SmdpError(
            f"{table.path} has a column {clock}, but the model takes only the end state. Keep the "
            "last time's rows without that column, or train with observation.interval=."
        )
    if clock and times is not None:
        index.append(_nearest(table, clock, times, "the model's frames", 0.02)[0])
        size.append(len(times))
    axes = list(coordinates.values()) if isinstance(coordinates, Mapping) else coordinates
    for axis, (name, cells) in enumerate(zip(places, shape[1:], strict=True)):
        ticks = np.arange(cells) if axes is None else np.asarray(axes[axis], np.float64)
        what = "the cell indices" if axes is None else "the grid's coordinates"
        found, shift = _nearest(table, name, ticks, what, 1e-6 if axes is None else 0.5)
        index.append(found)
        moved = f", moved to the nearest cell by at most {shift:.2g} cells" * (shift > 0.005)
        notes.append(f"{name} as {'cell indices' if axes is None else 'coordinates'}{moved}")
    full = (*size, *shape)
    require_memory(
        24 * np.prod(full, dtype=float), f"{table.path}: states {full}", "Split the file."
    )
    sums, counts = np.zeros(full), np.zeros(full, int)
    for channel, name in channels.items():
        values = table.numbers(name)
        seen = ~np.isnan(values)
        where = [part[seen] for part in index]
        cell = (*where[: len(size)], channel, *where[len(size) :])
        np.add.at(sums, cell, values[seen])
        np.add.at(counts, cell, 1)
    for label, count in zip(cases, counts, strict=True):
        if not count.any():
            raise SmdpError(
                f"{table.path}: case {label or 0} has no measured value. Remove its rows."
            )
    if shared := np.count_nonzero(counts > 1):
        notes.append(f"{shared} cell(s) with several sensors hold their mean")
    if unused := [n for n in table.cells if n not in (case, clock, *places, *channels.values())]:
        notes.append(f"not used: {', '.join(unused)}")
    return np.divide(sums, counts, out=np.full(full, np.nan), where=counts > 0), "; ".join(notes)


def _nearest(
    table: Columns, name: str, ticks: np.ndarray, what: str, reach: float
) -> tuple[np.ndarray, float]:
    """The tick nearest to each value of a column, and the largest distance, in spacings."""
    values, order = table.filled(name), np.argsort(ticks)
    known = ticks[order].astype(np.float64)
    ends = (
        (2 * known[0] - known[1], 2 * known[-1] - known[-2])
        if len(known) > 1
        else known + np.array([-1, 1])
    )
    place = np.interp(values, [ends[0], *known, ends[1]], np.arange(-1, len(known) + 1))
    nearest = np.clip(np.round(place), 0, len(known) - 1)
    if (off := np.abs(place - nearest) > reach + 1e-9).any():
        row = off.argmax()
        inside = known[0] < values[row] < known[-1]
        raise SmdpError(
            f"{table.path}, line {table.lines[row]}: {name} = {values[row]:g} lies "
            f"{'between' if inside else 'outside'} {what}, which are {len(known)} values from "
            f"{ticks[0]:g} to {ticks[-1]:g}. Use one of them, or remove that row."
        )
    return order[nearest.astype(int)], float(np.abs(place - nearest).max())
