"""A grid of numbers as NumPy, MATLAB, pandas, R or a spreadsheet saves it."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from smdp.data.readers.archive import Archive, Cache, Loaded
from smdp.labels.text import (
    SEPARATORS,
    Rows,
    Text,
    counts_up,
    is_missing,
    is_number,
    to_numbers,
    trimmed,
)
from smdp.support.errors import SmdpError

UNMEASURED = "A model that takes unmeasured points is trained with observation=."

Fits = Callable[[tuple[int, int]], bool]  # Whether the caller can use (rows, columns).

_NO_CORNER = re.compile(r'("")?[,;\t]|"" | \S+$')  # A header above row labels starts so.
_WHOLE = re.compile(r"[+-]?\d+", re.A)


def as_archive(path: Path, table: np.ndarray, how: str, prefix: str) -> Archive:
    return Archive(
        path, how, {"": Loaded(path, table.shape, "", table.view, Cache())}, prefix=prefix
    )


def read_grid(text: Text, pairs: bool, fits: Fits, gaps: bool = False) -> tuple[np.ndarray, str]:
    """The numbers (rows, columns), and how they were read.

    `pairs` says whether the caller can use two columns. If not, a line `1,5` is one number.
    `fits` says which shapes it can use, which tells numbered rows and columns from values.
    With `gaps`, empty cells are NaN.
    """
    lines = {number: line for number, line in text.content.items() if _words(line)}
    title, below, skipped = "", 0, ""
    for number, line in list(lines.items()):
        words = _words(line)
        labelled = _NO_CORNER.match(title) and len(words) == 2 and is_number(words[1])
        numbers = sum(is_number(word) or (gaps and is_missing(word)) for word in words)
        if labelled or 2 * numbers > len(words):
            break
        title, below = lines.pop(number), number
        skipped = f"line {number} ({title[:40]!r})"
    if not lines:
        found = f": even {skipped} has words" * bool(skipped)
        raise SmdpError(
            f"{text.path} holds no table of numbers{found}. Save the numbers one row a line. "
            "A line that starts with # is a comment."
        )
    if text.separator == "," and not (pairs or _NO_CORNER.match(title)):
        text = _as_one_column(text, lines)
    quoted = all(re.fullmatch(r'"[^",]*"[^"]+', line) for line in lines.values())
    rows = {number: cells for number, cells in text.rows.items() if number > below}
    rows, margin, note = _values(rows, text.rows.get(below, []), quoted, fits, gaps)
    table = _rectangle(text, rows, margin, gaps)
    notes = [f"text separated by {SEPARATORS[text.separator]}" if table.shape[1] > 1 else "text"]
    notes += ["decimal commas"] * any("," in cell for cells in rows.values() for cell in cells)
    notes += [f"skipped as titles up to {skipped}"] * bool(skipped) + [note] * bool(note)
    return table, ", ".join(notes)


def _as_one_column(text: Text, lines: dict[int, str]) -> Text:
    """`text` with its commas as decimal marks, if each of its `lines` is then one number."""
    cells = [line.strip() for line in lines.values()]
    if not all(is_number(cell) and cell.strip(",") == cell for cell in cells):
        return text
    if len(cells) > 2 and counts_up([cell.partition(",")[0] for cell in cells]):
        raise SmdpError(
            f"{text.path}, line {next(iter(lines))}: {cells[0]!r} could be one number with a "
            "decimal comma, or a row number and a value. Save the values alone, with points."
        )
    return replace(text, separator=" ")


def _values(
    rows: Rows, title: list[str], quoted: bool, fits: Fits, gaps: bool
) -> tuple[Rows, int, str]:
    """`rows` without labels and empty margins, the columns dropped at the left, and a note."""
    if gaps:  # Empty rows and columns are part of the grid, if it fits with them.
        wide = any(cells[1:] for cells in rows.values())
        whole = {number: cells for number, cells in rows.items() if cells[1:] or not wide}
        grid = list(whole.values())
        header, labels, note = _find_labels(grid, title, quoted, fits)
        if header and not grid[0][0] and grid[0][1:2] != ["0"] and fits((len(grid), len(grid[0]))):
            return whole, 0, ""  # Only the corner is unmeasured.
        if fits((len(grid) - header, len(grid[-1]) - labels)):
            return {n: cells[labels:] for n, cells in list(whole.items())[header:]}, labels, note
    filled = [number for number, cells in rows.items() if _words(" ".join(cells))]
    margin = min(next(i for i, cell in enumerate(rows[n]) if cell) for n in filled)
    kept = [n for n in whole if filled[0] <= n <= filled[-1]] if gaps else filled
    rows = {number: rows[number] for number in kept}
    right = max(len(trimmed(cells)) for cells in rows.values())
    rows = {
        n: cells[margin:right] if gaps else trimmed(cells[margin:]) for n, cells in rows.items()
    }
    header, labels, note = _find_labels(list(rows.values()), trimmed(title[margin:]), quoted, fits)
    skipped = "empty margins skipped" if gaps else "empty first column skipped" * bool(margin)
    rows = {number: cells[labels:] for number, cells in list(rows.items())[header:]}
    return rows, margin + labels, ", ".join(filter(None, (skipped, note)))


def _words(line: str) -> list[str]:
    return re.findall(r"""[^\s,;"]+""", line)


