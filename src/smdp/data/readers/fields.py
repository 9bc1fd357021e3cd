"""Trajectories made of stored arrays whose axes have been named."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from smdp.data.readers.archive import BLOCK_BYTES, Archive, Array, Cache
from smdp.data.readers.staging import staged
from smdp.data.trajectories import Trajectories
from smdp.labels.layout import coordinate, default_labels
from smdp.labels.missing import IntegerMarkers
from smdp.support.errors import SmdpError
from smdp.support.memory import require_memory

_ORDER = "ntcxyz"


class Stored(Trajectories):
    """Trajectories as a reader returns them.

    Attributes:
        imaginary: the channels that are the imaginary part of the one before.
        continued: whether the next file of a folder may go on where this one ends.
    """

    imaginary: tuple[int, ...] = ()
    continued = False
    cache: Cache | None = None

    @cached_property
    def constants(self) -> dict[str, float]:
        """The file's single numbers. They become parameters where files differ in them."""
        return {}

    def adopt(self, other: Trajectories) -> None:
        """Take over what describes `other`."""
        self.shape, self.lengths, self.layout = other.shape, other.lengths, other.layout
        self.times, self.epoch, self.labels = other.times, other.epoch, other.labels
        self.channel_names, self.context_names = other.channel_names, other.context_names
        self.parameters, self.notes = dict(other.parameters), list(other.notes)
        self.periodic = other.periodic
        self.forcings = dict(other.forcings)
        if isinstance(other, Stored):
            self.imaginary, self.constants = other.imaginary, dict(other.constants)

    def release(self) -> None:
        """Close the file and drop what was loaded. The next read opens it again."""
        if self.cache is not None:
            self.cache.clear()

    def name_of(self, case: int) -> str:
        """How a message refers to a case."""
        return f"case {case}"

    def label(self, vectors: Mapping[str, np.ndarray]) -> None:
        """Make labels of the coordinate vectors, by letter, that fit the grid."""
        sizes = dict(zip("xyz", self.shape[3:], strict=False))
        coords = {a: coordinate([a], x, {}) for a, x in vectors.items() if sizes.get(a) == len(x)}
        if coords:
            self.labels = default_labels(self.channel_names, self.shape[2], len(sizes))
            self.labels["coords"] = coords


