"""Cell-by-cell distances from the truth y. The samples of a case are x₁ … x_M."""

from torch import Tensor

from smdp.metrics.base import PointwiseMetric, total_and_count


class MSE(PointwiseMetric):
    """The mean of (xₘ − y)² over samples, cases and cells: the error of a typical sample."""

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        return total_and_count((samples - truth).square())


class MeanMSE(PointwiseMetric):
    """The mean of (x̄ − y)² over cases and cells, where x̄ is the mean of a case's samples."""

    min_samples = 2

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        return total_and_count((samples.mean(0) - truth).square())


class RelativeL2(PointwiseMetric):
    """The mean of ‖xₘ − y‖ / ‖y‖ over samples and cases. Not finite if some y is all zero."""

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        errors = (samples - truth).flatten(2).norm(dim=-1)
        return total_and_count(errors / truth.flatten(1).norm(dim=-1))
