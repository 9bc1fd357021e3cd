"""Missing values that xarray leaves in the data.

These are the values outside CF's valid range, netCDF's default fill value, and an integer type's
largest or smallest value where it is far from all the rest. The functions take unpacked values,
and `storage`: the variable's attributes, with the type in which it was stored as "dtype".
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.labels.decoding import decoded
from smdp.labels.dimensions import VERSIONS

if TYPE_CHECKING:
    from xarray import Variable

Storage = Mapping[Any, Any]

_PACKING = ("scale_factor", "add_offset")
_RANGE = ("valid_range", "valid_min", "valid_max")
CF_ATTRIBUTES = {*_PACKING, *_RANGE, "_FillValue", "missing_value", "_Unsigned"}

# Bytes have none: the netCDF guide says that all their values are valid by default.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_MOST_MARKERS = 8  # Such as those for land, coast and lakes.
_FAR = 2  # times the range of all other values


def storage_of(variable: "Variable") -> Storage:
    return {"dtype": variable.dtype, **variable.encoding, **variable.attrs}


def valid_values(variable: "Variable") -> np.ndarray:
    """The values of a `decoded` variable with NaN where they are invalid, and versions merged."""
    values = _without_invalid(variable.values, storage_of(variable))
    if VERSIONS not in variable.dims or values.dtype.kind != "f":
        return values
    axis = variable.dims.index(VERSIONS)
    return np.take_along_axis(values, np.isnan(values).argmin(axis, keepdims=True), axis)


def as_variable(stored: np.ndarray, attributes: Mapping[str, Any]) -> "Variable":
    """The decoded variable of values that are stored with CF's attributes, outside NetCDF."""
    import xarray

    return decoded(xarray.DataArray(stored, name="v", attrs=dict(attributes)))["v"].variable


def _without_invalid(values: np.ndarray, storage: Storage) -> np.ndarray:
    if values.dtype.kind not in "iuf":
        return values
    stored, invalid = np.dtype(storage["dtype"]), np.zeros(values.shape, bool)
    undeclared = storage.get("_FillValue") is None and "_Unsigned" not in storage
    if undeclared and (fill := _DEFAULT_FILLS.get(stored.str[1:])):
        invalid |= values == _unpacked(stored.type(fill), storage, values.dtype)[0]
    for limit, is_upper in _valid_limits(storage, values.dtype):
        outside = values > limit if is_upper else values < limit
        if 2 * outside.sum() > outside.size and len(np.unique(values[outside])) > _MOST_MARKERS:
            warnings.warn(
                f"Most values lie beyond {limit:g}, the limit of their valid range, and are read "
                "as missing. If the valid_range, valid_min or valid_max is out of date, delete it.",
                stacklevel=2,
            )
        invalid |= outside
    if values.dtype.kind != "f":  # Whether or not this block has gaps, so that all are alike.
        values = values.astype(np.result_type(values, np.float32))
    return np.where(invalid, np.nan, values) if invalid.any() else values


def _valid_limits(storage: Storage, dtype: np.dtype) -> list[tuple[Any, bool]]:
    """Each limit of the valid range as an unpacked value, and whether it is an upper limit."""
    stated: Any = storage.get("valid_range")
    if stated is None or np.size(stated) != 2:
        stated = storage.get("valid_min"), storage.get("valid_max")
    pairs = zip((False, True), (np.ravel(x)[0] for x in stated), strict=True)
    limits: dict[bool, Any] = {up: x for up, x in pairs if isinstance(x, np.number)}
    stored, scale = _stored_type(storage), float(np.ravel(storage.get("scale_factor", 1))[0])
    if stored.kind == "f" and any(x.dtype.kind != "f" and x.itemsize < 4 for x in limits.values()):
        return []  # They are of packed values, whose packing xarray forgets when it computes.
    if stored.kind in "iu" and any(x.dtype.kind == "f" for x in limits.values()):
        # CF states the range in packed values, but some archives state it unpacked, as floats.
        ends = _unpacked([np.iinfo(stored).min, np.iinfo(stored).max], storage, np.dtype(float))
        if all(x % 1 or abs(x - ends.mean()) < 0.51 * np.ptp(ends) for x in limits.values()):
            half_step = abs(scale) / 2 if "scale_factor" in storage else 0
            return [(x + (half_step if up else -half_step), up) for up, x in limits.items()]
    elif stored.kind == "u" and "_Unsigned" in storage:
        limits = {is_upper: x.astype(stored) for is_upper, x in limits.items()}
    return [(_unpacked(x, storage, dtype)[0], up != (scale < 0)) for up, x in limits.items()]


def _stored_type(storage: Storage) -> np.dtype:
    stored = np.dtype(storage["dtype"])
    kind = {"true": "u", "false": "i"}.get(str(storage.get("_Unsigned")))
    return np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind in "iu" else stored


def _unpacked(packed: Any, storage: Storage, dtype: np.dtype) -> np.ndarray:
    """Computed as xarray does, so that it equals a value of the data to the last bit."""
    with np.errstate(over="ignore"):
        values = np.array(packed, dtype if dtype.kind == "f" else None, ndmin=1)
    if dtype.kind == "f":
        values *= storage.get("scale_factor", 1)
        values += storage.get("add_offset", 0)
    return values


class IntegerMarkers:
    """An integer type's smallest and largest values, which instruments write for "no data".

    Whether they are missing values is settled once for a whole array, when one first turns up.
    """

    def __init__(self, storage: Storage, dtype: np.dtype) -> None:
        """`dtype` is that of the unpacked values."""
        stored = _stored_type(storage)
        self.extremes: dict[int, float] = {}  # As stored, and unpacked.
        self.markers: list[float] | None = None
        if stored.kind in "iu":
            for extreme in (np.iinfo(stored).min, np.iinfo(stored).max):
                self.extremes[extreme] = float(_unpacked(extreme, storage, dtype)[0])

    def masked(self, values: np.ndarray, blocks: Iterable[np.ndarray]) -> np.ndarray:
        """Floats `values` with NaN for markers. `blocks` make up the array that they are from."""
        if self.markers is None and self.extremes:
            if not np.isin(values, list(self.extremes.values())).any():
                return values
            self.markers = self._far_from_the_rest(blocks)
        return np.where(np.isin(values, self.markers), np.nan, values) if self.markers else values

    def _far_from_the_rest(self, blocks: Iterable[np.ndarray]) -> list[float]:
        seen, rest = set(), []
        for block in blocks:
            seen |= {stored for stored, value in self.extremes.items() if (block == value).any()}
            others = block[~(np.isin(block, list(self.extremes.values())) | np.isnan(block))]
            rest += [float(others.min()), float(others.max())] if others.size else []
        markers = []
        for stored in sorted(seen):
            value = self.extremes[stored]
            # A byte's extremes, and zero, are often data. Others may be a second marker.
            others = rest + [self.extremes[x] for x in seen - {stored} if abs(x) <= 255]
            spread = max(others, default=0) - min(others, default=0)
            gap = min((abs(value - other) for other in others), default=np.inf)
            # A picture in black and white holds nothing but a byte's two extremes.
            if gap > _FAR * spread and (spread or abs(stored) > 255):
                markers.append(value)
                warnings.warn(
                    f"The stored value {stored} is the limit of its integer type and far from all "
                    "other values, so it is read as missing. If it is data, store it as floats.",
                    stacklevel=2,
                )
        return markers
