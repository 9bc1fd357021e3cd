"""NumPy's .npy and .npz. Uncompressed arrays are read in place, and nothing is unpickled."""

import math
import struct
import zipfile
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from smdp.data.readers.archive import (
    LOADED_WHOLE,
    SAVE_AGAIN,
    Archive,
    Array,
    Cache,
    Index,
    Loaded,
    Refused,
    Reversed,
)
from smdp.support.errors import SmdpError
from smdp.support.memory import format_bytes, require_memory

_GULP_BYTES = 2**16  # Up to this size, one read with waste beats many exact ones.


@dataclass(eq=False)
class RawArray(Array):
    """A C-ordered array at `offset` in a file. A memory map would stay resident; this does not."""

    dtype: np.dtype
    offset: int

    def block(self, index: Index) -> np.ndarray:
        with self.path.open("rb") as file:
            return read_raw(file, self.offset, self.shape, self.dtype, index)


def read_raw(
    file: IO[bytes], offset: int, shape: tuple[int, ...], dtype: np.dtype, index: Index
) -> np.ndarray:
    """The values at `index` of the C-ordered array that starts at `offset`."""
    if not shape:
        return read_raw(file, offset, (1,), dtype, (slice(0, 1),)).reshape(())
    rows, *inner = (range(n)[part] for n, part in zip(shape, index, strict=True))
    values = np.empty((len(rows), *map(len, inner)), dtype)
    row_bytes = math.prod(shape[1:]) * dtype.itemsize
    if row_bytes > _GULP_BYTES:
        for i, row in enumerate(rows):
            values[i] = read_raw(file, offset + row * row_bytes, shape[1:], dtype, index[1:])
        return values
    batch = max(1, 16 * _GULP_BYTES // (row_bytes * rows.step))
    for i in range(0, len(rows), batch):
        some = rows[i : i + batch]
        count = some[-1] + 1 - some[0]
        file.seek(offset + some[0] * row_bytes)
        gulp = np.frombuffer(file.read(count * row_bytes), dtype).reshape(count, *shape[1:])
        values[i : i + batch] = gulp[:: rows.step][(slice(None), *index[1:])]
    return values


def open_npy(path: Path) -> Archive:
    with path.open("rb") as file:
        array = _array(path, "", file, path.stat().st_size, 0, Cache())
    if isinstance(array, Refused):
        raise array.error()
    return Archive(path, "NumPy .npy", {"": array})


def open_npz(path: Path) -> Archive:
    archive = Archive(path, "NumPy .npz", {})
    with zipfile.ZipFile(path) as bundle, path.open("rb") as raw:
        for member in bundle.infolist():
            if not member.filename.endswith(".npy"):
                continue
            name, start = member.filename.removesuffix(".npy"), None
            if member.compress_type == zipfile.ZIP_STORED:
                # The data follow a 30-byte header, which ends with the lengths of two more fields.
                raw.seek(member.header_offset + 26)
                start = member.header_offset + 30 + sum(struct.unpack("<HH", raw.read(4)))
            with bundle.open(member) as file:
                array = _array(path, name, file, member.file_size, start, archive.cache)
            archive.arrays[name] = array
    return archive


def _array(
    path: Path, name: str, file: IO[bytes], size: int, start: int | None, cache: Cache
) -> Array:
    """The .npy stream `file` of `size` bytes. It lies at `start` in `path`, unless compressed."""
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
    if dtype.hasobject:
        return Refused(path, (), name, "holds pickled Python objects, which are never loaded")
    if dtype.kind not in "biufc":
        return Refused(path, (), name, f"holds values of type {dtype}, not numbers")
    declared, held = math.prod(shape) * dtype.itemsize, size - file.tell()
    if declared > held or min(shape, default=0) < 0:
        raise SmdpError(
            f"{path} is cut off or damaged: its header declares an array {shape}, which would take "
            f"{format_bytes(declared)} of memory, but {format_bytes(held)} follow. {SAVE_AGAIN}"
        )
    if start is None:
        return Loaded(path, shape, name, partial(_decompress, path, name, declared), cache)
    stored = RawArray(path, shape[::-1] if fortran else shape, dtype, start + file.tell())
    return Reversed(stored) if fortran else stored


def _decompress(path: Path, name: str, size: int) -> np.ndarray:
    require_memory(size, f"{path}: the compressed array {name}", LOADED_WHOLE)
    with np.load(path, allow_pickle=False) as bundle:
        return bundle[name]
