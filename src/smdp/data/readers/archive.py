"""What every file format is reduced to: named arrays that are read a block at a time."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from smdp.labels.dimensions import listing
from smdp.labels.missing import CF_ATTRIBUTES, as_variable, valid_values
from smdp.support.errors import SmdpError
from smdp.support.files import SAVE_AGAIN as SAVE_AGAIN
from smdp.support.files import reading as reading
from smdp.support.memory import require_memory

Index = tuple[slice, ...]
Keys = tuple[str, ...]  # The arrays that the user picked, if any.

BLOCK_BYTES = 2**23  # What a streaming pass holds at once.
NOT_USED = "Not used: "
LOADED_WHOLE = "This format is loaded whole. Save it as HDF5 or .npy, which are read in windows."


class Cache:
    """A file's most recent handles and loaded arrays. A pickled copy starts empty."""

    SIZE = 8

    def __init__(self) -> None:
        self._items: dict[str, Any] = {}

    def fetch(self, key: str, load: Callable[[], Any]) -> Any:
        item = self._items.pop(key) if key in self._items else load()
        self._items[key] = item
        if len(self._items) > self.SIZE:
            del self._items[next(iter(self._items))]
        return item

    def __contains__(self, key: str) -> bool:
        return key in self._items

    def clear(self) -> None:
        self._items.clear()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()


@dataclass(eq=False)
class Array(ABC):
    """An array in a file."""

    path: Path
    shape: tuple[int, ...]

    def chunks(self) -> tuple[int, ...] | None:
        """For an array that is slow to read in windows: the blocks in which it is stored."""
        return None

    def storage(self) -> dict[str, Any]:
        """For values that are unpacked as they are read: CF's attributes, and the stored dtype."""
        return {}

    @abstractmethod
    def block(self, index: Index) -> np.ndarray:
        """The values at `index`: for each axis a slice with a start, stop and positive step."""

    def read(self, *index: slice) -> np.ndarray:
        """The values at `index`, which may leave out trailing axes. No axis is dropped."""
        index += (slice(None),) * (self.ndim - len(index))
        spans = [range(n)[part] for n, part in zip(self.shape, index, strict=True)]
        needed = 16 * math.prod(map(len, spans))  # As float64, and one copy.
        if needed > 16 * BLOCK_BYTES:
            what = f"{self.path}: reading {tuple(map(len, spans))} values at once"
            require_memory(needed, what, "Use a coarser grid, fewer frames or fewer cases.")
        with reading(self.path):
            return self.block(tuple(slice(s.start, s.stop, s.step) for s in spans))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclass(eq=False)
class Loaded(Array):
    """An array of a format that can only be loaded whole, which `load` does on first use."""

    name: str
    load: Callable[[], np.ndarray]
    cache: Cache

    def block(self, index: Index) -> np.ndarray:
        return np.asarray(self.cache.fetch(self.name, self.load)[index])


class Packed(Array):
    """An array with CF's attributes, such as a scale factor or a valid range, outside NetCDF."""

    def __init__(self, stored: Array, dtype: np.dtype, attributes: Mapping[str, Any]) -> None:
        super().__init__(stored.path, stored.shape)
        self.stored, self.dtype = stored, dtype
        self.attributes: dict[str, Any] = {
            key: np.asarray(attributes[key]).squeeze()[()]
            for key in CF_ATTRIBUTES & set(attributes)
        }
        if (unsigned := self.attributes.get("_Unsigned")) is not None:
            text = unsigned.decode() if isinstance(unsigned, bytes) else str(unsigned)
            self.attributes["_Unsigned"] = text.lower()

    def chunks(self) -> tuple[int, ...] | None:
        return self.stored.chunks()

    def storage(self) -> dict[str, Any]:
        return {"dtype": self.dtype, **self.attributes}

    def block(self, index: Index) -> np.ndarray:
        return valid_values(as_variable(self.stored.block(index), self.attributes))


def unpacking(stored: Array, dtype: np.dtype, attributes: Mapping[str, Any]) -> Array:
    return Packed(stored, dtype, attributes) if CF_ATTRIBUTES & set(attributes) else stored


