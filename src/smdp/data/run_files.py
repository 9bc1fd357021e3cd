"""The two formats of `smdp.simulate`, NetCDF and Zarr, written a few cases at a time."""

import json
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from xarray import Dataset

_CHUNK_BYTES = 2**20


def is_zarr(path: Path) -> bool:
    """What exists goes by its content, since earlier releases wrote NetCDF under any name."""
    return path.is_dir() if path.exists() else path.suffix.lower() == ".zarr"


def open_runs(path: Path) -> "Dataset":
    import xarray

    return xarray.open_dataset(path, engine="zarr" if is_zarr(path) else "netcdf4")


def write_runs(
    path: Path, dataset: "Dataset", parts: Iterable[tuple[np.ndarray, np.ndarray]]
) -> None:
    """Write `dataset`, with its `state` from `parts`: pairs of case numbers and their states."""
    dataset = dataset.copy()
    for variable in dataset.variables.values():
        variable.attrs = {str(name): _storable(value) for name, value in variable.attrs.items()}
    with (_zarr_states if is_zarr(path) else _netcdf_states)(path, dataset) as stored:
        for cases, states in parts:
            rows = np.searchsorted(dataset["case"].values, cases)
            cuts = np.flatnonzero(np.diff(rows) != 1) + 1
            for run, values in zip(np.split(rows, cuts), np.split(states, cuts), strict=True):
                stored[run[0] : run[-1] + 1] = values


@contextmanager
def _netcdf_states(path: Path, dataset: "Dataset") -> Iterator[Any]:
    import netCDF4

    state = dataset["state"]
    # netCDF-C crashes on a file with strings of variable length that is opened while it is open.
    encoding = {"channel": {"dtype": "S1"}} if "channel" in dataset.coords else {}
    dataset.drop_vars("state").to_netcdf(path, engine="netcdf4", encoding=encoding)
    with netCDF4.Dataset(path, "a") as file:
        for dim, size in dataset.sizes.items():
            if dim not in file.dimensions:
                file.createDimension(str(dim), size)
        dims = [str(dim) for dim in state.dims]
        stored = file.createVariable("state", state.dtype.str[1:], dims, fill_value=False)
        stored.setncatts(state.attrs)
        yield stored


@contextmanager
def _zarr_states(path: Path, dataset: "Dataset") -> Iterator[Any]:
    """In version 2 of Zarr, since version 3 has no standard for the channels' names yet."""
    import zarr

    state = dataset["state"]
    cases, frames, *shape = state.shape
    frames_per_chunk = max(1, _CHUNK_BYTES // (math.prod(shape) * state.dtype.itemsize))
    chunks = (min(cases, max(1, frames_per_chunk // frames)), min(frames, frames_per_chunk), *shape)
    dataset.drop_vars("state").to_zarr(path, zarr_format=2, consolidated=False)
    yield zarr.open_group(path, mode="a").create_array(
        "state",
        shape=state.shape,
        dtype=state.dtype,
        chunks=chunks,
        fill_value=None,  # xarray would read that value as a gap.
        attributes=state.attrs | {"_ARRAY_DIMENSIONS": [str(dim) for dim in state.dims]},
        config={"write_empty_chunks": True},
    )
    zarr.consolidate_metadata(path)


def _storable(value: Any) -> Any:
    """NetCDF's attributes are text or rows of numbers. A flag becomes 0 or 1, and the rest JSON."""
    if isinstance(value, str):
        return value
    try:
        array = np.asarray(value)
    except ValueError:  # Rows of unequal length.
        return json.dumps(value, default=str)
    if array.ndim > 1 or not array.size or array.dtype.kind not in "biufU":
        return json.dumps(array.tolist(), default=str)
    return array.astype(np.int8)[()] if array.dtype.kind == "b" else value
