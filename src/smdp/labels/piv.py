"""The headers and the marks of bad vectors that particle image velocimetry (PIV) programs write."""

import re

import numpy as np

from smdp.labels.columns import Columns
from smdp.labels.text import Text, is_number, trimmed

# The column that marks bad vectors in TSI Insight, DaVis, PIVlab and OpenPIV, and its bad values.
_MARKS = {"CHC": "0 or less", "isValid": "0 or less", "Vector type": "0 or less", "mask": "not 0"}


def piv_header(text: Text, width: int) -> tuple[int, list[str]] | None:
    """The last line above the numbers and the columns' names, if the file has a PIV layout."""
    numeric = (n for n, cells in text.rows.items() if is_number(cells[0]) and len(cells) >= width)
    top = next(numeric, 1) - 1
    head = " ".join(text.lines[number] for number in range(1, top + 1))
    if listed := re.search(r'VARIABLES\s*=((?:[\s,]*"[^"]*")+)', head, re.I):  # Tecplot's.
        names = [re.sub(r"^V([xyz])$", _component, n) for n in re.findall(r'"([^"]*)"', listed[1])]
        return top, [re.sub(r"^(\w) ([^\s(\[]+)$", r"\1 [\2]", name) for name in names]
    if head.startswith("#DaVis") and "-vector" in head:
        units = re.findall(r'"([^"]*)"', head)[1::2] or [""]
        names = list("xyzuvw" if width == 6 else "xyuvw"[:width])
        return top, [f"{name} [{units[0 if name in 'xyz' else -1]}]" for name in names]
    # Early OpenPIV and PIVlab write no names: the first two columns then list a grid's points.
    if width >= 4 and (not head.strip() or re.match(r"PIVlab(?!.*\bx \[)", head)):
        rows = [trimmed(cells) for number, cells in text.rows.items() if number > top]
        points = [(cells[0], cells[1]) for cells in rows if len(cells) == width]
        sizes = [len(set(axis)) for axis in zip(*points, strict=True)]
        if sizes and min(sizes) > 2 and len(set(points)) == len(points) == sizes[0] * sizes[1]:
            return top, [*"xyuv", *(f"column {i + 1}" for i in range(4, width))]
    return None


def _component(match: re.Match[str]) -> str:
    return "uvw"["xyz".index(match[1])]


def velocities(table: Columns) -> dict[str, str]:
    """The columns of u, v and w, if the table has at least u and v."""
    found = {name: table.find(name, f"velocity {name}") for name in "uvw"}
    return {name: c for name, c in found.items() if c} if found["u"] and found["v"] else {}


def rejected_vectors(table: Columns) -> tuple[np.ndarray, str | None, list[str]]:
    """The rows (rows,) that the program marked as bad, the column that says so, and a note."""
    components = velocities(table)
    for name, bad in _MARKS.items():
        if components and (column := table.find(name)):
            marks = table.numbers(column)[0]
            note = f"Vectors whose {column} is {bad} are taken as missing."
            return marks != 0 if name == "mask" else marks <= 0, column, [note]
    if components and table.title.startswith("#DaVis"):
        zeros = np.all([table.numbers(column)[0] == 0 for column in components.values()], axis=0)
        return zeros, None, ["Vectors of exactly 0, as DaVis writes disabled ones, are missing."]
    return np.zeros(len(table), bool), None, []
