"""Scoring methods on the test cases."""

import json
import math
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor

from smdp.console import progress_bar
from smdp.errors import SmdpError
from smdp.files import write_text
from smdp.inference.model import Model
from smdp.metrics import RankHistogram
from smdp.metrics.scorecard import Scorecard, build_metric
from smdp.runs.console import say
from smdp.runs.datasets import Data
from smdp.runs.methods import Bench, Method, NotApplicable, resolve, simulator
from smdp.runs.recipe import Recipe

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

    def write(self, path: Path) -> None:
        write_text(path, json.dumps(self.metrics, indent=2) + "\n")


@torch.no_grad()
def evaluate(model: Model, recipe: Recipe, data: Data, rivals: Mapping[str, Model]) -> Evaluation:
    settings = recipe.evaluation
    bench = Bench(model, recipe, data, settings.samples)
    methods = _applicable(bench, rivals)
    data.splits.get("test")
    evaluation = Evaluation()
    # Diverged samples are counted below, so the model's warning would say it twice.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*samples diverged")
        for name in progress_bar("evaluating", len(methods), iterable=methods):
            if (method := methods[name]) is None:
                values = _score_truth(bench)
            else:
                values = _score(name, method, bench, evaluation)
                values |= _probe(resolve(name, replace(bench, samples=1), rivals), bench)
            evaluation.metrics[name] = {
                metric: None if isinstance(value, float) and not math.isfinite(value) else value
                for metric, value in values.items()
            }
    return evaluation


def _applicable(bench: Bench, rivals: Mapping[str, Model]) -> dict[str, Method | None]:
    """The recipe's methods that apply to its system. The truth needs none, and maps to None."""
    methods: dict[str, Method | None] = {}
    for name in bench.recipe.evaluation.methods:
        try:
            methods[name] = None if name == "truth" else resolve(name, bench, rivals)
        except NotApplicable as reason:
            say(f"Leaving out {name}. {reason}")
    if not methods:
        raise SmdpError("No method is left to evaluate. Choose others, such as 'methods=[ode]'.")
    return methods


def _score(
    name: str, method: Method, bench: Bench, evaluation: Evaluation
) -> dict[str, float | str]:
    model, settings = bench.model, bench.recipe.evaluation
    specs = {key: spec for key, spec in settings.metrics.items() if "probe" not in spec}
    card = Scorecard(specs, simulator(model), model.device)
    ranks = RankHistogram().to(model.device)
    cases, diverged, seconds = 0, 0, 0.0
    for start, end, context in bench.data.splits.end_points("test", settings.cases, model.middle):
        began = time.perf_counter()
        samples = method(end, context, settings.seed * 1_000_003 + cases)
        diverged += int(model.diverged(samples.flatten(0, 1)).sum())
        seconds += time.perf_counter() - began
        cases += len(end)
        card.update(samples, start, context)
        evaluation.examples.setdefault(name, samples)
        if name == "sde" and len(samples) > 1:
            ranks.update(samples, start)
            evaluation.ranks = ranks.finish(ranks.sums)
    timing = {"seconds_per_case": seconds / cases} if settings.timing else {}
    return card.compute() | {"diverged": diverged} | timing


def _score_truth(bench: Bench) -> dict[str, float | str]:
    """The true start states' own values, for the metrics that look at the samples alone."""
    settings, device = bench.recipe.evaluation, bench.model.device
    specs = {key: s for key, s in settings.metrics.items() if not build_metric(s).uses_truth}
    card = Scorecard(specs, None, device)
    for start, _, context in bench.data.splits.end_points(
        "test", settings.cases, bench.model.middle
    ):
        card.update(start[None], start, context)
    return card.compute()


def _probe(method: Method, bench: Bench) -> dict[str, float | str]:
    """The metrics with `probe: [low, high, count]`, which invert evenly spaced scalar states."""
    settings, device = bench.recipe.evaluation, bench.model.device
    values: dict[str, float | str] = {}
    for name, spec in settings.metrics.items():
        if "probe" in spec:
            low, high, count = spec["probe"]
            end = torch.linspace(low, high, count).to(bench.model.middle)[:, None]
            card = Scorecard({name: spec}, None, device)
            card.update(method(end, None, settings.seed), end, None)
            values |= card.compute()
    return values
