"""What lies beside plain fields: coordinates, a time step, parameters and static fields."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from smdp.data.readers.archive import Archive, Array, Keys, Refused
from smdp.data.readers.checks import is_even
from smdp.data.readers.fields import Field, FieldTrajectories, read_vector
from smdp.labels.cases import as_parameter
from smdp.labels.dimensions import CASE
from smdp.labels.layout import default_labels

_COORDINATES = {
    "t": re.compile(r"t[ts]?|(sim_)?times?|t(-coordinate|span|_eval|_star)"),
    **{a: re.compile(rf"{a}([{a}s]|-coordinate|_hash_\w+)?") for a in "xyz"},
}
_POSITIONS = re.compile(r".*(coord|node|point|pos|vert|mesh).*|xyz?|x_star", re.I)
_BOOKKEEPING = re.compile(r"[dn]_?[txyz]|.*(seed|time|step|iteration).*", re.I)
_PARAMETER = re.compile(r"nu|mu|re|ra|pr|alpha|beta|gamma|kappa|(visc|diffus|param).*", re.I)
# As context, these would give the answer away, and no end state comes with them.
_DERIVED = re.compile(r"a|ic|[uvwxy]_?0|.*(init|start|final|mean|std).*", re.I)


def leaf(name: str) -> str:
    return name.rpartition("/")[2]


def axis_of(name: str) -> str:
    """The letter of the axis whose coordinate has this name, or ""."""
    return next((a for a, names in _COORDINATES.items() if names.fullmatch(leaf(name).lower())), "")


def is_vector(array: Array) -> bool:
    """Whether `array` is a scalar, a vector, or MATLAB's form of one: a row or a column."""
    return array.ndim < 2 or (array.ndim == 2 and 1 in array.shape)


def length(array: Array) -> int:
    """The length of a coordinate: a vector, or a row for each case."""
    return array.size if is_vector(array) else array.shape[-1]


def coordinates(archive: Archive, keys: Keys) -> dict[str, str]:
    """The name of the coordinate for t, x, y and z, where there is one. The nearest wins."""
    shape, group = archive[keys[0]].shape, keys[0].rpartition("/")[0]
    arrays = {n: a for n, a in archive.arrays.items() if a.size > 1 and n not in keys}
    found = {}
    for name in sorted(arrays, key=lambda n: (n.rpartition("/")[0] == group, n.islower())):
        array, letter = arrays[name], axis_of(name)
        rows = array.ndim == 2 < len(shape) and array.shape[0] == shape[0]
        if letter and (is_vector(array) or (rows and _has_rows(array, letter))):
            found[letter] = name
    if archive.format.startswith("MATLAB") and len(shape) == 2 and "x" not in found:
        others = [n for n, a in arrays.items() if is_vector(a) and a.size in shape]
        if "t" in found and len(others := [n for n in others if n != found["t"]]) == 1:
            found["x"] = others[0]  # The space vector may have any name.
    # A slice through a volume keeps two of the three names.
    space = [found.pop(a) for a in "xyz" if a in found]
    space = list(dict.fromkeys(space))
    letters = [axis_of(name) for name in space]
    return found | dict(zip(letters if letters == ["y"] else "xyz", space, strict=False))


def _has_rows(array: Array, letter: str) -> bool:
    """Whether each case has a row of rising times, or the same row of positions."""
    if isinstance(array, Refused):
        return False
    rows = array.read(slice(2)).real.astype(np.float64)
    return bool((np.diff(rows) > 0).all()) and (letter == "t" or np.array_equal(*rows))


def require_grid(archive: Archive, key: str, vectors: dict[str, str]) -> None:
    """Raise if the file gives a position for each value along one axis of array `key`."""
    sizes = {axis: length(archive.arrays[name]) for axis, name in vectors.items()}
    shape = archive[key].shape
    counts = [sizes["x"]] if "x" in sizes and sizes["x"] == sizes.get("y") else []
    for name, array in archive.arrays.items():
        if array.ndim == 2 and min(array.shape) in (2, 3) and _POSITIONS.fullmatch(leaf(name)):
            counts += [max(array.shape)] * (name != key and name not in vectors.values())
    if any(shape.count(n) == 1 and n != sizes.get("t") for n in counts):
        raise archive.error(
            f"{key} is a point cloud or an unstructured mesh, not a grid",
            "Interpolate it to a regular grid, for example with scipy.interpolate.griddata.",
        )


