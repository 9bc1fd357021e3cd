"""What a user's function refers to: its closure, its attributes and the variables that it names."""

import functools
import gc
import sys
import sysconfig
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

_ATOMS = {bool, int, float, complex, str, bytes, type(None)}
_CONTAINERS = (dict, list, tuple, set, deque, CellType, MethodType, functools.partial)
# A frozen distribution of SciPy has its generator two objects down. Far deeper lies the whole heap.
_LIBRARY_DEPTH = 3


class References:
    """All that can be reached from `function` through the user's own code and its package.

    Attributes:
        objects: by id.
        variables: the modules' variables among them, by the module's name and their own.
    """

    def __init__(self, function: Any) -> None:
        self._package = str(getattr(function, "__module__", "")).partition(".")[0]
        self.objects: dict[int, Any] = {}
        self.variables: dict[tuple[str, str], Any] = {}
        waiting = deque([(function, 0)])
        while waiting:
            found, depth = waiting.popleft()
            if id(found) in self.objects:
                continue
            self.objects[id(found)] = found
            parts, in_library = self._parts(found)
            depth += in_library
            if depth <= _LIBRARY_DEPTH:
                waiting.extend((part, depth) for part in parts if type(part) not in _ATOMS)

    def _parts(self, found: Any) -> tuple[list[Any], bool]:
        """What an object holds, and whether it belongs to a library."""
        kind = type(found)
        if kind is FunctionType:
            held = [found.__closure__, found.__defaults__, found.__kwdefaults__, vars(found)]
            if not self._is_own(found.__globals__.get("__name__", "")):
                return held, True
            return held + list(self._named_by(found)), False
        if issubclass(kind, ModuleType):
            return self._values(found, found.__name__), False
        if issubclass(kind, type):
            return [*self._values(found, found.__module__), *found.__bases__], False
        own = issubclass(kind, _CONTAINERS) or self._is_own(kind.__module__)
        return gc.get_referents(found), not own

    def _values(self, owner: Any, module: str) -> list[Any]:
        if not self._is_own(module):
            return []
        return [value for name, value in vars(owner).items() if name != "__builtins__"]

    def _named_by(self, function: FunctionType) -> Iterator[Any]:
        """The global variables that its code names, also as `module.name`."""
        names = set(_names(function.__code__))
        # A function that imports a module has its name, but no variable for it.
        imported = [vars(sys.modules[name]) for name in names if is_users(name)]
        namespaces = [function.__globals__, *imported]
        for namespace in namespaces:
            for name in names & namespace.keys():
                value = namespace[name]
                if not issubclass(type(value), ModuleType):
                    self.variables[namespace.get("__name__", ""), name] = value
                    yield value
                elif self._is_own(value.__name__) and all(vars(value) is not n for n in namespaces):
                    namespaces.append(vars(value))

    def _is_own(self, module: Any) -> bool:
        module = str(module)
        unlisted = module == "__main__" or module not in sys.modules
        return unlisted or is_users(module) or module.partition(".")[0] == self._package


def is_users(module: str) -> bool:
    """Whether this module is imported, from a source file outside Python and its packages."""
    if module in ("__main__", "__mp_main__") or module.partition(".")[0] == "smdp":
        return False
    found = sys.modules.get(module)
    # A lazy module would load itself if it were asked for an attribute.
    is_module = issubclass(type(found), ModuleType)
    return is_module and _is_users_file(object.__getattribute__(found, "__dict__").get("__file__"))


@functools.cache
def _is_users_file(file: str | None) -> bool:
    if file is None or not file.endswith(".py") or file.startswith(sysconfig.get_path("stdlib")):
        return False
    installed = "site-packages" in file or "dist-packages" in file
    return not installed and Path(file).is_file()  # Some of torch's modules name no real file.


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
