"""Labelled arrays: what an xarray object's names mean, and results that keep them.

Each dimension gets a letter: n cases, t time, c channels, x, y and z the grid. `labels` is plain
JSON: `grid` (dimension names in smdp's order), `case` and `channel` (a dimension's name, or None),
`coords` (name → dims, values, dtype, attrs) and `channels` (each with name, variable, dims, attrs).
"""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from smdp.errors import SmdpError

if TYPE_CHECKING:
    from xarray import DataArray, Dataset

Labels = dict[str, Any]

LETTERS = "n cases, t time, c channels, x, y and z grid"
CASE = re.compile(
    r"n|(n_?)?(case|sample|run|batch|member|ens|ensemble|reali[sz]ation|traj|trajectory|sim"
    r"|simulation|experiment|scenario|seed|number)s?(_?(id|index|idx))?|id|index|idx",
    re.I,
)
TIME = re.compile(
    r"n?t|mt|(.*_|x|n|date)?times?(_.*|\d+|stamp)?|(date|year|month|day|hour)s?", re.I
)
_STEP = re.compile(r"(time_?)?steps?|frames?|snapshots?|iter(ation)?|lead.*|.*timedelta", re.I)
_CHANNEL = re.compile(r"c|(channel|var|variable|component|feature|field|band|vector)s?|species")
_POINTS = re.compile(r"n?_?(station|node|point|location|site|element|face)s?|ncells|ncol")
_SPACE = {  # Matched against a name's words, and against standard_name, axis and units.
    "x": re.compile(r"n?x[cghqtu]?|[nrx]?lon|x?long|longitude|degrees?_?e(ast)?"),
    "y": re.compile(r"n?y[cghqtuv]?|[nrx]?lat|latitude|degrees?_?n(orth)?"),
    "z": re.compile(r"n?z|[npz]?lev|(pressure)?level|depth.?|height|altitude|isobaric.*"),
}
_EARTH = re.compile(r"(nav_|x)?(lat|long?)(itude)?(_(rho|u|v|psi))?|degrees?_?(north|east)", re.I)
_BOUNDS = re.compile(r".*(bnds|bounds).*|nv|n?vert(ex|ices)", re.I)
# These describe the stored numbers, or name variables that a result lacks.
_STALE = re.compile(r"_.*|valid_.*|actual_range|bounds|ancillary_variables|cell_measures|formula.*")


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
            or _holds_time(variable)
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
    long = _long(dataset[fields[0]])
    if len(alike := [name for name in fields if _long(dataset[name]) == long]) < len(fields):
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
    statics = [n for n in timeless if grid and time and grid <= _long(dataset[n]) <= set(letters)]
    per_case = timeless + [str(n) for n, v in dataset.coords.items() if v.dtype.kind in "iuf"]
    parameters = [
        name
        for name in per_case
        if _long(dataset[name]) <= case
        and (name in timeless or _long(dataset[name]))
        and not (CASE.fullmatch(name) or _holds_time(dataset[name]))
    ]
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
    return timed and variable.size > 1, len(_long(variable))


def failure(dataset: "Dataset", cause: str, fix: str) -> SmdpError:
    """An error that also lists the variables."""
    found = [
        f"{name} ({', '.join(f'{dim}: {n}' for dim, n in variable.sizes.items())})"
        for name, variable in dataset.items()
    ]
    listing = "; ".join(found[:20]) + (f"; {len(found) - 20} more" if found[20:] else "")
    return SmdpError(f"{cause[0].upper()}{cause[1:]}. Found: {listing or 'no arrays'}. {fix}")


def _long(variable: "DataArray") -> set[str]:
    return {str(dim) for dim, n in variable.sizes.items() if n != 1}


def _holds_time(variable: "DataArray") -> bool:
    attrs = variable.attrs
    marked = attrs.get("axis") == "T" or attrs.get("standard_name") == "time"
    dated = variable.dtype.kind in "Mm" or "calendar" in variable.encoding
    return marked or dated or " since " in str(attrs.get("units"))


def _letter(dataset: "Dataset", dim: Any) -> str:
    """What a dimension's name and coordinates say: a letter, "step", "points", or "?"."""
    name, own = str(dim).lower(), dataset[dim]
    along = [v for v in dataset.coords.values() if v.dims == (dim,)]
    member = CASE.fullmatch(name) or own.attrs.get("standard_name") == "realization"
    if member and not _holds_time(own):
        return "n"
    if _STEP.fullmatch(name) or own.attrs.get("standard_name") == "forecast_period":
        return "step"
    if TIME.fullmatch(name) or any(_holds_time(v) or v.name in ("t", "time") for v in along):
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
    kinds = {str(dim): _letter(dataset, dim) for dim in field.dims}
    clocks = [dim for dim, kind in kinds.items() if kind in ("t", "step")]
    kept = _long(field) | set(() if _long(field) & set(clocks) else clocks[:1])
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


