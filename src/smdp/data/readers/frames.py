"""A folder with a file for each frame: arrays, pictures, or a PhiFlow Scene."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from smdp.data.readers.aligned import like_the_first
from smdp.data.readers.archive import Archive, Array, Cut, Index, Keys, reading, unused_note
from smdp.data.readers.axes import check_axes, roughness
from smdp.data.readers.checks import is_even
from smdp.data.readers.companions import attributes_of, axis_of, is_vector
from smdp.data.readers.fields import Field, FieldTrajectories, Stored
from smdp.data.readers.joined import Chained
from smdp.data.readers.plain import Reading, choose_fields, read_plain
from smdp.support.errors import SmdpError

_NUMBERED = re.compile(r"(.*?)[-_. ]*(\d+(?:\.\d+)?)")
_FRAME_NAME = re.compile(r"frame|step|snap|iter|(^|_)(t|time)_?\d", re.I)


class _Stack(Array):
    """The array `name` of each of several files, along a new first axis."""

    def __init__(self, archives: Sequence[Archive], name: str) -> None:
        first = archives[0].arrays[name]
        for archive in archives:
            if archive[name].shape != first.shape:
                cause = f"its shape differs from {first.shape} in {first.path.name}"
                raise archive.error(cause, "Give every frame the same shape.")
        super().__init__(first.path.parent, (len(archives), *first.shape))
        self.archives, self.name = archives, name

    def chunks(self) -> tuple[int, ...] | None:
        return (1, *self.shape[1:])

    def storage(self) -> dict[str, Any]:
        return {"dtype": self._first().dtype, **self.archives[0][self.name].storage()}

    def block(self, index: Index) -> np.ndarray:
        frames = []
        for archive in self.archives[index[0]]:
            frames.append(archive[self.name].read(*index[1:]))
            archive.cache.clear()
        # One type for all, as the first frame is often an integer zero.
        values = np.stack(frames)
        if values.dtype.kind == "c" and not np.iscomplexobj(self._first()):
            raise SmdpError(f"{self.path} mixes real and complex frames. Save them as one type.")
        return values.astype(np.result_type(self._first(), np.float32))

    def _first(self) -> np.ndarray:
        value = self.archives[0][self.name].read(*[slice(1)] * (self.ndim - 1))
        self.archives[0].cache.clear()
        return value


def _series(path: Path, archives: Sequence[Archive]) -> tuple[dict[str, list[Archive]], np.ndarray]:
    """The files by the name before their number, each list in order; and the frames' numbers."""
    series: dict[str, list[tuple[float, Archive]]] = {}
    for archive in archives:
        found = _NUMBERED.fullmatch(stem := archive.path.stem)
        name, number = (found[1], float(found[2])) if found else (stem, 0.0)
        series.setdefault(name, []).append((number, archive))
    if max(map(len, series.values())) == 1:  # The names have no number at the end.
        return {"frames": list(archives)}, np.arange(len(archives))
    numbers = {name: sorted(n for n, _ in files) for name, files in series.items() if files[1:]}
    name, longest = max(numbers.items(), key=lambda item: len(item[1]))
    if other := next((key for key, its in numbers.items() if its != longest), None):
        raise SmdpError(
            f"{path}: the files {name}… and {other}… have different numbers. Keep a file for each "
            "field and frame, and one trajectory a folder."
        )
    steps = np.diff(longest)
    if len(steps) > 1 and longest[0] < 1e5 and not is_even(np.array(longest)):  # Dates are longer.
        i = np.abs(steps - np.median(steps)).argmax()
        raise SmdpError(
            f"{path}: the frames' numbers jump from {longest[i]:g} to {longest[i + 1]:g}. Add the "
            "missing frames, or if none is missing, number the files evenly."
        )
    ordered = {key: sorted(files, key=lambda pair: pair[0]) for key, files in series.items()}
    return {key: [archive for _, archive in files] for key, files in ordered.items()}, np.array(
        longest
    )


def read_frames(path: Path, archives: Sequence[Archive], keys: Keys, axes: str) -> Stored:
    """Files that each hold one frame with these `axes`. Differently named ones are channels."""
    series, numbers = _series(path, archives)
    first = next(files[0] for files in series.values() if len(files) == len(numbers))
    whole = Archive(path, f"{len(numbers)} frames, a {first.format} file each", {})
    whole.prefix = first.prefix
    several = sum(len(files) > 1 for files in series.values()) > 1
    for stem, files in series.items():
        for name, array in files[0].arrays.items():
            key = stem if not name or (several and len(files[0].arrays) == 1) else name
            if key in whole and not axis_of(key):
                raise whole.error(
                    f"differently named files hold {key}", "Keep one series a folder."
                )
            field = (
                array.ndim == len(axes)
                and array.size > 1
                and not (axis_of(key) and is_vector(array))
            )
            varies = field or (axis_of(key) == "t" and array.size == 1)
            whole.arrays[key] = (
                _Stack(files, name) if varies and len(files) == len(numbers) else array
            )
    if not any(
        isinstance(array, _Stack) and array.size > len(numbers) for array in whole.arrays.values()
    ):
        check_axes(first, choose_fields(first, keys, vectors=True)[0], axes, needs_time=False)
    keys = choose_fields(whole, keys, vectors=True)
    result = read_plain(whole, Reading(keys, "t" + axes))
    files = [archive for its in series.values() if len(its) == len(numbers) for archive in its]
    if not any(_differs(its[0], other) for its in series.values() for other in its[1:]):
        return result
    if several:
        raise SmdpError(
            f"{path}: its files differ in their coordinates or units. Save them all alike, or "
            "keep all fields of a frame in one file."
        )
    parts = {archive.path.name: read_plain(archive, Reading(keys, axes)) for archive in files}
    chained = Chained(path, like_the_first(path, parts), result.layout)
    chained.times = result.times
    return chained


