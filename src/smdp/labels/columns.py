"""A table's named columns, and what their names say: units, cases, identifiers and times."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from smdp.labels.calendars import decode_times, parse_dates
from smdp.labels.dimensions import CASE
from smdp.labels.text import QUANTITY, is_missing, is_number, natural_order, to_numbers
from smdp.support.errors import SmdpError

_UNIT = re.compile(
    r"(.+?)(?:\s*[(\[](.*)[)\]]|[ _](?:in )?(\w+/\w+|°\w?)|\s*/\s*(.+)"
    r"|[ _](m?s|sec|min|h|days?|[kcm]?m|deg[CF]?|knots|kt|K|h?Pa))"
)
_IDENTIFIER = re.compile(
    r"(station|stn|site|sensor|buoy|probe|gauge|device|wmo|serial|row|point|record)?"
    r"_?(name|label|id|no|nr|num|number|index|idx|code|#)?\.?|.*_(id|no|nr|number|code)"
)
_REMARK = re.compile(r"(.*_)?(note|comment|remark|flag|qc|quality|status)s?(_.*)?")
SIGMA = r"sigma|σ|sd|st(?:d|d_?dev|dev)|standard_(?:deviation|error)|std_?err|err|error|noise"
SIGMA += r"|unc|uncertainty"
DATE = re.compile(
    r"\d{4}[-/]\d\d?\b|\d+[./-]\w+[./-]\d{4}|\d+ [A-Z]\w+ \d{4}|[A-Z][a-z]+\.? \d+, \d{4}"
)
_CLOCKS: tuple[str, ...] = ("t", "time", "datetime", "timestamp", "date", "year", "month", "day")
_CLOCKS += ("hour", "minute", "second", "elapsed", "step", "frame")
_OTHER_CLOCKS = {
    "frame": r"(time_?)?(step|frame|snapshot|iter|iteration)_?(s|no|number|index|id)?",
    "elapsed": r"(date|valid|obs\w*|sampl\w+|sim\w*|local|elapsed|solution)_?time|time_\w+",
}
_A_DAY = {"hour": 24, "minute": 1440, "second": 86400}


def name_and_unit(header: str) -> tuple[str, str]:
    """The two parts of a header such as `u [m/s]`, `u (m/s)` or `x_km`. The unit may be ""."""
    if not (match := _UNIT.fullmatch(header)):
        return header, ""
    return match[1], (match[match.lastindex or 1]).strip()


def bare_name(header: str) -> str:
    """A column's name without its unit, in lower case and with underscores between words."""
    return re.sub(r"[\s-]+", "_", name_and_unit(header)[0].lower())


def is_clock(header: str) -> bool:
    """Whether `header` is a usual name of time. A capital T is more often a temperature."""
    return clock_kind(header) is not None and name_and_unit(header)[0] != "T"


def clock_kind(header: str) -> str | None:
    """Which of the usual names of time `header` is a spelling of, if any."""
    name = bare_name(header).removesuffix("_utc")
    if (kind := name.removesuffix("s")) in _CLOCKS and name != "ts":
        return kind
    return next(
        (kind for kind, pattern in _OTHER_CLOCKS.items() if re.fullmatch(pattern, name)), None
    )


def is_noise(header: str, headers: list[str]) -> bool:
    """Whether a column is the uncertainty of others among `headers`, as `sigma` and `u_std` are."""
    stem = re.sub(rf"^({SIGMA})_|(^|_)({SIGMA})$", "", bare_name(header))
    return len(headers) > 1 and stem != bare_name(header) and stem in ("", *map(bare_name, headers))


@dataclass(frozen=True)
class Times:
    """Each row's time, and the `columns` that tell it.

    Attributes:
        epoch: for dates, which are given in days: the day of their 0, counted from 1970.
        unit: that of the values, "frame" if they count frames, or "" if the table names none.
    """

    columns: list[str]
    values: np.ndarray
    epoch: float | None
    unit: str