def describe(dataset: "Dataset", roles: Roles) -> Labels:
    """The labels of one frame. Time is left out, as a result is at another time."""
    time, channels = set(roles.dims("t")), []
    for name in roles.fields:
        variable = dataset[name]
        about = {"dims": [d for d in variable.dims if d not in time], "attrs": _attrs(variable)}
        parts = ("_real", "_imaginary") if variable.dtype.kind == "c" else ("",)
        channels += [
            {"name": channel + part, "variable": name + part, **about}
            for channel in names_of(dataset, roles, name)
            for part in parts
        ]
    dims, case = {dim for channel in channels for dim in channel["dims"]}, roles.dims("n")
    coords = {
        str(name): coordinate(v.dims, v.values, _attrs(v))
        for name, v in dataset.coords.items()
        if set(v.dims) <= dims and ([*v.dims] == case != [] or not _holds_time(v))
        if v.ndim or not (TIME.fullmatch(str(name)) or _STEP.fullmatch(str(name)))
    }
    kinds = {"case": case, "channel": roles.dims("c")}
    named = {kind: found[0] if found else None for kind, found in kinds.items()}
    return {"grid": roles.dims("xyz"), **named, "coords": coords, "channels": channels}


def names_of(dataset: "Dataset", roles: Roles, name: str) -> list[str]:
    """A name for each channel of variable `name`."""
    if not (dims := [dim for dim in roles.dims("c") if dim in dataset[name].dims]):
        return [name]
    ticks = dataset[dims[0]].values
    alone = roles.fields == [name] and ticks.dtype.kind in "OSUT"
    return [tick if alone else f"{name}_{tick}" for tick in ticks.astype(str).tolist()]


def coordinate(dims: Sequence[Any], values: np.ndarray, attrs: dict[str, Any]) -> dict[str, Any]:
    """An entry of `coords`."""
    dtype = values.dtype.name if values.dtype.kind in "biufMm" else "str"
    if values.dtype.kind == "f":
        values = np.where(np.isfinite(values), values.astype(object), np.array(None))
    elif values.dtype.kind not in "biu":
        values = values.astype(np.int64 if values.dtype.kind in "Mm" else str)
    return {"dims": list(map(str, dims)), "values": values.tolist(), "dtype": dtype, "attrs": attrs}


def _attrs(variable: "DataArray") -> dict[str, Any]:
    """The attributes in forms that JSON and NetCDF both hold."""
    attrs = {}
    for key, value in variable.attrs.items():
        if not _STALE.fullmatch(str(key)):
            array = np.asarray(value if not isinstance(value, list) else np.ravel(value))
            numbers = array.dtype.kind in "iuf" and array.ndim < 2 and np.isfinite(array).all()
            attrs[str(key)] = array.tolist() if numbers else str(value)
    return attrs


def default_labels(names: Sequence[str] | None, channels: int, dimensions: int) -> Labels:
    """Labels for states that came without: a variable for each named channel, or one for all."""
    grid, stacked = list("xyz"[:dimensions]), names is None and channels > 1
    names = names or [f"state_{i}" if stacked else "state" for i in range(channels)]
    dims = ["channel"] * stacked + grid
    listed = [
        {"name": name, "variable": "state" if stacked else name, "dims": dims, "attrs": {}}
        for name in names
    ]
    channel = "channel" if stacked else None
    return {"grid": grid, "case": None, "channel": channel, "coords": {}, "channels": listed}


