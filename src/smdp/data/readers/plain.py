"""Arrays under any names: which are the fields, and what their axes are.

This covers PDEArena, and the PINNs data: a space-by-time matrix beside a vector for each axis.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from smdp.data.readers.archive import Archive, Array, Cut, Keys, Refused
from smdp.data.readers.axes import check_axes, infer_axes, roughness
from smdp.data.readers.checks import is_even
from smdp.data.readers.companions import (
    add_companions,
    attributes_of,
    axis_of,
    coordinates,
    is_vector,
    leaf,
    length,
    require_grid,
)
from smdp.data.readers.fields import Field, FieldTrajectories, Stored, read_times
from smdp.labels.roles import is_flag

# Arrays of one shape that are seldom the channels of one state.
_ALTERNATIVES = re.compile(r"train|test|valid|input|output|target|pred|exact|noisy", re.I)
_MOST_COLUMNS = 32


@dataclass(frozen=True)
class Reading:
    """The arrays that are channels, their axes, and a note on how those were found."""

    keys: Keys
    axes: str
    note: str = ""
    time_column: bool = False


def widest(archive: Archive, names: Sequence[str], what: str) -> list[str]:
    """The arrays among `names` that have the most axes. `what` they are goes into messages."""
    ranks = {n: 0 if is_vector(archive.arrays[n]) else archive.arrays[n].ndim for n in names}
    if best := [name for name in names if ranks[name] == max(ranks.values())]:
        return best
    fixes = [array.fix for array in archive.arrays.values() if isinstance(array, Refused)]
    fix = f"Save an array of numbers, or add {archive.prefix}key= and {archive.prefix}axes=."
    raise archive.error(f"it holds no {what}", fixes[0] if fixes else fix)


def choose_key(archive: Archive, names: Sequence[str], what: str) -> str:
    """The one array among `names` that has the most axes."""
    if len(best := widest(archive, names, what)) > 1:
        raise archive.error(
            f"several arrays could be the {what}",
            f"Choose one, for example with {archive.prefix}key={best[0]}, or list the channels "
            f"with '{archive.prefix}key=[NAME,NAME]'.",
        )
    return best[0]


def choose_fields(archive: Archive, keys: Keys, vectors: bool) -> Keys:
    """The fields that `keys` name, or those of the group that it names, or those of the file."""
    names = [name for name in archive.arrays if name != "context"]
    if len(keys) == 1 and (within := [n for n in names if n.startswith(f"{keys[0].strip('/')}/")]):
        names = within
    elif keys:
        found = {key: [name for name in names if leaf(name) == key] for key in keys}
        return tuple(f[0] if len(f) == 1 and k not in archive else k for k, f in found.items())
    clocks = [name for name in names if axis_of(name) == "t" and archive.arrays[name].size > 1]
    wide = [name for name in names if not is_vector(archive.arrays[name])]
    if not wide and (vectors or clocks):  # A series for each variable.
        wide = [name for name in names if archive.arrays[name].size > 1 and name not in clocks]
    best = widest(archive, wide, "trajectory")
    best = [name for name in best if not _is_meshgrid(archive, name)] or best
    attrs = {name: attributes_of(archive, name) for name in best}
    ancillary = " ".join(str(its.get("ancillary_variables", "")) for its in attrs.values()).split()
    best = [n for n in best if not (leaf(n) in ancillary or is_flag(leaf(n), attrs[n]))] or best
    kinds = {(name.rpartition("/")[0], archive.arrays[name].shape) for name in best}
    if len({group for group, _ in kinds}) == len(kinds) > 1 and len(best) > len(kinds):
        fix = f"Choose a group, for example with {archive.prefix}key={max(kinds)[0]}."
        raise archive.error("several groups hold fields", fix)
    numbered = len({re.sub(r"\d+", "", name) for name in best}) == 1  # Runs, or components?
    if (
        len(kinds) > 1
        or numbered
        or best == ["x", "y"]
        or any(map(_ALTERNATIVES.search, map(leaf, best)))
    ):
        return (choose_key(archive, best, "trajectory"),)
    return tuple(sorted(best, key=str.casefold))


def _is_meshgrid(archive: Archive, name: str) -> bool:
    """Whether an array has the name of a coordinate, and varies along one axis only."""
    array = archive.arrays[name]
    if not axis_of(name) or isinstance(array, Refused) or is_vector(array):
        return False
    corner = array.read(*[slice(3)] * array.ndim)
    return sum(bool(np.diff(corner, axis=axis).any()) for axis in range(array.ndim)) == 1


def settle(archive: Archive, keys: Keys, axes: str | None, single: bool = False) -> Reading:
    """How to read the file as trajectories. `single` expects one trajectory."""
    keys = choose_fields(archive, keys, vectors=bool(axes or single))
    if axes is not None:
        check_axes(archive, keys[0], axes, needs_time=True)
        return Reading(keys, axes)
    array, vectors = archive[keys[0]], coordinates(archive, keys)
    require_grid(archive, keys[0], vectors)
    if len(keys) == 1 and not vectors and _starts_with_times(array):
        return Reading(keys, "tc", "the first column rises evenly: taken as the times", True)
    lengths = {axis: length(archive.arrays[name]) for axis, name in vectors.items()}
    return Reading(keys, *infer_axes(archive, keys[0], lengths, single))


def _starts_with_times(array: Array) -> bool:
    """Whether an array is a table of times and signals, rather than a field with a driven wall."""
    if array.ndim != 2 or array.shape[0] < 5 or not 1 < array.shape[1] <= _MOST_COLUMNS:
        return False
    rows = array.read(slice(256)).real.astype(np.float64)
    return is_even(rows[:, 0]) and (array.shape[1] <= 5 or roughness(rows[:, 1:]) > 0.35)


def read_plain(archive: Archive, how: Reading, statics: Sequence[str] | None = None) -> Stored:
    """The fields with all that accompanies them. Without a time axis they are one frame.

    `statics` names the context's arrays, where a model has settled them.
    """
    archive.used.clear()
    arrays, times = [archive[key] for key in how.keys], None
    if len({array.shape for array in arrays}) > 1 or arrays[0].ndim != len(how.axes):
        cause = f"the shape of {' and '.join(how.keys) or 'the array'} does not fit axes {how.axes}"
        raise archive.error(cause, "Give all fields, in all files, the same axes and grid.")
    if how.time_column:
        times = arrays[0].read(slice(None), slice(1)).real.astype(np.float64).ravel()
        arrays = [Cut(arrays[0], (0, 1), (len(times), arrays[0].shape[1] - 1))]
    names = [leaf(key) if len(arrays) > 1 else "" for key in how.keys]
    fields = [Field(a, how.axes, name=name) for a, name in zip(arrays, names, strict=True)]
    layout = archive.describe("+".join(how.keys), how.axes) + f" ({how.note})" * bool(how.note)
    if "t" in how.axes and (name := coordinates(archive, how.keys).get("t")):
        count, frames = length(archive.arrays[name]), fields[0].shape[1]
        if count == frames + (name == "t-coordinate" and count > frames):
            times = read_times(archive, name)[:frames]
        else:
            layout += f"; {name} is not used: it has {count} times for {frames} frames"
    contexts = []
    if "context" in archive and "context" not in how.keys:
        contexts = [_context(archive, (fields[0].shape[0], *fields[0].shape[2:]))]
        layout += f"; context with axes {contexts[0].axes}"
    result = FieldTrajectories(fields, layout, times, contexts=contexts)
    add_companions(result, archive, how.keys, how.axes, () if contexts else statics)
    result.notes += archive.unused()
    result.cache = archive.cache
    return result


def _context(archive: Archive, shape: tuple[int, ...]) -> Field:
    """The array `context`, for states of `shape` (cases, channels, *grid)."""
    array, (cases, channels, *grid) = archive["context"], shape
    cells = "xyz"[: len(grid)]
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
