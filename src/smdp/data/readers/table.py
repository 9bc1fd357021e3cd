"""A text table with a header: a row for each time, and perhaps for each case."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smdp.data.readers.archive import Cache, Keys, Loaded, reading, unused_note
from smdp.data.readers.checks import is_even
from smdp.data.readers.fields import Field, FieldTrajectories, Stored
from smdp.data.readers.joined import Joined, natural_order
from smdp.data.readers.text_file import (
    COMMENT,
    has_decimal_commas,
    read_lines,
    split_cells,
    trimmed,
    value_of,
)
from smdp.data.readers.text_labels import is_missing, is_number
from smdp.data.readers.xarray_file import naming
from smdp.labels.calendars import decode_times, parse_dates
from smdp.labels.dimensions import CASE
from smdp.support.errors import SmdpError

_CLOCKS = ("t", "time", "datetime", "timestamp", "date", "year", "month", "day", "step", "frame")
_UNIT = re.compile(r"\s*[(\[/].*|_(s|ms|sec|min|h|days?)$")


def bare_name(name: str) -> str:
    """A column's name without its unit, in lower case."""
    return _UNIT.sub("", name).lower()


@dataclass(frozen=True)
class Columns:
    """The cells of each named column, and the line of each row."""

    path: Path
    cells: dict[str, list[str]]
    lines: list[int]
    separator: str

    def find(self, *names: str) -> str | None:
        """The column with the first of these names. Units, and then capitals, are ignored."""
        exact = [column for name in names for column in self.cells if _UNIT.sub("", column) == name]
        loose = [c for name in names for c in self.cells if bare_name(c) == name.lower()]
        return next(iter(exact + loose), None)

    def case_column(self) -> str | None:
        named = (name for name in self.cells if len(name) > 1 and CASE.fullmatch(name))
        return next(
            (name for name in named if name.lower() not in ("index", "idx", "number")), None
        )

    def is_numeric(self, name: str) -> bool:
        return any(map(is_number, self.cells[name]))

    def numbers(self, name: str) -> np.ndarray:
        """A column's values, with NaN for empty cells."""
        rows = dict(zip(self.lines, self.cells[name], strict=True))
        for line, cell in rows.items():
            if not (is_number(cell) or is_missing(cell)):
                raise SmdpError(
                    f"{self.path}, line {line}, column {name}: {cell[:40]!r} is not a number. "
                    "Write plain numbers, without units or thousands separators."
                )
        has_decimal_commas(self.path, {line: [cell] for line, cell in rows.items()}, self.separator)
        return np.array([value_of(self.path, line, cell, True) for line, cell in rows.items()])

    def filled(self, name: str) -> np.ndarray:
        """The values of a column that may have no gaps."""
        if np.isnan(values := self.numbers(name)).any():
            line = self.lines[np.isnan(values).argmax()]
            raise SmdpError(f"{self.path}, line {line}: {name} has no value. Give it one.")
        return values

    def cases(self, name: str | None) -> dict[str, np.ndarray]:
        """The rows of each case, in the natural order of the labels in column `name`."""
        import pandas as pd

        labels = pd.Series(self.cells[name] if name else [""] * len(self.lines))
        rows = labels.groupby(labels).indices
        if name and "" in rows:
            line = self.lines[rows[""][0]]
            raise SmdpError(f"{self.path}, line {line}: {name} has no value. Give it one.")
        return {label: rows[label] for label in sorted(map(str, rows), key=natural_order)}


def read_columns(path: Path) -> Columns | None:
    """The table, or None unless the file is text with a header above its numbers."""
    if not (lines := read_lines(path)):
        return None
    data = {
        n: s for n, line in lines.items() if re.search(r"""[^\s,;"]""", s := COMMENT.sub("", line))
    }
    ends = [re.sub(r'"[^"]*"', "0", line) for line in list(data.values())[-2:]]
    separator = next((s for s in ";\t," if ends and all(s in line for line in ends)), " ")
    with reading(path):
        rows = {n: split_cells(line, separator, True) for n, line in data.items()}
    width = max(map(len, map(trimmed, list(rows.values())[-20:])), default=0)

    def is_header(cells: list[str]) -> bool:
        names = [cell for cell in cells if cell]
        known = len(names) > 1 and any(bare_name(name) in _CLOCKS for name in names)
        worded = bool(names) and not any(map(is_number, names))
        return (known or worded) and len(trimmed(cells)) >= width - (separator == " ")

    def is_data(cells: list[str]) -> bool:
        return any(map(is_number, cells)) and len(cells) >= width and not is_header(cells)

    # A title may hold numbers too, but not only numbers.
    starts = [n for n, cells in rows.items() if is_data(cells)]
    if not starts:
        return None
    plain = next((n for n in starts if all(map(is_number, trimmed(rows[n])))), starts[-1])
    top = next((n for n, cells in rows.items() if n < plain and is_header(cells)), 0)
    start = next(n for n in starts if n > top)
    above = [cells for n, cells in rows.items() if n < start and is_header(cells)]
    if not above and start > 1:  # NumPy writes its header as a comment.
        cells = split_cells(lines[start - 1].lstrip("#% "), separator, True)
        above = [cells] * (is_header(cells) and len(cells) == width)
    if not above:
        return None
    # A row of units may follow the names.
    header = trimmed(max(reversed(above), key=lambda cells: len(set(filter(None, cells)))))
    header = [""] * (width - len(header)) + header  # R gives its row names no heading.
    rows = {n: cells for n, cells in rows.items() if n >= start}
    for n, cells in rows.items():
        if not len(trimmed(cells)) <= len(header) <= len(cells):
            raise SmdpError(
                f"{path}: line {n} has {len(cells)} values, but the header has {len(header)}. "
                "Give every row the same length, and start other lines with #."
            )
    named = [
        (i, name) for i, name in enumerate(header) if name and not name.startswith("Unnamed: ")
    ]
    if len({name for _, name in named}) < len(named):
        raise SmdpError(f"{path}: its header repeats a name. Give each column its own.")
    columns = {name: [cells[i] for cells in rows.values()] for i, name in named}
    index = [cells[0] for cells in rows.values()]
    counts = index in ([str(i + k) for i in range(len(index))] for k in (0, 1))
    if not header[0] and all(i[:1].isdigit() for i in index) and not counts:
        columns["(index)"] = index  # pandas saves times as an index without a name.
    return Columns(path, columns, list(rows), separator)