class Reversed(Array):
    """An array that is stored with its axes in reverse order, as Fortran and MATLAB do."""

    def __init__(self, stored: Array) -> None:
        super().__init__(stored.path, stored.shape[::-1])
        self.stored = stored

    def block(self, index: Index) -> np.ndarray:
        return self.stored.block(index[::-1]).T


class Cut(Array):
    """The box of an array that has the given shape and starts at `corner`."""

    def __init__(self, whole: Array, corner: Iterable[int], shape: Iterable[int]) -> None:
        super().__init__(whole.path, tuple(shape))
        self.whole, self.corner = whole, tuple(corner)

    def block(self, index: Index) -> np.ndarray:
        pairs = zip(index, self.corner, strict=True)
        return self.whole.block(tuple(slice(s.start + i, s.stop + i, s.step) for s, i in pairs))


@dataclass(eq=False)
class Refused(Array):
    """An entry that cannot be used. That is an error only if it is the one needed."""

    name: str
    cause: str
    fix: str = "Save a plain array of numbers."

    def error(self) -> SmdpError:
        return SmdpError(f"{self.path}: {self.name or 'the array'} {self.cause}. {self.fix}")

    def block(self, index: Index) -> np.ndarray:
        raise self.error()


def as_keys(key: Any) -> Keys:
    """One name, a list of names, or the text "[u,v]". YAML reads the name 0 as a number."""
    if isinstance(key, str) and key.startswith("[") and key.endswith("]"):
        key = [name.strip() for name in key[1:-1].split(",")]
    names = key if isinstance(key, Iterable) and not isinstance(key, str) else [key]
    keys = tuple(str(name) for name in names if name is not None)
    if len(set(keys)) < len(keys):
        raise SmdpError(f"key=[{','.join(keys)}] repeats a name. List each array once.")
    return keys


def unused_note(names: Iterable[str]) -> list[str]:
    """One line for all of `names`, or none. Arrays of numbered groups are named once."""
    listed = dict.fromkeys(re.sub(r"^\d+/", "*/", name) for name in names)
    return [f"{NOT_USED}{', '.join(listed)}"] if listed else []


def unused_names(notes: Iterable[str]) -> list[str]:
    """The names that such lines among `notes` list."""
    lists = (note.removeprefix(NOT_USED) for note in notes if note.startswith(NOT_USED))
    return [name for names in lists for name in names.split(", ")]


def no_attributes(name: str) -> dict[str, Any]:
    return {}


@dataclass
class Archive:
    """The arrays of one file, by name. A file of one bare array gives it the name "".

    Attributes:
        format: the file format, for the user.
        attributes: the HDF5 attributes of the array or group with a given name.
        prefix: what the command puts before `key=` and `axes=`, for messages.
        used: the arrays that have been asked for with [].
    """

    path: Path
    format: str
    arrays: dict[str, Array]
    cache: Cache = field(default_factory=Cache)
    attributes: Callable[[str], dict[str, Any]] = no_attributes
    prefix: str = "dataset."
    used: set[str] = field(default_factory=set)

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def __getitem__(self, name: str) -> Array:
        """The array `name`, if it exists and holds numbers."""
        if name not in self:
            raise self.error(f"it has no array {name!r}", f"Choose one with {self.prefix}key=NAME.")
        array = self.arrays[name]
        if isinstance(array, Refused):
            raise array.error()
        if array.size == 0:
            raise self.error(f"{name or 'the array'} is empty", "Save it with data on every axis.")
        self.used.add(name)
        return array

    def error(self, cause: str, fix: str) -> SmdpError:
        """An error that also lists what the file holds."""
        found = [
            f"{name or 'one array'} {array.cause if isinstance(array, Refused) else array.shape}"
            for name, array in self.arrays.items()
        ]
        return SmdpError(f"{self.path} ({self.format}): {cause}. Found: {listing(found)}. {fix}")

    def unused(self) -> list[str]:
        """The note that lists the arrays that were not asked for, if there are any."""
        return unused_note(name for name in self.arrays if name not in self.used)

    def describe(self, key: str, axes: str, layout: str = "") -> str:
        """The line that tells the user how the file was read."""
        parts = (self.format, layout and f"{layout} layout", key and f"key {key}", f"axes {axes}")
        return ", ".join(filter(None, parts))
