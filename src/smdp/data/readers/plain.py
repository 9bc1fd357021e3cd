"""One array under any name, perhaps beside coordinate vectors and a context.

This covers the PINNs data: a space-by-time matrix beside a vector for each axis.
"""

from smdp.data.readers.archive import Archive, Array, Refused
from smdp.data.readers.axes import check_axes, infer_axes
from smdp.data.readers.fields import Field, FieldTrajectories, read_vector
from smdp.data.trajectories import Trajectories

_COORDINATE_NAMES = {
    "t": ("t", "tt", "ts", "time", "times", "t-coordinate", "tspan", "t_eval", "t_star"),
    "x": ("x", "xx", "xs", "x-coordinate"),
    "y": ("y", "yy", "ys", "y-coordinate"),
}


def is_vector(array: Array) -> bool:
    """Whether `array` is a scalar, a vector, or MATLAB's form of one: a row or a column."""
    return array.ndim < 2 or (array.ndim == 2 and 1 in array.shape)


def coordinates(archive: Archive, key: str) -> dict[str, str]:
    """The name of the vector for t, x and y, where there is one. The nearest to `key` wins."""
    vectors = [n for n, a in archive.arrays.items() if is_vector(a) and a.size > 1 and n != key]
    group = key.rpartition("/")[0]
    found = {}
    for name in sorted(vectors, key=lambda name: name.rpartition("/")[0] == group):
        for letter, names in _COORDINATE_NAMES.items():
            if name.rpartition("/")[2].lower() in names:
                found[letter] = name
    if archive.format.startswith("MATLAB") and archive[key].ndim == 2 and "x" not in found:
        others = [name for name in vectors if archive.arrays[name].size in archive[key].shape]
        if "t" in found and len(others := [n for n in others if n != found["t"]]) == 1:
            found["x"] = others[0]  # The space vector may have any name.
    return found


def choose_key(archive: Archive, names: list[str], what: str) -> str:
    """The one array among `names` that has the most axes. `what` it is goes into messages."""
    ranks = {n: 0 if is_vector(archive.arrays[n]) else archive.arrays[n].ndim for n in names}
    most = max(ranks.values(), default=0)
    best = [name for name in names if ranks[name] == most]
    if len(best) == 1:
        return best[0]
    if best:
        raise archive.error(
            f"several arrays could be the {what}",
            f"Choose one, for example with {archive.prefix}key={best[0]}.",
        )
    fixes = [array.fix for array in archive.arrays.values() if isinstance(array, Refused)]
    fix = f"Save an array of numbers, or add {archive.prefix}key= and {archive.prefix}axes=."
    raise archive.error(f"it holds no {what}", fixes[0] if fixes else fix)


def settle(
    archive: Archive, key: str | None, axes: str | None, single: bool = False
) -> tuple[str, str, str]:
    """The key, the axes, and a note on how they were found. `single` expects one trajectory."""
    if key is None:
        names = [
            n for n, array in archive.arrays.items() if n != "context" and not is_vector(array)
        ]
        if not names and (axes or single):
            names = [name for name, array in archive.arrays.items() if array.size > 1]
        key = choose_key(archive, names, "trajectory")
    if axes is not None:
        check_axes(archive, key, axes, needs_time=True)
        return key, axes, ""
    lengths = {axis: archive.arrays[name].size for axis, name in coordinates(archive, key).items()}
    return key, *infer_axes(archive, key, lengths, single)


def read_plain(archive: Archive, key: str, axes: str, note: str = "") -> Trajectories:
    """Array `key` with the file's times and context. Without a time axis it is one frame."""
    field = Field(archive[key], axes)
    layout = archive.describe(key, axes) + (f" ({note})" if note else "")
    times, contexts = None, []
    if "t" in axes and (name := coordinates(archive, key).get("t")):
        count, frames = archive[name].size, field.shape[1]
        if count == frames + (name == "t-coordinate" and count > frames):
            times = read_vector(archive, name)[:frames]
        else:
            layout += f"; {name} is not used: it has {count} times for {frames} frames"
    if "context" in archive and key != "context":
        contexts = [_context(archive, (field.shape[0], *field.shape[2:]))]
        layout += f"; context with axes {contexts[0].axes}"
    return FieldTrajectories([field], layout, times, contexts=contexts)


def _context(archive: Archive, shape: tuple[int, ...]) -> Field:
    """The array `context`, for states of `shape` (cases, channels, *grid)."""
    array, (cases, channels, *grid) = archive["context"], shape
    cells = "xy"[: len(grid)]
    lead = array.shape[: array.ndim - len(grid)]
    fix = f"Save it as (cases, channels, *grid) = ({', '.join(map(str, (cases, 'C', *grid)))})."
    if list(array.shape[len(lead) :]) == grid:
        if lead == (cases,) and cases == channels > 1:
            raise archive.error("the first axis of context could be cases or channels", fix)
        if len(lead) == 2 and lead[0] in (1, cases):
            return Field(array, "nc" + cells)
        if len(lead) < 2:
            return Field(array, ("n" if lead == (cases,) else "c")[: len(lead)] + cells)
    raise archive.error(f"context {array.shape} does not fit states {shape}", fix)
