"""The one interface to trajectories, whether in memory or on disk."""

from abc import ABC, abstractmethod

import numpy as np


class Trajectories(ABC):
    """An array (cases, time, channels, *grid) that is read a few frames at a time.

    Attributes:
        shape: (cases, time, channels, *grid). Plain vectors have no grid.
        times: the time of each frame, where it is known.
        channel_names: a name for each channel, where they are known.
        layout: how the source was read, for the user: its format, key and axes.
    """

    shape: tuple[int, ...]
    times: np.ndarray | None = None
    channel_names: tuple[str, ...] | None = None
    layout: str = ""

    @abstractmethod
    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        """Frames (time, channels, *grid) of one case: float32, or float64 if the source is wider.

        `frames` has a positive step.
        """

    def context(self, case: int) -> np.ndarray | None:
        """The context (channels, *grid) of one case, where there is one."""
        return None

    def __len__(self) -> int:
        return self.shape[0]


class ArrayTrajectories(Trajectories):
    """Trajectories in memory."""

    def __init__(
        self,
        states: np.ndarray,
        times: np.ndarray | None = None,
        contexts: np.ndarray | None = None,
    ) -> None:
        self.states, self.times, self.contexts = states, times, contexts
        self.shape = states.shape

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        return self.states[case, frames]

    def context(self, case: int) -> np.ndarray | None:
        return None if self.contexts is None else self.contexts[case]
