"""Naming the axes of a plain array: from the user, from coordinate vectors, or from its values.

A transposed read trains happily and is wrong, so only two kinds of reading are accepted: the one
that a time vector leaves, and smdp's own order when the values bear it out.
"""

import numpy as np

from smdp.data.readers.archive import Archive, Array
from smdp.errors import SmdpError

LETTERS = "n cases, t time, c channels, x and y grid"

# The orders in common use, by the number of axes.
_READINGS = {
    1: ("t",),
    2: ("tx", "xt", "tc", "ct", "nt", "tn"),
    3: ("ntx", "ntc", "nxt", "nct", "txy", "xyt", "tcx", "txc", "tnx", "tnc"),
    4: ("ntcx", "ntxy", "ntxc", "nxyt", "nctx", "tcxy", "txyc", "tnxy"),
    5: ("ntcxy", "ntxyc", "nctxy", "nxytc", "ncxyt", "tncxy"),
}
_FEW = 4  # An axis up to this long is channels; a longer one is a grid.
_ORDERED = 0.35  # Independent values are almost never less rough than this.
_SAMPLE = 6  # Lines sampled along each other axis.


def check_axes(archive: Archive, key: str, axes: str, needs_time: bool) -> None:
    """Raise unless the user's `axes` can name the axes of array `key`."""
    ndim = archive[key].ndim
    if set(axes) - set("ntcxy") or len(set(axes)) < len(axes) or ("y" in axes and "x" not in axes):
        cause = "has an unknown or repeated letter, or y without x"
    elif len(axes) != ndim:
        cause = f"names {len(axes)} axes, but {key or 'the array'} has {ndim}"
    elif needs_time and "t" not in axes:
        cause = "has no time axis"
    else:
        return
    raise archive.error(
        f"{archive.prefix}axes={axes} {cause}", f"Give one letter for each axis: {LETTERS}."
    )


def infer_axes(
    archive: Archive, key: str, lengths: dict[str, int], single: bool
) -> tuple[str, str]:
    """The axes of array `key`, and a note on the evidence.

    `lengths` has the length of the file's vector for t, x or y. `single` expects no case axis.
    """
    array = archive[key]
    if array.ndim not in _READINGS:
        raise archive.error(
            f"{key or 'the array'} has {array.ndim} axes",
            "Save (cases, time, channels, *grid) with a 1D or 2D grid.",
        )
    lengths = {axis: n for axis, n in lengths.items() if n in array.shape}
    readings = [r for r in _READINGS[array.ndim] if not (single and "n" in r)]
    swapped = [r.translate(str.maketrans("xy", "yx")) for r in readings if "y" in r]
    possible = [r for r in readings if _fits(r, array.shape, lengths)]
    possible = possible or [r for r in swapped if _fits(r, array.shape, lengths)]

    if "t" in lengths and len({r.index("t") for r in possible}) == 1:
        likely = possible if len(possible) == 1 else [r for r in possible if not _doubt(array, r)]
        if len(likely) == 1:
            return likely[0], "from the coordinate vectors"
    doubt = "its shape fits more than one order" if possible else "its shape fits no usual order"
    own = "tcxy" if single else "ntcxy"
    for reading in possible:
        in_order = reading[:2] == "nt" or (single and reading[0] == "t")
        if in_order and list(reading) == [a for a in own if a in reading] and reading != "nt":
            doubt = _doubt(array, reading)
            if not doubt:
                return reading, f"assumed; {archive.prefix}axes= overrides it"
            doubt = f"it does not look like {reading}, as {doubt}"
    raise _unsettled(archive, key, doubt, possible or readings or list(_READINGS[array.ndim]))


def _unsettled(archive: Archive, key: str, doubt: str, readings: list[str]) -> SmdpError:
    options = " or ".join(f"{archive.prefix}axes={reading}" for reading in readings[:4])
    return archive.error(
        f"the axes of {key or 'the array'} are not settled: {doubt}",
        f"Name them ({LETTERS}), for example with {options}.",
    )


