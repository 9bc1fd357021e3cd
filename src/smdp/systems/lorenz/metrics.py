"""Scores of a posterior with two modes, which (x, y, z) → (−x, −y, z) exchanges."""

import torch
from torch import Tensor

from smdp.metrics.base import EnsembleMetric, total_and_count
from smdp.support.errors import SmdpError


class FoldedEnergyScore(EnsembleMetric):
    """The fair energy score, after samples and truth are mirrored into x + y ≥ 0.

        ES = Σₘ ‖xₘ − y‖ / M − Σ_{m<n} ‖xₘ − xₙ‖ / (M (M − 1))

    Unfolded, the distance between the modes would drown their shape.
    """

    min_samples = 2

    def __init__(self) -> None:
        super().__init__()

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        M = len(samples)
        members = _folded(samples).transpose(0, 1)
        error = (members - _folded(truth)[:, None]).norm(dim=2).mean(1)
        pairs = torch.stack([torch.pdist(case).sum() for case in members])
        return total_and_count(error - pairs / (M * (M - 1)))


class ModeImbalance(EnsembleMetric):
    """|The share of a case's samples with x + y ≥ 0, minus ½|, averaged over cases.

    One mode alone reads 0.5. M fair coins read about 0.4 / √M, which is 0.05 for 64 samples.
    """

    min_samples = 2
    uses_truth = False

    def __init__(self) -> None:
        super().__init__()

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        return total_and_count((_in_first_mode(samples).double().mean(0) - 0.5).abs())


def _in_first_mode(states: Tensor) -> Tensor:
    if states.ndim > 3 or states.shape[-1] != 3:
        raise SmdpError(
            f"The Lorenz metrics need samples of shape (M, cases, 3), not {tuple(states.shape)}."
        )
    return states[..., 0] + states[..., 1] >= 0


def _folded(states: Tensor) -> Tensor:
    keep = _in_first_mode(states)[..., None]
    return torch.where(keep, states, states * states.new_tensor([-1, -1, 1]))
