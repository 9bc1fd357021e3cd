"""The one interface to trajectories, whether in memory or on disk."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np


class Trajectories(ABC):
    """An array (cases, time, channels, *grid) that is read a few frames at a time.

    Attributes:
        shape: (cases, time, channels, *grid). Plain vectors have no grid.
        lengths: the frames of each case, where they differ. `shape[1]` is the longest.
        times: the time of each frame, where it is known.
        epoch: for calendar times, which are days since the first frame: that frame's day,
            counted from 1970.
        channel_names: a name for each channel, where they are known.
        context_names: likewise for the context's channels.
        labels: the grid's names and coordinates, and the channels' units: see `smdp.labels`.
        periodic: whether each grid axis wraps around, where the source states it.
        forcings: the name of each forcing, and whether it is a field.
        layout: how the source was read, for the user: its format, key and axes.
    """

    shape: tuple[int, ...]
    lengths: np.ndarray | None = None
    times: np.ndarray | None = None
    epoch: float | None = None
    channel_names: tuple[str, ...] | None = None
    context_names: tuple[str, ...] | None = None
    labels: dict[str, Any] | None = None
    periodic: tuple[bool, ...] | None = None
    forcings: Mapping[str, bool] = MappingProxyType({})
    layout: str = ""

    @cached_property
    def parameters(self) -> dict[str, np.ndarray]:
        """What differs from case to case, such as a viscosity: (cases,) or (cases, *grid)."""
        return {}

    @cached_property
    def notes(self) -> list[str]:
        """What else the user should know of how the source was read, a line each."""
        return []

    @abstractmethod
    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        """Frames (time, channels, *grid) of one case: float32, or float64 if the source is wider.

        `frames` has a positive step, and counts within the case's own length. Gaps are NaN.
        """

    def windows(self, cases: np.ndarray, firsts: np.ndarray, count: int, gap: int) -> np.ndarray:
        """(cases, count, channels, *grid): from each case's first frame on, every `gap`-th."""
        reach = (count - 1) * gap + 1
        pairs = zip(cases.tolist(), firsts.tolist(), strict=True)
        return np.stack([self.read(case, slice(i, i + reach, gap)) for case, i in pairs])

    def context(self, case: int) -> np.ndarray | None:
        """The context (channels, *grid) of one case, where there is one."""
        return None

    def forcing(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        """The `forcings` (time, forcings, *grid) of one case. A number fills the grid."""
        return self.read(case, frames)[:, :0]

    def contexts_of(self, cases: Sequence[int]) -> np.ndarray | None:
        """The contexts (cases, channels, *grid) of several cases, as float32."""
        if self.context(cases[0]) is None:
            return None
        return np.array([self.context(case) for case in cases], dtype=np.float32)

    def __len__(self) -> int:
        return self.shape[0]


def integer_names(parameters: Mapping[str, np.ndarray]) -> list[str]:
    """The type decides, and not the values: a viscosity of 1.0 and 2.0 may also be 1.5."""
    return [name for name, values in parameters.items() if values.dtype.kind in "iub"]


class ArrayTrajectories(Trajectories):
    """Trajectories in memory."""

    def __init__(
        self,
        states: np.ndarray,
        times: np.ndarray | None = None,
        contexts: np.ndarray | None = None,
        parameters: dict[str, np.ndarray] | None = None,
    ) -> None:
        self.states, self.times, self.contexts = states, times, contexts
        self.shape, self.parameters = states.shape, parameters or {}

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        return self.states[case, frames]

    def windows(self, cases: np.ndarray, firsts: np.ndarray, count: int, gap: int) -> np.ndarray:
        return self.states[cases[:, None], firsts[:, None] + gap * np.arange(count)]

    def context(self, case: int) -> np.ndarray | None:
        return None if self.contexts is None else self.contexts[case]


class Excerpts(Trajectories):
    """Stretches of `frames` frames of other trajectories, each given as (case, first frame).

    The context of each ends with the forcing of its own frames.
    """

    def __init__(self, source: Trajectories, origins: Sequence[tuple[int, int]], frames: int):
        self.source, self.origins = source, origins
        self.shape = (len(origins), frames, *source.shape[2:])
        cases = [case for case, _ in origins]
        self.parameters = {name: values[cases] for name, values in source.parameters.items()}

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        source_case, first = self.origins[case]
        start, stop, step = frames.indices(self.shape[1])
        return self.source.read(source_case, slice(first + start, first + stop, step))

    def context(self, case: int) -> np.ndarray | None:
        source_case, first = self.origins[case]
        static = self.source.context(source_case)
        if not self.source.forcings:
            return static
        forcing = self.source.forcing(source_case, slice(first, first + self.shape[1]))
        forcing = np.nan_to_num(forcing.reshape(-1, *self.shape[3:]))  # Only land may be NaN.
        return np.concatenate([forcing] if static is None else [static, forcing], dtype=np.float32)
