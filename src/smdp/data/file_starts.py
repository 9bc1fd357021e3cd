"""Start states that a user has stored."""

import hashlib
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from smdp.data.readers.start_states import read_start_states
from smdp.data.starts import Starts


class FileStarts(Starts):
    """The states (cases, channels, *grid) in a file, in their order.

    Args:
        digest: unused here; it makes the cache's key follow the file's content.
    """

    def __init__(self, path: str, key: str | None, axes: str | None, digest: str = "") -> None:
        read = read_start_states(Path(path), key, axes)
        self.states, self.context, self.layout = read.states, read.context, read.layout
        self.stored_parameters = read.parameters
        grid, known = (read.labels["grid"], read.labels["coords"]) if read.labels else ([], {})
        located = set(grid) <= set(known)
        self.coords = {name: known[name]["values"] for name in grid} if located else {}

    def __len__(self) -> int:
        return len(self.states)

    def digest(self) -> str:
        digest = hashlib.sha256(str(self.states.shape).encode())
        for array in (self.states, self.context):
            digest.update(b"" if array is None else array.tobytes())
        return digest.hexdigest()

    def draw(self, cases: range, rng: np.random.Generator) -> tuple[Tensor, Tensor | None]:
        rows = np.minimum(cases, len(self) - 1)
        context = None if self.context is None else torch.from_numpy(self.context[rows]).float()
        return torch.from_numpy(self.states[rows]).float(), context
