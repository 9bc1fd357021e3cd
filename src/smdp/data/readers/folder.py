"""Reading a file, or a folder: its entries are cases, or follow one another in time."""

from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path

import numpy as np

from smdp.data.readers.aligned import in_time_order, like_the_first
from smdp.data.readers.archive import Archive, Keys, reading
from smdp.data.readers.companions import axis_of
from smdp.data.readers.dataset import read_dataset
from smdp.data.readers.fields import Stored
from smdp.data.readers.forcing import ForcingArrays
from smdp.data.readers.formats import (
    KNOWN_FORMATS,
    is_zarr,
    labelled_format,
    open_archive,
    unknown_format,
)
from smdp.data.readers.frames import is_scene, read_frames, read_scene, refuse_if_frames
from smdp.data.readers.joined import Chained, Joined
from smdp.data.readers.layouts import read_benchmark
from smdp.data.readers.plain import Reading, read_plain, settle
from smdp.data.readers.table import read_table
from smdp.data.readers.text_file import as_archive, read_grid
from smdp.data.readers.xarray_file import open_group
from smdp.labels.headers import from_text
from smdp.labels.text import natural_order, read_text
from smdp.support.errors import SmdpError

_DATA_SUFFIXES = {".npy", ".npz", ".h5", ".hdf5", ".mat", ".pt", ".pth", ".nc", ".nc4", ".cdf"}
_PICTURES = {".png", ".tif", ".tiff", ".jpg", ".jpeg"}
_MESHES = {".vtk", ".vti", ".vtu", ".vtr", ".vts", ".vtp", ".grib", ".grb", ".grib2", ".grb2"}


def read_path(
    path: Path, keys: Keys, axes: str | None, prefix: str, depth: int = 0, forcing: Keys = ()
) -> Stored:
    """The trajectories in a file or a folder."""
    if path.is_dir() and not is_zarr(path):
        return in_time_order(_read_folder(path, keys, axes, prefix, depth, forcing))
    source = _open(path, keys, axes, prefix, alone=True, forcing=forcing)
    if isinstance(source, Archive):
        source = read_plain(source, settle(source, keys, axes))
    return in_time_order(source)


def _open(
    path: Path, keys: Keys, axes: str | None, prefix: str, alone: bool, forcing: Keys
) -> Stored | Archive:
    """The trajectories, if the file settles its own axes; otherwise its arrays."""
    if kind := labelled_format(path):
        with open_group(path, kind, keys, prefix) as group:
            return read_dataset(group, path, axes, prefix, alone, forcing)
    if (archive := open_archive(path, prefix)) is not None:
        arrays = {name: archive[name].read() for name in forcing if alone and name in archive}
        for name in arrays:  # They must not be taken for states, times or parameters.
            del archive.arrays[name]
        source = (read_benchmark(archive, keys) if axes is None else None) or archive
        if arrays:
            if isinstance(source, Archive):
                source = read_plain(source, settle(source, keys, axes))
            source = ForcingArrays(source, arrays)
        archive.cache.clear()
        return source
    if path.suffix.lower() in _DATA_SUFFIXES or (text := read_text(path)) is None:
        raise unknown_format(path)
    if table := from_text(text, names_points=axes is None):
        return read_table(table, keys and (*keys, *forcing), axes, prefix, alone)
    return as_archive(path, *read_grid(text, True, lambda shape: True), prefix)


def _entries(path: Path) -> tuple[list[Path], list[Path]]:
    """A folder's data and its other files. Without arrays, the commonest other kind is data."""
    with reading(path):
        entries = [entry for entry in path.iterdir() if entry.name[0] != "."]
    entries.sort(key=lambda entry: natural_order(entry.name))
    kinds: dict[str, list[Path]] = {}
    for entry in entries:
        suffix = entry.suffix.lower()
        with reading(entry):
            if entry.is_dir():
                kind = "data" if is_zarr(entry) else "folder"
            elif suffix in _PICTURES | _MESHES | {".csv", ".tsv", ".txt", ".dat", ".vec"}:
                kind = suffix
            else:  # A damaged file is data: skipping it would drop a trajectory.
                known = suffix in _DATA_SUFFIXES or (entry.stat().st_size and _is_binary(entry))
                kind = "data" if known else ""
        if kind and not entry.name.lower().startswith(("readme", "licen")):
            kinds.setdefault(kind, []).append(entry)
    data = kinds.get("data") or max(kinds.values(), key=len, default=[])
    chosen = set(data)
    return data, [entry for entry in entries if entry not in chosen and not entry.is_dir()]


