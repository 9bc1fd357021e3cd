"""A named set of metrics, filled batch by batch."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from smdp.metrics import CRPS, MSE, Coverage, RelativeL2, SpreadOverSkill
from smdp.metrics.base import EnsembleMetric, MetricUnavailable
from smdp.model.model import Model
from smdp.support.specs import Spec, build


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


def measure_of(spec: Spec) -> Measure:
    own = {key: value for key, value in spec.items() if key not in ("simulated", "probe")}
    return Measure(build(own, EnsembleMetric), spec.get("simulated", False), spec.get("probe"))


def usual_measures() -> dict[str, Measure]:
    """Those for a model that no config describes."""
    return {
        "mse": Measure(MSE()),
        "relative_l2": Measure(RelativeL2()),
        "crps": Measure(CRPS()),
        "spread_over_skill": Measure(SpreadOverSkill()),
        "coverage_75": Measure(Coverage(0.75)),
    }


def jackknife_error(rest: Tensor) -> float:
    """The standard error of a score, from its values (cases,) with each case left out in turn."""
    return float(rest.std(correction=0) * (len(rest) - 1) ** 0.5)


class Scorecard:
    """With `standard_errors`, it also gives each metric's jackknife estimate over the cases."""

    def __init__(
        self, measures: Mapping[str, Measure], model: Model, standard_errors: bool = False
    ) -> None:
        self.model, self.standard_errors = model, standard_errors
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
        self.by_case: dict[str, list[Tensor]] = {name: [] for name in self.metrics}

    @torch.no_grad()
    def update(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> None:
        """Add samples (M, cases, channels, *grid). Metrics that need a larger M are dropped."""
        self.metrics = {n: m for n, m in self.metrics.items() if len(samples) >= m.min_samples}
        model, gaps = self.model, truth.isnan()
        plain = (samples, truth, gaps if gaps.any() else None)
        if self.simulated & self.metrics.keys():
            # Not `simulate`, whose checks would stop at a sample that has diverged.
            dynamics, span = model.dynamics(context), model.layout.span
            whole = truth if plain[2] is None else torch.where(gaps, samples.mean(0), truth)
            ends = torch.stack(
                [dynamics.advance(model.space.completed(x), span) for x in (whole, *samples)]
            )
            land = model.land.expand_as(truth) if model.layout.land else None
        for name, metric in self.metrics.items():
            x, y, missing = (ends[1:], ends[0], land) if name in self.simulated else plain
            singles = [slice(i, i + 1) for i in range(len(y))]
            try:
                for i in singles if self.standard_errors else [slice(None)]:
                    before, extra = metric.sums, [] if missing is None else [missing[i]]
                    metric.update(x[:, i], y[i], None if context is None else context[i], *extra)
                    self.by_case[name].append(metric.sums - before)
            except MetricUnavailable as error:
                self.unavailable[name] = f"unavailable: {error}"

    def compute(self) -> dict[str, float | str]:
        values: dict[str, float | str] = {}
        with warnings.catch_warnings(action="ignore"):
            for name, metric in self.metrics.items():
                values[name] = self.unavailable.get(name) or float(metric.compute())
                if self.standard_errors and name not in self.unavailable:
                    rest = torch.stack([metric.finish(metric.sums - s) for s in self.by_case[name]])
                    values[f"{name}_se"] = jackknife_error(rest)
        return values
