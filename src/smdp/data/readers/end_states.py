"""The end states that `smdp.infer` starts from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from smdp.data.readers.archive import Archive, Cache, Loaded, Refused
from smdp.data.readers.axes import LETTERS, check_axes
from smdp.data.readers.checks import require_finite
from smdp.data.readers.folder import read_folder
from smdp.data.readers.formats import open_archive, unknown_format
from smdp.data.readers.layouts import read_benchmark
from smdp.data.readers.plain import choose_key, coordinates, read_plain, settle
from smdp.data.readers.text_file import read_table
from smdp.data.trajectories import Trajectories
from smdp.errors import SmdpError
from smdp.memory import require_memory

Shape = tuple[int, ...]


@dataclass(frozen=True)
class EndStates:
    """`states` (cases, *state_shape), `context` (cases, channels, *grid), and how it was read."""

    states: np.ndarray
    context: np.ndarray | None
    layout: str


def read_end_states(
    path: str | Path, state_shape: Sequence[int], key: str | None = None, axes: str | None = None
) -> EndStates:
    """The states in a file of states, a text table, or the last frames of trajectories.

    `state_shape` is the model's (channels, *grid). `key` picks an array and `axes` names its axes.
    """
    path, shape = Path(path).expanduser(), tuple(state_shape)
    key, axes = (None if text is None else str(text) for text in (key, axes))
    if path.is_dir():
        source = read_folder(path, key, axes, prefix="")
    elif archive := open_archive(path, prefix=""):
        known = read_benchmark(archive, key) if axes is None else None
        source = known or _from_arrays(archive, shape, key, axes)
    else:
        source = _from_text(path, shape, key, axes)
    if source.shape[2:] != shape:
        raise SmdpError(
            f"{path} ({source.layout}) holds states of shape {source.shape[2:]}, but the model "
            f"takes (channels, *grid) = {shape}. Use states of that shape, or correct axes=."
        )
    return _last_frames(source, path)


def _last_frames(source: Trajectories, path: Path) -> EndStates:
    cases, frames, *shape = source.shape
    what = f"{path}: {cases} end states of shape {tuple(shape)}"
    require_memory(16 * cases * math.prod(shape), what, "Split the file into smaller ones.")
    states, contexts = [], []
    for case in range(cases):
        states.append(source.read(case, slice(frames - 1, frames))[0])
        require_finite(states[-1], path, f"case {case}" + f", frame {frames - 1}" * (frames > 1))
        if (context := source.context(case)) is not None:
            require_finite(context, path, f"the context of case {case}")
            contexts.append(context)
    layout = source.layout + f"; the last frame of {frames}" * (frames > 1)
    return EndStates(np.stack(states), np.stack(contexts) if contexts else None, layout)


def _from_text(path: Path, shape: Shape, key: str | None, axes: str | None) -> Trajectories:
    def fits(stored: Shape) -> bool:
        if 1 in stored and len(axes or "x") == 1:
            stored = (math.prod(stored),)
        if axes is None:
            found = _state_axes(stored, shape)
            return found is not None and (len(shape) == 1 or "n" not in found)
        sizes = dict(zip("cxy", shape, strict=False))
        pairs = zip(axes, stored, strict=False)
        return len(axes) == len(stored) and all(sizes.get(axis, n) == n for axis, n in pairs)

    if (parsed := read_table(path, axes is not None or 2 in shape, fits)) is None:
        raise unknown_format(path)
    table, how = parsed
    if 1 in table.shape and len(axes or "x") == 1:
        table = table.ravel()
    array = Loaded(path, table.shape, "", lambda: table, Cache())
    archive = Archive(path, how, {"": array}, prefix="")
    # An extra row is more often the coordinates than another case.
    if axes is None and len(shape) > 1 and "n" in (_state_axes(table.shape, shape) or ""):
        raise archive.error(
            f"it has {len(table)} rows, but a state {shape} is one row or one column",
            "Remove the other rows, or add axes=nx if each row is a case.",
        )
    return _from_arrays(archive, shape, key, axes)


def _from_arrays(archive: Archive, shape: Shape, key: str | None, axes: str | None) -> Trajectories:
    if key is None:
        key = "state" if "state" in archive else choose_key(archive, _usable(archive), "end state")
    stored = archive[key].shape
    if axes is not None:
        check_axes(archive, key, axes, needs_time=False)
    else:
        t = coordinates(archive, key).get("t")
        timed = key != "state" and t is not None and archive[t].size in stored
        axes = None if timed else _state_axes(stored, shape)
        if axes is None:
            return _as_trajectories(archive, key, shape, timed)
    return read_plain(archive, key, axes)


def _usable(archive: Archive) -> list[str]:
    """The arrays that could be states. Single numbers count only where there is nothing else."""
    arrays = {
        name: array
        for name, array in archive.arrays.items()
        if name != "context" and (array.shape or not isinstance(array, Refused))
    }
    return [name for name, array in arrays.items() if array.size != 1] or list(arrays)


def _state_axes(stored: Shape, shape: Shape) -> str | None:
    """The axes under which an array of shape `stored` holds states of `shape`, if there are any."""
    full = "cxy"[: len(shape)]
    forms = {full: shape}
    if shape[0] <= 2:  # One channel needs no axis, and nor does a complex one, which makes two.
        forms[full[1:]] = shape[1:]
    for axes, form in forms.items():
        if stored == form:
            return axes
    for axes, form in forms.items():
        if stored[1:] == form and stored:
            return "n" + axes
        if len(form) < 2 and stored == (*form, 1):  # MATLAB's column.
            return axes + "n"
    return "cn" if shape == (1,) and stored[:-1] == (1,) else None


def _as_trajectories(archive: Archive, key: str, shape: Shape, timed: bool) -> Trajectories:
    """Array `key`, which is no batch of states, as trajectories of states of `shape`."""
    stored = archive[key].shape
    if timed:
        return read_plain(archive, *settle(archive, key, None))
    if key != "state" and stored[2:] == shape:
        return read_plain(archive, key, "ntcxy"[: len(stored)], "assumed; axes= overrides it")
    # Without a channel axis, a few frames cannot be told from too many channels.
    if key != "state" and shape[0] == 1 and stored[2:] == shape[1:] != () and stored[1] > 4:
        return read_plain(archive, *settle(archive, key, None))
    raise archive.error(
        f"the shape {stored} does not fit the model, which takes (channels, *grid) = {shape}, "
        "with or without a case axis in front",
        f"Use states of that shape, or if only the order differs, add axes= ({LETTERS}).",
    )
