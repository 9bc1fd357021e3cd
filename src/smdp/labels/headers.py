"""Finding the header, the rows and the footer of a table, in parsed text or in a DataFrame."""

import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from statistics import median_high
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.columns import (
    CENSORED,
    DETECTION_LIMIT,
    NO_VALUE,
    Columns,
    bare_name,
    clock_kind,
    is_identifier,
    name_and_unit,
)
from smdp.labels.dates import DATE, is_zone
from smdp.labels.dimensions import CASE
from smdp.labels.piv import piv_header
from smdp.labels.table_times import names_a_part_of_a_date
from smdp.labels.text import (
    Rows,
    Text,
    counts_up,
    is_missing,
    is_number,
    split,
    to_numbers,
    trimmed,
)
from smdp.labels.units import is_unit
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from pandas import DataFrame, Index

_USUAL = re.compile(r"[xyz]|lon|lat|longitude|latitude|value|case|station|stn")
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average|avg|median|min|max|std|count)s?:?", re.I)
_UNITS = re.compile(r"[(\[].*|\S*[/°%]\S*|deg.*|[kcm]?[ms]|K|-|hr?|yr|mo|dy|mn|h?Pa|UTC|")
_NUMBER_AS_UNIT = re.compile(r"(1|1e-\d+|0\.0*1)( [^\d\s].*)?", re.I)  # As in 1e-3 or 0.1 mm.
# The formats of the fields in the USGS's RDB, and how Campbell's loggers made each value.
_NO_UNIT = re.compile(r"\d+[sdn]|Smp|Avg|Min|Max|Tot|Std")
_TIME_TYPES = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta")


def from_frame(frame: "DataFrame") -> Columns:
    """A DataFrame's columns. An index counts as columns if it has names or holds times.

    Of two levels of names, the second has the units. So may `frame.attrs["units"]`, by column.
    """
    if not len(frame):
        raise SmdpError("The DataFrame has no rows. Give it a row for each reading.")
    index = frame.index
    units = frame.attrs.get("units")
    units = dict(units) if isinstance(units, dict) else {}
    if frame.columns.nlevels > 1:
        units |= {name: str(unit) for name, unit, *_ in frame.columns if "Unnamed" not in str(unit)}
        names = frame.columns.get_level_values(0)
        if not names.is_unique:  # A pivot table has a column for each station.
            names = [" ".join(map(str, levels)).strip() for levels in frame.columns]
        frame = frame.set_axis(names, axis=1)
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    timed = [level.name is None and holds_times(level) for level in levels]
    if any(timed):
        level_names = list(index.names)
        level_names[timed.index(True)] = "time"
        frame = frame.rename_axis(level_names)
    frame = frame.reset_index([n for n in frame.index.names if n and n not in frame.columns])
    columns = []
    for _, column in frame.items():
        # Arrow's texts have the kind U, and its days pass for timestamps without being any.
        if column.dtype.kind in "OU" or str(column.dtype).startswith(("date32", "date64")):
            column = column.astype(object).map(_tidied).infer_objects()
        columns.append(column.array)
    header = [str(name).strip() for name in frame.columns]
    return _named("The DataFrame", header, columns, index, units, [])


def holds_times(index: "Index") -> bool:
    """Whether its labels are dates, typed or written, or durations."""
    if index.inferred_type == "string":
        return all(DATE.match(str(label)) for label in index)
    return index.inferred_type in _TIME_TYPES


def _tidied(cell: Any) -> Any:
    if isinstance(cell, str):
        return cell.strip() or None
    return str(cell) if isinstance(cell, Collection) else cell  # A list or a tuple is a name.


def from_text(text: Text, names_points: bool = True) -> Columns | None:
    """The table, or None unless it has a header above its numbers.

    With `names_points`, the layouts of PIV programs count too, some of which have no header.
    """
    rows = {number: cells for number, cells in text.rows.items() if any(cells)}
    sample = [cells for cells in list(rows.values())[-200:] if _count(cells)]
    if not sample:
        return None
    count = median_high(map(_count, sample))  # The numbers in a usual row.
    width = median_high(len(trimmed(cells)) for cells in sample)
    full = (n for n, cells in rows.items() if _count(cells) >= count)
    first = next(full)
    first = next((n for n in chain([first], full) if len(trimmed(rows[n])) >= width), first)
    if not (found := (names_points and piv_header(text, width)) or _header(text, first, width)):
        return None
    top, header = found
    body = {number: cells for number, cells in rows.items() if number > top}
    units, notes = _units_below(text, body, header, top, first)
    notes += _drop_other_lines(text, body, header, count, top)
    if not body:
        return None
    if _has_row_names(text, body, len(header)):
        header, units = ["", *header], ["", *units]
    columns = _columns(text, body, header)
    if not header[0] and all(c[:1].isdigit() for c in columns[0]) and not counts_up(columns[0]):
        header = ["(index)", *header[1:]]  # pandas saves times as an index without a name.
    typed = [_typed(*pair, text.separator) for pair in zip(header, columns, strict=True)]
    given = dict(zip(header, units, strict=False))
    table = _named(str(text.path), header, typed, list(body), given, notes)
    return replace(table, row_word="line", separator=text.separator, title=text.lines[1])


