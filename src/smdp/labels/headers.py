"""Finding the header, the rows and the footer of a table, in parsed text or in a DataFrame."""

import re
from dataclasses import replace
from itertools import chain
from statistics import median_high
from typing import TYPE_CHECKING

from smdp.labels.columns import DATE, Columns, bare_name, clock_kind, name_and_unit
from smdp.labels.piv import piv_header
from smdp.labels.text import Rows, Text, counts_up, is_missing, is_number, split, trimmed
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from pandas import DataFrame

_USUAL = re.compile(r"[xyz]|lon|lat|longitude|latitude|value|case|station")
_SUMMARY = re.compile(r"(grand )?(total|sum|mean|average|avg|median|min|max|std|count)s?:?", re.I)
_UNITS = re.compile(r"[(\[].*|\S*[/°%]\S*|deg.*|[kcm]?[ms]|K|-|")


def from_frame(frame: "DataFrame") -> Columns:
    """A DataFrame's columns. An index counts as columns if it has names or holds times."""
    rows = [f"row {label}" for label in frame.index]
    if frame.index.dtype.kind in "Mm" and frame.index.name is None:
        frame = frame.rename_axis("time")
    frame = frame.reset_index([n for n in frame.index.names if n and n not in frame.columns])
    if not rows:
        raise SmdpError("The DataFrame has no rows. Give it a row for each reading.")
    columns = []
    for _, values in frame.items():
        if values.dtype.kind == "m":
            texts = values.dt.total_seconds().astype(str) + " s"
        else:
            texts = values.astype(str).str.strip()
        columns.append(texts.where(values.notna(), "").tolist())
    return _named("The DataFrame", list(map(str, frame.columns)), columns, rows, ",", [])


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
    below = next(iter(body), top)
    if top < below < first and not any(_count([c]) or (c and is_missing(c)) for c in body[below]):
        units = [unit.strip("[]()") for unit in body.pop(below)] + [""] * len(header)
    else:
        units = []
    notes = _drop_other_lines(text, body, header, count, top)
    if not body:
        return None
    if _has_row_names(text, body, len(header)):
        header, units = ["", *header], ["", *units]
    columns = _columns(text, body, header)
    if not header[0] and all(c[:1].isdigit() for c in columns[0]) and not counts_up(columns[0]):
        header = ["(index)", *header[1:]]  # pandas saves times as an index without a name.
    lines = [f"line {number}" for number in body]
    table = _named(str(text.path), header, columns, lines, text.separator, notes)
    given = {name: unit for name, unit in zip(header, units, strict=False) if unit.strip("-")}
    return replace(table, units=table.units | given, title=text.lines[1])


def _named(
    source: str,
    header: list[str],
    columns: list[list[str]],
    rows: list[str],
    separator: str,
    notes: list[str],
) -> Columns:
    cells = {}
    for i, (name, column) in enumerate(zip(header, columns, strict=True)):
        if name in cells:
            raise SmdpError(f"{source}: its header repeats {name}. Give each column its own name.")
        if name and not name.startswith("Unnamed: "):
            cells[name] = column
        elif i and any(column):
            notes.append(f"Column {i + 1} has no name, and is not used.")
    units = {name: name_and_unit(name)[1].strip("-") for name in cells}
    return Columns(source, cells, rows, units, separator, notes)


def _count(cells: list[str]) -> int:
    """The cells that hold a number, with or without a unit, or a date."""
    return sum(is_number(cell.partition(" ")[0]) or bool(DATE.match(cell)) for cell in cells)


def _header(text: Text, first: int, width: int) -> tuple[int, list[str]] | None:
    """The line of the names and the names, above line `first`, where the full rows start."""
    found = {}
    for number in range(1, first):
        if commented := number not in text.rows:  # As NumPy writes its header.
            line = text.lines[number].lstrip("#%/! ")
            ways = [split(line, separator) for separator in (text.separator, ",", " ")]
        else:
            line, ways = text.content[number], [text.rows[number]]
        if text.separator == " " and re.search(r" [(\[]", line):  # A unit is no column.
            ways = [re.findall(r"\S+(?: [(\[].*?[)\]])?", line), re.findall(r"\S.*?\]", line)]
            ways.sort(key=lambda names: len(names) != width)
        for names in map(trimmed, ways):
            usual = sum(bool(clock_kind(n) or _USUAL.fullmatch(bare_name(n))) for n in names)
            timed = len(names) > 1 and any(map(clock_kind, names))
            worded = timed or not _count(names)
            if commented:  # Most comments are prose.
                fits = len(names) == width and number == first - 1
                fits = fits or (usual > 1 and len(names) >= width)
            else:
                fits = len(names) >= width - (text.separator == " " or '"' in line)
            if names and worded and fits:
                units = all(map(_UNITS.fullmatch, names))
                merit = (usual, not commented, not units, len(set(names) - {""}), number)
                found[merit] = (number, names)
                break
    return found[max(found)] if found else None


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
            raise SmdpError(
                f"{text.path}: line {number} has {len(cells)} values, but the header has {width}. "
                "Give every row the same length, and start other lines with #."
            )
        if extra:
            cells = [*cells[: width - 1], text.separator.join([cells[width - 1], *extra])]
        rows.append(cells[:width] + [""] * (width - len(cells)))
    return [list(column) for column in zip(*rows, strict=True)]
