"""The baseline that learns nothing: optimise the start state through the forward solver."""

from collections.abc import Callable

import torch
from torch import Tensor

from smdp.inference.refine import Simulator, refine


def lbfgs(
    target: Tensor, forward: Callable[[int], Simulator], steps: int = 10, progress: bool = False
) -> Tensor:
    """Start states (cases, ...) for the end states `target`: `refine`, beginning from zeros."""
    return refine(torch.zeros_like(target), target, forward, steps, progress)
