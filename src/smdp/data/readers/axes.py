"""Naming the axes of a plain array: from the user, from coordinate vectors, or from its values.

A transposed read trains happily and is wrong, so only two kinds of reading are accepted: the one
that a time vector leaves, and smdp's own order when the values bear it out.
"""

import warnings

import numpy as np

from smdp.data.readers.archive import Archive, Array
from smdp.labels.dimensions import LETTERS, fault_of_axes

# The orders in common use, by the number of axes.
_READINGS = {
    1: ("t",),
    2: ("tx", "xt", "tc", "ct", "nt", "tn"),
    3: ("ntx", "ntc", "nxt", "nct", "txy", "xyt", "tcx", "txc", "tnx", "tnc"),
    4: ("ntcx", "ntxy", "ntxc", "nxyt", "nctx", "tcxy", "txyc", "tnxy", "txyz", "xyzt"),
    5: ("ntcxy", "ntxyc", "nctxy", "nxytc", "ncxyt", "tncxy", "ntxyz", "tcxyz", "txyzc"),
    6: ("ntcxyz", "ntxyzc", "nctxyz"),
}
_FEW = 4  # An axis up to this long is channels; a longer one is a grid.
_FEW_VARIABLES = 12  # Beside a time vector, this many may be an ODE's variables.
_ORDERED = 0.35  # Independent values are almost never less rough than this.
_SAMPLE = 6  # Lines sampled along each other axis.


def check_axes(archive: Archive, key: str, axes: str, needs_time: bool) -> None:
    """Raise unless the user's `axes` can name the axes of array `key`."""
    cause = fault_of_axes(axes, archive[key].ndim, key)
    if not (cause := cause or "has no time axis" * (needs_time and "t" not in axes)):
        return
    raise archive.error(
        f"{archive.prefix}axes={axes} {cause}", f"Give one letter for each axis: {LETTERS}."
    )


def infer_axes(
    archive: Archive, key: str, lengths: dict[str, int], single: bool
) -> tuple[str, str]:
    """The axes of array `key`, and a note on the evidence.

    `lengths` has the length of the file's vector for t, x, y or z. `single` expects no case axis.
    """
    array = archive[key]
    if array.ndim not in _READINGS:
        raise archive.error(
            f"{key or 'the array'} has {array.ndim} axes",
            "Save (cases, time, channels, *grid) with a grid of up to three dimensions.",
        )
    lengths = {axis: n for axis, n in lengths.items() if n in array.shape}
    readings = [r for r in _READINGS[array.ndim] if not (single and "n" in r)]
    swapped = [r.replace("xyz", "zyx").replace("xy", "yx") for r in readings if "y" in r]
    possible = [r for r in readings if _fits(r, array.shape, lengths)]
    possible = possible or [r for r in swapped if _fits(r, array.shape, lengths)]
    timed = "t" in lengths and len({r.index("t") for r in possible}) == 1
    if timed and len(possible) == 1:
        return possible[0], "from the coordinate vectors"

    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Means of gaps.
        doubts = {reading: _doubt(array, reading, lengths) for reading in possible}
    likely = [reading for reading in possible if not doubts[reading]]
    if "tc" in likely and "tn" in likely:  # ODE solvers put time first, and batches cases.
        likely.remove("tn")
    if timed and len(likely) == 1:
        return likely[0], "from the coordinate vectors"
    doubt = "its shape fits more than one order" if possible else "its shape fits no usual order"
    own = "tcxyz" if single else "ntcxyz"
    for reading in possible:
        in_order = reading[:2] == "nt" or (single and reading[0] == "t")
        if in_order and list(reading) == [a for a in own if a in reading] and reading != "nt":
            if reading in likely:
                return reading, f"assumed; {archive.prefix}axes= overrides it"
            doubt = f"it does not look like {reading}, as {doubts[reading]}"
    options = likely or possible or readings or _READINGS[array.ndim]
    listed = " or ".join(f"{archive.prefix}axes={reading}" for reading in options[:4])
    fix = f"The values allow {listed}" if likely else f"The values bear out none of {listed}"
    raise archive.error(
        f"the axes of {key or 'the array'} are not settled: {doubt}",
        f"Name them ({LETTERS}). {fix}.",
    )


