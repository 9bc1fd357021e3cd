"""Telling whether the unknowns depend on what is known of a case."""

import torch
from torch import Tensor

from smdp.problem.prior.subspace import channel_units

_MOST_CASES = 512
_SIGNIFICANT = 12  # χ²₁ − 1 exceeds this with a chance of 0.0003


def depends(x: Tensor, known: Tensor, repeats: bool) -> bool:
    """Whether x and `known`, both (cases, channels, *grid), clearly depend on each other.

    Their distance correlation R is 0 only if they are independent. For n such cases, the upper tail
    of n R is no heavier than that of χ²₁ − 1.

    Args:
        repeats: cases with equal known values may be excerpts of one trajectory, and count as one.
    """
    x = x[:_MOST_CASES]
    known = known[:_MOST_CASES]
    if len(x) < 4 or not x.numel() or (known == known[0]).all():
        return False
    first = _centred_distances(x)
    second = _centred_distances(known)
    correlation = (first * second).sum() / (first.norm() * second.norm())
    count = len(known.unique(dim=0)) if repeats else len(x)
    return bool(count * correlation > _SIGNIFICANT)


def _centred_distances(x: Tensor) -> Tensor:
    """(cases, cases), centred so that the product of two such matrices has no bias."""
    flat = ((x - x.mean(0)) / channel_units(x)).flatten(1)
    distances = torch.cdist(flat, flat)
    sums = distances.sum(0) / (len(x) - 2)
    centred = distances - sums - sums[:, None] + sums.sum() / (len(x) - 1)
    return centred.fill_diagonal_(0)