def add_companions(
    result: FieldTrajectories,
    archive: Archive,
    keys: Keys,
    axes: str,
    statics: Sequence[str] | None,
) -> None:
    """Give `result`, the fields `keys`, what else of the file fits it."""
    vectors, group = coordinates(archive, keys), keys[0].rpartition("/")[0]
    result.label(
        {a: read_vector(archive, n)[: length(archive[n])] for a, n in vectors.items() if a != "t"}
    )
    _add_units(result, archive, keys, vectors)
    sizes = dict(zip(axes, archive[keys[0]].shape, strict=True))
    others = [
        name
        for name, array in archive.arrays.items()
        if name not in archive.used and name not in vectors.values()
        if name.rpartition("/")[0] in (group, "", "parameters", "params")
        if array.size and not isinstance(array, Refused)
    ]
    if statics is None:
        order = sorted(others, key=str.casefold) if "t" in axes else []
        order = [name for name in order if not (_DERIVED.fullmatch(leaf(name)) or axis_of(name))]
    else:
        stems = [stem for name in statics for stem in (name, name.rpartition("_")[0])]
        order = list(dict.fromkeys(n for stem in stems for n in others if leaf(n) == stem))
    for name in order:
        field = _static(archive.arrays[name], leaf(name), sizes)
        if field and result.add_static(field):
            archive.used.add(name)
    for name in others:
        if name not in archive.used:
            _add_numbers(result, archive, name, sizes)


def attributes_of(archive: Archive, name: str) -> dict[str, Any]:
    """An array's attributes. Those of a link are not looked at, as that would follow it."""
    return {} if isinstance(archive.arrays[name], Refused) else archive.attributes(name)


def _add_units(
    result: FieldTrajectories, archive: Archive, keys: Keys, vectors: dict[str, str]
) -> None:
    """Put the `units` attributes of the fields, the coordinates and the times into the labels."""
    stated = {
        name: attributes_of(archive, name).get("units") for name in (*keys, *vectors.values())
    }
    if not (units := {name: text for name, text in stated.items() if isinstance(text, str)}):
        return
    _, _, count, *grid = result.shape
    labels = result.labels = result.labels or default_labels(result.channel_names, count, len(grid))
    owners = [key for key, f in zip(keys, result.fields, strict=True) for _ in range(f.shape[2])]
    entries = [(vectors[axis], about) for axis, about in labels["coords"].items()]
    for name, about in [*entries, *zip(owners, labels["channels"], strict=True)]:
        about["attrs"] = {"units": units[name]} if name in units else {}
    if (unit := units.get(vectors.get("t", ""))) is not None:
        labels["time"] = {"name": "t", "units": unit.partition(" since ")[0], "origin": None}


def _static(array: Array, name: str, sizes: dict[str, int]) -> Field | None:
    """`array` as a field without time, if it has the grid's shape, perhaps for each case."""
    cells = "".join(axis for axis in sizes if axis in "xyz")
    if not cells or (is_vector(array) and is_even(array.read().ravel())):
        return None
    if len(cells) == 1 and is_vector(array) and list(sizes.values()).count(array.size) > 1:
        return None  # It could as well run along time, or the cases.
    timeless = "".join(axis for axis in sizes if axis != "t")
    forms = [cells, timeless.replace("c", ""), timeless]
    for axes in forms + (["cx", "xc"] if len(cells) == 1 and is_vector(array) else []):
        lengths = sizes | {"c": 1} if axes not in forms else sizes
        if array.shape == tuple(lengths[axis] for axis in axes):
            series = tuple(n for axis, n in sizes.items() if axis in "nt")
            return None if array.shape == series and "t" in sizes else Field(array, axes, name=name)
    return None


def _add_numbers(
    result: FieldTrajectories, archive: Archive, name: str, sizes: dict[str, int]
) -> None:
    """Array `name` as the time step, a constant or parameters, if it is one of these."""
    array, short, cases = archive.arrays[name], leaf(name), len(result)
    per_case = is_vector(array) and array.size == cases
    if short.lower() == "dt" and (array.size == 1 or per_case) and "t" in sizes:
        if result.times is None:
            steps = read_vector(archive, name)
            if not np.allclose(steps, steps[0], rtol=1e-3, atol=0):
                raise archive.error("its cases differ in dt", "Resample them to one step.")
            result.times = steps[0] * np.arange(result.shape[1])
            result.notes.append(f"Took {name} = {steps[0]:g} as the time from frame to frame.")
    elif _BOOKKEEPING.fullmatch(short) or CASE.fullmatch(short) or short == "t":
        return
    elif array.size == 1:
        result.constants[short] = float(array.read().real.item())
    elif per_case and (list(sizes.values()).count(cases) == 1 or _PARAMETER.fullmatch(short)):
        result.parameters[short] = as_parameter(archive[name].read())
    elif array.ndim == 2 and array.shape[0] == cases and short.lower().startswith("param"):
        columns = as_parameter(archive[name].read()).reshape(cases, -1).T
        result.parameters |= {f"{short}_{i}": column for i, column in enumerate(columns)}
