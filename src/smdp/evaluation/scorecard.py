"""A named set of metrics, filled batch by batch."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from smdp.method.model import Model
from smdp.metrics.base import EnsembleMetric, MetricUnavailable


@dataclass(frozen=True)
class Measure:
    """A metric, and what it is fed.

    Attributes:
        simulated: run samples and truth forward before comparing them. Without a forward solver,
            such a metric is left out.
        probe: (low, high, count). Invert evenly spaced scalar states, rather than test cases.
    """

    metric: EnsembleMetric
    simulated: bool = False
    probe: Sequence[float] | None = None


class Scorecard:
    def __init__(self, measures: Mapping[str, Measure], model: Model) -> None:
        self.model = model
        self.simulated = {name for name, measure in measures.items() if measure.simulated}
        self.metrics = {
            name: copy.deepcopy(measure.metric).to(model.device)
            for name, measure in measures.items()
            if model.physics.has_forward or not measure.simulated
        }
        for metric in self.metrics.values():
            # Every rank scores every case, so there is nothing to gather.
            metric.sync_on_compute = metric._to_sync = False
        self.unavailable: dict[str, str] = {}

    @torch.no_grad()
    def update(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> None:
        """Add samples (M, cases, channels, *grid). Metrics that need a larger M are dropped."""
        self.metrics = {n: m for n, m in self.metrics.items() if len(samples) >= m.min_samples}
        if self.simulated & self.metrics.keys():
            # Not `simulate`, whose checks would stop at a sample that has diverged.
            step, span = self.model.reverse_step(context), self.model.description.span
            ends = torch.stack([step.run_physics(x, span) for x in (truth, *samples)])
        for name, metric in self.metrics.items():
            pair = (ends[1:], ends[0]) if name in self.simulated else (samples, truth)
            try:
                metric.update(*pair, context)
            except MetricUnavailable as error:
                self.unavailable[name] = f"unavailable: {error}"

    def compute(self) -> dict[str, float | str]:
        with warnings.catch_warnings(action="ignore"):
            return {
                name: self.unavailable.get(name) or float(metric.compute())
                for name, metric in self.metrics.items()
            }
