"""Scoring methods on the test cases."""

import math
import time
import warnings
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from smdp.evaluation.bench import Bench, Method
from smdp.evaluation.budget import cases_for_each
from smdp.evaluation.cases import Cases, NotApplicable
from smdp.evaluation.methods import check_protocol, resolve
from smdp.evaluation.misfit import SensorMisfit
from smdp.evaluation.scorecard import Measure, Scorecard
from smdp.metrics import Coverage, RankHistogram, SpreadErrorCorrelation, SpreadOverSkill
from smdp.metrics.calibration import spread_and_error
from smdp.support.console import progress_bar, say
from smdp.support.errors import SmdpError

Metrics = dict[str, dict[str, float | int | str | None]]


@dataclass
class Evaluation:
    """
    Attributes:
        metrics: {method: {metric: value}}. A value that is not finite is None.
        examples: each method's samples for the first batch of test cases.
        ranks: the rank histogram of "sde".
        spreads: its spread and its error in each case, (2, cases).
    """

    metrics: Metrics = field(default_factory=dict)
    examples: dict[str, Tensor] = field(default_factory=dict)
    ranks: Tensor | None = None
    spreads: Tensor | None = None


@torch.no_grad()
def evaluate(bench: Bench) -> Evaluation:
    check_protocol(bench.protocol, bench.rivals)
    methods, evaluation = _applicable(bench), Evaluation()
    single = replace(bench, protocol=replace(bench.protocol, samples=1))
    counts = cases_for_each(methods, bench)
    # Diverged samples are counted below, so the model's warning would say it twice.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*samples diverged")
        for name in progress_bar("evaluating", len(methods), iterable=methods):
            if (method := methods[name]) is None:
                values = _score_truth(bench)
            else:
                values = _score(name, method, counts[name], bench, evaluation)
                values |= _probe(name, single)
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
    name: str, method: Method, most: int, bench: Bench, evaluation: Evaluation
) -> dict[str, float | str]:
    model, protocol = bench.model, bench.protocol
    measures = {k: m for k, m in protocol.metrics.items() if not m.probe}
    spreads = [m.metric for m in measures.values() if isinstance(m.metric, SpreadOverSkill)]
    channel = spreads[0].channel if spreads else None
    measures.setdefault("coverage_75", Measure(Coverage(0.75, channel)))
    measures.setdefault("spread_error_correlation", Measure(SpreadErrorCorrelation(channel)))
    card, misfit = Scorecard(measures, model, protocol.standard_errors), SensorMisfit(model)
    ranks, pairs = RankHistogram(), []
    count, diverged, seconds = 0, 0, 0.0
    for cases in bench.first(most):
        began = time.perf_counter()
        samples = method(cases, protocol.seed * 1_000_003 + count)
        diverged += int(model.space.diverged(samples.flatten(0, 1)).sum())
        seconds += time.perf_counter() - began
        count += len(truth := cases.start)
        card.update(samples, truth, cases.context)
        misfit.update(samples, cases)
        evaluation.examples.setdefault(name, model.space.without_land(samples))
        if name == "sde" and len(samples) > 1:
            ranks.update(samples, truth, None, truth.isnan() if truth.isnan().any() else None)
            shown = slice(None) if channel is None else slice(channel, channel + 1)
            both = (samples[:, :, shown].cpu().double(), truth[:, shown].cpu().double())
            pairs.append(torch.stack(spread_and_error(*both)))
            evaluation.ranks, evaluation.spreads = ranks.finish(ranks.sums), torch.cat(pairs, 1)
    timing = {"seconds_per_case": seconds / count} if protocol.timing else {}
    return card.compute() | misfit.compute() | {"diverged": diverged, "cases": count} | timing


def _score_truth(bench: Bench) -> dict[str, float | str]:
    """The true start states' own values, for the metrics that look at the samples alone."""
    model, protocol = bench.model, bench.protocol
    card = Scorecard({k: m for k, m in protocol.metrics.items() if not m.metric.uses_truth}, model)
    misfit = SensorMisfit(model)
    for cases in bench.cases():
        card.update(cases.start[None], cases.start, cases.context)
        misfit.update(cases.start[None], cases)
    return card.compute() | misfit.compute()


def _probe(method: str, bench: Bench) -> dict[str, float | str]:
    values: dict[str, float | str] = {}
    for name, measure in bench.protocol.metrics.items():
        if measure.probe:
            low, high, count = measure.probe
            end = torch.linspace(low, high, int(count)).to(bench.model.middle)[:, None]
            card = Scorecard({name: measure}, bench.model)
            cases = Cases(bench.model, end[:, None], end, torch.zeros_like(end), None)
            card.update(resolve(method, bench)(cases, bench.protocol.seed), end, None)
            values |= card.compute()
    return values