def _differs(first: Archive, other: Archive) -> bool:
    """Whether two frames' files differ in a coordinate or in an array's units."""
    try:
        for name in first.arrays.keys() & other.arrays.keys():
            if len({str(attributes_of(file, name).get("units")) for file in (first, other)}) > 1:
                return True
            own, its = first.arrays[name], other.arrays[name]
            is_coordinate = axis_of(name) in ("x", "y", "z") and is_vector(own) and own.size > 1
            if is_coordinate and not np.array_equal(own.read(), its.read()):
                return True
        return False
    finally:
        other.cache.clear()


def refuse_if_frames(path: Path, archives: Sequence[Archive], keys: Keys) -> None:
    """Raise if the files, which have no times, could as well be the frames of one trajectory."""
    first = archives[0]
    key = choose_fields(first, keys, vectors=True)[0]
    shape, stem = first[key].shape, re.sub(r"\d", "", first.path.name)
    alike = [a for a in archives if re.sub(r"\d", "", a.path.name) == stem and key in a][:24]
    if len(shape) > 4 or len(alike) < 3 or any(a[key].shape != shape for a in alike):
        return
    samples = []
    for archive in alike:
        samples.append(
            archive[key].read(*(slice(0, n, max(1, n // 12)) for n in shape)).real.ravel()
        )
        archive.cache.clear()
    lines = np.array(samples, np.float64).T
    lines = lines[(np.abs(lines) < 1e38).all(axis=1)]
    smooth = bool(lines.size) and len(alike) > 3 and roughness(lines) < 0.5
    if smooth or _FRAME_NAME.search(first.path.stem):
        few = "c" * (len(shape) > 1 and shape[0] <= 4), "c" * (len(shape) > 1 and shape[-1] <= 4)
        ends = few if few[0] != few[1] else (few[0], "")
        cells = len(shape) - len("".join(ends))
        frame = ends[0] + "xyz"[:cells] + ends[1] if max(shape) > 4 else "c"
        run = "t" + ("c" if shape[1:] and max(shape[1:]) <= 4 else "xyz")[: len(shape) - 1]
        cause = "neighbouring files are alike" if smooth else "the files are named like frames"
        raise SmdpError(
            f"{path}: each file {shape} could be a frame or a trajectory, as {cause}. Add "
            f"{first.prefix}axes={frame} if each is a frame, or {first.prefix}axes={run} if each "
            "is a trajectory."
        )


def is_scene(archive: Archive) -> bool:
    return all(name in archive for name in ("data", "dim_names", "dim_types", "field_type"))


def read_scene(path: Path, archives: Sequence[Archive], keys: Keys) -> Stored:
    """PhiFlow's NAME_000012.npz. A field that was written once is context."""
    series, numbers = _series(path, archives)
    moving = sorted(
        (n for n, files in series.items() if len(files) == len(numbers)), key=str.casefold
    )
    if not set(keys) <= set(moving):
        fix = f"Choose among {', '.join(moving)} with {archives[0].prefix}key=."
        raise SmdpError(f"{path} has no field {sorted(set(keys) - set(moving))[0]!r}. {fix}")
    chosen, properties = list(keys) or moving, _properties(path / "description.json")
    times = numbers * properties.pop("dt") if "dt" in properties else None
    fields = [field for name in chosen for field in _scene_fields(name, series[name])]
    result = FieldTrajectories(fields, f"PhiFlow Scene, key {'+'.join(chosen)}", times)
    for name in sorted(series.keys() - set(moving)):
        statics = _scene_fields(name, series[name])
        if all(f.shape[3:] == result.shape[3:] and result.add_static(f) for f in statics):
            chosen.append(name)
    result.constants = properties
    result.notes += unused_note(name for name in series if name not in chosen)
    return result


def _properties(file: Path) -> dict[str, float]:
    with reading(file):
        stored: Mapping[str, object] = json.loads(file.read_text()) if file.exists() else {}
        return {key: float(v) for key, v in stored.items() if isinstance(v, int | float)}


def _scene_fields(name: str, files: Sequence[Archive]) -> list[Field]:
    with reading(files[0].path), np.load(files[0].path, allow_pickle=False) as first:
        dims = dict(zip(first["dim_names"].tolist(), first["dim_types"].tolist(), strict=True))
        staggered = first["field_type"] == "StaggeredGrid"
    grid = [dim for dim, kind in dims.items() if kind == "spatial"]
    letters = dict(zip(sorted(grid) if set(grid) <= set("xyz") else grid, "xyz", strict=False))
    axes = "t" + "".join(letters.get(d, "n" if k == "batch" else "c") for d, k in dims.items())
    stack = _Stack(files, "data")
    if not staggered:
        return [Field(stack, axes, name=name)]
    # It is padded to one more value than cells. Each cell keeps its upper face, as in smdp.
    shape = [1 if a == "c" else n - (a in "xyz") for a, n in zip(axes, stack.shape, strict=True)]
    fields = []
    for dim, letter in letters.items():
        corner = [grid.index(dim) if a == "c" else int(a == letter) for a in axes]
        fields.append(Field(Cut(stack, corner, shape), axes, name=f"{name}_{dim}"))
    return fields
