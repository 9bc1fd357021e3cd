"""The base class of every metric."""

from abc import abstractmethod
from typing import Any, Self

import torch
from torch import Tensor
from torchmetrics import Metric

from smdp.support.errors import SmdpError, require_count


class MetricUnavailable(SmdpError):
    """A metric cannot be computed on this machine. The message gives the reason and the fix."""

    @property
    def reason(self) -> str:
        return str(self)


class EnsembleMetric(Metric):
    """A score of M samples a case, pooled over all the cases seen.

    The only state is a float64 vector of sums, so the result does not depend on how the cases
    are split over batches or processes. It stays on the CPU, where batches from any device are
    tallied, because some devices have no float64. A subclass writes `tally`, and also `finish`
    unless its score is a plain mean. One non-finite value in any channel of a sample makes the
    score NaN.

    Args:
        channel: the one channel to score. By default all are pooled.

    Attributes:
        min_samples: the smallest M for which the score is defined.
        uses_truth: False for a score of the samples alone.
        accepts_non_finite: True for a score that accounts for diverged samples itself.
        pointwise: False for a score that needs the grid. It sees gaps as zeros, where the others
            leave them out.
    """

    min_samples: int = 1
    uses_truth: bool = True
    accepts_non_finite: bool = False
    pointwise: bool = False

    is_differentiable: bool | None = False
    higher_is_better: bool | None = False
    full_state_update: bool | None = False

    sums: Tensor

    def __init__(self, channel: int | None = None) -> None:
        super().__init__(dist_sync_fn=_gather)
        self.channel = None if channel is None else require_count("channel", channel, minimum=0)
        # A scalar, which the first update broadcasts: a histogram's length depends on M.
        self.add_state("sums", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")

    @abstractmethod
    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        """The sums that a batch on the CPU adds. States are float64, with the channel selected."""

    def finish(self, sums: Tensor) -> Tensor:
        """The score, from the sums of all batches. By default they are a `total_and_count`."""
        total, count = sums
        return total / count

    def update(
        self,
        samples: Tensor,
        truth: Tensor,
        context: Tensor | None = None,
        gaps: Tensor | None = None,
    ) -> None:
        """Add a batch.

        Args:
            samples: (M, cases, channels, *grid).
            truth: (cases, channels, *grid).
            context: (cases, context channels, *grid), for the metrics that need the obstacles.
            gaps: like `truth`, true where it is missing.
        """
        self._check(samples, truth)
        samples, truth = samples.cpu(), truth.cpu()
        context = None if context is None else context.cpu()
        if gaps is not None:
            gaps = gaps.cpu()
            samples, truth = samples.masked_fill(gaps, 0), truth.masked_fill(gaps, 0)
        finite = samples.isfinite().all() and (not self.uses_truth or truth.isfinite().all())
        samples, truth = self._select(samples, 2), self._select(truth, 1)
        if gaps is None or not self.pointwise:
            sums = self.tally(samples, truth, context)
        else:
            there = self._select(gaps, 1) == 0
            cases = [(samples[:, i, at], truth[i, at]) for i, at in enumerate(there) if at.any()]
            if not cases:
                return
            sums = torch.stack([self.tally(x[:, None], y[None], None) for x, y in cases]).sum(0)
        if not (finite or self.accepts_non_finite):
            # Comparisons and masks would otherwise hide a diverged sample.
            sums = torch.full_like(sums, torch.nan)
        self.sums = self.sums + sums.to(self.sums)

    def compute(self) -> Tensor:
        """The score of all batches so far, in float64. NaN before the first."""
        if self.sums.ndim == 0:
            return torch.full_like(self.sums, torch.nan)
        return self.finish(self.sums)

    def _apply(self, *args: Any, **kwargs: Any) -> Self:
        """`to` and its kin leave the sums as they are."""
        return self

    def _select(self, x: Tensor, channel_axis: int) -> Tensor:
        if self.channel is not None:
            x = x.narrow(channel_axis, self.channel, 1)
        return x.detach().double()

    def _check(self, samples: Tensor, truth: Tensor) -> None:
        name = type(self).__name__
        if samples.ndim < 3 or (self.uses_truth and samples.shape[1:] != truth.shape):
            raise SmdpError(
                f"{name} needs samples (M, cases, channels, *grid) and truth (cases, channels, "
                f"*grid), not {tuple(samples.shape)} and {tuple(truth.shape)}. "
                "Pass a single estimate as estimate[None]."
            )
        if len(samples) < self.min_samples:
            raise SmdpError(
                f"{name} needs at least {self.min_samples} samples a case, not {len(samples)}. "
                "Draw more samples."
            )
        if self.channel is not None and self.channel >= samples.shape[2]:
            raise SmdpError(
                f"{name} cannot score channel {self.channel}. "
                f"Choose a channel from 0 to {samples.shape[2] - 1}."
            )


class PointwiseMetric(EnsembleMetric):
    """A score that treats each cell on its own."""

    pointwise = True


def _gather(sums: Tensor, group: Any = None) -> list[Tensor]:
    """The sums of all processes. They go as objects, because NCCL sends no tensor on the CPU."""
    gathered = [sums] * torch.distributed.get_world_size(group)
    torch.distributed.all_gather_object(gathered, sums, group)
    return gathered


def total_and_count(values: Tensor) -> Tensor:
    """The two sums whose ratio is the mean of `values`."""
    return torch.stack([values.sum(), values.new_tensor(values.numel())])
