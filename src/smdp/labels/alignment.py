"""Comparing the labels of an input with those of the training data, or of a folder's first file."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from smdp.labels.dimensions import direction
from smdp.labels.layout import Labels
from smdp.labels.units import UNCHANGED, Conversion, conversion
from smdp.support.errors import SmdpError

_TOLERANCE = 0.03  # Cells. Coordinates are often rounded to a few decimals.
_NAMING = ("units", "standard_name")
_LONGITUDE = re.compile(r"(nav_|[nrx]|grid_)?(lon|long|longitude)(_.*)?|degrees?_?e(ast)?", re.I)


@dataclass
class Alignment:
    """How to bring values (..., channels, *grid) to the order and the units of a reference.

    Attributes:
        axes: for each grid axis of the reference, the input's axis.
        cells: for each grid axis of the reference, the input's cells in the reference's order, or
            None where the order is the same.
        channels, context: the conversion of each channel's units.
        parameters: the conversion of each parameter's, by name.
        changes: what it does, in words. There are none if it does nothing.
        doubts: differences that it cannot mend, of which the user is to be warned.
    """

    axes: list[int] = field(default_factory=list)
    cells: list[list[int] | None] = field(default_factory=list)
    channels: list[Conversion] = field(default_factory=list)
    context: list[Conversion] = field(default_factory=list)
    parameters: dict[str, Conversion] = field(default_factory=dict)
    changes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def reorders(self) -> bool:
        return self.axes != sorted(self.axes) or any(self.cells)

    def apply(self, values: np.ndarray, conversions: Sequence[Conversion]) -> np.ndarray:
        """`conversions` are `channels` or `context`, whichever the values are."""
        lead = values.ndim - len(self.axes)
        values = values.transpose(*range(lead), *(lead + axis for axis in self.axes))
        for axis, cells in enumerate(self.cells, start=lead):
            values = values if cells is None else values.take(cells, axis)
        return np.ascontiguousarray(self._converted(values, conversions))

    def undo(self, values: np.ndarray, spread: bool = False) -> np.ndarray:
        """States in the input's order and units. A `spread` is scaled, and not offset."""
        inverses = [(1 / a, 0.0 if spread else -b / a) for a, b in self.channels]
        values, lead = self._converted(values, inverses), values.ndim - len(self.axes)
        for axis, cells in enumerate(self.cells, start=lead):
            values = values if cells is None else values.take(np.argsort(cells), axis)
        return values.transpose(*range(lead), *(lead + axis for axis in np.argsort(self.axes)))

    def apply_to_numbers(self, numbers: Mapping[str, Any]) -> dict[str, Any]:
        """Parameters, by name, in the reference's units."""
        found = {name: self.parameters.get(name, UNCHANGED) for name in numbers}
        return {
            name: numbers[name] if (a, b) == UNCHANGED else a * numbers[name] + b
            for name, (a, b) in found.items()
        }

    def _converted(self, values: np.ndarray, conversions: Sequence[Conversion]) -> np.ndarray:
        if all(tuple(pair) == UNCHANGED for pair in conversions):
            return values
        factors, offsets = np.array(conversions).T.reshape(2, -1, *[1] * len(self.axes))
        return (factors * values + offsets).astype(values.dtype)


def compare(given: Labels, reference: Labels, whose: str = "the training data") -> Alignment:
    """The alignment of `given` with `reference`. What either leaves unsaid counts as the same.

    It raises if their spacings differ, or if units cannot be converted. `whose` names the
    reference in messages.
    """
    found = Alignment(list(range(len(given["grid"]))))
    if len(given["grid"]) == len(reference["grid"]):
        _match_axes(found, given, reference, whose)
        _match_cells(found, given, reference, whose)
        _match_other_coordinates(found, given, reference, whose)

    def converted(name: str, old: Mapping[str, Any], new: Mapping[str, Any]) -> Conversion:
        if (pair := conversion(old, new, name)) != UNCHANGED:
            found.changes.append(f"converted {name} from {old['units']} to {new['units']}")
        return pair

    for kind in ("channels", "context"):
        if len(given[kind]) == len(reference[kind]):
            pairs = zip(given[kind], reference[kind], strict=True)
            setattr(found, kind, [converted(a["name"], a["attrs"], b["attrs"]) for a, b in pairs])
    for name, attrs in given["parameters"].items():
        found.parameters[name] = converted(name, attrs, reference["parameters"].get(name, {}))
    return found


def case_order(given: Labels, reference: Labels) -> list[int]:
    """Where the cases of `reference` lie among those of `given`, if both name the same ones."""
    own, wanted = (x["coords"].get(x["case"], {}).get("values", []) for x in (given, reference))
    same = set(own) == set(wanted) and len(set(own)) == len(own) == len(wanted)
    return [own.index(case) for case in wanted] if same else []


def time_factor(given: Labels, reference: Labels) -> float:
    """The factor that brings the times of `given` to the units of `reference`."""
    return conversion(given["time"] or {}, reference["time"] or {}, "The time")[0]


