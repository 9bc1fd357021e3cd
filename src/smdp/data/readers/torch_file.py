"""Files from torch.save: a tensor, or dicts and lists of tensors. They are loaded whole."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch

from smdp.data.readers.archive import LOADED_WHOLE, Archive, Cache, Loaded, Refused
from smdp.support.errors import SmdpError
from smdp.support.memory import require_memory


def open_torch(path: Path) -> Archive:
    archive = Archive(path, "PyTorch", {})
    for name, item in _items(path, archive.cache).items():
        if isinstance(item, torch.Tensor) and item.layout == torch.strided:
            load = partial(_array, path, name, archive.cache)
            archive.arrays[name] = Loaded(path, tuple(item.shape), name, load, archive.cache)
        else:
            archive.arrays[name] = Refused(path, (), name, "is not a dense tensor")
    return archive


def _items(path: Path, cache: Cache) -> dict[str, object]:
    return cache.fetch("/", lambda: dict(_leaves(_load(path), "")))


def _load(path: Path) -> object:
    size = path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as bundle:
            size = sum(member.file_size for member in bundle.infolist())
    require_memory(size, f"Loading {path}", LOADED_WHOLE)
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            return torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise SmdpError(
            f"{path} holds pickled Python objects other than tensors, which are never loaded. "
            "Save a tensor or a dict of tensors (torch.from_numpy converts an array)."
        ) from error


def _leaves(item: object, name: str) -> Iterator[tuple[str, object]]:
    if isinstance(item, list | tuple) and any(isinstance(x, torch.Tensor | dict) for x in item):
        item = dict(enumerate(item))
    if isinstance(item, dict):
        for key, value in item.items():
            yield from _leaves(value, f"{name}/{key}" if name else str(key))
    else:
        yield name, item


def _array(path: Path, name: str, cache: Cache) -> np.ndarray:
    tensor = _items(path, cache)[name]
    assert isinstance(tensor, torch.Tensor)
    size = tensor.numel() * tensor.element_size()
    if size > tensor.untyped_storage().nbytes():  # An expanded view can declare any shape.
        require_memory(size, f"{path}: the tensor {tuple(tensor.shape)}", "Save a smaller one.")
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy has no bfloat16.
        tensor = tensor.float()
    return tensor.numpy(force=True)
