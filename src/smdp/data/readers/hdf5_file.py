"""HDF5, and MATLAB 7.3, which is HDF5 with every array's axes reversed."""

import math
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from smdp.data.readers.archive import (
    SAVE_AGAIN,
    Archive,
    Array,
    Cache,
    Index,
    Refused,
    Reversed,
    reading,
    unpacking,
)
from smdp.support.memory import format_bytes

_OPEN_OTHER = (
    "Other files are never opened for you: pass that file, or copy the data into this one."
)
_MATLAB_COMPLEX = ("real", "imag")


@dataclass
class _Handles:
    """Opens a file and its objects on demand, so that a reader can be pickled."""

    path: Path
    cache: Cache

    def __getitem__(self, name: str) -> Any:
        if name == "/":
            return self.cache.fetch(name, self._open)
        return self.cache.fetch(name, lambda: self["/"][name])

    def _open(self) -> h5py.File:
        file = h5py.File(self.path, "r", rdcc_nbytes=2**21)
        # Left alone, the metadata cache grows with the number of groups and chunks.
        config = file.id.get_mdc_config()
        config.set_initial_size = True
        config.min_size = config.initial_size = config.max_size = 2**18
        file.id.set_mdc_config(config)
        return file

    def attributes(self, name: str) -> dict[str, Any]:
        with reading(self.path):
            return {key: _decoded(value) for key, value in self[name].attrs.items()}


@dataclass(eq=False)
class _Dataset(Array):
    name: str
    handles: _Handles

    def block(self, index: Index) -> np.ndarray:
        values = np.asarray(self.handles[self.name][index])
        return values["real"] + 1j * values["imag"] if values.dtype.names else values


def open_hdf5(path: Path, matlab: bool) -> Archive:
    """`matlab` says whether the file starts with MATLAB's header."""
    handles = _Handles(path, Cache())
    file = handles["/"]
    names: list[bytes] = []
    file.id.links.visit(names.append)  # Unlike File.visit, this lists links without following them.
    arrays: dict[str, Array] = {}
    for name in map(bytes.decode, names):
        if name.startswith("#"):  # MATLAB's own tables.
            continue
        link = file.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            cause = f"is a link to another file, {link.filename}"
            arrays[name] = Refused(path, (), name, cause, _OPEN_OTHER)
        elif isinstance(link, h5py.SoftLink):  # It could lead through an external link.
            arrays[name] = Refused(path, (), name, f"is a link to {link.path}", "Use that name.")
        elif isinstance(dataset := file[name], h5py.Dataset):
            matlab = matlab or "MATLAB_class" in dataset.attrs
            if refusal := _refusal(path, name, dataset):
                arrays[name] = refusal
                continue
            array = _Dataset(path, dataset.shape, name, handles)
            unpacked = unpacking(array, dataset.dtype, dataset.attrs)
            arrays[name] = Reversed(unpacked) if matlab else unpacked
    kind = "MATLAB 7.3" if matlab else "HDF5"
    return Archive(path, kind, arrays, handles.cache, handles.attributes)


def is_netcdf(path: Path) -> bool:
    """Whether an HDF5 file is NetCDF-4. Old ones show it only by their named dimensions."""
    with h5py.File(path, "r") as file:
        names = [
            n for n in islice(file, 50) if isinstance(file.get(n, getlink=True), h5py.HardLink)
        ]
        if any({"_NCProperties", "_Netcdf4Dimid"} & {*file[name].attrs} for name in ("/", *names)):
            return True
        scaled = [file[name] for name in names if "DIMENSION_LIST" in file[name].attrs]
        return bool(scaled) and all(len(dim) for dataset in scaled for dim in dataset.dims)


def require_self_contained(path: Path) -> None:
    """Raise if the NetCDF library would open other files on this one's behalf."""
    for array in open_hdf5(path, matlab=False).arrays.values():
        if isinstance(array, Refused) and array.fix == _OPEN_OTHER:
            raise array.error()


def _refusal(path: Path, name: str, dataset: h5py.Dataset) -> Refused | None:
    if dataset.is_virtual or dataset.external:
        sources = (
            {source.file_name for source in dataset.virtual_sources()}
            if dataset.is_virtual
            else {source[0] for source in dataset.external}
        )
        cause = f"keeps its data in other files ({', '.join(sorted(sources)[:3])})"
        return Refused(path, dataset.shape, name, cause, _OPEN_OTHER)
    if dataset.shape is None or "MATLAB_empty" in dataset.attrs:
        return Refused(path, (), name, "is empty")
    numeric = dataset.dtype.kind in "biufc" or dataset.dtype.names == _MATLAB_COMPLEX
    if not numeric or _decoded(dataset.attrs.get("MATLAB_class")) == "char":
        return Refused(path, (), name, "holds text or objects, not numbers")
    # HDF5 reads what was never written as zeros, however large the declared shape.
    if dataset.chunks:
        counts = (-(-n // chunk) for n, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        written = dataset.id.get_num_chunks() >= math.prod(counts)
    else:
        written = dataset.id.get_storage_size() > 0 or 0 in dataset.shape
    if not written:
        size = format_bytes(math.prod(dataset.shape) * dataset.dtype.itemsize)
        cause = (
            f"declares the shape {dataset.shape}, which would take {size} of memory, "
            "but not all of it was written"
        )
        return Refused(path, dataset.shape, name, cause, SAVE_AGAIN)
    return None


def _decoded(value: Any) -> Any:
    """An attribute as plain Python, whichever string type the writer chose."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    return value.decode(errors="replace") if isinstance(value, bytes) else value