def require_same_step(given: Labels, reference: Labels) -> None:
    """Raise if frames along the way are spaced otherwise than the training data's."""
    own, wanted = given["time"] or {}, reference["time"] or {}
    if not (own.get("step") and wanted.get("step")) or bool(own["units"]) != bool(wanted["units"]):
        return
    months = wanted["origin"] is not None and wanted["step"] > 27  # They differ in length.
    step = own["step"] * time_factor(given, reference)
    if abs(step / wanted["step"] - 1) > (0.1 if months else 0.01):
        units = f" {wanted['units']}" if wanted["units"] else ""
        raise SmdpError(
            f"The frames are {step:g}{units} apart, and those of the training data "
            f"{wanted['step']:g}{units}. Give frames at the training data's time step."
        )


def _match_axes(found: Alignment, given: Labels, reference: Labels, whose: str) -> None:
    """Axes of one name belong together. The others keep their order."""
    own, wanted = given["grid"], reference["grid"]
    if not given["named"] or not (reference["named"] or set(own) == set(wanted)):
        return
    rest = [dim for dim in own if dim not in wanted]
    others = [dim for dim in wanted if dim not in own]
    partners = dict(zip(others, rest, strict=True))
    found.axes = [own.index(partners.get(dim, dim)) for dim in wanted]
    if found.reorders:
        found.changes.append(f"transposed ({', '.join(own)})")
    known = all(_direction(given, dim) for dim in rest) and all(
        _direction(reference, dim) for dim in others
    )
    if len(rest) > 1 and not known and not rest[0].startswith("dim_"):
        found.doubts.append(
            f"The dimensions ({', '.join(rest)}) are taken for ({', '.join(others)}) of {whose}, "
            "in that order. Give them those names to be sure."
        )


def _direction(labels: Labels, name: str) -> str:
    return direction(name, labels["coords"].get(name, {}).get("attrs", {}))


def _match_cells(found: Alignment, given: Labels, reference: Labels, whose: str) -> None:
    for axis, dim in zip(found.axes, reference["grid"], strict=True):
        name, other = (
            _coordinate_along(given, given["grid"][axis]),
            _coordinate_along(reference, dim),
        )
        order = None
        if name and other:
            own, wanted = given["coords"][name], reference["coords"][other]
            words = [name, other, *(c["attrs"].get(k) for c in (own, wanted) for k in _NAMING)]
            turn = 2 * np.pi if str(wanted["attrs"].get("units")).startswith("rad") else 360.0
            wraps = any(_LONGITUDE.fullmatch(str(word)) for word in words)
            values, target = _positions(own, wanted, name)
            order, shifted = _order(values, target, turn if wraps else None)
            both = f"{name} has {_summary(own)}, and in {whose} it has {_summary(wanted)}"
            if order is None:
                raise SmdpError(
                    f"The grids differ in their spacing or extent: {both}. Interpolate to that "
                    "grid, or correct the coordinate."
                )
            if shifted:
                found.doubts.append(f"The grid is shifted: {both}. It is taken for the same grid.")
        same = order is None or (np.diff(order) > 0).all()
        found.cells.append(None if same or order is None else order.tolist())
        found.changes += [] if same else [f"reordered {name}"]


def positions_along(labels: Labels, dim: str) -> tuple[str, np.ndarray, dict[str, Any]] | None:
    """The name, the positions and the attributes of a dimension's coordinate, if it has numbers.

    Longitudes come without a jump at the date line.
    """
    name = _coordinate_along(labels, dim)
    if name is None or np.dtype((about := labels["coords"][name])["dtype"]).kind not in "iuf":
        return None
    values, attrs = np.array(about["values"], float), about["attrs"]
    if any(_LONGITUDE.fullmatch(str(word)) for word in (name, attrs.get("units"))):
        period = 2 * np.pi if str(attrs.get("units")).startswith("rad") else 360.0
        values = _unwrapped(values, period, values.min()) if np.ptp(values) < period else values
    return (name, values, attrs) if len(np.unique(values)) == len(values) else None


def _coordinate_along(labels: Labels, dim: str) -> str | None:
    """The name of the coordinate that gives the positions along a dimension."""
    for name in sorted(labels["coords"], key=lambda name: name != dim):
        about = labels["coords"][name]
        if about["dims"] == [dim] and (name == dim or _direction(labels, name)):
            return name if None not in about["values"] else None
    return None


