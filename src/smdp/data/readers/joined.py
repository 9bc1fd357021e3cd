"""Trajectories that are stored in several parts: the files of a folder, or the groups of a file."""

import re
from bisect import bisect_right
from itertools import accumulate
from pathlib import Path

import numpy as np

from smdp.data.trajectories import Trajectories
from smdp.errors import SmdpError


def natural_order(name: str) -> list[str | int]:
    """A sort key that puts 2 before 10."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", name))]


def same_steps(times: np.ndarray | None, others: np.ndarray | None) -> bool:
    """Whether two sets of times differ by no more than their start and float32 rounding."""
    if times is None or others is None:
        return times is others
    rounding = np.finfo(np.float32).eps * np.abs([times, others]).max()
    return np.allclose(np.diff(times), np.diff(others), rtol=1e-3, atol=rounding)


class Joined(Trajectories):
    """The cases of `parts`, one part after another. Their keys name them in messages."""

    def __init__(self, path: Path, parts: dict[str, Trajectories], layout: str) -> None:
        (first_name, first), *others = parts.items()
        for name, part in others:
            if part.shape[1:] != first.shape[1:]:
                raise SmdpError(
                    f"{path}: {name} has (time, channels, *grid) = {part.shape[1:]}, but "
                    f"{first_name} has {first.shape[1:]}. Give every trajectory the same shape."
                )
            if not same_steps(first.times, part.times):
                raise SmdpError(
                    f"{path}: {name} and {first_name} differ in their time steps. "
                    "Save every trajectory with the same steps."
                )
        self.names, self.parts = list(parts), list(parts.values())
        self.starts = list(accumulate(map(len, self.parts), initial=0))
        self.shape = (self.starts[-1], *first.shape[1:])
        self.times, self.channel_names, self.layout = first.times, first.channel_names, layout

    def locate(self, case: int) -> tuple[int, int]:
        """The part that holds `case`, and the case's index within it."""
        case = range(len(self))[case]
        part = bisect_right(self.starts, case) - 1
        return part, case - self.starts[part]

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        part, case = self.locate(case)
        return self.parts[part].read(case, frames)

    def context(self, case: int) -> np.ndarray | None:
        part, case = self.locate(case)
        return self.parts[part].context(case)