def _is_binary(file: Path) -> bool:
    return bool(labelled_format(file)) or open_archive(file, "") is not None


def _read_folder(
    path: Path, keys: Keys, axes: str | None, prefix: str, depth: int, forcing: Keys
) -> Stored:
    entries, skipped = _entries(path)
    nested = bool(entries) and entries[0].is_dir() and not is_zarr(entries[0])
    if not entries or (nested and depth):
        raise SmdpError(f"{path} holds no data files. Fill it with {KNOWN_FORMATS} files.")
    if nested:
        parts = {entry.name: read_path(entry, keys, axes, prefix, 1, forcing) for entry in entries}
        result = _combined(path, parts, "folders")
    else:
        sources = {
            entry.name: _open(entry, keys, axes, prefix, False, forcing) for entry in entries
        }
        result = _read_files(path, sources, keys, axes)
    if skipped := [file for file in skipped if file.name != "description.json"]:
        result.layout += f"; skipped {len(skipped)} other file(s), such as {skipped[0].name}"
    return result


def _read_files(
    path: Path, sources: Mapping[str, Stored | Archive], keys: Keys, axes: str | None
) -> Stored:
    archives = [source for source in sources.values() if isinstance(source, Archive)]
    if len(archives) == len(sources):
        first = archives[0]
        if axes is None and all(map(is_scene, archives)):
            return read_scene(path, archives, keys)
        if axes is None and first.format.endswith("picture"):
            axes = "cxy"[-first[""].ndim :]
        if axes is not None and "t" not in axes:
            return read_frames(path, archives, keys, axes)
        timed = any(axis_of(name) == "t" and a.size > 1 for name, a in first.arrays.items())
    how: Reading | None = None
    parts = {}
    for name, source in sources.items():
        if isinstance(source, Archive):
            if how is None:  # The first file settles the axes, so that all are read alike.
                how = _settle_first(
                    path, archives, keys, axes, len(archives) < len(sources) or timed
                )
            own = settle(source, keys, how.axes).keys
            source = read_plain(source, Reading(own, how.axes, how.note, how.time_column))
        source.release()
        parts[name] = source
    return _combined(path, parts, "files")


def _settle_first(
    path: Path, archives: list[Archive], keys: Keys, axes: str | None, runs: bool
) -> Reading:
    """`runs` says that the files are known to be trajectories."""
    if runs or axes is not None:
        return settle(archives[0], keys, axes, single=True)
    try:
        how = settle(archives[0], keys, axes, single=True)
    except SmdpError:
        refuse_if_frames(path, archives, keys)
        raise
    if not how.time_column:
        refuse_if_frames(path, archives, keys)
    return how


def _combined(path: Path, parts: dict[str, Stored], what: str) -> Stored:
    """One trajectory if each part goes on from the last, and otherwise a case for each."""
    parts = like_the_first(path, {name: in_time_order(part) for name, part in parts.items()})
    first = next(iter(parts.values()))
    layout = f"folder of {len(parts)} {what}{{}}, {first.layout}"
    spans = {
        name: part.times[[0, -1]] + (part.epoch or 0)
        for name, part in parts.items()
        if part.times is not None and (part.continued or part.shape[1] == 1)
    }
    if len(parts) > 1 and len({len(part) for part in parts.values()}) == 1:
        single = all(part.shape[1] == 1 for part in parts.values())
        order = sorted(spans, key=lambda name: spans[name][0])
        gaps = np.array([spans[b][0] - spans[a][1] for a, b in pairwise(order)])
        step = (
            max(np.ptp(span) / max(1, parts[n].shape[1] - 1) for n, span in spans.items())
            if spans
            else 0
        )
        if len(spans) == len(parts) and gaps.min() > 0 and (single or gaps.max() < 1.5 * step):
            in_turn = layout.replace("{}", " that follow one another in time", 1)
            return Chained(path, {name: parts[name] for name in order}, in_turn)
        if single and not spans:
            return Chained(path, parts, layout.replace("{}", ", a frame each", 1))
    return Joined(path, parts, layout.replace("{}", "", 1))