def _fits(reading: str, shape: tuple[int, ...], lengths: dict[str, int]) -> bool:
    """Whether the lengths of the axes allow `reading`."""
    size = dict(zip(reading, shape, strict=True))
    if any(size.get(axis) != n for axis, n in lengths.items()):
        return False
    cells = [size[axis] for axis in "xyz" if axis in size]
    channels = size.get("c", 1)
    if reading.endswith(("cxy", "cxyz")) and channels <= min(cells):
        return channels <= _FEW or channels < min(cells)
    most = _FEW_VARIABLES if "t" in lengths and not cells else _FEW
    return channels <= most and all(size[a] > _FEW for a in "xyz" if a in size and a not in lengths)


def _doubt(array: Array, reading: str, lengths: dict[str, int]) -> str:
    """What in the values speaks against `reading`, or "" if nothing does."""
    size = dict(zip(reading, array.shape, strict=True))
    lines = {a: _lines(array, i, 24 if a == "n" else 4096) for i, a in enumerate(reading)}
    grid = [axis for axis in "xyz" if axis in size]
    if not all(values.size for values in lines.values()):
        return ""  # NaN or infinity throughout, which check_finite reports better.
    if size.get("c", 1) > _FEW and roughness(lines["c"]) < _ORDERED:
        return f"axis {reading.index('c')} varies smoothly, which channels do not"
    if reading.endswith("ct") and size["c"] > _FEW:
        peaks = np.nanmax(np.abs(lines["t"]), axis=1)
        if peaks.max() <= 20 * np.median(peaks) and np.median(peaks) <= 20 * peaks.min():
            return f"the entries of axis {reading.index('c')} are alike in size, as cases are"
    # A channel axis before a grid is evidence enough, unless cases and time seem swapped.
    shape_speaks = "cx" in reading
    ordered = size.get("n", 1) > 3 and roughness(lines["n"]) < _ORDERED
    if ordered and not (shape_speaks and _is_smooth(lines["t"])):
        return f"axis {reading.index('n')} varies smoothly, which cases do not"
    if shape_speaks:
        return ""
    for axis in ("t", *grid):
        if not _is_smooth(lines[axis]):
            return f"neighbours along axis {reading.index(axis)} are unrelated"
    # A vector of its own length shows that an axis is the grid, and so does a coast across it.
    coasts = {axis for axis in reading if np.isnan(lines[axis]).any()}
    known = {axis for axis in grid if lengths.get(axis, size["t"]) != size["t"]}
    if set(grid) <= known | (set() if "t" in coasts else coasts):
        return ""
    if _ends_meet(lines["t"]) and not _ends_meet(lines[reading[-1]]):
        return f"the two ends of axis {reading.index('t')} meet, as those of a grid do"
    if reading.endswith("txy") and size["t"] == size["x"] != size["y"]:
        return "its square grid seems to come before time"
    return ""


def _lines(array: Array, axis: int, longest: int) -> np.ndarray:
    """A few lines (lines, length) along `axis`, from the first entries of axis 0. Gaps are NaN."""
    index = [slice(n // (2 * _SAMPLE), None, max(1, n // _SAMPLE)) for n in array.shape]
    index[0] = slice(_SAMPLE)
    index[axis] = slice(longest)
    values = np.moveaxis(array.read(*index).real, axis, -1).astype(np.float64)
    values = values.reshape(-1, values.shape[-1])
    values[~(np.abs(values) <= np.finfo(np.float32).max)] = np.nan
    return values[~np.isnan(values).all(axis=1)]


def roughness(lines: np.ndarray) -> float:
    """Von Neumann's ratio, halved: 1 for independent values, near 0 for smooth ones."""
    spread = np.nanmean(np.nanvar(lines, axis=1, ddof=1))
    return float(np.nanmean(np.diff(lines) ** 2) / (2 * spread)) if spread else 1.0


def _is_smooth(lines: np.ndarray) -> bool:
    if lines.shape[1] > _FEW and roughness(lines) < 0.6:
        return True
    # A short or noisy line shows no trend of its own, but stays closer to itself than to others.
    return lines.shape[1] > 1 and np.nanmean(np.diff(lines) ** 2) <= 0.5 * np.nanvar(lines)


def _ends_meet(lines: np.ndarray) -> bool:
    """Whether lines end where they began, as on a periodic grid or between fixed walls."""
    half = lines.shape[1] // 2
    across = np.nanmean((lines[:, half:] - lines[:, : lines.shape[1] - half]) ** 2)
    return half > 2 and np.nanmean((lines[:, -1] - lines[:, 0]) ** 2) < 0.4 * across