def _typed(name: str, cells: list[str], separator: str) -> Any:
    """A column as integers or floats if all its cells are plainly that, and otherwise as text."""
    if all(re.fullmatch(r"0|-?[1-9]\d{0,17}", cell, re.A) for cell in cells):
        return np.array(cells).astype(np.int64)
    if not (CASE.fullmatch(bare_name(name)) or is_identifier(name)):  # 007 and 1.10 are names.
        with suppress(SmdpError):  # The column may never be used. If it is, its fault is named.
            gaps = NO_VALUE if any(map(is_number, cells)) else ()
            return to_numbers(["" if cell in gaps else cell for cell in cells], str, separator)
    return np.array([cell or None for cell in cells], object)


def _named(
    source: str,
    header: list[str],
    columns: list[Any],
    index: Any,
    units: dict[str, str],
    notes: list[str],
) -> Columns:
    """`units` are those that are given apart from the names."""
    import pandas as pd

    named = {}
    for i, (name, column) in enumerate(zip(header, columns, strict=True)):
        if name in named:
            raise SmdpError(f"{source}: its header repeats {name}. Give each column its own name.")
        if name and not name.startswith("Unnamed: "):
            named[name] = column
        elif any(isinstance(cell, str) and CENSORED.fullmatch(cell) for cell in column):
            named[f"column {i + 1}"] = column
        elif i and pd.notna(column).any():
            notes.append(f"Column {i + 1} has no name, and is not used.")
    units = {n: str(units.get(n, "")).strip("-") or name_and_unit(n)[1].strip("-") for n in named}
    return Columns(source, pd.DataFrame(named, index), units, notes=notes)


def _units_below(
    text: Text, body: Rows, header: list[str], top: int, first: int
) -> tuple[list[str], list[str]]:
    """The columns' units, if a row between the header and the data has them, and notes.

    It takes all such rows out of `body`. The one with the most units counts, and the others are
    remarks, such as how a logger made each value.
    """
    rows = {}
    for number in range(top + 1, first):
        if number in body:
            if not _is_remark(body[number], body.get(first, [])):
                break
            rows[number] = body.pop(number)
        elif number == top + 1 and number not in text.rows:
            cells = _commented(text, number, text.separator)
            if len(cells) == len(header) and _share_of_units(cells) >= 0.5:
                rows[number] = cells

    def units_in(number: int) -> int:
        cells = [cell for cell in rows[number] if cell]
        if all(map(_NO_UNIT.fullmatch, cells)):
            return 0
        return sum(bool(_UNITS.fullmatch(c)) or is_zone(c) or is_unit(c) for c in cells)

    best = max(rows, key=units_in, default=None)
    units = rows.pop(best) if best and units_in(best) else []
    notes = [f"Skipped line {n} ({text.lines[n][:60]!r}): it has no values." for n in rows]
    return [re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit) for unit in units], notes


def _is_remark(cells: list[str], usual: list[str]) -> bool:
    """Whether a row has only words where a `usual` row has its numbers and dates."""
    numbers = [cell for cell in cells if _count([cell]) and not _NUMBER_AS_UNIT.fullmatch(cell)]
    marks = [cell for cell in cells if cell and (is_missing(cell) or cell == "MM")]
    words = [c for c, other in zip(cells, usual, strict=False) if c and _count([other])]
    ratios = sum(bool(_NUMBER_AS_UNIT.fullmatch(word)) for word in words)
    return not (numbers or marks) and (not ratios or len(words) > 2 * ratios or "UTC" in words)


def _commented(text: Text, number: int, separator: str) -> list[str]:
    return trimmed(split(text.lines[number].lstrip("#%/! "), separator))


def _share_of_units(cells: list[str]) -> float:
    return sum(bool(_UNITS.fullmatch(cell)) for cell in cells) / max(1, len(cells))


def _count(cells: list[str]) -> int:
    """The cells that hold a number, with or without a unit, a bound or a date."""
    numbers = (cell.lstrip("<>=≤≥ ") if CENSORED.fullmatch(cell) else cell for cell in cells)
    return sum(is_number(cell.partition(" ")[0]) or bool(DATE.match(cell)) for cell in numbers)