def _rectangle(text: Text, rows: Rows, margin: int, gaps: bool) -> np.ndarray:
    """The values of `rows`, which start after `margin` columns and must be equally long."""
    numbers = list(rows)
    width = len(rows[numbers[0]])
    for number, cells in rows.items():
        if len(cells) != width or not cells:
            raise SmdpError(
                f"{text.path}: line {number} has {len(cells)} values, but line {numbers[0]} has "
                f"{width}. Give every row the same length, and start other lines with #."
                + f" {UNMEASURED}"
                * (not gaps)
            )

    def place(i: int) -> str:
        return f"{text.path}, line {numbers[i // width]}, column {margin + 1 + i % width}"

    cells = [cell for row in rows.values() for cell in row]
    values = to_numbers(cells, place, text.separator)
    if not gaps and np.isnan(values).any():
        i = int(np.isnan(values).argmax())
        cause = f"{cells[i]!r} stands for NaN" if cells[i] else "the cell is empty"
        raise SmdpError(f"{place(i)}: {cause}. Give it a value. {UNMEASURED}")
    return values.reshape(-1, width)


def _find_labels(
    rows: list[list[str]], title: list[str], quoted: bool, fits: Fits
) -> tuple[bool, bool, str]:
    """Whether the first row is a header, whether the first column is labels, and a note.

    `title` has the cells of the line of words above `rows`, if there is one. `quoted` says that
    quotes enclose the first cell of each row and no other, as R writes row names.
    """
    top, side = rows[0], [row[0] for row in rows]
    height, width = len(rows), len(rows[-1])
    if height > 1 and width > 1 and all(side[1:]):
        cornered = len(top) == width and not is_number(top[0]) and all(top[1:])
        short = len(top) == width - 1 and (counts_up(top) or counts_up(side[1:]))
        if short or (cornered and (not top[0] or all(map(is_number, side[1:])))):
            return True, True, "header and row labels skipped"
    names = height > 1 and len(set(side)) == height and not any(map(is_number, side))
    cornered = len(title) == width and not title[0] and all(title[1:])
    if width > 1 and all(side) and (cornered or quoted or names):
        return False, True, "row labels skipped"

    # What is left could be numbering or values: the model's shape and the spelling decide.
    as_is = fits((height, width))
    if height > 1 and len(top) == width and counts_up(top):
        below = [cell for row in rows[1:] for cell in row]
        if _is_numbering(top, below, as_is, fits((height - 1, width))):
            return True, False, "numbered header skipped (write values as 0.0, 1.0 to keep them)"
    if width > 1 and counts_up(side):
        beside = [cell for row in rows for cell in row[1:]]
        if _is_numbering(side, beside, as_is, fits((height, width - 1))):
            return False, True, "row numbers skipped (write values as 0.0, 1.0 to keep them)"
        return False, False, "the first column, which counts up, taken as values"
    counting = height > 1 and counts_up(top)
    return False, False, "the first row, which could be a header, taken as values" * counting


def _is_numbering(cells: list[str], others: list[str], fits_with: bool, fits_without: bool) -> bool:
    whole = [bool(_WHOLE.fullmatch(cell)) for cell in others if not is_missing(cell)]
    if len(cells) == 1:  # A field that starts with 0 is common, so one digit says little.
        return fits_without and not fits_with and cells == ["0"] and len(set(whole)) == 1
    if fits_with:
        return (len(cells) > 2 or fits_without) and not any(whole)
    return fits_without or len(cells) > 2
