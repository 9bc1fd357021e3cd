"""Scoring methods on the test cases."""

import math
import time
import warnings
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from smdp.evaluation.bench import Bench, Method, as_ensemble
from smdp.evaluation.budget import cases_for_each
from smdp.evaluation.cases import Cases, NotApplicable
from smdp.evaluation.joint import JointCalibration
from smdp.evaluation.methods import check_protocol, is_stored, resolve, samples_of_rival
from smdp.evaluation.misfit import SensorMisfit, solved
from smdp.evaluation.parameters import ParameterScores
from smdp.evaluation.scorecard import Measure, Scorecard
from smdp.metrics import Coverage, RankHistogram, SpreadErrorCorrelation, SpreadOverSkill
from smdp.metrics.calibration import spread_and_error
from smdp.problem.ensemble import Ensemble
from smdp.problem.solver_runs import RunBudget
from smdp.support.console import progress_bar, say
from smdp.support.errors import SmdpError

Metrics = dict[str, dict[str, float | int | str | None]]
Row = dict[str, float | str]

_OF_SAMPLES = ("diverged", "cases", "solver_runs", "seconds_per_case")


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


@torch.inference_mode(False)
@torch.no_grad()
def evaluate(bench: Bench) -> Evaluation:
    check_protocol(bench.protocol, [*bench.rivals, *bench.named])
    methods = _applicable(bench)
    rivals = {name: samples_of_rival(name, bench) for name in methods if name in bench.rivals}
    samplers = {_samples_of(name): sampler for name, sampler in rivals.items() if sampler}
    counts = cases_for_each(methods | samplers, bench)
    names = [name for name in methods if name in counts]
    evaluation = Evaluation()
    # Diverged samples are counted below, so the model's warning would say it twice.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*samples diverged")
        for name in progress_bar("evaluating", len(names), iterable=names):
            if (method := methods[name]) is None:
                values = _score_truth(bench)
            else:
                values = _score(name, method, counts[name], bench, evaluation)
                values |= _probe(name, bench)
            if (key := _samples_of(name)) in samplers:
                sampled = _score(key, samplers[key], counts[key], bench, Evaluation())
                values = _with_samples(values, sampled)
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
            methods[name] = resolve(name, bench)
        except NotApplicable as reason:
            if name in bench.named:
                raise SmdpError(f"Cannot score {name}. {reason}") from reason
            say(f"Leaving out {name}. {reason}")
    if not methods:
        raise SmdpError("No method is left to evaluate. Choose others, such as 'methods=[ode]'.")
    return methods


def _samples_of(rival: str) -> str:
    return f"the samples of {rival}"


def _with_samples(estimate: Row, samples: Row) -> Row:
    """A rival's row: its estimate's scores, those that need samples, and what the samples cost."""
    scores = {key: value for key, value in samples.items() if key not in estimate}
    costs = {f"samples.{key}": samples[key] for key in _OF_SAMPLES if key in samples}
    return estimate | scores | costs


def _score(name: str, method: Method, most: int, bench: Bench, evaluation: Evaluation) -> Row:
    model, protocol = bench.model, bench.protocol
    measures = {k: m for k, m in protocol.metrics.items() if not m.probe}
    spreads = [m.metric for m in measures.values() if isinstance(m.metric, SpreadOverSkill)]
    channel = spreads[0].channel if spreads else None
    measures.setdefault("coverage_75", Measure(Coverage(0.75, channel)))
    measures.setdefault("spread_error_correlation", Measure(SpreadErrorCorrelation(channel)))
    errors = protocol.standard_errors
    card = Scorecard(measures, model, errors)
    others = (SensorMisfit(errors), ParameterScores(errors), JointCalibration(protocol.seed))
    ranks, pairs = RankHistogram(), []
    count, diverged, seconds = 0, 0, 0.0
    runs = RunBudget()
    for cases in bench.first(most):
        began = time.perf_counter()
        answer = as_ensemble(method(replace(cases, runs=runs), protocol.seed * 1_000_003 + count))
        samples = answer.states
        diverged += int(model.space.diverged(samples.flatten(0, 1)).sum())
        seconds += time.perf_counter() - began
        count += len(truth := cases.start)
        card.update(samples, truth, cases.context)
        if len(answer) > 1 or not model.operator.whole:
            answer = solved(answer, cases)
        for scores in others:
            scores.update(answer, cases)
        evaluation.examples.setdefault(name, model.space.without_land(samples))
        if name == "sde" and len(samples) > 1:
            ranks.update(samples, truth, None, truth.isnan() if truth.isnan().any() else None)
            shown = slice(None) if channel is None else slice(channel, channel + 1)
            both = (samples[:, :, shown].cpu().double(), truth[:, shown].cpu().double())
            pairs.append(torch.stack(spread_and_error(*both)))
            evaluation.ranks, evaluation.spreads = ranks.finish(ranks.sums), torch.cat(pairs, 1)
    row = card.compute()
    for scores in others:
        row |= scores.compute()
    row |= {"diverged": diverged, "cases": count}
    if not math.isnan(runs.spent):
        row["solver_runs"] = round(runs.spent / count)
    if protocol.timing and not is_stored(name, bench):
        row["seconds_per_case"] = seconds / count
    return row


def _score_truth(bench: Bench) -> Row:
    """The true start states' own values, for the metrics that look at the samples alone."""
    model, protocol = bench.model, bench.protocol
    card = Scorecard({k: m for k, m in protocol.metrics.items() if not m.metric.uses_truth}, model)
    misfit = SensorMisfit()
    for cases in bench.cases():
        card.update(cases.start[None], cases.start, cases.context)
        if not model.operator.whole:
            parameters = {name: x[None] for name, x in cases.parameters.items()}
            misfit.update(solved(Ensemble(cases.start[None], parameters), cases), cases)
    return card.compute() | misfit.compute()


def _probe(method: str, bench: Bench) -> Row:
    single = replace(bench, protocol=replace(bench.protocol, samples=1))
    values: Row = {}
    for name, measure in bench.protocol.metrics.items():
        if measure.probe and not is_stored(method, bench):
            low, high, count = measure.probe
            end = torch.linspace(low, high, int(count)).to(bench.model.middle)[:, None]
            card = Scorecard({name: measure}, bench.model)
            cases = Cases(bench.model, end[:, None], end, torch.zeros_like(end), None)
            run = resolve(method, single)
            assert run is not None
            card.update(as_ensemble(run(cases, bench.protocol.seed)).states, end, None)
            values |= card.compute()
    return values
