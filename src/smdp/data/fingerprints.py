"""Short digests of what determines a simulation, which tell whether a file came from it."""

import functools
import hashlib
import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from torch import Tensor, nn

from smdp.data.simulation_inputs import SimulationInputs

_BLOCK_BYTES = 2**24
# How the runs are shared out does not change them, nor does torch's own flag.
_WITHOUT_EFFECT = ("jobs", "batched", "timeout", "training")
_DEEPEST = 6  # Objects may refer to each other in a ring.


def fingerprints(inputs: SimulationInputs) -> dict[str, str]:
    """A digest of each argument of `smdp.simulate`."""
    digests = {}
    for name in (
        "physics",
        "starts",
        "frames",
        "parameters",
        "context",
        "coords",
        "periodic",
        "seed",
    ):
        digest = hashlib.sha256()
        value = getattr(inputs, name)
        if name == "parameters":
            value = {key: x.astype(float) for key, x in value.items()}
        for part in _parts(value, 0):
            digest.update(part if isinstance(part, bytes) else f"{part};".encode())
        digests[name] = digest.hexdigest()[:20]
    return digests


def _parts(value: Any, depth: int) -> Iterator[bytes | str]:
    """The contents of `value`, in a form that is the same in another process."""
    if isinstance(value, Tensor):
        value = value.detach().cpu()
        value = (value.double() if value.is_floating_point() else value).numpy()
    if isinstance(value, np.ndarray) and value.ndim and not value.dtype.hasobject:
        yield f"{value.dtype.str}{value.shape}"
        rows = max(1, _BLOCK_BYTES // max(1, value[:1].nbytes))
        yield from (value[first : first + rows].tobytes() for first in range(0, len(value), rows))
    elif isinstance(value, np.ndarray | np.generic):
        yield repr(value.tolist())
    elif isinstance(value, bool | int | float | complex | str | None):
        yield repr(value)
    elif depth < _DEEPEST:
        for item in _contents(value):
            yield from _parts(item, depth + 1)


def _contents(value: Any) -> list[Any]:
    """What a container, a function or a physics consists of. Other objects count by their class."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return [part for key in sorted(value, key=str) for part in (key, value[key])]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if inspect.ismethod(value):
        return [value.__func__, value.__self__]
    if inspect.isfunction(value):
        outer = inspect.getclosurevars(value)
        # Physical constants are floats. Whole numbers and arrays may be counters and buffers.
        used = {**outer.globals, **outer.nonlocals}
        constants = {name: x for name, x in used.items() if isinstance(x, float)}
        return [_source(value), value.__defaults__, value.__kwdefaults__, constants]
    if isinstance(value, nn.Module):
        public = {k: v for k, v in vars(value).items() if k[0] != "_" and k not in _WITHOUT_EFFECT}
        return [_source(type(value)), public, value.state_dict()]
    attributes = getattr(value, "__dict__", {})
    return [_source(type(value)), {k: v for k, v in attributes.items() if isinstance(v, float)}]


def _source(code: Any) -> str:
    """The text of a user's function or class, or its name where there is no text.

    smdp's own count by name, so that a file outlasts an upgrade.
    """
    if not f"{code.__module__}".startswith("smdp."):
        with suppress(OSError, TypeError):
            return inspect.getsource(code)
    return code.__qualname__
