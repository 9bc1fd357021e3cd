"""Sending a user's function to a worker process, so that it does there what it would do here.

A pickle alone does not. It copies the state of random generators, so every task draws the same
noise. And it holds only the name of a module's function, of which a worker may have an old version.
"""

import importlib
import os
import pickle
import socket
import sys
import threading
import uuid
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import FunctionType
from typing import Any

import cloudpickle
import numpy as np
import psutil

from smdp.support.errors import SmdpError
from smdp.support.generators import reseed, reseed_globals
from smdp.support.references import References, is_users

# The function, and the module variables that it uses whose values are not the sender's.
Loaded = tuple[Callable[..., Any], list[str]]

_LARGEST_COMPARED = 2**16  # entries of a variable
_sent: dict[str, tuple[Any, str]] = {}  # each module's spec, and the version that stands for it
_received: dict[str, str] = {}  # the versions that this worker has imported
_importing = threading.Lock()


class Portable:
    """A function that becomes a `Parcel` when it is pickled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def load(self) -> Loaded:
        return self.function, []

    def __reduce__(self) -> tuple[Any, ...]:
        return Parcel, self._contents

    @cached_property
    def _contents(self) -> tuple[Any, ...]:
        references = References(self.function)
        pickled = cloudpickle.dumps(self.function)
        sender = (socket.gethostname(), os.getpid())
        return pickled, _versions(references), _settings(references), sender, sys.path, Path.cwd()


@dataclass(frozen=True)
class Parcel:
    """A function on its way to a worker.

    Attributes:
        versions: of the user's modules and functions. A reload changes them.
        settings: a checksum of each module variable of plain data that the function uses.
        sender, search_path, folder: its host and process, its `sys.path` and its working folder.
    """

    pickled: bytes
    versions: dict[str, str]
    settings: dict[str, int]
    sender: tuple[str, int]
    search_path: list[str]
    folder: Path

    def load(self) -> Loaded:
        """The function in the sender's version, with every generator newly seeded."""
        host = socket.gethostname()
        at_home = self.sender == (host, os.getpid())  # A Dask worker may be a mere thread.
        ancestors = [(host, parent.pid) for parent in psutil.Process().parents()]
        with _importing:
            if self.sender in ancestors:  # A worker outlasts changes to these two.
                os.chdir(self.folder)
                sys.path[:] = self.search_path
            if not at_home:
                _forget_old_modules(self.versions)
            try:
                function = pickle.loads(self.pickled)
            except Exception as error:  # Importing the user's module may raise anything.
                raise SmdpError(
                    f"A worker process cannot load the step function: {error!r}. Define it in a "
                    "module that the workers can import, or leave jobs= and timeout= out."
                ) from error
        references = References(function)
        reseed(references.objects.values())
        if not at_home:
            reseed_globals()
        own = _settings(references)
        return function, [name for name, x in self.settings.items() if own.get(name, x) != x]


def _versions(references: References) -> dict[str, str]:
    versions = {}
    for name in filter(is_users, list(sys.modules)):
        spec = sys.modules[name].__spec__  # `importlib.reload` makes a new one.
        if name not in _sent or _sent[name][0] is not spec:
            _sent[name] = (spec, uuid.uuid4().hex)
        versions[name] = _sent[name][1]
    # IPython's autoreload may replace the code of a function without reloading its module.
    for found in references.objects.values():
        named = type(found) is FunctionType and "<" not in found.__qualname__
        if named and found.__module__ in versions:
            versions[f"{found.__module__}:{found.__qualname__}"] = str(hash(found.__code__))
    return versions


def _forget_old_modules(versions: dict[str, str]) -> None:
    """If one is out of date, all are imported anew, since they may hold each other's functions."""

    def is_old(name: str) -> bool:
        if name in _received:
            return _received[name] != versions[name]
        return name in sys.modules  # Something else has imported it, at an unknown time.

    if any(map(is_old, versions)):
        for name in filter(is_users, versions):
            del sys.modules[name]
    if not versions.items() <= _received.items():
        importlib.invalidate_caches()
        _received.update(versions)


def _settings(references: References) -> dict[str, int]:
    """Private variables are left out, since they tend to be caches."""
    return {
        f"{module}.{name}": zlib.crc32(text.encode())
        for (module, name), value in references.variables.items()
        if is_users(module) and not name.startswith("_") and (text := _as_text(value))
    }


def _as_text(value: Any, depth: int = 3) -> str:
    """Numbers, words and small collections of them. All else is empty, such as a scratch path."""
    if isinstance(value, int | float | np.number):
        return repr(value)
    if isinstance(value, str):
        return value if value.isidentifier() else ""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return str(zlib.crc32(value.tobytes())) if value.size <= _LARGEST_COMPARED else ""
    if depth and isinstance(value, dict | list | tuple) and len(value) <= _LARGEST_COMPARED:
        parts = value.values() if isinstance(value, dict) else value
        return ",".join(_as_text(part, depth - 1) for part in parts)
    return ""