class View(Stored):
    """Trajectories that are `source`, except where a subclass says otherwise."""

    def __init__(self, source: Stored) -> None:
        self.adopt(source)
        self.source, self.continued = source, source.continued

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        return self.source.read(case, frames)

    def context(self, case: int) -> np.ndarray | None:
        return self.source.context(case)

    def forcing(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        return self.source.forcing(case, frames)

    def name_of(self, case: int) -> str:
        return self.source.name_of(case)

    def release(self) -> None:
        self.source.release()


class Field:
    """A stored array seen as (cases, time, channels, *grid).

    `axes` has a letter for each stored axis; several `c` axes are flattened into one. An axis that
    the array lacks has length 1, and cases and time of length 1 serve every index. `grid` names the
    grid axes where the array lacks some of them. `name` is the stem of its channels' names.
    """

    def __init__(self, array: Array, axes: str, grid: str | None = None, name: str = "") -> None:
        dtype = array.read(*[slice(1)] * array.ndim).dtype
        self.array, self.axes, self.is_complex = staged(array, axes, dtype), axes, dtype.kind == "c"
        self._order = sorted(range(len(axes)), key=lambda i: _ORDER.index(axes[i]))
        letters = "ntc" + ("".join(a for a in "xyz" if a in axes) if grid is None else grid)
        cases, frames, channels, *cells = (
            math.prod(n for n, a in zip(array.shape, axes, strict=True) if a == letter)
            for letter in letters
        )
        self.shape = (cases, frames, channels * (2 if self.is_complex else 1), *cells)
        stems = [name] if channels == 1 else [f"{name}_{i}" for i in range(channels)]
        parts = ("_real", "_imaginary") if self.is_complex else ("",)
        self.names = [stem + part for stem in stems for part in parts] if name else []
        self.zero_for_nan = False
        self.markers = IntegerMarkers({"dtype": dtype, **array.storage()}, dtype)

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        """(time, channels, *grid). A complex channel becomes two: real, then imaginary."""
        values = self.markers.masked(self._stored(case, frames), self._blocks())
        if self.zero_for_nan:
            values[np.isnan(values)] = 0
        return values

    def _blocks(self) -> Iterator[np.ndarray]:
        size = max(1, BLOCK_BYTES // (8 * math.prod(self.shape[2:])))
        for case in range(self.shape[0]):
            for start in range(0, self.shape[1], size):
                yield self._stored(case, slice(start, start + size))

    def _stored(self, case: int, frames: slice) -> np.ndarray:
        case = case if self.shape[0] > 1 else 0
        chosen = {"n": slice(case, case + 1), "t": frames}
        values = self.array.read(*(chosen.get(a, slice(None)) for a in self.axes))
        count = values.shape[self.axes.index("t")] if "t" in self.axes else 1
        values = values.transpose(self._order)
        if self.is_complex:
            values = values.reshape(count, self.shape[2] // 2, *self.shape[3:])
            values = np.stack([values.real, values.imag], axis=2)
        wide = np.promote_types(values.dtype, np.float32).itemsize > 4
        with np.errstate(over="ignore"):  # check_finite says where.
            values = values.astype(np.float64 if wide else np.float32, order="C")
        return values.reshape(count, *self.shape[2:])


class FieldTrajectories(Stored):
    """`fields` side by side as channels, with `contexts` likewise as the context."""

    def __init__(
        self,
        fields: Sequence[Field],
        layout: str,
        times: np.ndarray | None = None,
        channel_names: Sequence[str] | None = None,
        contexts: Sequence[Field] = (),
    ) -> None:
        self.fields, self.contexts, self.layout, self.times = fields, contexts, layout, times
        path = fields[0].array.path
        shapes = [(*f.shape[:2], *f.shape[3:]) for f in (*fields, *contexts)]
        if len({len(shape) for shape in shapes}) > 1 or any(
            len(set(lengths) - {1}) > 1 for lengths in zip(*shapes, strict=True)
        ):
            found = ", ".join(str(f.array.shape) for f in (*fields, *contexts))
            raise SmdpError(f"{path}: the fields differ in shape: {found}. Save them on one grid.")
        cases, frames, *grid = (max(lengths) for lengths in zip(*shapes, strict=True))
        self.shape = (cases, frames, sum(f.shape[2] for f in fields), *grid)
        if times is not None and len(times) != frames:
            raise SmdpError(
                f"{path} has {len(times)} times for {frames} frames. Save one time a frame."
            )
        self.channel_names, self.context_names = _names(fields), _names(contexts)
        if channel_names is not None and len(channel_names) == self.shape[2]:
            self.channel_names = tuple(channel_names)
        elif self.shape[2] == 2 and fields[0].is_complex and not self.channel_names:
            self.channel_names = ("real", "imaginary")
        flags = [f.is_complex and i % 2 for f in fields for i in range(f.shape[2])]
        self.imaginary = tuple(i for i, flag in enumerate(flags) if flag)
        if (frame_bytes := 8 * math.prod(self.shape[2:])) > 2**26:
            require_memory(frame_bytes, f"{path}: a frame {self.shape[2:]}", "Use a coarser grid.")

    def add_static(self, field: Field, stated: bool = False) -> bool:
        """Add a field to the context: a `stated` one, or any but a copy of the start or the end."""
        values = field.read(0)[0]
        if self.shape[1] > 1 and not stated:
            first, last = self.read(0, slice(1))[0], self.read(0, slice(-1, None))[0]
            for start, end in zip(first, last, strict=True):
                copies = [np.allclose(values[0], x, 1e-4, 0, equal_nan=True) for x in (start, end)]
                if sum(copies) == 1:
                    return False
        if np.isnan(values).any():
            self.notes.append(f"Missing values of the static field {field.names[0]} are read as 0.")
        field.zero_for_nan = True
        self.contexts = [*self.contexts, field]
        self.context_names = _names(self.contexts)
        return True

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        return self._joined(self.fields, case, frames)

    def context(self, case: int) -> np.ndarray | None:
        return self._joined(self.contexts, case, slice(1))[0] if self.contexts else None

    def _joined(self, fields: Sequence[Field], case: int, frames: slice) -> np.ndarray:
        case, grid = range(len(self))[case], self.shape[3:]
        parts = [field.read(case, frames) for field in fields]
        if len(parts) == 1 and parts[0].shape[2:] == grid:
            return parts[0]
        return np.concatenate([np.broadcast_to(p, (*p.shape[:2], *grid)) for p in parts], axis=1)


def _names(fields: Sequence[Field]) -> tuple[str, ...] | None:
    named = fields and all(field.names for field in fields)
    return tuple(name for field in fields for name in field.names) if named else None


class Selected(View):
    """Some channels of `source`, in the given order."""

    def __init__(self, source: Stored, channels: Sequence[int]) -> None:
        super().__init__(source)
        self.channels, self.imaginary = list(channels), ()
        self.shape = (*source.shape[:2], len(channels), *source.shape[3:])
        if names := source.channel_names:
            self.channel_names = tuple(names[i] for i in channels)
        if labels := source.labels:
            self.labels = labels | {"channels": [labels["channels"][i] for i in channels]}

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        return self.source.read(case, frames)[:, self.channels]


def read_vector(archive: Archive, name: str) -> np.ndarray:
    """A vector, row or column, as float64 (length,)."""
    return archive[name].read().real.astype(np.float64).ravel()


def read_vectors(archive: Archive, names: Mapping[str, str]) -> dict[str, np.ndarray]:
    """Those of the vectors `names` that exist, by letter."""
    return {letter: read_vector(archive, n) for letter, n in names.items() if n in archive}


def same_steps(times: np.ndarray | None, others: np.ndarray | None) -> bool:
    """Whether times differ by no more than their start, their length and float32 rounding."""
    if times is None or others is None:
        return times is others
    both = np.array([times[: len(others)], others[: len(times)]])
    rounding = np.finfo(np.float32).eps * np.abs(both).max()
    return np.allclose(np.diff(both[0]), np.diff(both[1]), rtol=1e-3, atol=rounding)


def shared_times(rows: np.ndarray, source: object) -> np.ndarray:
    """The times (time,) of the first case, from a row for each case."""
    if not all(same_steps(rows[0], other) for other in rows[1:]):
        raise SmdpError(
            f"{source}: its cases differ in their time steps. Resample them to one step."
        )
    return rows[0]


def read_times(archive: Archive, name: str) -> np.ndarray:
    """The times in a vector, or in an array with a row for each case."""
    shape, values = archive[name].shape, read_vector(archive, name)
    return shared_times(values.reshape(-1, shape[-1]), archive.path) if shape[1:] > (1,) else values


def grid_axes(archive: Archive, dimensions: int) -> str:
    """The letters of a grid with this many dimensions."""
    if not 0 <= dimensions <= 3:
        raise archive.error(
            f"its grid has {dimensions} dimensions", "smdp reads grids up to 3D: save a slice."
        )
    return "xyz"[:dimensions]