@dataclass(frozen=True)
class Columns:
    """The cells of each named column, as text.

    Attributes:
        source, rows: how a message names the table, and each of its rows ("line 7").
        units: those that the header gives, by column.
        notes: what the user should know of lines that were skipped.
        title: the file's first line.
    """

    source: str
    cells: dict[str, list[str]]
    rows: list[str]
    units: dict[str, str]
    separator: str = ","
    notes: list[str] = field(default_factory=list)
    title: str = ""

    def error(self, row: int | np.integer, message: str) -> SmdpError:
        return SmdpError(f"{self.source}, {self.rows[row]}: {message}")

    def find(self, *names: str, among: Iterable[str] | None = None) -> str | None:
        """The column with the first of these names. Units, and then capitals, are ignored."""
        columns = list(self.cells if among is None else among)
        for spelling in (str, lambda header: name_and_unit(header)[0], bare_name):
            for name in names:
                found = [column for column in columns if spelling(column) == spelling(name)]
                if len(found) > 1:
                    raise SmdpError(
                        f"{self.source}: both {found[0]} and {found[1]} could be {name}. Keep one."
                    )
                if found:
                    return found[0]
        return None

    def is_numeric(self, name: str) -> bool:
        """Whether a column has plain numbers, or numbers with one unit throughout."""
        cells = self.cells[name]
        if any(map(is_number, cells)):
            return True
        units = {(match := QUANTITY.fullmatch(c)) and match[2] for c in cells if not is_missing(c)}
        return len(units) == 1 and None not in units

    def is_identifier(self, name: str) -> bool:
        """Whether a column names or numbers the rows."""
        words = re.sub(r"(?<=[a-z])(?=I[Dd]$)", "_", name)
        return bool(_IDENTIFIER.fullmatch(bare_name(words))) and not self._has_fractions(name)

    def is_label(self, name: str) -> bool:
        """Whether a column holds identifiers, flags or remarks, and so no measured values."""
        remark = _REMARK.fullmatch(bare_name(name)) and not self._has_fractions(name)
        return bool(remark) or self.is_identifier(name)

    def _has_fractions(self, name: str) -> bool:
        """With them, `NO` is a gas and `quality` a measurement."""
        return any(is_number(c) and re.search(r"[.,]\d*[1-9]", c) for c in self.cells[name])

    def measured(self, keys: Iterable[str] = ()) -> list[str]:
        """The columns of numbers that are no identifiers, flags or times, and those in `keys`."""
        numeric = [name for name in self.cells if self.is_numeric(name) and name != "(index)"]
        return [n for n in numeric if n in keys or not (self.is_label(n) or is_clock(n))]

    def case_column(self, ids: bool) -> str | None:
        """The column that tells cases apart. With `ids`, one named `id` can."""
        named = [name for name in self.cells if len(name) > 1 and CASE.fullmatch(bare_name(name))]
        cases = sorted(n for n in named if bare_name(n) not in ("index", "idx", "number", "id"))
        return self.find("case") or next(iter(cases), self.find("id") if ids else None)

    def cases(self, name: str | None) -> tuple[list[str], np.ndarray]:
        """The labels in column `name`, in natural order, and each row's index among them."""
        cells = self.cells[name] if name else ["0"] * len(self.rows)
        if "" in cells:
            raise self.error(cells.index(""), f"{name} has no value. Give it one.")
        labels = sorted(sorted(set(cells)), key=natural_order)
        indices = {label: i for i, label in enumerate(labels)}
        return labels, np.array([indices[cell] for cell in cells])

    def quantities(self, name: str, gaps: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """A column's values and each one's unit. Empty cells are NaN, if `gaps` allows them."""
        cells, unit = list(self.cells[name]), self.units[name]
        units = np.full(len(cells), unit, object)
        matches = [QUANTITY.fullmatch(cell) for cell in cells]
        # A word beside only some of the numbers is a remark or a slip, and is refused below.
        if unit or all(m or is_missing(c) for m, c in zip(matches, cells, strict=True)):
            for row, match in enumerate(matches):
                if match:
                    cells[row], units[row] = match.groups()
        values = to_numbers(
            cells, lambda row: f"{self.source}, {self.rows[row]}, column {name}", self.separator
        )
        if not gaps and np.isnan(values).any():
            raise self.error(np.isnan(values).argmax(), f"{name} has no value. Give it one.")
        return values, units

    def numbers(self, name: str, gaps: bool = True) -> tuple[np.ndarray, str]:
        """The values of a column that has one unit throughout, and that unit."""
        values, units = self.quantities(name, gaps)
        if len(found := sorted(set(units[~np.isnan(values)]))) > 1:
            cause = f"{name} is in {found[1]}, and in other rows in {found[0]}"
            raise self.error((units == found[1]).argmax(), f"{cause}. Use one unit.")
        return values, found[0] if found else self.units[name]

    def times(self, names: list[str]) -> Times | None:
        """The times in those of the columns `names` that have a usual name of time, or dates."""
        by_case = sorted(names, key=lambda name: (name.islower(), name))  # So t replaces T.
        found = {clock_kind(name): name for name in by_case}
        clocks = {kind: found[kind] for kind in _CLOCKS if kind in found}
        dated = [name for name in names if all(map(DATE.match, self.cells[name]))]
        if len(dated) == 1 and not clocks:
            clocks = {"date": dated[0]}
        if not clocks:
            return None
        kind, first = next(iter(clocks.items()))
        daily = all(re.match(r"\d+:\d", cell) for cell in self.cells[first])  # Times of day.
        if {"year", "month"} <= set(clocks) and (kind == "year" or daily):
            used = [clocks[part] for part in ("year", "month", "day") if part in clocks]
            parts = [*(self.numbers(name, gaps=False)[0] for name in used), np.ones(1)][:3]
            texts = [f"{y:04.0f}-{m:02.0f}-{d:02.0f}" for y, m, d in np.broadcast(*parts)]
        elif "date" in clocks and daily:
            used, texts = [clocks["date"]], self.cells[clocks["date"]]
        elif DATE.match(self.cells[first][0]) or (kind, len(self.cells[first][0])) == ("date", 8):
            used, texts = [first], self.cells[first]
        else:
            values, unit = self.numbers(first, gaps=False)
            implied = "frame" if kind in ("step", "frame") else kind * (kind in ("day", *_A_DAY))
            return Times([first], values, None, unit or implied)
        if daily:
            used, texts = (
                [*used, first],
                [*map(" ".join, zip(texts, self.cells[first], strict=True))],
            )
        try:
            days, epoch = decode_times(parse_dates(texts), {})
        except SmdpError as error:
            raise SmdpError(f"{self.source}, column {'+'.join(used)}: {error}") from error
        for part in _A_DAY if not any(":" in text for text in texts) else ():
            if part in clocks:
                used.append(clocks[part])
                days = days + self.numbers(clocks[part], gaps=False)[0] / _A_DAY[part]
        return Times(used, days, epoch, "days")