def _fits(reading: str, shape: tuple[int, ...], lengths: dict[str, int]) -> bool:
    """Whether the lengths of the axes allow `reading`."""
    size = dict(zip(reading, shape, strict=True))
    if any(size.get(axis) != n for axis, n in lengths.items()):
        return False
    cells = [size[axis] for axis in "xy" if axis in size]
    channels = size.get("c", 1)
    if reading.endswith("cxy") and channels <= min(
        cells
    ):  # Nothing else is this shape in practice.
        return channels <= _FEW or channels < min(cells)
    return channels <= _FEW and all(size[a] > _FEW for a in "xy" if a in size and a not in lengths)


def _doubt(array: Array, reading: str) -> str:
    """What in the values speaks against `reading`, or "" if nothing does."""
    size = dict(zip(reading, array.shape, strict=True))
    lines = {a: _lines(array, i, 24 if a == "n" else 4096) for i, a in enumerate(reading)}
    grid = [axis for axis in "xy" if axis in size]
    if not all(values.size for values in lines.values()):
        return ""  # NaN or infinity throughout, which check_finite reports better.
    if size.get("c", 1) > _FEW and _roughness(lines["c"]) < _ORDERED:
        return f"axis {reading.index('c')} varies smoothly, which channels do not"
    # A channel axis before a grid is evidence enough, unless cases and time seem swapped.
    shape_speaks = "cx" in reading
    ordered = size.get("n", 1) > 3 and _roughness(lines["n"]) < _ORDERED
    if ordered and not (shape_speaks and _is_smooth(lines["t"])):
        return f"axis {reading.index('n')} varies smoothly, which cases do not"
    if shape_speaks:
        return ""
    for axis in ("t", *grid):
        if not _is_smooth(lines[axis]):
            return f"neighbours along axis {reading.index(axis)} are unrelated"
    if grid and _ends_meet(lines["t"]) and not _ends_meet(lines[reading[-1]]):
        return f"the two ends of axis {reading.index('t')} meet, as those of a grid do"
    if reading.endswith("txy") and size["t"] == size["x"] != size["y"]:
        return "its square grid seems to come before time"
    return ""


def _lines(array: Array, axis: int, longest: int) -> np.ndarray:
    """A few finite lines (lines, length) along `axis`, from the first entries of axis 0."""
    index = [slice(n // (2 * _SAMPLE), None, max(1, n // _SAMPLE)) for n in array.shape]
    index[0] = slice(_SAMPLE)
    index[axis] = slice(longest)
    values = np.moveaxis(array.read(*index).real, axis, -1).astype(np.float64)
    values = values.reshape(-1, values.shape[-1])
    return values[(np.abs(values) <= np.finfo(np.float32).max).all(axis=1)]


def _roughness(lines: np.ndarray) -> float:
    """Von Neumann's ratio, halved: 1 for independent values, near 0 for smooth ones."""
    spread = lines.var(axis=1, ddof=1).mean()
    return float(np.mean(np.diff(lines) ** 2) / (2 * spread)) if spread else 1.0


def _is_smooth(lines: np.ndarray) -> bool:
    if lines.shape[1] > _FEW and _roughness(lines) < 0.6:
        return True
    # A short or noisy line shows no trend of its own, but stays closer to itself than to others.
    return lines.shape[1] > 1 and np.mean(np.diff(lines) ** 2) <= 0.5 * lines.var()


def _ends_meet(lines: np.ndarray) -> bool:
    """Whether lines end where they began, as on a periodic grid or between fixed walls."""
    half = lines.shape[1] // 2
    across = np.mean((lines[:, half:] - lines[:, : lines.shape[1] - half]) ** 2)
    return half > 2 and np.mean((lines[:, -1] - lines[:, 0]) ** 2) < 0.4 * across
