"""A named set of metrics, filled batch by batch."""

import warnings
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from smdp.metrics.base import EnsembleMetric, MetricUnavailable
from smdp.specs import Spec, build

Simulate = Callable[[Tensor, Tensor | None], Tensor]

# Keys of a metric's spec that say what it is fed, and are not arguments of its class.
_OPTIONS = ("simulated", "probe")


def build_metric(spec: Spec) -> EnsembleMetric:
    metric = build({k: v for k, v in spec.items() if k not in _OPTIONS}, EnsembleMetric)
    # Every rank scores every case, so there is nothing to gather.
    metric.sync_on_compute = metric._to_sync = False
    return metric


class Scorecard:
    """
    Args:
        specs: a spec for each name. With `simulated: true`, samples and truth are run forward
            before they are compared.
        simulate: (states, context) → end states. Without it, such metrics are left out.
    """

    def __init__(
        self, specs: Mapping[str, Spec], simulate: Simulate | None, device: torch.device
    ) -> None:
        self.simulate = simulate
        self.simulated = {name for name, spec in specs.items() if spec.get("simulated")}
        self.metrics = {
            name: build_metric(spec).to(device)
            for name, spec in specs.items()
            if simulate or name not in self.simulated
        }
        self.unavailable: dict[str, str] = {}

    @torch.no_grad()
    def update(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> None:
        """Add samples (M, cases, channels, *grid). Metrics that need a larger M are dropped."""
        self.metrics = {n: m for n, m in self.metrics.items() if len(samples) >= m.min_samples}
        if self.simulate and self.simulated & self.metrics.keys():
            ends = torch.stack([self.simulate(x, context) for x in (truth, *samples)])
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
