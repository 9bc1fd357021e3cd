"""Where the rows of a table lie on a model's grid."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smdp.labels.columns import Columns, name_and_unit
from smdp.labels.layout import Labels
from smdp.labels.units import UNCHANGED, conversion
from smdp.support.errors import SmdpError

# The positions of the cells along each axis of the grid, in its order, with or without names.
Coordinates = Mapping[str, ArrayLike] | Sequence[ArrayLike]

FRAME_TOLERANCE = 0.02  # By this part of a frame, a printed time may miss the frame that it means.

_EARTH = {
    "east": ("lon", "longitude", "long", "lng", "dec_long_va"),
    "north": ("lat", "latitude", "dec_lat_va"),
}
_DEGREES = re.compile(
    r"(?:°|º|(?:decimal[ _])?deg(?:rees?|(?-i:s))?)?[ _]?(?:([ensw])(?:ast|orth|outh|est)?)?", re.I
)


@dataclass(frozen=True)
class Domain:
    """What a model says of its states, by which a table is read.

    Attributes:
        shape: (channels, *grid).
        coordinates: the cells' positions, by the dimensions' names. Without them, places are cell
            indices.
        times: (span + 1,), those of the frames. None if the model takes only the end state.
        periodic: for each axis of the grid, whether it wraps around.
        labels: those of the training data, for the units of its channels and coordinates.
        time_unit: that of `times`, if it is known. It is "days" where the data had dates.
        start_date: the training data's first, in days since 1970, if its cases began then.
        along: whether training had readings before the end, where there are `times`.
        measured: the channels that training measured. None is all.
        bounds: (2, channels), the least and the greatest value in training, if known.
        later: the frames by which a reading may lie after the end.
        censors: whether (value, side, channel) is a detection limit of the model's likelihood,
            where the side is −1 for "<" and +1 for ">". None is Gaussian noise.
    """

    shape: Sequence[int]
    channel_names: Sequence[str] | None = None
    coordinates: Coordinates | None = None
    times: ArrayLike | None = None
    periodic: Sequence[bool] = ()
    labels: Labels | None = None
    time_unit: str = ""
    start_date: float | None = None
    along: bool = True
    measured: Sequence[int] | None = None
    bounds: np.ndarray | None = None
    later: int = 0
    censors: Callable[[float, int, int], bool] | None = None

    @property
    def clock(self) -> dict[str, Any]:
        """The entry "time" of the labels."""
        return (self.labels or {}).get("time") or {}

    @property
    def dims(self) -> list[str]:
        if isinstance(self.coordinates, Mapping):
            return list(self.coordinates)
        return self.labels["grid"] if self.labels else list("xyz"[: len(self.shape) - 1])

    def ticks(self, axis: int) -> np.ndarray:
        """The cells' positions along an axis. Longitudes do not jump at 180° or 360°."""
        if (given := self.coordinates) is None:
            return np.arange(float(self.shape[axis + 1]))
        ticks = np.asarray(given[self.dims[axis]] if isinstance(given, Mapping) else given[axis])
        ticks = ticks.astype(np.float64)
        return np.unwrap(ticks, period=360) if self.direction(axis) == "east" else ticks

    def direction(self, axis: int) -> str:
        """Which of "east" and "north" an axis in degrees runs along, and otherwise ""."""
        name, unit = self.dims[axis].lower(), self.axis_unit(axis).lower()
        found = (
            way for way in _EARTH if name in _EARTH[way] or re.match(f"degrees?_?{way[0]}", unit)
        )
        return next(found, "") if self.coordinates is not None else ""

    def name_of(self, channel: int) -> str:
        return self.channel_names[channel] if self.channel_names else str(channel)

    def axis_unit(self, axis: int) -> str:
        about = self.labels["coords"].get(self.dims[axis]) if self.labels else None
        return str(about["attrs"].get("units", "")) if about else ""

    def channel_attrs(self, channel: int) -> dict[str, Any]:
        """Its attributes, with "units", which are "" if unknown."""
        attrs = self.labels["channels"][channel]["attrs"] if self.labels else {}
        name = self.name_of(channel)
        in_name = name_and_unit(name)[1] if name.endswith((")", "]")) else ""  # From a header.
        return {"long_name": name} | attrs | {"units": str(attrs.get("units", in_name))}

    def steps(self, axis: int) -> np.ndarray:
        """The distances (cells,) from each cell to the next. The last spans a periodic seam."""
        steps = np.abs(np.diff(self.ticks(axis)))
        return np.append(steps, (steps[0] + steps[-1]) / 2 if len(steps) else 1.0)


def place_columns(table: Columns, domain: Domain) -> list[str]:
    """The column of each axis: by its dimension's name, another usual one, or x, y and z."""
    found: list[str] = []
    for axis, dim in enumerate(domain.dims):
        free = [name for name in table.names if name not in found]
        column = table.find(dim, among=free)
        column = column or table.find(*_EARTH.get(domain.direction(axis), ()), among=free)
        if not (column := column or table.find("xyz"[axis], among=free)):
            kind = "cell indices from 0" if domain.coordinates is None else "its coordinates"
            raise SmdpError(
                f"{table.source} has no column {dim}. Found: {', '.join(table.names)}. The model "
                f"takes places as {kind}, in columns named {', '.join(domain.dims)}. For a table "
                "with a column for each station, or without coordinates, two lines of pandas add "
                'them: see "Tables without coordinates" in docs/file-formats.md.'
            )
        found.append(column)
    for extra in ("y", "z") if found else ():
        known = (*found, *(domain.channel_names or ()))
        if extra in table.names and extra not in known and "x" in found:
            raise SmdpError(
                f"{table.source} has a column {extra}, but the model's grid is "
                f"{tuple(domain.shape[1:])}. Remove it, or name it value if it holds the readings."
            )
    return found


