"""The toy problem's starts."""

import numpy as np
import torch
from torch import Tensor

from smdp.data.starts import Starts


class TwoPoints(Starts):
    """x₀ = +1 or −1, as states (cases, 1).

    Alternating them keeps a small data set balanced; any imbalance of the data caps Q.
    """

    def __init__(self, alternate: bool = True) -> None:
        self.alternate = alternate

    def draw(self, cases: range, rng: np.random.Generator) -> tuple[Tensor, None]:
        negative = np.array(cases) % 2 if self.alternate else rng.integers(2, size=len(cases))
        return torch.tensor(1 - 2 * negative, dtype=torch.float32)[:, None], None
