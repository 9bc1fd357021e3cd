"""MATLAB files before version 7.3. A variable is loaded whole, on first use."""

import math
import struct
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io

from smdp.data.readers.archive import LOADED_WHOLE, Archive, Loaded, Refused
from smdp.support.memory import require_memory

_ITEM_BYTES = {"double": 8, "single": 4, "logical": 1} | {
    f"{sign}int{bits}": bits // 8 for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER_BYTES = 128


def open_matlab(path: Path) -> Archive:
    _require_complete(path)
    archive = Archive(path, "MATLAB", {})
    with path.open("rb") as file:
        variables = scipy.io.whosmat(file)
    for name, shape, kind in variables:
        if kind in _ITEM_BYTES:
            load = partial(_load, path, name, math.prod(shape) * _ITEM_BYTES[kind])
            archive.arrays[name] = Loaded(path, shape, name, load, archive.cache)
        else:
            archive.arrays[name] = Refused(path, (), name, f"is a MATLAB {kind}, not numbers")
    return archive


def _require_complete(path: Path) -> None:
    """Walk the variables' lengths: SciPy lists a cut-off file as if it had fewer variables."""
    size, end = path.stat().st_size, _HEADER_BYTES
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(_HEADER_BYTES).endswith(b"IM") else ">II")
        while end + tag.size <= size:
            file.seek(end)
            kind, length = tag.unpack(file.read(tag.size))
            if kind == 0:
                raise ValueError(f"no variable starts at byte {end}")
            end += tag.size + length
    if end != size:
        raise EOFError(f"it ends within a variable, after {size} bytes")


def _load(path: Path, name: str, size: int) -> np.ndarray:
    # The listing does not say whether the values are complex.
    require_memory(2 * size, f"{path}: the variable {name}", LOADED_WHOLE)
    with path.open("rb") as file:
        return scipy.io.loadmat(file, variable_names=[name])[name]
