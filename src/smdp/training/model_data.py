"""The data as a model's parts get to see it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from smdp.data.splits import Splits
from smdp.evaluation.cases import cases_of
from smdp.inference.data import Cases
from smdp.method.step import ReverseStep
from smdp.model.model import Model
from smdp.problem.dynamics import Dynamics
from smdp.problem.operator import Measurement
from smdp.problem.problem import Problem
from smdp.problem.solver_runs import RunBudget, SolverRuns
from smdp.problem.space import StateSpace
from smdp.training.validation import Validation


@dataclass
class ModelData:
    """See `smdp.inference.data.Data`."""

    model: Model
    splits: Splits
    validation: Validation = field(default_factory=Validation)
    compiler: Callable[[ReverseStep], ReverseStep] | None = None
    budget: RunBudget = field(default_factory=RunBudget)

    def __post_init__(self) -> None:
        self.operator = self.model.operator
        self.physics = self.model.physics
        self.clouds = self.splits.clouds

    @property
    def space(self) -> StateSpace:
        return self.model.space

    def count(self, split: str, most: int | None = None) -> int:
        return len(self.splits.some(split, most))

    def trajectories(
        self, split: str, most: int, frames: Sequence[int]
    ) -> Iterator[tuple[Tensor, Tensor | None]]:
        gap = self.splits.gap_for(self.splits.span, frames)
        for states, context in self.splits.whole_cases(split, gap, most, self.model.middle):
            yield states[:, [frame // gap for frame in frames]], context

    def cases(
        self, split: str, most: int, stride: int | None = None, repeat: int = 0
    ) -> list[Cases]:
        batches = []
        for batch in cases_of(self.model, self.splits, split, most, stride, repeat=repeat):
            cases = batch.posed
            runs = SolverRuns.none_yet(len(cases.problem), self.model.device, self.budget)
            batches.append(replace(cases, problem=replace(cases.problem, runs=runs)))
        return batches

    def dynamics(self, context: Tensor | None) -> Dynamics:
        return self.model.dynamics(context)

    def posed(self, measurement: Measurement, context: Tensor | None) -> Problem:
        return self.model.posed(measurement, context)

    def compiled(self, step: ReverseStep) -> ReverseStep:
        return step if self.compiler is None else self.compiler(step)

    def cost(self, method: str, **options: Any) -> float:
        judge = replace(self.validation, method=method)
        return judge.sign * judge.score(self.model, self.splits, **options)

    def costs(self, batches: Sequence[Cases], estimates: Sequence[Tensor]) -> tuple[float, float]:
        """A metric that is no plain error of one estimate gives way to the mean squared error."""
        measure = self.validation.measure
        unsuited = measure.simulated or measure.metric.min_samples > 1 or self.validation.sign < 0
        judge = Validation() if unsuited else self.validation
        card = judge.new_card(self.model)
        for cases, x in zip(batches, estimates, strict=True):
            card.update(x[None], cases.start, cases.problem.dynamics.context)
        scores = judge.read(card)
        return scores[judge.metric], scores["mse"]
