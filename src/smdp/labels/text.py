"""The parser of text tables: from a file's bytes to rows of cells, and from cells to numbers."""

import codecs
import csv
import re
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from smdp.support.errors import SmdpError
from smdp.support.files import reading
from smdp.support.memory import require_memory

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OLD_OFFICE = bytes.fromhex("d0cf11e0a1b11ae1")
_SPELLINGS = str.maketrans({"\ufeff": "", "\x1a": "", "−": "-", "\xa0": " ", "\u202f": " "})
# A spreadsheet's #N/A, a column named #, a name like "buoy # 2" and a unit of % start no comment.
_COMMENT = re.compile(
    r"""^[\s"]*(#(?![A-Z/0]+[!?]|N/A|"[,;\t]"|[,;]"?[A-Za-z])|%|//|!).*"""
    r"|\s[#%] (?!\d+[,;\t]|\().*|\s#$"
)
_DIGITS = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eEdD][+-]?\d+)?"
_NUMBER = re.compile(rf"{_DIGITS}|[+-]?(nan|inf|infinity)", re.I | re.A)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
# A number and its unit, in which no other number stands alone.
QUANTITY = re.compile(rf"((?>{_DIGITS})) *(?!.* \d)([^\d\s.,;:/+-][^,;\t]*)")
SEPARATORS = {";": "semicolons", "\t": "tabs", ",": "commas", "|": "bars", " ": "spaces"}

Rows = dict[int, list[str]]  # The cells of each line, by line number.


@dataclass(frozen=True)
class Text:
    """The lines of a file, by their numbers, and the character between their cells."""

    path: Path
    lines: dict[int, str]
    separator: str

    @cached_property
    def content(self) -> dict[int, str]:
        """The lines without their comments. Empty lines stay."""
        bare = {number: _COMMENT.sub("", line) for number, line in self.lines.items()}
        return {number: line for number, line in bare.items() if line or not self.lines[number]}

    @cached_property
    def rows(self) -> Rows:
        with reading(self.path):
            return {n: split(line, self.separator) or [""] for n, line in self.content.items()}


def read_text(path: Path) -> Text | None:
    """The parsed file, or None if it is not text."""
    with reading(path), path.open("rb") as file:
        head = file.read(4096)
        encoding = next((name for mark, name in _MARKS.items() if head.startswith(mark)), "utf-8")
        if encoding == "utf-8" and 4 * head.count(0) > len(head):  # UTF-16 without its mark.
            encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
        if re.search(r"[\x00-\x08\x0e-\x19]", head.decode(encoding, "replace")):
            return None
        require_memory(40 * path.stat().st_size, f"Parsing {path}", "Save it as .npy instead.")
        data = head + file.read()
        text = data.decode(encoding, "replace")
        if encoding == "utf-8" and "\ufffd" in text:  # Windows' code page, with its ° and µ.
            text = data.decode("cp1252", "replace")
        lines = re.split(r"\r*\n|\r", text.translate(_SPELLINGS).removesuffix("\n"))
        return Text(path, dict(enumerate(lines, 1)), _separator(lines))


def other_table(path: Path) -> SmdpError | None:
    """The refusal of a table in a binary format, if the file is one."""
    with reading(path), path.open("rb") as file:
        head = file.read(8)
        members = zipfile.ZipFile(file).namelist() if head.startswith(b"PK\x03\x04") else []
    if "xl/workbook.xml" in members or "content.xml" in members or head == _OLD_OFFICE:
        what = "an Excel workbook or another spreadsheet"
        reader = "read_excel"
    elif head.startswith(b"PAR1"):
        what = "a Parquet file"
        reader = "read_parquet"
    else:
        return None
    return SmdpError(f"{path} is {what}. Save it as CSV, or in Python pass pandas.{reader}(path).")


def _separator(lines: list[str]) -> str:
    """The separator that leaves the most text as numbers, in the first and the last lines."""
    ends = lines[:100] + lines[100:][-100:]
    sample = [_COMMENT.sub("", line) for line in ends if re.search(r"\d", line)]

    def score(separator: str) -> int:
        total = 0
        for line in sample:
            cells = split(line, separator) if separator in line.strip(" ") else []
            if separator in " \t" and _only_pads(separator, line, cells):
                continue
            numbers = [match[1] if (match := QUANTITY.fullmatch(c)) else c for c in cells]
            total += sum(len(number) for number in numbers if is_number(number))
        return total

    if score(best := max(SEPARATORS, key=score)):
        return best
    return next((s for s in ";," if any(s in line for line in sample)), "\t")


def _only_pads(space: str, line: str, cells: list[str]) -> bool:
    """Whether white space stands inside or around the cells of another separator."""
    if space == " " and "\t" in line.strip() and not all(map(is_number, cells)):
        return True
    return any(re.search(r",$|^,|;|\d,\D|\D,\d|,.*,", cell) and " " not in cell for cell in cells)


def split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [cell.strip('"').strip() for cell in re.findall(r'"[^"]*"|\S+', line)]
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def trimmed(cells: list[str]) -> list[str]:
    """`cells` without the empty ones that a spreadsheet leaves at the end."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in ("", "nan", "na", "n/a", "#n/a", "<na>", "null")


def counts_up(cells: list[str]) -> bool:
    """Whether `cells` are 0, 1, 2, ... as in pandas, or 1, 2, ... as in R."""
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts 2 before 10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def to_numbers(cells: Sequence[str], place: Callable[[int], str], separator: str) -> np.ndarray:
    """The values of `cells`, with NaN for empty ones. `place(i)` names a cell in a message."""
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(cells):
        if is_number(cell):
            values[i] = float(cell.lower().replace(",", ".").replace("d", "e"))
        elif not is_missing(cell):
            raise SmdpError(
                f"{place(i)}: {cell[:40]!r} is not a number. Write numbers without thousands "
                "separators, with a unit beside all or none. Empty a cell that has no value, and "
                "start other lines with #."
            )
    if np.isinf(values).any():
        raise SmdpError(
            f"{place(int(np.isinf(values).argmax()))} holds infinity. Replace the value."
        )
    if commas := [i for i, cell in enumerate(cells) if "," in cell]:
        found = f"{place(commas[0])}: {cells[commas[0]]!r}"
        fix = "Save the numbers with decimal points and without thousands separators."
        if points := [cell for cell in cells if "." in cell]:
            raise SmdpError(f"{found} has a comma, but {points[0]!r} a point. {fix}")
        # Spreadsheets choose semicolons because their decimal mark is the comma.
        if separator != ";" and all(_THOUSANDS.fullmatch(cells[i]) for i in commas):
            raise SmdpError(f"{found} could have a decimal comma or a thousands separator. {fix}")
    return values
