"""The distribution of start states from which trajectories are generated."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np
import torch
from torch import Tensor


class Starts(ABC):
    """Draws the first frames of generated trajectories.

    Example:
        >>> import numpy as np, smdp, torch
        >>> class Normal(smdp.Starts):
        ...     def draw(self, cases, rng):
        ...         return torch.tensor(rng.normal(size=(len(cases), 3))).float(), None
        >>> Normal().draw(range(2), np.random.default_rng(0))[0].shape
        torch.Size([2, 3])

    Draw from `rng` alone, or cached data will differ from data that is made anew.
    """

    @abstractmethod
    def draw(self, cases: range, rng: np.random.Generator) -> tuple[Tensor, Tensor | None]:
        """States (cases, channels, *grid) and their context, for the cases with these numbers."""

    def to(self, device: torch.device) -> Self:
        """These starts, drawn on `device`. Override it where drawing them runs a solver."""
        return self

    def parameters(self, cases: range, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The numbers that these cases come with, such as a viscosity: (cases,) by name.

        The solver finds them in its `case_parameters`. `rng` is independent of that of `draw`.
        """
        return {}

    def coordinates(self) -> list[np.ndarray]:
        """The cells' positions along each axis of the grid, if they are known."""
        return []
