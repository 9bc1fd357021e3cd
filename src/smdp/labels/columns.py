"""A table's typed columns, and what their names say: units, cases, identifiers and times."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.dimensions import CASE
from smdp.labels.text import QUANTITY, is_missing, is_number, natural_order, to_numbers
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# HOBO's loggers write "Temp, °C (LGR S/N: 1)".
_UNIT_AFTER_COMMA = re.compile(
    r"([^,(\[]+), *((?:°|deg|GMT|UTC)[^(]*?|[^\s(]+/[^\s(]+|%|[kcm]?m|[kh]?Pa|psi|pp[mbt]|lux|V)"
    r"(?: *\(.*\))?"
)
_UNIT = re.compile(
    r"(.+?)(?:\s*[(\[](.*)[)\]]|[ _](?:in )?(\w+/\w+|°\w?)|\s*/\s*(.+)"
    r"|[ _](m?s|sec|min|h|days?|hours?|[kcm]?m|deg[CF]?|knots|kt|K|h?Pa|pp[mb]|psu))"
)
_IDENTIFIER = re.compile(
    r"(station|stn|site|sensor|buoy|probe|gauge|device|wmo|serial|row|point|record)?"
    r"_?(name|label|id|no|nr|num|number|index|idx|code|#)?\.?|.*_(id|no|nr|number|code)|poc"
)
_REMARK = re.compile(
    r"(.*_)?(note|comment|remark|flag|qc|qn|quality|qualifier|status)s?(_.*)?|.+_cd"
)
SIGMA = r"sigma|σ|sd|st(?:d|d_?dev|dev)|standard_(?:deviation|error)|std_?err|err|error|noise"
SIGMA += r"|unc|uncertainty"
CLOCKS: tuple[str, ...] = ("t", "time", "datetime", "timestamp", "date", "year", "month", "day")
CLOCKS += ("hour", "minute", "second", "elapsed", "step", "frame")
_OTHER_CLOCKS = {
    "date": r"yyyymmdd(hh(mm)?)?",
    "frame": r"(time_?)?(step|frame|snapshot|iter|iteration)_?(s|no|number|index|id)?",
    "elapsed": r"(date|valid|obs\w*|sampl\w+|sim\w*|local|elapsed|solution)_?time"
    r"|(time|elapsed)_\w+",
}
_ZONE_IN_NAME = re.compile(r"_(utc|gmt|local|lst)$|^(utc|gmt|local|lst)_")
NO_VALUE = (
    "M",
    "MM",
    "-",
    "--",
    "---",
    "***",
)  # As agencies write a gap, beside those of `is_missing`.
CENSORED = re.compile(r"[<>≤≥]=? *(-?\.?\d[\d.,eE+-]*|[A-Z]{2,3})?")
NOT_DETECTED = re.compile(
    r"n\.?d\.?|bdl|b?lo[dq]|bql|(non|not)\W?detect.*|(less|greater) than.*"
    r"|.*(below|under)\b.*\b(limit|detection).*",
    re.I,
)
DETECTION_LIMIT = (
    "marks a detection limit, and no measured value. Remove that row, or give it a value and a "
    "sigma that cover the range in which the truth lies. Or write it as in <0.5, for a model whose "
    "likelihood= is censored there, such as smdp.CensoredNormal."
)


def name_and_unit(header: str) -> tuple[str, str]:
    """The two parts of a header such as `u [m/s]`, `u (m/s)` or `x_km`. The unit may be ""."""
    if not (match := _UNIT_AFTER_COMMA.fullmatch(header) or _UNIT.fullmatch(header)):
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
    name = _ZONE_IN_NAME.sub("", bare_name(header))
    if (kind := name.removesuffix("s")) in CLOCKS and name != "ts":
        return kind
    return next(
        (kind for kind, pattern in _OTHER_CLOCKS.items() if re.fullmatch(pattern, name)), None
    )


def is_noise(header: str, headers: list[str]) -> bool:
    """Whether a column is the uncertainty of others among `headers`, as `sigma` and `u_std` are."""
    stem = re.sub(rf"^({SIGMA})_|(^|_)({SIGMA})$", "", bare_name(header))
    return len(headers) > 1 and stem != bare_name(header) and stem in ("", *map(bare_name, headers))


@dataclass(frozen=True, eq=False)
class Columns:
    """A table whose columns have distinct names.

    Attributes:
        source: how a message names the table.
        frame: the cells. A column holds text only where it is not plainly numbers or dates.
        units: those that the header gives, by column.
        row_word: "row" or "line", with which a message names a label of the frame's index.
        notes: what the user should know of lines that were skipped.
        title: the file's first line.
    """

    source: str
    frame: "DataFrame"
    units: dict[str, str]
    row_word: str = "row"
    separator: str = ","
    notes: list[str] = field(default_factory=list)
    title: str = ""

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def take(self, rows: np.ndarray) -> "Columns":
        return replace(self, frame=self.frame.iloc[rows])

    def row(self, row: int | np.integer) -> str:
        """How a message names a row, such as "line 7"."""
        return f"{self.row_word} {self.frame.index[row]}"

    def error(self, row: int | np.integer, message: str) -> SmdpError:
        return SmdpError(f"{self.source}, {self.row(row)}: {message}")

    def shown(self, name: str, row: int | np.integer) -> str:
        """A cell, for a message."""
        cell = self.frame[name].iloc[row]
        if self.frame[name].isna().iloc[row]:
            return "empty"
        return f"{cell:.7g}" if isinstance(cell, float | np.floating) else str(cell)

    def filled(self, name: str) -> "Series":
        """A column in which no cell may be empty."""
        empty = self.frame[name].isna().to_numpy()
        if empty.any():
            raise self.error(empty.argmax(), f"{name} has no value. Give it one.")
        return self.frame[name]

    def words(self, name: str) -> list[str]:
        """The distinct texts in a column."""
        column = self.frame[name]
        if column.dtype.kind != "O":
            return []
        return list(dict.fromkeys(cell for cell in column.tolist() if isinstance(cell, str)))

    def find(self, *names: str, among: Iterable[str] | None = None) -> str | None:
        """The column with the first of these names. Units, and then capitals, are ignored."""
        columns = list(self.names if among is None else among)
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
        if len(self._plain_numbers(name)):
            return True
        words = [word for word in self.words(name) if not is_missing(word)]
        units = {(match := QUANTITY.fullmatch(word)) and match[2] for word in words}
        return len(units) == 1 and None not in units

    def is_identifier(self, name: str) -> bool:
        """Whether a column names or numbers the rows."""
        return is_identifier(name) and not self._has_fractions(name)

    def is_label(self, name: str) -> bool:
        """Whether a column holds identifiers, flags or remarks, and so no measured values."""
        remark = _REMARK.fullmatch(bare_name(name)) and not self._has_fractions(name)
        return bool(remark) or self.is_identifier(name)

    def _has_fractions(self, name: str) -> bool:
        """With them, `NO` is a gas and `quality` a measurement."""
        numbers = self._plain_numbers(name)
        return bool((numbers != numbers.round()).any())

    def _plain_numbers(self, name: str) -> np.ndarray:
        """Those cells that are numbers, whatever the others hold."""
        column = self.frame[name].dropna()
        if column.dtype.kind != "O":
            return column.to_numpy(float) if column.dtype.kind in "iuf" else np.empty(0)
        typed = [cell for cell in column.tolist() if _is_typed_number(cell)]
        written = [re.sub("[dD]", "e", word) for word in self.words(name) if is_number(word)]
        return np.array(typed + [word.replace(",", ".") for word in written], object).astype(float)

    def measured(self, keys: Iterable[str] = ()) -> list[str]:
        """The columns of numbers that are no identifiers, flags or times, and those in `keys`."""
        numeric = [name for name in self.names if self.is_numeric(name) and name != "(index)"]
        return [n for n in numeric if n in keys or not (self.is_label(n) or is_clock(n))]

    def case_column(self, ids: bool) -> str | None:
        """The column that tells cases apart. With `ids`, one named `id` can."""
        named = [name for name in self.names if len(name) > 1 and CASE.fullmatch(bare_name(name))]
        cases = sorted(n for n in named if bare_name(n) not in ("index", "idx", "number", "id"))
        return self.find("case") or next(iter(cases), self.find("id") if ids else None)

    def cases(self, name: str | None, sort: bool = False) -> tuple[list[Any], np.ndarray]:
        """The labels in column `name`, and each row's index among them: −1 where it has none.

        They are in the order in which they first appear, or with `sort` in natural order. The
        numbers from 0 to n − 1 are indices, and always keep their own order.
        """
        if name is None:
            return [0], np.zeros(len(self), int)
        index, found = self.frame[name].factorize()
        labels = list(found)
        if all(isinstance(label, float) and label.is_integer() for label in labels):
            labels = list(map(int, labels))  # An empty cell makes pandas take floats.
        if labels and (sort or set(labels) == set(range(len(labels)))):
            order = sorted_order(labels)
            index = np.where(index < 0, -1, np.argsort(order)[index])
            labels = [labels[i] for i in order]
        return labels, index

    def quantities(self, name: str, gaps: bool = True) -> tuple[np.ndarray, np.ndarray]:
        """A column's values and each one's unit. Empty cells are NaN, if `gaps` allows them."""
        column = self.frame[name]
        units = np.full(len(column), self.units[name], object)
        if column.dtype.kind in "iuf":
            values = column.to_numpy(float, na_value=np.nan, copy=True)
        elif column.dtype.kind == "m":
            values = column.dt.total_seconds().to_numpy(float, na_value=np.nan, copy=True)
            units[:] = "s"
        else:
            values = self._parsed(name, units)
        if np.isinf(values).any():
            raise self.error(np.isinf(values).argmax(), f"{name} is infinite. Replace the value.")
        if not gaps and np.isnan(values).any():
            raise self.error(np.isnan(values).argmax(), f"{name} has no value. Give it one.")
        return values, units

    def _parsed(self, name: str, units: np.ndarray) -> np.ndarray:
        """The values of a column that holds texts. It fills in the `units` beside them."""
        items = self.frame[name].astype(object).where(self.frame[name].notna(), "").to_numpy()
        typed = np.array(list(map(_is_typed_number, items)), bool)
        cells = ["" if _is_typed_number(item) or item in NO_VALUE else str(item) for item in items]
        for row, cell in enumerate(cells):
            if re.search("[<>≤≥]", cell.replace("<NA>", "")) or NOT_DETECTED.fullmatch(cell):
                raise self.error(row, f"{cell!r} in {name} {DETECTION_LIMIT}")
        matches = [QUANTITY.fullmatch(cell) for cell in cells]
        # A word beside only some of the numbers is a remark or a slip, and is refused below.
        beside_all = all(m or is_missing(c) for m, c in zip(matches, cells, strict=True))
        if self.units[name] or (beside_all and not typed.any()):
            for row, match in enumerate(matches):
                if match:
                    cells[row], units[row] = match.groups()
        values = to_numbers(
            cells, lambda row: f"{self.source}, {self.row(row)}, column {name}", self.separator
        )
        values[typed] = items[typed].astype(float)
        return values

    def numbers(self, name: str, gaps: bool = True) -> tuple[np.ndarray, str]:
        """The values of a column that has one unit throughout, and that unit."""
        values, units = self.quantities(name, gaps)
        if len(found := sorted(set(units[~np.isnan(values)]))) > 1:
            cause = f"{name} is in {found[1]}, and in other rows in {found[0]}"
            raise self.error((units == found[1]).argmax(), f"{cause}. Use one unit.")
        return values, found[0] if found else self.units[name]


def is_identifier(header: str) -> bool:
    """Whether `header` is a usual name for a column of names or serial numbers."""
    return bool(_IDENTIFIER.fullmatch(bare_name(re.sub(r"(?<=[a-z])(?=I[Dd]$)", "_", header))))


def sorted_order(labels: list[Any]) -> list[int]:
    """The indices that sort the labels, with 2 before 10."""
    texts = list(map(str, labels))
    return sorted(range(len(texts)), key=lambda i: (natural_order(texts[i]), texts[i]))


def _is_typed_number(cell: Any) -> bool:
    return isinstance(cell, Number) and not isinstance(cell, bool | complex)
