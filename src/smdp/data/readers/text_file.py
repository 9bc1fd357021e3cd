"""A table of numbers as NumPy, MATLAB or a spreadsheet saves it."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from smdp.data.readers.archive import Archive, Cache, Loaded, reading
from smdp.data.readers.text_labels import Fits, find_labels, is_missing, is_number
from smdp.support.errors import SmdpError
from smdp.support.memory import require_memory

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPELLINGS = str.maketrans({"\ufeff": "", "\x1a": "", "−": "-", "\xa0": " ", "\u202f": " "})
COMMENT = re.compile(r"""^[\s"]*(#(?![A-Z/0]+[!?]|N/A)|%|//|!).*|\s[#%](\s.*)?$""")
_NO_CORNER = re.compile(r'("")?[,;\t]|"" | \S+$')  # A header above row labels starts so.
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NAMES = {";": "semicolons", "\t": "tabs", ",": "commas", " ": "spaces"}

UNMEASURED = "A model that takes unmeasured points is trained with observation=."

Rows = dict[int, list[str]]  # The cells of each line, by line number.


def open_text(path: Path, prefix: str) -> Archive | None:
    """A table without a header as one array, or None if the file is not text."""
    if (parsed := read_table(path, True, lambda shape: True)) is None:
        return None
    return as_archive(path, *parsed, prefix)


def as_archive(path: Path, table: np.ndarray, how: str, prefix: str) -> Archive:
    return Archive(
        path, how, {"": Loaded(path, table.shape, "", table.view, Cache())}, prefix=prefix
    )


def read_lines(path: Path) -> dict[int, str] | None:
    """The lines by their number, or None if the file is not text."""
    if (text := _decode(path)) is None:
        return None
    lines = re.split(r"\r*\n|\r", text.translate(_SPELLINGS))
    return dict(enumerate(lines[: -1 if not lines[-1] else None], 1))


def read_table(
    path: Path, pairs: bool, fits: Fits, gaps: bool = False
) -> tuple[np.ndarray, str] | None:
    """The table (rows, columns) and how it was read, or None if the file is not text.

    `pairs` says whether the caller can use two columns. If not, a line `1,5` is one number.
    `fits` says which shapes it can use, which tells numbered rows and columns from values.
    With `gaps`, empty cells are NaN.
    """
    if (text := read_lines(path)) is None:
        return None
    kept = {n: s for n, line in text.items() if (s := COMMENT.sub("", line)) or not line}
    lines = {number: line for number, line in kept.items() if _words(line)}
    titles, title, below = [], "", 0
    for number, line in list(lines.items()):
        words = _words(line)
        labelled = _NO_CORNER.match(title) and len(words) == 2 and is_number(words[1])
        numbers = sum(is_number(word) or (gaps and is_missing(word)) for word in words)
        if labelled or 2 * numbers > len(words):
            break
        title, below = lines.pop(number), number
        titles.append(f"line {number} ({title[:40]!r})")
    if not lines:
        found = f": even {titles[-1]} has words" if titles else ""
        raise SmdpError(
            f"{path} holds no table of numbers{found}. Save the field alone, one row a line."
        )
    separator = _separator(path, lines, pairs or bool(_NO_CORNER.match(title)))
    if gaps and separator == "," and not any("," in line for line in lines.values()):
        separator = "\t"  # It may be at the ends only.
    quoted = all(re.fullmatch(r'"[^",]*"[^"]+', line) for line in lines.values())
    with reading(path):
        rows = {n: split_cells(s, separator, gaps) or [""] for n, s in kept.items() if n > below}
        above = split_cells(title, separator, gaps)
    rows, margin, note = _values(rows, above, quoted, fits, gaps)
    _require_rectangle(path, rows, margin, gaps)
    decimal_commas = has_decimal_commas(path, rows, separator)
    table = [[value_of(path, n, cell, gaps) for cell in cells] for n, cells in rows.items()]
    notes = [f"text separated by {_NAMES[separator]}" if len(table[0]) > 1 else "text"]
    notes += ["decimal commas"] * decimal_commas
    notes += [f"skipped as titles up to {title}" for title in titles[-1:]]
    notes += [note] * bool(note)
    return np.array(table), ", ".join(notes)


def _values(
    rows: Rows, title: list[str], quoted: bool, fits: Fits, gaps: bool
) -> tuple[Rows, int, str]:
    """`rows` without labels and empty margins, the columns dropped at the left, and a note."""
    if gaps:  # Empty rows and columns are part of the grid, if it fits with them.
        wide = any(cells[1:] for cells in rows.values())
        whole = {number: cells for number, cells in rows.items() if cells[1:] or not wide}
        grid = list(whole.values())
        header, labels, note = find_labels(grid, title, quoted, fits)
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
    header, labels, note = find_labels(list(rows.values()), trimmed(title[margin:]), quoted, fits)
    skipped = "empty margins skipped" if gaps else "empty first column skipped" * bool(margin)
    rows = {number: cells[labels:] for number, cells in list(rows.items())[header:]}
    return rows, margin + labels, ", ".join(filter(None, (skipped, note)))


