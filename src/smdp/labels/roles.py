"""What the variables and dimensions of an xarray object mean.

Each dimension gets a letter: n cases, t time, c channels, x, y and z the grid.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from smdp.labels.stated import stated_letters, with_role
from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

LETTERS = "n cases, t time, c channels, x, y and z grid"
CASE = re.compile(
    r"n|(n_?)?(case|sample|run|batch|member|ens|ensemble|reali[sz]ation|traj|trajectory|sim"
    r"|simulation|experiment|scenario|seed|number)s?(_?(id|index|idx))?|id|index|idx",
    re.I,
)
TIME = re.compile(
    r"n?t|mt|(.*_|x|n|date)?times?(_.*|\d+|stamp)?|(date|year|month|day|hour)s?", re.I
)
STEP = re.compile(r"(time_?)?steps?|frames?|snapshots?|iter(ation)?|lead.*|.*timedelta", re.I)
_CHANNEL = re.compile(r"c|(channel|var|variable|component|feature|field|band|vector)s?|species")
_POINTS = re.compile(r"n?_?(station|node|point|location|site|element|face)s?|ncells|ncol")
_SPACE = {  # Matched against a name's words, and against standard_name, axis and units.
    "x": re.compile(r"n?x[cghqtu]?|[nrx]?lon|x?long|longitude|degrees?_?e(ast)?"),
    "y": re.compile(r"n?y[cghqtuv]?|[nrx]?lat|latitude|degrees?_?n(orth)?"),
    "z": re.compile(r"n?z|[npz]?lev|(pressure)?level|depth.?|height|altitude|isobaric.*"),
}
_EARTH = re.compile(r"(nav_|x)?(lat|long?)(itude)?(_(rho|u|v|psi))?|degrees?_?(north|east)", re.I)
_BOUNDS = re.compile(r".*(bnds|bounds).*|nv|n?vert(ex|ices)", re.I)


@dataclass(frozen=True)
class Roles:
    """The variables that are channels, context and parameters, and the dimensions' letters.

    `letters` leaves out dimensions of length 1, other than time.
    """

    fields: list[str]
    statics: list[str]
    parameters: list[str]
    letters: dict[str, str]

    def dims(self, letters: str) -> list[str]:
        """The dimensions that have these letters, in the letters' order."""
        return [dim for letter in letters for dim, its in self.letters.items() if its == letter]


def decoded(source: "Dataset | DataArray") -> "Dataset":
    """`source` unpacked, with NaN for fill values, and every kind of coordinate marked as one."""
    import xarray

    if isinstance(source, xarray.DataArray):
        named = source.name is not None and source.name not in source.coords
        source = source.to_dataset(name=str(source.name) if named else "state")
    if not isinstance(source, xarray.Dataset):
        raise SmdpError(f"A {type(source).__name__} is no Dataset. Pass one node's .dataset.")
    with warnings.catch_warnings(action="ignore"):  # About several fill values, which it handles.
        dataset = xarray.decode_cf(source, decode_times=False, decode_timedelta=False)
    pointers = ("bounds", "climatology", "grid_mapping")
    targets = [str(v.attrs.get(key)) for v in dataset.variables.values() for key in pointers]

    def is_coordinate(name: str, variable: "DataArray") -> bool:
        bare = bool(variable.ndim) and variable.dims[-1] not in dataset.coords
        return bool(
            name in targets
            or "cf_role" in variable.attrs
            or any(_BOUNDS.fullmatch(str(word)) for word in (name, *variable.dims))
            or any(_EARTH.fullmatch(str(word)) for word in (name, variable.attrs.get("units")))
            or holds_time(variable)
            or (name.lower() in ("t", "time") and variable.ndim <= 1 + (name != "T") and bare)
            or (
                name in _SPACE and variable.ndim == 1 and _letter(dataset, variable.dims[0]) == name
            )
        )

    return dataset.set_coords([n for n, v in dataset.items() if is_coordinate(str(n), v)])


