"""Scores that weigh the spread of the samples x₁ … x_M against their error from the truth y."""

import torch
from torch import Tensor

from smdp.metrics.base import EnsembleMetric, total_and_count


class CRPS(EnsembleMetric):
    """The fair continuous ranked probability score, averaged over cases and cells.

        CRPS = Σₘ |xₘ − y| / M − Σ_{m<n} |xₘ − xₙ| / (M (M − 1))

    Its expectation is the CRPS of the distribution that the samples come from, whatever M is.
    """

    min_samples = 2

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        M = len(samples)
        # In sorted order, sample m is the larger of m pairs and the smaller of M − 1 − m.
        weights = 2 * torch.arange(M).to(samples) - (M - 1)
        pair_distances = samples.movedim(0, -1).sort().values @ weights
        return total_and_count((samples - truth).abs().mean(0) - pair_distances / (M * (M - 1)))


class SpreadOverSkill(EnsembleMetric):
    """√((M + 1) / M × mean unbiased variance / MSE of the samples' mean).

    Both means are pooled over cases and cells. A calibrated ensemble of any size reads 1, and
    an overconfident one less.
    """

    min_samples = 2
    higher_is_better = None

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        M = len(samples)
        variance, mean = torch.var_mean(samples, dim=0)
        return torch.stack([(M + 1) / M * variance.sum(), (mean - truth).square().sum()])

    def finish(self, sums: Tensor) -> Tensor:
        variance, squared_error = sums
        return (variance / squared_error).sqrt()
