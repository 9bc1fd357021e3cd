"""The distribution of start states from which trajectories are generated."""

from abc import ABC, abstractmethod

import numpy as np
from torch import Tensor


class Starts(ABC):
    """Draws the first frames of generated trajectories."""

    @abstractmethod
    def draw(self, cases: range, rng: np.random.Generator) -> tuple[Tensor, Tensor | None]:
        """States (cases, channels, *grid) and their context, for the cases with these numbers."""