def assign_roles(
    dataset: "Dataset",
    keys: Sequence[str] = (),
    axes: str | None = None,
    prefix: str = "",
    state_shape: Sequence[int] | None = None,
) -> Roles:
    """The roles in a `decoded` dataset. `prefix` comes before key= and axes= in messages.

    `state_shape` (channels, *grid) tells what unnamed leading dimensions are.
    """
    numeric = [str(name) for name, v in dataset.items() if v.dtype.kind in "biufc"]
    numeric.sort(key=str.casefold)
    fields = list(keys) or widest(dataset, numeric)
    if unknown := [n for n in fields if n not in dataset or dataset[n].dtype.kind not in "biufc"]:
        raise failure(dataset, f"it has no array {unknown[0]!r}", f"Choose with {prefix}key=NAME.")
    if not fields or not all(dataset[name].size for name in fields):
        raise failure(dataset, "it holds no field with values", "Save an array of numbers.")
    long = long_dims(dataset[fields[0]])
    if len(alike := [name for name in fields if long_dims(dataset[name]) == long]) < len(fields):
        fix = f"Choose fields on one grid, for example with '{prefix}key=[{','.join(alike)}]'."
        raise failure(dataset, "its fields differ in their dimensions", fix)
    first = dataset[fields[0]]
    if axes is None:
        letters = _letters(dataset, first, prefix, state_shape if len(fields) == 1 else None)
    else:
        dims = [str(d) for d in first.dims if len(axes) == first.ndim or d in long]
        if cause := fault_of_axes(axes, len(dims), fields[0]):
            fix = f"Give one letter for each of ({', '.join(map(str, first.dims))}): {LETTERS}."
            raise failure(dataset, f"the override {prefix}axes={axes} {cause}", fix)
        letters = {d: a for d, a in zip(dims, axes, strict=True) if d in long or a == "t"}
    grid, case, time = ({d for d, a in letters.items() if a in kind} for kind in ("xyz", "n", "t"))
    timeless = [n for n in numeric if n not in fields and not time & set(dataset[n].dims)]
    on_grid = [n for n in timeless if grid <= long_dims(dataset[n]) <= set(letters)]
    statics = with_role(dataset, "context")
    statics += [name for name in on_grid if grid and time and name not in statics]
    per_case = timeless + [str(n) for n, v in dataset.coords.items() if v.dtype.kind in "iuf"]
    parameters = [
        name
        for name in per_case
        if long_dims(dataset[name]) <= case
        and (name in timeless or long_dims(dataset[name]))
        and not (CASE.fullmatch(name) or holds_time(dataset[name]) or name in statics)
    ]
    parameters += [name for name in with_role(dataset, "parameter") if name not in parameters]
    return Roles(fields, statics, parameters, letters)


def fault_of_axes(axes: str, ndim: int, name: str) -> str:
    """Why `axes` cannot name the `ndim` axes of array `name`, or "" if it can."""
    grid = "".join(sorted(set(axes) & set("xyz")))
    if set(axes) - set("ntcxyz") or len(set(axes)) < len(axes) or not "xyz".startswith(grid):
        return "has an unknown or repeated letter, y without x, or z without y"
    return f"names {len(axes)} axes, but {name or 'the array'} has {ndim}" * (len(axes) != ndim)


def widest(dataset: "Dataset", names: Sequence[str]) -> list[str]:
    """Those of `names` that vary in time, if any do, and of them those with the most dimensions."""
    ranks = {name: rank(dataset, name) for name in names}
    return [name for name in names if ranks[name] == max(ranks.values())]


def rank(dataset: "Dataset", name: str) -> tuple[bool, int]:
    variable = dataset[name]
    timed = any(_letter(dataset, dim) in ("t", "step") for dim in variable.dims)
    return timed and variable.size > 1, len(long_dims(variable))


def failure(dataset: "Dataset", cause: str, fix: str) -> SmdpError:
    """An error that also lists the variables."""
    found = [
        f"{name} ({', '.join(f'{dim}: {n}' for dim, n in variable.sizes.items())})"
        for name, variable in dataset.items()
    ]
    listing = "; ".join(found[:20]) + (f"; {len(found) - 20} more" if found[20:] else "")
    return SmdpError(f"{cause[0].upper()}{cause[1:]}. Found: {listing or 'no arrays'}. {fix}")


def long_dims(variable: "DataArray") -> set[str]:
    return {str(dim) for dim, n in variable.sizes.items() if n != 1}


def holds_time(variable: "DataArray") -> bool:
    attrs = variable.attrs
    marked = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
    dated = variable.dtype.kind in "Mm" or "calendar" in variable.encoding
    return marked or dated or " since " in str(attrs.get("units"))


def _letter(dataset: "Dataset", dim: Any) -> str:
    """What a dimension's name and coordinates say: a letter, "step", "points", or "?"."""
    name, own = str(dim).lower(), dataset[dim]
    along = [v for v in dataset.coords.values() if v.dims == (dim,)]
    member = CASE.fullmatch(name) or own.attrs.get("standard_name") == "realization"
    if member and not holds_time(own):
        return "n"
    if STEP.fullmatch(name) or own.attrs.get("standard_name") == "forecast_period":
        return "step"
    if TIME.fullmatch(name) or any(holds_time(v) or v.name in ("t", "time") for v in along):
        return "t"
    if found := _directions(own):
        return found[0]
    found = sorted({letter for variable in along for letter in _directions(variable)})
    if _POINTS.fullmatch(name) or found[:2] == ["x", "y"]:
        return "points"
    return "c" if _CHANNEL.fullmatch(name) else found[0] if found else "?"


def _directions(variable: "DataArray") -> list[str]:
    """The letters that fit a coordinate, by its attributes before its name."""
    attrs = variable.attrs
    words = [attrs.get("axis"), attrs.get("units"), "z" * ("positive" in attrs)]
    words += re.split(r"[\W\d_]+", f"{attrs.get('standard_name')} {variable.name}")
    return [a for word in words for a in _SPACE if _SPACE[a].fullmatch(str(word).lower())]


def _letters(
    dataset: "Dataset", field: "DataArray", prefix: str, state_shape: Sequence[int] | None
) -> dict[str, str]:
    if stated := stated_letters(field):
        return stated
    kinds = {str(dim): _letter(dataset, dim) for dim in field.dims}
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
    if {"x", "y"} & set(kinds.values()):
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
        return letters
    raise failure(dataset, cause, f"{fix} {prefix}axes= takes a letter for each ({LETTERS}).")
