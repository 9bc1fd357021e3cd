"""Fast access to one case of an array whose cases are interleaved on disk.

Fortran order and MATLAB 7.3 make the case axis the fastest, so that reading a window of one case
passes over that window of every case. Such an array is copied once, a case after another.
"""

import math
import tempfile
import weakref
from typing import IO

import numpy as np

from smdp.data.readers.archive import BLOCK_BYTES, Array, Cache, Index, Loaded, Reversed
from smdp.errors import SmdpError
from smdp.memory import format_bytes

_WORTH_COPYING = 2**14  # Values.


def case_major(array: Array, axes: str) -> Array:
    """`array`, whose axes are `axes`, in a form that reads one case quickly."""
    if isinstance(array, Reversed):
        return Reversed(case_major(array.stored, axes[::-1]))
    interleaved = axes[1:].endswith("n") and array.shape[-1] > 1 and not isinstance(array, Loaded)
    return _Regrouped(array) if interleaved and array.size > _WORTH_COPYING else array


class _Regrouped(Array):
    """An array (..., cases) that is served from a nameless temporary file (cases, ...)."""

    def __init__(self, source: Array) -> None:
        super().__init__(source.path, source.shape)
        self.source, self.cache = source, Cache()
        self.dtype = source.read(*[slice(1)] * source.ndim).dtype
        self.case_bytes = math.prod(self.shape[:-1]) * self.dtype.itemsize

    def block(self, index: Index) -> np.ndarray:
        *within, cases = index
        if (cases.start, cases.stop) == (0, 1) and "copy" not in self.cache:
            return self.source.block(index)  # A look at the first case does not repay the copy.
        file = self.cache.fetch("copy", self._copy)
        # Each map is dropped at once, so its pages do not stay resident.
        maps = (
            np.memmap(file, self.dtype, "r", case * self.case_bytes, self.shape[:-1])
            for case in range(self.shape[-1])[cases]
        )
        return np.stack([np.array(case[tuple(within)]) for case in maps], axis=-1)

    def _copy(self) -> IO[bytes]:
        try:
            file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, file.close)
            written = 0
            for index in _slabs(self.shape, BLOCK_BYTES // self.dtype.itemsize):
                slab = self.source.read(*index).reshape(-1, self.shape[-1])
                for case, values in enumerate(slab.T):
                    file.seek(case * self.case_bytes + written)
                    file.write(values.tobytes())
                written += len(slab) * self.dtype.itemsize
            file.flush()
        except OSError as error:
            size = format_bytes(self.case_bytes * self.shape[-1])
            raise SmdpError(
                f"{self.path} interleaves its cases, so reading it takes a temporary copy of "
                f"{size}, which failed ({error.strerror}). Set TMPDIR to a folder with that room."
            ) from error
        return file


def _slabs(shape: tuple[int, ...], limit: int) -> list[Index]:
    """Consecutive blocks of about `limit` values that cover `shape`. The last axis stays whole."""
    fitting = (i for i in range(len(shape) - 1) if math.prod(shape[i + 1 :]) <= limit)
    axis = next(fitting, len(shape) - 2)
    rows = max(1, limit // math.prod(shape[axis + 1 :]))
    return [
        (*(slice(i, i + 1) for i in outer), slice(start, start + rows))
        for outer in np.ndindex(shape[:axis])
        for start in range(0, shape[axis], rows)
    ]
