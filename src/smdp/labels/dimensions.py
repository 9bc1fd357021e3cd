"""What the dimensions of an xarray object are, by their names and their coordinates.

Each dimension gets a letter: n cases, t time, c channels, x, y and z the grid.
"""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from smdp.labels.stated import stated_letters
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

LETTERS = "n cases, t time, c channels, x, y and z grid"
VERSIONS = "expver"  # ERA5's final and preliminary data, of which each time has one.
CASE = re.compile(
    r"n|(n_?)?(case|sample|run|batch|(ens(emble)?_?)?member|ens|ensemble|reali[sz]ation|draw|traj"
    r"|trajectory|sim|simulation|experiment|scenario|seed|number|trial|replicate)s?"
    r"(_?(id|index|idx|number))?|id|index|idx",
    re.I,
)
TIME = re.compile(
    r"n?t|mt|(.*_|x|n|date)?times?(_.*|\d+|stamp)?|(date|year|month|day|hour)s?", re.I
)
STEP = re.compile(r"(time_?)?steps?|frames?|snapshots?|iter(ation)?|lead.*|.*timedelta", re.I)
_MEMBER = re.compile(r"(?<![a-z])(ensemble|member|reali[sz]ation|run|draw)s?(?![a-z])", re.I)
_CHANNEL = re.compile(r"c|(channel|var|variable|component|feature|field|band|vector)s?|species")
_POINTS = re.compile(r"n?_?(station|node|point|location|site|element|face)s?|ncells|ncol")
_SPACE = {  # Matched against a name's words, and against standard_name, axis and units.
    "x": re.compile(r"n?x[cghqtu]?|[nrx]?lon|x?long|longitude|degrees?_?e(ast)?"),
    "y": re.compile(r"n?y[cghqtuv]?|[nrx]?lat|latitude|degrees?_?n(orth)?"),
    "z": re.compile(r"n?z|[npz]?lev|(pressure)?level|depth.?|height|altitude|isobaric.*"),
}


def long_dims(variable: "DataArray") -> set[str]:
    """The dimensions along which a variable has several values."""
    return {str(dim) for dim, n in variable.sizes.items() if n != 1 and dim != VERSIONS}


def holds_time(variable: "DataArray") -> bool:
    attrs = variable.attrs
    marked = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
    dated = variable.dtype.kind in "Mm" or "calendar" in variable.encoding
    if variable.dtype.kind == "O" and variable.ndim < 2 and variable.size:  # cftime's or Python's.
        dated = hasattr(variable.values.flat[0], "year")
    return marked or dated or " since " in str(attrs.get("units"))


def direction(name: object, attrs: Mapping[Any, Any]) -> str:
    """The letter x, y or z that fits a coordinate, by its attributes before its name; or ""."""
    words = [attrs.get("axis"), attrs.get("units"), "z" * ("positive" in attrs)]
    words += re.split(r"[\W\d_]+", f"{attrs.get('standard_name')} {name}")
    found = (a for word in words for a in _SPACE if _SPACE[a].fullmatch(str(word).lower()))
    return next(found, "")


def kind_of(dataset: "Dataset", dim: Any) -> str:
    """What a dimension's name and coordinates say: a letter, "step", "points", or "?"."""
    name, own = str(dim).lower(), dataset[dim]
    along = [v for v in dataset.coords.values() if v.dims == (dim,)]
    directions = sorted({direction(v.name, v.attrs) for v in along} - {""})
    stacked = any("stacked" in v.encoding for v in along) and not directions
    member = CASE.fullmatch(name) or own.attrs.get("standard_name") == "realization"
    if member and not holds_time(own):
        return "n"
    if STEP.fullmatch(name) or own.attrs.get("standard_name") == "forecast_period":
        return "step"
    if TIME.fullmatch(name):
        return "t"
    if stacked and not _CHANNEL.fullmatch(name):
        return "n"
    if any(holds_time(v) or v.name in ("t", "time") for v in along):
        return "t"
    if found := direction(dim, own.attrs):
        return found
    about = [name, own.attrs.get("long_name"), own.attrs.get("_CoordinateAxisType")]
    if _MEMBER.search(" ".join(map(str, about))) or own.attrs.get("axis") == "E":
        return "n"
    if _POINTS.fullmatch(name) or directions[:2] == ["x", "y"]:
        return "points"
    return "c" if _CHANNEL.fullmatch(name) else directions[0] if directions else "?"


