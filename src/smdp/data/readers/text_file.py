"""A table of numbers as NumPy, MATLAB or a spreadsheet saves it."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np

from smdp.data.readers.archive import reading
from smdp.data.readers.text_labels import Fits, find_labels, is_number
from smdp.errors import SmdpError
from smdp.memory import require_memory

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPELLINGS = str.maketrans({"\ufeff": "", "\x1a": "", "−": "-", "\xa0": " ", "\u202f": " "})
_COMMENT = re.compile(r"""^[\s"]*(#(?![A-Z/0]+[!?]|N/A)|%|//|!).*|\s[#%](\s.*)?$""")
_NO_CORNER = re.compile(r'("")?[,;\t]|"" | \S+$')  # A header above row labels starts so.
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_NAMES = {";": "semicolons", "\t": "tabs", ",": "commas", " ": "spaces"}

Rows = dict[int, list[str]]  # The cells of each line, by line number.


def read_table(path: Path, pairs: bool, fits: Fits) -> tuple[np.ndarray, str] | None:
    """The table (rows, columns) and how it was read, or None if the file is not text.

    `pairs` says whether the caller can use two columns. If not, a line `1,5` is one number.
    `fits` says which shapes it can use, which tells numbered rows and columns from values.
    """
    if (text := _decode(path)) is None:
        return None
    lines = {
        number: content
        for number, line in enumerate(re.split(r"\r*\n|\r", text.translate(_SPELLINGS)), 1)
        if _words(content := _COMMENT.sub("", line))
    }
    titles, title = [], ""
    for number, line in list(lines.items()):
        words = _words(line)
        labelled = _NO_CORNER.match(title) and len(words) == 2 and is_number(words[1])
        if labelled or 2 * sum(map(is_number, words)) > len(words):
            break
        title = lines.pop(number)
        titles.append(f"line {number} ({title[:40]!r})")
    if not lines:
        found = f": even {titles[-1]} has words" if titles else ""
        raise SmdpError(
            f"{path} holds no table of numbers{found}. Save the field alone, one row a line."
        )
    separator = _separator(path, lines, pairs or bool(_NO_CORNER.match(title)))
    with reading(path):
        rows = {n: _cells(line, separator) for n, line in lines.items()}
        above = _cells(title, separator)
    margin = min(next(i for i, cell in enumerate(cells) if cell) for cells in rows.values())
    rows = {number: _trimmed(cells[margin:]) for number, cells in rows.items()}
    quoted = all(re.fullmatch(r'"[^"]*"[^"]+', line) for line in lines.values())
    quoted = quoted and not any("," in cells[0] for cells in rows.values())  # Decimal commas.
    header, labels, note = find_labels(list(rows.values()), _trimmed(above[margin:]), quoted, fits)
    rows = {number: cells[labels:] for number, cells in list(rows.items())[header:]}
    _require_rectangle(path, rows, margin + labels)
    decimal_commas = _has_decimal_commas(path, rows, separator)
    table = [[_value(path, number, cell) for cell in cells] for number, cells in rows.items()]
    notes = [f"text separated by {_NAMES[separator]}" if len(table[0]) > 1 else "text"]
    notes += ["decimal commas"] * decimal_commas
    notes += [f"skipped as titles up to {title}" for title in titles[-1:]]
    notes += ["empty first column skipped"] * bool(margin) + [note] * bool(note)
    return np.array(table), ", ".join(notes)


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


def _cells(line: str, separator: str) -> list[str]:
    if separator == " " or (separator == "\t" and not re.search(r"^\t|\S\t\t+\S", line)):
        return [cell.strip('"').strip() for cell in re.findall(r'"[^"]*"|\S+', line)]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    """`cells` without the empty ones that a spreadsheet leaves at the end."""
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _require_rectangle(path: Path, rows: Rows, margin: int) -> None:
    """Raise unless `rows`, which start after `margin` columns, are equally many numbers each."""
    first, width = next((number, len(cells)) for number, cells in rows.items())
    for number, cells in rows.items():
        for column, cell in enumerate(cells, margin + 1):
            if not is_number(cell):
                raise SmdpError(
                    f"{path}, line {number}, column {column}: "
                    + (f"{cell[:40]!r} is not a number. " if cell else "the cell is empty. ")
                    + "Write plain numbers, without units or thousands separators, "
                    "and start other lines with #."
                )
        if len(cells) != width or not cells:
            raise SmdpError(
                f"{path}: line {number} has {len(cells)} values, but line {first} has {width}. "
                "Give every row the same length, and start other lines with #."
            )


def _has_decimal_commas(path: Path, rows: Rows, separator: str) -> bool:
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


def _value(path: Path, line: int, cell: str) -> float:
    value = float(cell.lower().replace(",", ".").replace("d", "e"))
    if not np.isfinite(value):
        kind = "NaN" if np.isnan(value) else "infinity"
        raise SmdpError(f"{path} holds {kind} on line {line} ({cell!r}). Replace the value.")
    return value
