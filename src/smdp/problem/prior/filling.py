"""Filling land and gaps smoothly, since a jump there would pass for fine structure everywhere."""

from collections.abc import Sequence

import torch
from torch import Tensor

_SWEEPS = 32


def filled(x: Tensor, guess: Tensor, periodic: Sequence[bool]) -> Tensor:
    """x (cases, channels, *grid), with each NaN relaxed from `guess` to its neighbours' mean."""
    missing = x.isnan()
    x = guess.where(missing, x)
    for _ in range(_SWEEPS if periodic else 0):
        total = x
        for dim, wraps in enumerate(periodic, start=2):
            for shift in (-1, 1):
                index = torch.arange(x.shape[dim], device=x.device) + shift
                index = index % x.shape[dim] if wraps else index.clamp(0, x.shape[dim] - 1)
                total = total + x.index_select(dim, index)
        x = (total / (1 + 2 * len(periodic))).where(missing, x)
    return x
