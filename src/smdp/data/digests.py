"""Short digests of the data that `smdp.simulate` is given. Its physics is compared by running it.

Stored files hold these digests, so the way in which they are made must not change.
"""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from smdp.data.simulation_inputs import SimulationInputs

_BLOCK_BYTES = 2**24


def digests(inputs: SimulationInputs) -> dict[str, str]:
    """One for each argument, by its name."""
    arguments = {
        "starts": inputs.starts,
        "frames": inputs.frames,
        "parameters": {name: x.astype(np.float64) for name, x in inputs.parameters.items()},
        "context": inputs.context,
        "forcing": {name: x.astype(np.float64) for name, x in inputs.forcing.items()},
        "coords": inputs.coords,
        "periodic": inputs.periodic,
        "seed": inputs.seed,
        "dt": float(inputs.physics.dt),
        "diffusion": float(inputs.physics.diffusion),
    }
    return {name: _digest(value) for name, value in arguments.items()}


def without_forcing() -> dict[str, str]:
    """The digest that the files of the releases before forcing lack."""
    return {"forcing": _digest({})}


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    for part in _parts(value):
        digest.update(part if isinstance(part, bytes) else f"{part};".encode())
    return digest.hexdigest()[:20]


def _parts(value: Any) -> Iterator[bytes | str]:
    """The contents of `value`, in a form that is the same in another process."""
    if isinstance(value, Tensor):
        value = value.detach().cpu().double().numpy()
    if isinstance(value, Mapping):
        value = [(key, value[key]) for key in sorted(value, key=str)]
    if isinstance(value, list | tuple):
        for item in value:
            yield from _parts(item)
    elif isinstance(value, np.ndarray) and value.ndim and not value.dtype.hasobject:
        yield f"{value.dtype.str}{value.shape}"
        rows = max(1, _BLOCK_BYTES // max(1, value[:1].nbytes))
        yield from (value[first : first + rows].tobytes() for first in range(0, len(value), rows))
    elif isinstance(value, np.ndarray | np.generic):
        yield repr(value.tolist())
    elif isinstance(value, bool | int | float | complex | str | None):
        yield repr(value)
    else:
        yield type(value).__qualname__
