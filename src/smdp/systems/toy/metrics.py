"""The toy experiment's score."""

import torch
from torch import Tensor

from smdp.metrics.base import EnsembleMetric

MODES = (-1.0, 1.0)
TOLERANCE = 0.1


class PosteriorQ(EnsembleMetric):
    """Q = 2 min(ρ₋, ρ₊), where ρ± is the share of all samples that lie within 0.1 of ±1.

    Q is 1 if every sample reaches one of the two starts, and half reach each. A sample that
    diverged is a miss. The truth is ignored.
    """

    uses_truth = False
    accepts_non_finite = True
    higher_is_better = True

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        hits = [((samples - mode).abs() < TOLERANCE).double().sum() for mode in MODES]
        return torch.stack([*hits, samples.new_tensor(samples.numel())])

    def finish(self, sums: Tensor) -> Tensor:
        hits, count = sums[:-1], sums[-1]
        return len(MODES) * hits.min() / count
