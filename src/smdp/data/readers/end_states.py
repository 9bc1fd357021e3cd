"""The end states that `smdp.infer` starts from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smdp.data.readers.aligned import in_time_order
from smdp.data.readers.archive import NOT_USED, Archive, Keys, as_keys, unused_names, unused_note
from smdp.data.readers.axes import check_axes
from smdp.data.readers.checks import require_finite, require_parameters, without_round_off
from smdp.data.readers.companions import leaf
from smdp.data.readers.fields import Selected, Stored
from smdp.data.readers.folder import read_path
from smdp.data.readers.formats import is_zarr, labelled_format, open_archive, unknown_format
from smdp.data.readers.layouts import read_benchmark
from smdp.data.readers.plain import Reading, read_plain
from smdp.data.readers.state_arrays import Shape, guess_axes, state_axes, state_keys
from smdp.data.readers.table import read_vectors
from smdp.data.readers.text_file import UNMEASURED, as_archive, read_grid
from smdp.data.readers.xarray_file import naming, open_group
from smdp.labels.cases import case_names
from smdp.labels.dimensions import TIME, VERSIONS
from smdp.labels.domain import Coordinates, Domain
from smdp.labels.headers import from_text
from smdp.labels.inputs import aligned, alignment_of, from_xarray, warn_of_record
from smdp.labels.layout import Labels
from smdp.labels.readings import Readings, holds_readings, in_model_terms, read_readings
from smdp.labels.snapping import snap
from smdp.labels.table_times import find_times, time_columns
from smdp.labels.text import Text, read_text
from smdp.support.errors import SmdpError
from smdp.support.files import user_path
from smdp.support.memory import require_memory


@dataclass(frozen=True)
class EndStates:
    """
    Attributes:
        states: (cases, *state_shape), or (cases, frames, *state_shape) if measured along the way.
        context: (cases, channels, *grid).
        layout: how the file was read, and `notes` what else the user should know.
        parameters: (cases,) by name. A single number in the file serves every case.
        labels: names, units and coordinates, for `smdp.labels.to_xarray`.
        sigma: (cases, channels), the noise of the readings, if a table of sensors gives it.
        cases: their names, if a table gives any.
        readings: those of a table of sensors, from which the states were made.
    """

    states: np.ndarray
    context: np.ndarray | None
    layout: str
    parameters: dict[str, np.ndarray] = field(default_factory=dict)
    labels: Labels | None = None
    notes: list[str] = field(default_factory=list)
    sigma: np.ndarray | None = None
    cases: list[Any] | None = None
    readings: Readings | None = None


@dataclass(frozen=True)
class _Request:
    path: Path
    shape: Shape
    keys: Keys
    axes: str | None
    channel_names: Sequence[str] | None
    context_names: Sequence[str] | None
    gaps: bool
    frames: int
    trained: Labels | None


def read_end_states(
    path: str | Path,
    state_shape: Sequence[int],
    key: str | Sequence[str] | None = None,
    axes: str | None = None,
    *,
    channel_names: Sequence[str] | None = None,
    context_names: Sequence[str] | None = None,
    gaps: bool = False,
    coordinates: Coordinates | None = None,
    times: ArrayLike | None = None,
    trained: Labels | None = None,
    domain: Domain | None = None,
    start: Any = None,
    noise: bool = True,
) -> EndStates:
    """The states in a file of states, a text table, or the last frames of trajectories.

    `key` picks arrays and `axes` names their axes. The other arguments describe the model:

    Args:
        state_shape: (channels, *grid).
        channel_names: fields and columns with these names are put in this order.
        context_names: the static fields to take. None takes all that trajectories come with.
        gaps: whether NaN, empty cells and a table of sensors stand for unmeasured points.
        coordinates: the cells' positions, in which a table gives its sensors' places.
        times: (span + 1,), the times of the frames, if it takes measurements along the way.
        trained: the labels of the training data, to whose order and units the states are brought.
        domain: all that a table is read by, which also has units and periodic axes.
        start: the date of the initial state, for a table of sensors with dates.
        noise: whether such a table's own noise is read.
    """
    path, shape = user_path(path), tuple(state_shape)
    frames = None if times is None else np.asarray(times, np.float64)
    axes = None if axes is None else str(axes)
    domain = domain or Domain(shape, channel_names, coordinates, frames)
    count = 1 if frames is None else len(frames)
    want = _Request(
        path, shape, as_keys(key), axes, channel_names, context_names, gaps, count, trained
    )
    if start is not None:  # It means nothing to any other input.
        found = _from_sensors(want, path, domain, start, noise)
    elif kind := labelled_format(path):
        found = _from_labelled(want, kind)
    elif path.is_dir() and not is_zarr(path):
        found = _last_frames(read_path(path, want.keys, axes, ""), want)
    elif archive := open_archive(path, prefix=""):
        known = read_benchmark(archive, want.keys) if axes is None else None
        found = _last_frames(known, want) if known else _from_archive(archive, want)
    else:
        found = _from_text(want, domain, noise)
    fix = f"Replace the value. {UNMEASURED}"
    for case, states in enumerate(found.states):
        name = found.cases[case] if found.cases else case
        where = f"case {name}" + ", frame {}" * (states.ndim > len(shape))
        require_finite(states.reshape(-1, *shape), path, where, gaps, nan_fix=fix)
        if np.isnan(states).all():
            raise SmdpError(f"{path}: case {name} has no measured value. Leave that case out.")
    if found.context is not None:
        require_finite(found.context, path, "the context of case {}")
    require_parameters(found.parameters, path)
    if changes := alignment_of(found.labels).changes:
        found.notes.append(f"To match the training data: {', '.join(changes)}.")
    return found


def _from_archive(archive: Archive, want: _Request) -> EndStates:
    """An array `state` is the measurement, as in Python, so its frames may go on after the end."""
    source = _from_arrays(archive, want)
    promised = "state" in archive and want.keys in ((), ("state",)) and want.axes is None
    if promised and source.shape[1] > want.frames:
        want = replace(want, frames=source.shape[1])
    return _last_frames(source, want)


def _from_labelled(want: _Request, kind: str) -> EndStates:
    with open_group(want.path, kind, want.keys, "") as group:
        sizes = [
            (n for d, n in v.sizes.items() if not TIME.fullmatch(str(d)))
            for v in group.dataset.values()
        ]
        needed = 16 * want.frames * max(map(math.prod, sizes), default=0)
        require_memory(needed, f"{want.path}: its end states", "Split the file into smaller ones.")
        states, context, parameters, labels = from_xarray(
            group.dataset,
            want.shape,
            want.channel_names,
            want.context_names,
            keys=group.keys,
            axes=want.axes,
            frames=want.frames,
            trained=want.trained,
        )
    names = list(dict.fromkeys(channel["variable"] for channel in labels["channels"]))
    layout = f"{group.format}, key {'+'.join(names)}, grid ({', '.join(labels['grid'])})"
    stored = group.dataset[names[0]].sizes if names[0] in group.dataset else {}
    for dim in stored.keys() - {VERSIONS, *labels["channels"][0]["dims"]}:
        last = stored[dim] > 1 and states.ndim == len(want.shape) + 1
        layout += f"; the last frame of {stored[dim]}" * last
        warn_of_record(stored[dim], want.frames)
    used = {*names, *parameters, *(want.context_names or ())}
    notes = unused_note(str(name) for name in group.dataset if name not in used)
    unnamed = context is not None and not want.context_names
    parameters = {name: x for name, x in parameters.items() if np.isfinite(x).any()}
    return EndStates(states, context, layout, parameters, labels, [] if unnamed else notes)


def _last_frames(source: Stored, want: _Request) -> EndStates:
    path, names, source = want.path, list(want.channel_names or ()), in_time_order(source)
    if source.shape[2] > want.shape[0]:
        source = without_round_off(source)
    found = source.channel_names or ()
    if names and set(names) <= set(found) and len(want.keys) < 2:
        source = Selected(source, [found.index(name) for name in names])
    elif names and len(found) > 1 and tuple(names) != found:
        source.layout += f"; {', '.join(found)} taken as the model's {', '.join(names)}"
    cases, frames = source.shape[:2]
    whole = frames == want.frames > 1 and source.lengths is None
    warn_of_record(frames, want.frames)
    what = f"{path}: {cases} end states of shape {source.shape[2:]}"
    size = 16 * cases * want.frames * math.prod(source.shape[2:])
    require_memory(size, what, "Split the file into smaller ones.")
    states = np.stack(
        [source.read(i) if whole else source.read(i, slice(-1, None))[0] for i in range(cases)]
    )
    context = None if source.context(0) is None else np.array([*map(source.context, range(cases))])
    labels = source.labels
    if context is not None and source.context_names and want.context_names is not None:
        if missing := [name for name in want.context_names if name not in source.context_names]:
            raise SmdpError(f"{path} lacks the model's static field {missing[0]}. Add it.")
        order = [source.context_names.index(name) for name in want.context_names]
        context = context[:, order] if order else None
        if labels and labels["context"]:
            labels = labels | {"context": [labels["context"][i] for i in order]}
    layout = source.layout + f"; the last frame of {frames}" * (frames > 1 and not whole)
    notes = [note for note in source.notes if not note.startswith(NOT_USED)]
    notes += unused_note(n for n in unused_names(source.notes) if leaf(n) not in source.constants)
    constants = {name: np.full(cases, x) for name, x in source.constants.items() if np.isfinite(x)}
    parameters = constants | source.parameters
    if labels and source.times is not None and (clock := labels["time"]):
        labels = labels | {
            "time": clock | {"step": float(np.ptp(source.times)) / max(1, frames - 1)}
        }
    if labels and len(source.shape) == len(want.shape) + 2:
        with naming(path):
            given = states, context, parameters, labels
            states, context, parameters, labels = aligned(given, want.trained)
    if (shape := states.shape[1 + whole :]) != want.shape:
        raise SmdpError(
            f"{path} ({source.layout}) holds states of shape {shape}, but the model "
            f"takes (channels, *grid) = {want.shape}. Use states of that shape, or correct axes=."
        )
    return EndStates(states, context, layout, parameters, labels, notes)


def _from_text(want: _Request, domain: Domain, noise: bool) -> EndStates:
    """A grid of numbers, or a table whose header names places or channels."""
    if (text := read_text(want.path)) is None:
        raise unknown_format(want.path)
    vector, fault = len(want.shape) == 1, None
    if not (vector or want.gaps):  # Most likely a grid, whatever its header says.
        try:
            return _last_frames(_from_grid(text, want), want)
        except SmdpError as error:
            fault = error
    try:
        table = from_text(text) if want.axes is None else None
    except SmdpError as error:
        raise (fault or error) from None
    others = [n for n in table.names if n not in (want.channel_names or ())] if table else []
    if table and vector and want.frames == 1 and find_times(table, others):
        table, named = in_model_terms(table, domain) if not want.keys else (table, want.keys)
        vectors = read_vectors(table, named, None, "", sort=False)
        names, vectors.labels = case_names(vectors.labels), None
        return replace(_last_frames(vectors, want), cases=None if names is None else list(names))
    if table and holds_readings(table, domain):
        return _from_sensors(want, table, domain, None, noise)
    try:
        if fault:
            raise fault
        return _last_frames(_from_grid(text, want), want)
    except SmdpError:
        if table and want.gaps and (table.find("station") or time_columns(table, others)):
            return _from_sensors(want, table, domain, None, noise)  # It names what is missing.
        raise


def _from_sensors(want: _Request, table: Any, domain: Domain, start: Any, noise: bool) -> EndStates:
    if want.keys or want.axes:
        raise SmdpError(f"{want.path} is read as a table of sensors. Leave key= and axes= out.")
    readings = read_readings(table, domain, start, noise)
    states, sigma, notes = snap(readings, domain)
    notes = readings.notes + notes
    found = EndStates(states, None, readings.layout, notes=notes, sigma=sigma)
    return replace(found, cases=readings.names, readings=readings)


def _from_grid(text: Text, want: _Request) -> Stored:
    path, shape, axes = want.path, want.shape, want.axes

    def fits(stored: Shape) -> bool:
        if 1 in stored and len(axes or "x") == 1:
            stored = (math.prod(stored),)
        if axes is None:
            found = state_axes(stored, shape)
            return found is not None and (len(shape) == 1 or "n" not in found)
        sizes = dict(zip("cxy", shape, strict=False))
        pairs = zip(axes, stored, strict=False)
        return len(axes) == len(stored) and all(sizes.get(axis, n) == n for axis, n in pairs)

    table, how = read_grid(text, axes is not None or 2 in shape, fits, want.gaps)
    if 1 in table.shape and len(axes or "x") == 1:
        table = table.ravel()
    archive = as_archive(path, table, how, "")
    # An extra row is more often the coordinates than another case.
    if axes is None and len(shape) > 1 and "n" in (state_axes(table.shape, shape) or ""):
        raise archive.error(
            f"it has {len(table)} rows, but a state {shape} is one row or one column",
            "Remove the other rows, or add axes=nx if each row is a case.",
        )
    return _from_arrays(archive, want)


def _from_arrays(archive: Archive, want: _Request) -> Stored:
    keys = state_keys(archive, want.keys, tuple(want.channel_names or ()), want.context_names or ())
    if want.axes is None:
        how = guess_axes(archive, keys, want.shape, want.frames)
        return read_plain(archive, how, want.context_names)
    check_axes(archive, keys[0], want.axes, needs_time=False)
    return read_plain(archive, Reading(keys, want.axes), want.context_names)