def _header(text: Text, first: int, width: int) -> tuple[int, list[str]] | None:
    """The line of the names and the names, above line `first`, where the full rows start."""
    found = {}
    for number in range(1, first):
        if commented := number not in text.rows:  # As NumPy writes its header.
            line = re.sub(r"^\w+: ", "", text.lines[number].lstrip("#%/! "))  # As in "columns: ".
            ways = [split(line, separator) for separator in (text.separator, ",", " ")]
        else:
            line, ways = text.content[number], [text.rows[number]]
        if text.separator == " " and re.search(r" [(\[]", line):  # A unit is no column.
            ways = [re.findall(r"\S+(?: [(\[].*?[)\]])?", line), re.findall(r"\S.*?\]", line)]
            ways.sort(key=lambda names: len(names) != width)
        for way, names in enumerate(map(trimmed, ways)):
            usual = sum(map(_is_usual, names))
            timed = len(names) > 1 and any(map(clock_kind, names))
            worded = timed or not _count(names)
            if commented:  # Most comments are prose.
                fits = len(names) == width and number == first - 1
                fits = fits or (usual > 1 and len(names) >= width)
                if usual and len(names) == width and number == first - 2:  # Above its units.
                    fits = fits or _share_of_units(_commented(text, first - 1, text.separator)) > 0
            else:
                fits = len(names) >= width - (text.separator == " " or '"' in line)
            if names and worded and fits:
                plain = usual > 0 and not (commented and way)  # It has the data's separator.
                mostly_units = _share_of_units(names) > 0.5
                merit = (plain, usual, not commented, not mostly_units, len(set(names) - {""}))
                found[(*merit, number)] = (number, names)
                break
    return found[max(found)] if found else None


def _is_usual(name: str) -> bool:
    return bool(
        clock_kind(name) or names_a_part_of_a_date(name) or _USUAL.fullmatch(bare_name(name))
    )


def _drop_other_lines(text: Text, body: Rows, header: list[str], count: int, top: int) -> list[str]:
    """Take the footer and repeated headers out of `body`. Returns notes on what is skipped."""
    skipped = {}
    for number, cells in list(body.items()):
        if trimmed(cells) == header:
            skipped[number] = "it repeats the header"
            del body[number]
    for number, cells in reversed(list(body.items())):
        words = [cell for cell in cells if not (is_number(cell) or is_missing(cell))]
        label = next(filter(None, cells))
        summary = _SUMMARY.fullmatch(label) and sum(label in row for row in body.values()) == 1
        if not (summary or (words and 2 * _count(cells) < count)):
            break
        skipped[number] = "it is a footer"
        del body[number]
    for number, line in text.lines.items():
        if number == top or number in body or number in skipped or not line.strip():
            continue
        cells = split(line.lstrip('#%/! "') if number not in text.rows else line, text.separator)
        if _count(cells) >= max(1, count - 1) and len(cells) >= count:
            skipped[number] = "it is above the header" if number in text.rows else "it is a comment"
    notes = [f"Skipped line {n} ({text.lines[n][:60]!r}): {skipped[n]}." for n in sorted(skipped)]
    return notes[:10] + [f"Skipped {len(notes) - 10} more such lines."] * (len(notes) > 10)


def _has_row_names(text: Text, body: Rows, names: int) -> bool:
    """Whether each row starts with a name that has no heading, as R writes them."""
    if any(len(trimmed(cells)) != names + 1 for cells in body.values()):
        return False
    firsts = [cells[0] for cells in body.values()]
    quoted = all(text.lines[number].startswith('"') for number in body)
    return quoted or counts_up(firsts) or not any(map(is_number, firsts))


def _columns(text: Text, body: Rows, header: list[str]) -> list[list[str]]:
    """The cells of each column. Words at the end of a row may be left out, or hold separators."""
    width = len(header)
    numeric = (
        i + 1
        for i in reversed(range(width))
        if any(is_number(cells[i]) for cells in body.values() if i < len(cells))
    )
    needed = next(numeric, 0)  # The cells up to the last column of numbers.
    rows = []
    for number, cells in body.items():
        extra = trimmed(cells[width:])
        if len(cells) < needed or any(map(is_number, extra[:1])):
            where = f"{text.path}, line {number}"
            if text.lines[number].count('"') % 2:
                raise SmdpError(
                    f"{where}: a quote is not closed. If its cell goes on in the next line, remove "
                    "the line break, or in Python pass pandas.read_csv(path)."
                )
            if "<" in cells:
                raise SmdpError(f"{where}: '<' {DETECTION_LIMIT}")
            raise SmdpError(
                f"{text.path}: line {number} has {len(cells)} values, but the header has {width}. "
                "Give every row the same length, and start other lines with #."
            )
        if extra:
            cells = [*cells[: width - 1], text.separator.join([cells[width - 1], *extra])]
        rows.append(cells[:width] + [""] * (width - len(cells)))
    return [list(column) for column in zip(*rows, strict=True)]