def _decode(path: Path) -> str | None:
    with reading(path), path.open("rb") as file:
        head = file.read(4096)
        encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8")
        if encoding == "utf-8" and 4 * head.count(0) > len(head):  # UTF-16 without its mark.
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        if re.search(r"[\x00-\x08\x0e-\x19]", head.decode(encoding, "replace")):
            return None
        require_memory(40 * path.stat().st_size, f"Parsing {path}", "Save it as .npy instead.")
        # Digits are the same in every code page, so what does not decode is in a title, or refused.
        return (head + file.read()).decode(encoding, "replace")


def _words(line: str) -> list[str]:
    return re.findall(r"""[^\s,;"]+""", line)


def _separator(path: Path, lines: dict[int, str], pairs: bool) -> str:
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines.values()]
    if any(";" in line for line in bare):
        return ";"
    if any(re.search(r",\s|\s,|^,|,$", line) for line in bare):
        return ","
    if all(re.match(r'"[^"]*",', line) for line in lines.values()):
        return ","
    for separator in "\t ":
        if any(separator in line for line in bare):
            return separator
    if pairs or not any("," in line for line in bare) or not all(map(is_number, bare)):
        return ","
    wholes = [line.partition(",")[0] for line in bare]
    if len(bare) > 2 and wholes in ([str(i + k) for i in range(len(bare))] for k in (0, 1)):
        raise SmdpError(
            f"{path}, line {next(iter(lines))}: {bare[0]!r} could be one number with a decimal "
            "comma, or a row number and a value. Save the values alone, with decimal points."
        )
    return " "


def split_cells(line: str, separator: str, gaps: bool) -> list[str]:
    aligned = not gaps and not re.search(r"^\t|\S\t\t+\S", line)  # Tabs as mere white space.
    if separator == " " or (separator == "\t" and aligned):
        return [cell.strip('"').strip() for cell in re.findall(r'"[^"]*"|\S+', line)]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """`cells` without the empty ones that a spreadsheet leaves at the end."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _require_rectangle(path: Path, rows: Rows, margin: int, gaps: bool) -> None:
    """Raise unless `rows`, which start after `margin` columns, are equally many numbers each."""
    first, width = next((number, len(cells)) for number, cells in rows.items())
    for number, cells in rows.items():
        for column, cell in enumerate(cells, margin + 1):
            if not (is_number(cell) or (gaps and is_missing(cell))):
                raise SmdpError(
                    f"{path}, line {number}, column {column}: "
                    + (f"{cell[:40]!r} is not a number. " if cell else "the cell is empty. ")
                    + "Write plain numbers, without units or thousands separators, "
                    "and start other lines with #." + f" {UNMEASURED}" * is_missing(cell)
                )
        if len(cells) != width or not cells:
            raise SmdpError(
                f"{path}: line {number} has {len(cells)} values, but line {first} has {width}. "
                "Give every row the same length, and start other lines with #."
                + f" {UNMEASURED}"
                * (not gaps)
            )


def has_decimal_commas(path: Path, rows: Rows, separator: str) -> bool:
    """Whether numbers use a decimal comma. Raises where a comma could also group thousands."""
    cells = [(number, cell) for number, row in rows.items() for cell in row]
    commas = [(number, cell) for number, cell in cells if "," in cell]
    if not commas:
        return False
    fix = "Save the numbers with decimal points and without thousands separators."
    place = f"{path}, line {commas[0][0]}: {commas[0][1]!r}"
    for number, cell in cells:
        if "." in cell:
            raise SmdpError(f"{place} has a comma, but {cell!r} on line {number} a point. {fix}")
    # Spreadsheets choose semicolons because their decimal mark is the comma.
    if separator != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        raise SmdpError(f"{place} could have a decimal comma or a thousands separator. {fix}")
    return True


def value_of(path: Path, line: int, cell: str, gaps: bool) -> float:
    value = np.nan if is_missing(cell) else float(cell.lower().replace(",", ".").replace("d", "e"))
    if np.isinf(value):
        raise SmdpError(f"{path} holds infinity on line {line} ({cell!r}). Replace the value.")
    if np.isnan(value) and not gaps:
        raise SmdpError(f"{path} holds NaN on line {line} ({cell!r}). Replace it. {UNMEASURED}")
    return value
