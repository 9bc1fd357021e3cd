"""Scores that weigh the spread of the samples x₁ … x_M against their error from the truth y."""

import torch
from torch import Tensor

from smdp.metrics.base import PointwiseMetric, total_and_count


class CRPS(PointwiseMetric):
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


class SpreadOverSkill(PointwiseMetric):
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


class SpreadErrorCorrelation(PointwiseMetric):
    """The correlation, over cases, of the samples' spread with the error of their mean.

    Both are root mean squares over a case's cells. It is near 0 for a spread that is right on
    average only, and also where all cases are equally hard.
    """

    min_samples = 2
    higher_is_better = True

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        s, e = spread_and_error(samples, truth)
        return torch.stack([torch.ones_like(s), s, e, s * s, e * e, s * e]).sum(1)

    def finish(self, sums: Tensor) -> Tensor:
        s, e, ss, ee, se = sums[1:] / sums[0]
        return (se - s * e) / (ss - s * s).sqrt() / (ee - e * e).sqrt()


def spread_and_error(samples: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    """Of each case, (cases,). A calibrated ensemble has equal ones. NaN cells are left out."""
    variance, mean = torch.var_mean(samples - truth, dim=0)
    variance = variance * (1 + 1 / len(samples))
    return variance.flatten(1).nanmean(1).sqrt(), mean.square().flatten(1).nanmean(1).sqrt()