def from_xarray(
    source: "Dataset | DataArray",
    state_shape: Sequence[int] | None,
    channel_names: Sequence[str] | None,
    context_names: Sequence[str] | None = None,
    *,
    keys: Sequence[str] = (),
    axes: str | None = None,
    frames: int = 1,
) -> tuple[np.ndarray, np.ndarray | None, dict[str, np.ndarray], Labels]:
    """States (cases, channels, *grid), their context, parameters (cases,) and labels.

    Variables are matched to the model's names. Of a time axis the last frame is taken, unless it
    has exactly `frames` > 1: then the states are (cases, frames, channels, *grid).
    """
    dataset, names = decoded(source), list(channel_names or ())
    statics = _variables(dataset, context_names or ()) or ["context"] * ("context" in dataset)
    chosen = list(keys) or _variables(dataset, names) or ["state"] * ("state" in dataset)
    roles = assign_roles(dataset.drop_vars(statics), chosen, axes, "", state_shape)
    if names and not chosen and len(roles.fields) > 1:
        fix = "Rename them, or list them in that order with key=[NAME,NAME]."
        raise failure(dataset, f"the model's channels are {', '.join(names)}", fix)
    if context_names and not statics:
        fix = "Add those variables."
        raise failure(dataset, f"the model's context is {', '.join(context_names)}", fix)
    labels, time = describe(dataset, roles), roles.dims("t")
    whole = frames > 1 and [dataset.sizes[dim] for dim in time] == [frames]
    last = dataset.isel({dim: slice(-1, None) for dim in time})
    states = _stacked(dataset if whole else last, roles, roles.fields)
    found = [channel["name"] for channel in labels["channels"]]
    if names and set(names) <= set(found) and not keys:
        states = states[:, :, (order := [found.index(name) for name in names])]
        labels["channels"] = [labels["channels"][i] for i in order]
    if state_shape is not None and states.shape[2:] != tuple(state_shape):
        cause = f"it holds states of shape {states.shape[2:]} along ({', '.join(labels['grid'])})"
        fix = f"The model takes (channels, *grid) = {tuple(state_shape)}: use states of that shape."
        raise failure(dataset, cause, fix)
    context = None
    if statics := statics or (roles.statics if context_names is None else []):
        context = np.nan_to_num(_stacked(last, roles, statics)[:, 0], posinf=np.inf, neginf=-np.inf)
    parameters = {
        name: np.resize(dataset[name].values.real.astype(np.float64), len(states))
        for name in roles.parameters
    }
    return states if whole else states[:, 0], context, parameters, labels


def _variables(dataset: "Dataset", names: Sequence[str]) -> list[str]:
    """The variables that hold the channels `names`, or none if one is missing."""
    owners = [name if name in dataset else name.rpartition("_")[0] for name in names]
    return list(dict.fromkeys(owners)) if all(owner in dataset for owner in owners) else []


def _stacked(dataset: "Dataset", roles: Roles, names: Sequence[str]) -> np.ndarray:
    """The variables `names` as (cases, time, channels, *grid)."""
    dims = [(roles.dims(letter) or [f" {letter}"])[0] for letter in "ntc"] + roles.dims("xyz")
    parts = []
    for name in names:
        variable = dataset[name].variable
        if not _long(dataset[name]) <= set(dims):
            raise failure(
                dataset, f"the variable {name} is not on the states' grid", "Save it on that grid."
            )
        variable = variable.squeeze([dim for dim in variable.dims if dim not in dims])
        sizes = {dim: dataset.sizes.get(dim, 1) for dim in dims}
        values = variable.set_dims(sizes | {dims[2]: variable.sizes.get(dims[2], 1)}).values
        if np.iscomplexobj(values):
            values = np.stack([values.real, values.imag], 3)
        parts.append(values.reshape(*values.shape[:2], -1, *list(sizes.values())[3:]))
    return np.concatenate(parts, 2, dtype=np.result_type(np.float32, *parts))


def to_xarray(labels: Labels | None, arrays: Mapping[str, Any]) -> "Dataset":
    """Variables NAME (the mean), NAME_std and NAME_samples, with the input's labels and order.

    `arrays` has "mean" and "std" (cases, channels, *grid) and "samples" (samples, cases, ...).
    """
    import xarray

    cases, count, *cells = arrays["mean"].shape
    labels = labels or default_labels(None, count, len(cells))
    case, channel, grid = labels["case"] or "case", labels["channel"] or " c", labels["grid"]
    taken = {*labels["coords"], *(dim for about in labels["channels"] for dim in about["dims"])}
    sample = "draw" if "sample" in taken else "sample"
    groups: dict[str, list[int]] = {}
    for i, about in enumerate(labels["channels"]):
        groups.setdefault(about["variable"], []).append(i)
    result = xarray.Dataset()
    for name, indices in groups.items():
        about = labels["channels"][indices[0]]
        own = [case] * (cases > 1 and case not in about["dims"]) + about["dims"]
        for kind, suffix in {"mean": "", "std": "_std", "samples": "_samples"}.items():
            lead = [sample] * (kind == "samples")
            variable = xarray.Variable([*lead, case, channel, *grid], np.asarray(arrays[kind]))
            variable = variable.isel({channel: indices})
            variable = variable.squeeze([dim for dim in (case, channel) if dim not in own])
            variable = variable.set_dims(lead + own).copy()
            variable.attrs = dict(about["attrs"])
            if kind == "std":  # A spread is not the quantity itself.
                variable.attrs.pop("standard_name", None)
            result[name.replace("/", "_") + suffix] = variable
    for name, about in labels["coords"].items():
        values = np.array(about["values"], about["dtype"])
        if labels["channel"] in about["dims"]:  # The model may order the channels otherwise.
            ticks = values.tolist()
            listed = [c["name"] for c in labels["channels"]]
            values = np.array(listed) if set(listed) <= set(ticks) else values
        if values.shape == tuple(result.sizes.get(dim) for dim in about["dims"]):
            result.coords[name] = (about["dims"], values, about["attrs"])
    return result
