"""Scoring methods on the test cases."""

import math
import time
import warnings
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from smdp.console import progress_bar, say
from smdp.errors import SmdpError
from smdp.evaluation.bench import Bench, Method, NotApplicable
from smdp.evaluation.methods import check_protocol, resolve
from smdp.evaluation.scorecard import Scorecard
from smdp.metrics import RankHistogram

Metrics = dict[str, dict[str, float | int | str | None]]


@dataclass
class Evaluation:
    """
    Attributes:
        metrics: {method: {metric: value}}. A value that is not finite is None.
        examples: each method's samples for the first batch of test cases.
        ranks: the rank histogram of "sde".
    """

    metrics: Metrics = field(default_factory=dict)
    examples: dict[str, Tensor] = field(default_factory=dict)
    ranks: Tensor | None = None


@torch.no_grad()
def evaluate(bench: Bench) -> Evaluation:
    check_protocol(bench.protocol, bench.rivals)
    methods, evaluation = _applicable(bench), Evaluation()
    single = replace(bench, protocol=replace(bench.protocol, samples=1))
    bench.splits.get("test")  # Making the data is no part of any method's time.
    # Diverged samples are counted below, so the model's warning would say it twice.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*samples diverged")
        for name in progress_bar("evaluating", len(methods), iterable=methods):
            if (method := methods[name]) is None:
                values = _score_truth(bench)
            else:
                values = _score(name, method, bench, evaluation) | _probe(name, single)
            evaluation.metrics[name] = {
                metric: None if isinstance(value, float) and not math.isfinite(value) else value
                for metric, value in values.items()
            }
    return evaluation


def _applicable(bench: Bench) -> dict[str, Method | None]:
    """The methods that apply to the system. The truth needs none, and maps to None."""
    methods: dict[str, Method | None] = {}
    for name in bench.protocol.methods:
        try:
            methods[name] = None if name == "truth" else resolve(name, bench)
        except NotApplicable as reason:
            say(f"Leaving out {name}. {reason}")
    if not methods:
        raise SmdpError("No method is left to evaluate. Choose others, such as 'methods=[ode]'.")
    return methods


def _score(
    name: str, method: Method, bench: Bench, evaluation: Evaluation
) -> dict[str, float | str]:
    model, protocol = bench.model, bench.protocol
    card = Scorecard({k: m for k, m in protocol.metrics.items() if not m.probe}, model)
    ranks = RankHistogram().to(model.device)
    cases, diverged, seconds = 0, 0, 0.0
    for start, end, context in bench.splits.end_points("test", protocol.cases, model.middle):
        began = time.perf_counter()
        samples = method(end, context, protocol.seed * 1_000_003 + cases)
        diverged += int(model.diverged(samples.flatten(0, 1)).sum())
        seconds += time.perf_counter() - began
        cases += len(end)
        card.update(samples, start, context)
        evaluation.examples.setdefault(name, samples)
        if name == "sde" and len(samples) > 1:
            ranks.update(samples, start)
            evaluation.ranks = ranks.finish(ranks.sums)
    timing = {"seconds_per_case": seconds / cases} if protocol.timing else {}
    return card.compute() | {"diverged": diverged} | timing


def _score_truth(bench: Bench) -> dict[str, float | str]:
    """The true start states' own values, for the metrics that look at the samples alone."""
    model, protocol = bench.model, bench.protocol
    card = Scorecard({k: m for k, m in protocol.metrics.items() if not m.metric.uses_truth}, model)
    for start, _, context in bench.splits.end_points("test", protocol.cases, model.middle):
        card.update(start[None], start, context)
    return card.compute()


def _probe(method: str, bench: Bench) -> dict[str, float | str]:
    values: dict[str, float | str] = {}
    for name, measure in bench.protocol.metrics.items():
        if measure.probe:
            low, high, count = measure.probe
            end = torch.linspace(low, high, int(count)).to(bench.model.middle)[:, None]
            card = Scorecard({name: measure}, bench.model)
            card.update(resolve(method, bench)(end, None, bench.protocol.seed), end, None)
            values |= card.compute()
    return values
