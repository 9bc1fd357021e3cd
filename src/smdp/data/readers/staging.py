"""Fast windows from an array that is slow to read in windows.

A compressed chunk is decoded whole, however little of it is wanted, and where cases are the fastest
axis on disk (Fortran order, MATLAB 7.3), one case's window passes over that of every case. Each
tile of such an array is read once, on first use, into a temporary file in smdp's own order.
"""

import math
import mmap
import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product

import numpy as np

from smdp.data.readers.archive import BLOCK_BYTES, Array, Cache, Index, Loaded, Reversed

_WORTH_COPYING = 2**14  # Values.
_SHARED_BYTES = 2**30


def staged(array: Array, axes: str, dtype: np.dtype) -> Array:
    """`array`, whose axes are `axes`, in a form that reads a window of one case quickly."""
    if isinstance(array, Reversed):
        return Reversed(staged(array.stored, axes[::-1], dtype))
    interleaved = axes[1:].endswith("n") and array.shape[-1] > 1 and not isinstance(array, Loaded)
    if array.chunks() or (interleaved and array.size > _WORTH_COPYING):
        return _Staged(array, axes, dtype)
    return array


class _Scratch:
    """A nameless temporary file. Small arrays share one, as a process may open only so many."""

    latest: "weakref.ref[_Scratch] | None" = None

    def __init__(self) -> None:
        self.file, self.size, self.process = tempfile.TemporaryFile(), 0, os.getpid()  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    @classmethod
    def allocate(cls, size: int) -> "tuple[_Scratch, int] | None":
        """A file and the offset of `size` bytes in it, unless they would take half the room."""
        try:
            if 2 * size > shutil.disk_usage(tempfile.gettempdir()).free:
                return None
            scratch = cls.latest and cls.latest()
            if not scratch or scratch.process != os.getpid() or scratch.size > _SHARED_BYTES:
                cls.latest = weakref.ref(scratch := cls())
            scratch.file.truncate(scratch.size + size)
        except OSError:
            return None
        scratch.size += size
        return scratch, scratch.size - size


class _Staged(Array):
    def __init__(self, source: Array, axes: str, dtype: np.dtype) -> None:
        super().__init__(source.path, source.shape)
        self.source, self.dtype, self.cache = source, dtype, Cache()
        self.tile = _tile(self.shape, source.chunks(), BLOCK_BYTES // 8)
        self.order = sorted(range(self.ndim), key=lambda i: "ntcxyz".index(axes[i]))
        self.strides = [
            dtype.itemsize * math.prod(self.shape[j] for j in self.order[self.order.index(i) + 1 :])
            for i in range(self.ndim)
        ]

    def block(self, index: Index) -> np.ndarray:
        place, filled = self.cache.fetch("copy", self._allocate)
        if place is None:  # Slow, but right.
            return self.source.block(index)
        spans = [range(part.start, part.stop, part.step) for part in index]
        values = np.empty([len(span) for span in spans], self.dtype)
        if not values.size:
            return values
        pairs = list(zip(spans, self.tile, strict=True))
        for corner in product(*(range(s[0] // n * n, s[-1] + 1, n) for s, n in pairs)):
            if corner not in filled:
                limits = zip(corner, self.tile, self.shape, strict=True)
                tile = [range(i, min(i + n, size)) for i, n, size in limits]
                stored = self.source.block(tuple(slice(s.start, s.stop, 1) for s in tile))
                self._copy(place, tile, stored, write=True)
                filled.add(corner)
        self._copy(place, spans, values, write=False)
        return values

    def _allocate(self) -> tuple[tuple[_Scratch, int] | None, set[tuple[int, ...]]]:
        return _Scratch.allocate(self.size * self.dtype.itemsize), set()

    def _copy(
        self, place: tuple[_Scratch, int], spans: list[range], values: np.ndarray, write: bool
    ) -> None:
        """Between `values` and the file's entries at `spans`, mapping little of it at a time."""
        first = place[1] + sum(s[0] * n for s, n in zip(spans, self.strides, strict=True))
        strides = [s.step * n for s, n in zip(spans, self.strides, strict=True)]
        reach = sum((len(s) - 1) * n for s, n in zip(spans, strides, strict=True))
        if reach > BLOCK_BYTES:
            axis = next(i for i in self.order if len(spans[i]) > 1)
            half = len(spans[axis]) // 2
            for part in (slice(half), slice(half, None)):
                within = [span[part] if i == axis else span for i, span in enumerate(spans)]
                self._copy(place, within, values[(slice(None),) * axis + (part,)], write)
            return
        with _mapped(place[0], first, reach + self.dtype.itemsize) as (buffer, offset):
            view: np.ndarray = np.ndarray(values.shape, self.dtype, buffer, offset, strides)
            np.copyto(*((view, values) if write else (values, view)))


@contextmanager
def _mapped(scratch: _Scratch, first: int, size: int) -> Iterator[tuple[mmap.mmap, int]]:
    """A map that is dropped at once, so that its pages do not stay resident."""
    offset = first % mmap.ALLOCATIONGRANULARITY
    with mmap.mmap(scratch.file.fileno(), offset + size, offset=first - offset) as buffer:
        yield buffer, offset


def _tile(shape: tuple[int, ...], chunks: tuple[int, ...] | None, limit: int) -> list[int]:
    """Whole chunks that make up about `limit` values, grown from the last axis on."""
    tile = [min(n, size) for n, size in zip(chunks or (1,) * len(shape), shape, strict=True)]
    for axis in reversed(range(len(shape))):
        tile[axis] = min(shape[axis], tile[axis] * max(1, limit // math.prod(tile)))
    return tile