def _positions(own: Labels, wanted: Labels, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Both coordinates as floats in the units of `wanted`. Text counts by its place in `wanted`."""
    if "str" in (own["dtype"], wanted["dtype"]):
        places = {text: i for i, text in enumerate(wanted["values"])}
        found = [[places.get(x, np.nan) for x in c["values"]] for c in (own, wanted)]
        return np.array(found[0], float), np.array(found[1], float)
    factor, offset = conversion(own["attrs"], wanted["attrs"], name)
    return factor * np.array(own["values"], float) + offset, np.array(wanted["values"], float)


def _order(
    values: np.ndarray, target: np.ndarray, period: float | None
) -> tuple[np.ndarray | None, bool]:
    """The indices that put `values` in the order of `target`, and whether they are shifted.

    There are none if the spacings differ. Longitudes have a `period`.
    """
    if len(values) != len(target) or len(values) < 2:
        return (np.arange(1) if len(values) == len(target) else None), False
    candidates = [(values, target)]
    if period:
        unwrapped = _unwrapped(target, period, target.min())
        candidates.append((_unwrapped(values, period, unwrapped.min()), unwrapped))
    shifted = None
    for own, wanted in candidates:
        ranks, places = np.argsort(wanted, kind="stable"), np.sort(wanted)
        cell = np.gradient(places)
        rounding = np.minimum(2 * np.finfo(np.float32).eps * np.abs(places).max(), cell / 4)
        tolerance, offsets = _TOLERANCE * cell + rounding, np.sort(own) - places
        order = np.argsort(own, kind="stable")[np.argsort(ranks)]
        if (np.abs(offsets) <= tolerance).all():
            return order, False
        if (np.abs(offsets - offsets[0]) <= tolerance + tolerance[0]).all():
            shifted = order
    return shifted, True


def _unwrapped(longitudes: np.ndarray, period: float, near: float) -> np.ndarray:
    """Longitudes without a jump. They start after their widest gap, and on a globe at `near`."""
    ring = longitudes[np.argsort(longitudes % period)]
    gaps = (ring - np.roll(ring, 1)) % period
    starts = ring[gaps > 0.75 * gaps.max()] if gaps.any() else ring
    distances = (starts - near + period / 2) % period - period / 2
    best = np.abs(distances).argmin()
    return near + distances[best] + (longitudes - starts[best]) % period


def _match_other_coordinates(
    found: Alignment, given: Labels, reference: Labels, whose: str
) -> None:
    """Compare single levels, and the 2D latitudes and longitudes of a curvilinear grid.

    Axes without a coordinate of their own are reversed if that makes these agree.
    """
    grid, pairs = reference["grid"], {}
    for name, wanted in reference["coords"].items():
        own = given["coords"].get(name)
        if not own or "str" in (own["dtype"], wanted["dtype"]) or not _direction(reference, name):
            continue
        values, target = _positions(own, wanted, name)
        if values.size == target.size == 1:
            pairs[name] = values.reshape([1] * len(grid)), target.reshape([1] * len(grid))
        elif min(values.ndim, target.ndim) > 1 and values.size == target.size:
            values = found.apply(_on_grid(values, own["dims"], given["grid"]), [])
            pairs[name] = values, _on_grid(target, wanted["dims"], grid)

    def differing(flips: Sequence[int]) -> list[str]:
        return [n for n, (a, b) in pairs.items() if not _agree(np.flip(a, tuple(flips)), b, n)]

    free = [axis for axis, dim in enumerate(grid) if not _coordinate_along(reference, dim)]
    choices = [list(np.compress(c, free)) for c in product((False, True), repeat=len(free))]
    flips = min(choices, key=lambda choice: len(differing(choice)))
    for axis in flips:
        cells = max(target.shape[axis] for _, target in pairs.values())
        found.cells[axis] = list(reversed(range(cells)))
        found.changes.append(f"reversed {grid[axis]}")
    for name in differing(flips):
        own, wanted = (_summary(labels["coords"][name]) for labels in (given, reference))
        found.doubts.append(f"The grids differ: {name} has {own}, and in {whose} it has {wanted}.")


def _on_grid(values: np.ndarray, dims: list[str], grid: list[str]) -> np.ndarray:
    """`values`, whose dimensions are `dims`, with an axis for each dimension of the grid."""
    order = sorted(range(len(dims)), key=lambda i: grid.index(dims[i]) if dims[i] in grid else -1)
    sizes = dict(zip(dims, values.shape, strict=True))
    return values.transpose(order).reshape([sizes.get(dim, 1) for dim in grid])


def _agree(values: np.ndarray, target: np.ndarray, name: str) -> bool:
    if values.shape != target.shape:
        return False
    errors = (values - target + 180) % 360 - 180 if _LONGITUDE.fullmatch(name) else values - target
    known = target[np.isfinite(target)]
    cell = np.ptp(known) / max(target.shape, default=1) if known.size else 0
    return not (np.abs(errors) > _TOLERANCE * cell + 1e-6 * np.abs(target)).any()


def _summary(coordinate: Labels) -> str:
    """A coordinate in a few words, such as "12 values from -55 to 55 in steps of 10 km"."""
    values, units = np.ravel(coordinate["values"]), coordinate["attrs"].get("units")
    if coordinate["dtype"] == "str":
        return f"{len(values)} labels, {', '.join(values[:5])}"
    values, units = values.astype(float), f" ({units})" if units else ""
    if len(values) == 1:
        return f"the value {values[0]:g}{units}"
    text = f"{len(values)} values from {np.nanmin(values):g} to {np.nanmax(values):g}"
    step = np.median(np.diff(np.sort(values)))
    return text + f" in steps of {step:.4g}" * (len(coordinate["dims"]) == 1) + units