def letters_of(
    dataset: "Dataset", field: "DataArray", prefix: str, state_shape: Sequence[int] | None
) -> dict[str, str]:
    """A letter for each dimension of `field` that is longer than 1, and for its time."""
    if stated := stated_letters(field):
        return stated
    kinds = {str(dim): kind_of(dataset, dim) for dim in field.dims}
    clocks = [dim for dim, kind in kinds.items() if kind in ("t", "step")]
    kept = long_dims(field) | set(() if long_dims(field) & set(clocks) else clocks[:1])
    kinds = {dim: kind for dim, kind in kinds.items() if dim in kept}
    if "step" in kinds.values():  # A forecast runs along its lead time, from several dates.
        kinds = {dim: {"t": "n", "step": "t"}.get(kind, kind) for dim, kind in kinds.items()}
    unknown = [dim for dim, kind in kinds.items() if kind == "?"]
    if state_shape is not None:
        extra = sum(kind in "xyz?" for kind in kinds.values()) - len(state_shape) + 1
        free = [a for a in "nc" if a not in kinds.values()]
        if extra == 1 and unknown and field.sizes[unknown[0]] == state_shape[0] > 1:
            free.reverse()
        kinds |= dict(zip(unknown[: max(0, extra)], free, strict=False))
    grid = [dim for dim, kind in kinds.items() if kind in "xyz?"]
    if named := {"x", "y"} & set(kinds.values()):
        grid.sort(key=lambda dim: "xy?z".index(kinds[dim]))
    letters = kinds | dict(zip(grid, "xyz", strict=False))

    order = "".join(kind[0] for kind in kinds.values())
    odd = [d for d in grid if kinds[d] == "?" and dataset[d].dtype.kind in "OSUT"]
    odd += [d for d in grid if order.strip("n") in ("t?", "?t") and field.sizes[d] <= 4]
    if "p" in order or "mesh" in field.attrs:
        cause = (
            f"the field {field.name} is on scattered points or an unstructured mesh, not on a grid"
        )
        fix = "Interpolate it to a regular grid, or name the points c to read them as a vector:"
    elif odd or re.search(r"\?.*t.*[xyz?]|([nt]).*\1|c.*c", order) or len(grid) > 3:
        cause = f"the dimensions of {field.name} could be cases, channels or a grid"
        fix = "Select one index of any that is none of these, and name them:"
    else:
        if named and unknown and state_shape is None:
            warnings.warn(
                f"The dimension {unknown[0]} of {field.name} has an unknown name, and is read as "
                f"an axis of the grid. If it holds cases or channels, add {prefix}axes= with a "
                f"letter for each of ({', '.join(map(str, field.dims))}): {LETTERS}.",
                stacklevel=2,
            )
        return letters
    raise failure(dataset, cause, f"{fix} {prefix}axes= takes a letter for each ({LETTERS}).")


def fault_of_axes(axes: str, ndim: int, name: str) -> str:
    """Why `axes` cannot name the `ndim` axes of array `name`, or "" if it can."""
    grid = "".join(sorted(set(axes) & set("xyz")))
    if set(axes) - set("ntcxyz") or len(set(axes)) < len(axes) or not "xyz".startswith(grid):
        return "has an unknown or repeated letter, y without x, or z without y"
    return f"names {len(axes)} axes, but {name or 'the array'} has {ndim}" * (len(axes) != ndim)


def failure(dataset: "Dataset", cause: str, fix: str) -> SmdpError:
    """An error that also lists the variables with their dimensions."""
    found = [
        f"{name} ({', '.join(f'{dim}: {n}' for dim, n in variable.sizes.items())})"
        for name, variable in dataset.items()
    ]
    return SmdpError(f"{cause[0].upper()}{cause[1:]}. Found: {listing(found)}. {fix}")


def listing(arrays: Sequence[str]) -> str:
    """The first twenty arrays of a file, for a message."""
    more = f"; {len(arrays) - 20} more" if arrays[20:] else ""
    return "; ".join(arrays[:20]) + more or "no arrays"