def read_wide_table(path: Path, keys: Keys, axes: str | None, prefix: str) -> Stored | None:
    """Vectors (cases, time, features), or with axes "tx" a 1D field with a column for each cell."""
    if (table := read_columns(path)) is None:
        return None
    if (axes := (axes or "tc").removeprefix("n")) not in ("tc", "tx"):
        raise SmdpError(
            f"{path} is a table with a header, whose rows are times. Leave out {prefix}axes=, "
            f"or use {prefix}axes=tx if its columns are the cells of a grid."
        )
    case = table.case_column()
    clocks, times, epoch = _times(
        table, [name for name in table.cells if name not in (case, *keys)]
    )
    cases = table.cases(case)
    if times is not None:
        cases = {
            label: rows[np.argsort(times[rows], kind="stable")] for label, rows in cases.items()
        }
    names = [n for n in table.cells if n not in (case, *clocks, "(index)") and table.is_numeric(n)]
    names = [name for name in names if name.lower() not in ("index", "idx") or name in keys]
    values = {name: table.numbers(name) for name in names}
    fixed = [n for n in names if all(np.ptp(values[n][rows]) == 0 for rows in cases.values())]
    fixed = [
        name for name in fixed if name not in keys and axes == "tc" and len(fixed) < len(names)
    ]
    if not (chosen := list(keys) or [n for n in names if n not in fixed]) or set(keys) - set(names):
        raise SmdpError(
            f"{path} has no column of numbers{f' {keys}' * bool(keys)} beside its times. "
            f"Found: {', '.join(table.cells)}. Choose among them with {prefix}key=."
        )
    states = np.column_stack([values[name] for name in chosen])
    parts: dict[str, Stored] = {}
    for label, rows in cases.items():
        if times is not None and (repeats := np.diff(times[rows]) == 0).any():
            raise SmdpError(
                f"{path}, line {table.lines[rows[repeats.argmax() + 1]]}: the time is repeated. "
                "Give each time one row, with a column for each variable; a column named case "
                "tells trajectories apart. Save a field on a grid as an array or as NetCDF."
            )
        array = Loaded(path, (len(rows), len(chosen)), "", states[rows].view, Cache())
        own = None if times is None else times[rows] - (0 if epoch is None else times[rows[0]])
        part = FieldTrajectories([Field(array, axes)], "", own, chosen if axes == "tc" else None)
        part.epoch = None if epoch is None or times is None else epoch + times[rows[0]]
        part.constants = {name: values[name][rows[0]] for name in fixed}
        parts[f"{case} {label}"] = part
    layout = f"table with a header, columns {'+'.join(chosen[:12])}{'+…' * bool(chosen[12:])}"
    layout += f", times from {'+'.join(clocks)}" * bool(clocks) + f", cases from {case}" * bool(
        case
    )
    result = Joined(path, parts, layout)
    used = {case, *clocks, *chosen, *result.parameters}
    result.notes += unused_note(name for name in table.cells if name not in used)
    return result


def _counts_time(values: np.ndarray) -> bool:
    """Whether `values` rise evenly, perhaps starting over for each case."""
    falls = np.flatnonzero(np.diff(values) < 0) + 1
    return all(map(is_even, np.split(values, falls)))


def _times(table: Columns, names: list[str]) -> tuple[list[str], np.ndarray | None, float | None]:
    """The columns among `names` that tell the time, each row's time, and the epoch of dates."""
    found = {
        bare_name(name).removesuffix("s"): name
        for name in sorted(names, key=str.islower)
        # T is a temperature, unless it rises evenly.
        if _UNIT.sub("", name) != "T" or _counts_time(table.numbers(name))
    }
    if "t" in found and found["t"][0] == "T" and set(found) & set(_CLOCKS[1:]):
        del found["t"]
    clocks = {kind: found[kind] for kind in _CLOCKS if kind in found}
    if not clocks and names:
        name = "(index)" if "(index)" in names else names[0]
        dated = re.match(r"\d{4}-\d\d|\d+[./]\d+[./]\d{4}", table.cells[name][0])
        rising = table.is_numeric(name) and len(names) > 1 and is_even(table.numbers(name))
        clocks = {"t": name} if dated or rising or name == "(index)" else {}
    if not clocks:
        return [], None, None
    columns = list(clocks.values())
    texts = table.cells[columns[0]]
    if list(clocks)[:2] == ["year", "month"]:
        parts = [table.filled(clocks[k]) if k in clocks else 1 for k in ("year", "month", "day")]
        texts = [f"{y:04.0f}-{m:02.0f}-{d:02.0f}" for y, m, d in np.broadcast(*parts)]
    elif "date" in clocks and ":" in texts[0] and len(texts[0]) < 13:
        texts = [f"{d} {t}" for d, t in zip(table.cells[clocks["date"]], texts, strict=True)]
    elif table.is_numeric(columns[0]) and not ("date" in clocks and len(texts[0]) == 8):
        return columns, table.filled(columns[0]), None
    with naming(table.path):
        return columns, *decode_times(parse_dates(texts), {})
