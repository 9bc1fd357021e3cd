"""Where the truth falls among the samples, cell by cell."""

import math

import torch
from scipy.special import stdtrit
from torch import Tensor

from smdp.metrics.base import PointwiseMetric, total_and_count
from smdp.support.errors import SmdpError


class RankHistogram(PointwiseMetric):
    """The frequencies (M + 1,) with which 0, 1, …, M of the samples lie below the truth.

    They are flat for a calibrated ensemble, and U-shaped for an overconfident one. A truth that
    ties with some samples is split evenly over the ranks that it could take.
    """

    min_samples = 2
    higher_is_better = None

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        if self.sums.ndim and len(self.sums) != len(samples) + 1:
            raise SmdpError(
                f"RankHistogram has counted {len(self.sums) - 1} samples a case and now got "
                f"{len(samples)}. Keep the number of samples fixed, or call reset()."
            )
        return _rank_counts(samples, truth)

    def finish(self, sums: Tensor) -> Tensor:
        return sums / sums.sum()


class Coverage(PointwiseMetric):
    """How often the truth lies in the ensemble's central interval of probability `level`.

    A calibrated ensemble reads `level`, an overconfident one less. Plain sample quantiles would
    not do: at M = 8 even their whole range holds the truth only 7 times in 9.

    The range of M samples holds a further draw with probability (M − 1) / (M + 1). If that
    reaches `level` (M ≥ 19 for 0.9), ranks decide: rank r stands for the probabilities
    [r, r + 1] / (M + 1), and counts by the share of them that is central. This is exact for
    every distribution.

    With fewer samples the interval must reach beyond them, where ranks cannot tell a near miss
    from a far one. It is then Student's prediction interval x̄ ± t s √(1 + 1/M), which is exact
    for a Gaussian, and at M = 8 and level 0.9 within 0.04 for a uniform or an exponential.
    """

    min_samples = 2
    higher_is_better = None

    def __init__(self, level: float = 0.9, channel: int | None = None) -> None:
        super().__init__(channel)
        if not 0 < level < 1:
            raise SmdpError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
        self.level = level

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        M = len(samples)
        if self.level <= (M - 1) / (M + 1):
            return self._tally_by_rank(samples, truth)
        return self._tally_by_student(samples, truth)

    def _tally_by_rank(self, samples: Tensor, truth: Tensor) -> Tensor:
        counts = _rank_counts(samples, truth)
        edges = torch.arange(len(counts) + 1).to(counts) / len(counts)
        central = edges.clamp((1 - self.level) / 2, (1 + self.level) / 2).diff() * len(counts)
        return torch.stack([counts @ central, counts.sum()])

    def _tally_by_student(self, samples: Tensor, truth: Tensor) -> Tensor:
        M = len(samples)
        std, mean = torch.std_mean(samples, dim=0)
        t = float(stdtrit(M - 1, (1 + self.level) / 2))
        covered = ((truth - mean).abs() <= t * math.sqrt(1 + 1 / M) * std).double()
        # A cell that is known exactly, such as a wall, is calibrated. Ranks say the same.
        known = (samples == truth).all(0)
        return total_and_count(covered.masked_fill(known, self.level))


def _rank_counts(samples: Tensor, truth: Tensor) -> Tensor:
    """How many cells have each rank from 0 to M, with ties split evenly."""
    lowest, highest = (samples < truth).sum(0), (samples <= truth).sum(0)
    share = 1 / (highest - lowest + 1).double()
    ranks = range(len(samples) + 1)
    return torch.stack([(share * ((lowest <= r) & (r <= highest))).sum() for r in ranks])