def in_unit(
    table: Columns,
    column: str,
    rows: np.ndarray,
    values: np.ndarray,
    units: np.ndarray,
    wanted: Mapping[str, Any],
    notes: list[str],
) -> np.ndarray:
    """`values[rows]`, each of which has its own unit, in the units of the attributes `wanted`.

    It adds to `notes`.
    """
    target = wanted.get("units")
    result, found = values[rows], sorted(set(units[rows]))
    if found and not target:
        if found[1:]:
            cause = f"{column} is in {found[-1]}, unlike other rows, and the model knows no unit"
            raise table.error(rows[np.argmax(units[rows] == found[-1])], f"{cause}. Use one unit.")
        said = f"{column} is taken in {found[0]}: the model's data had no unit to compare."
        notes += [said] * bool(found[0])
        return result
    for unit in filter(None, found):
        own = units[rows] == unit
        try:
            factor, offset = conversion({"units": unit}, wanted, column)
        except SmdpError as error:
            cause = f"{column} is in {unit}, which does not convert to {target}. Correct the unit."
            raise table.error(rows[own.argmax()], cause) from error
        if (factor, offset) != UNCHANGED:
            notes.append(f"Converted {column} from {unit} to {target}.")
            result[own] = factor * result[own] + offset
    return result


def locate_places(
    table: Columns, columns: list[str], domain: Domain
) -> tuple[np.ndarray, list[str]]:
    """Each row's position (rows, axes) in cells, and how the columns were read."""
    rows = np.arange(len(table))
    layout = []
    positions = np.empty((len(rows), len(columns)))
    for axis, column in enumerate(columns):
        what = "cell indices" if domain.coordinates is None else "grid's coordinates"
        layout.append(f"{column} as the {what}")
        values, units = table.quantities(column, gaps=False)
        ticks, direction = domain.ticks(axis), domain.direction(axis)
        if direction:
            values = _in_degrees(table, column, values, units, direction)
        else:
            wanted = {"units": domain.axis_unit(axis)}
            values = in_unit(table, column, rows, values, units, wanted, layout)
        count = len(ticks)
        step = domain.steps(axis)[-1] or 1.0
        low = ticks.min() - step / 2
        period = np.ptp(ticks) + step
        wraps = axis < len(domain.periodic) and domain.periodic[axis]
        if direction:  # Only a full circle wraps, whatever the data look like.
            wraps, period = direction == "east" and abs(period - 360) < step / 10, 360
            # A grid may repeat its first meridian, and then has no room beside it.
            low = max(low, ticks.min() - max(0, 360 - np.ptp(ticks)) / 2)
        inside = values
        if wraps or direction == "east":  # Places several periods away are in another unit.
            turns = np.floor((values - low) / period + 1e-9)
            meant = np.abs(turns) <= 1
            if domain.coordinates is None:  # An index beyond the seam was likely counted from 1.
                meant = (values >= low) & (values < count)
            inside = values - period * np.where(meant, turns, 0)
            if not direction and (moved := np.count_nonzero(inside != values)):
                layout.append(f"{moved} row(s) wrapped around the periodic axis {column}")
        position = fractional_index(inside, ticks, step if wraps else None)
        outside = np.abs(position - (count - 1) / 2) > count / 2
        refuse_outside(table, column, outside, f"the {what}", ticks)
        positions[:, axis] = position % count if wraps else position
    return positions, layout


def _in_degrees(
    table: Columns, column: str, values: np.ndarray, units: np.ndarray, direction: str
) -> np.ndarray:
    """Degrees east or north, from values that may be marked as 30°W or 12 S."""
    forward, backward = "ew" if direction == "east" else "ns"
    for unit in set(units):
        match = _DEGREES.fullmatch(unit)
        if not match or (side := (match[1] or forward).lower()) not in (forward, backward):
            cause = f"{column} is in {unit}. Give it in degrees {direction}, as a decimal number."
            raise table.error((units == unit).argmax(), cause)
        values = np.where((units == unit) & (side == backward), -values, values)
    return values


def fractional_index(
    values: np.ndarray, ticks: np.ndarray, seam: float | None = None
) -> np.ndarray:
    """Linear between the ticks, which may descend, and for one step beyond either end.

    That step is `seam` on a periodic axis, and otherwise the one before it.
    """
    order = np.argsort(ticks)
    known = ticks[order]
    first, last = np.diff(known)[[0, -1]] if len(known) > 1 else (1, 1)
    if seam is not None:
        first = last = seam
    extended = [known[0] - first, *known, known[-1] + last]
    # Rounding makes the same place the same number in either convention of longitude.
    rank = np.interp(values, extended, np.arange(-1, len(known) + 1)).round(9)
    nearest = rank.round().clip(0, len(known) - 1).astype(int)
    return order[nearest] + (rank - nearest) * (1 if ticks[0] <= ticks[-1] else -1)


def refuse_outside(
    table: Columns, column: str, outside: np.ndarray, what: str, ticks: np.ndarray
) -> None:
    if outside.any():
        raise table.error(
            outside.argmax(),
            f"{column} = {table.shown(column, outside.argmax())} lies outside {what}, which are "
            f"{len(ticks)} values from {ticks[0]:g} to {ticks[-1]:g}. Correct or remove that row.",
        )
