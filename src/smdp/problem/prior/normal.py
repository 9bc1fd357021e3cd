"""The standard normal distribution, from operators that every device has."""

import math

import torch
from torch import Tensor


def normal_cdf(z: Tensor) -> Tensor:
    """Φ(z), which keeps its relative precision in the lower tail."""
    return torch.erfc(-z / math.sqrt(2)) / 2


def normal_score(p: Tensor) -> Tensor:
    """Φ⁻¹(p). It is finite even at 0 and 1."""
    edge = 1 - torch.finfo(p.dtype).eps
    return math.sqrt(2) * torch.erfinv((2 * p - 1).clamp(-edge, edge))


def normal_log_density(z: Tensor) -> Tensor:
    return -(z.square() + math.log(2 * math.pi)) / 2
