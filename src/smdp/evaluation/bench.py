"""What a method under evaluation may use."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from smdp.data.splits import Splits
from smdp.evaluation.cases import Cases, NotApplicable, cases_of
from smdp.evaluation.scorecard import Measure
from smdp.inference.builder import AUTO
from smdp.model.model import Model
from smdp.problem.ensemble import Ensemble
from smdp.problem.operator import ObservationOperator
from smdp.support import defaults
from smdp.support.errors import SmdpError, require_count

# (cases, seed) → samples (M, cases, channels, *grid), or an ensemble with their unknown parameters
Method = Callable[[Cases, int], Tensor | Ensemble]


def as_ensemble(answer: Tensor | Ensemble) -> Ensemble:
    return answer if isinstance(answer, Ensemble) else Ensemble(answer)


@dataclass(frozen=True)
class Costly:
    """A method that makes about so many `runs` of the solver for each case."""

    method: Method
    runs: float

    def __call__(self, cases: Cases, seed: int) -> Tensor | Ensemble:
        return self.method(cases, seed)


@dataclass(frozen=True)
class Protocol:
    """Which methods are scored, by what, and on how much.

    Attributes:
        samples: the ensemble's size, for the methods that draw one.
        cases: at most this many test cases. None is all of them, and "auto" at most 200.
        runs: of the solver, for the `Costly` methods together. Unless `cases` is a number, they
            get only as many cases as this affords. None sets no limit.
        timing: add each method's seconds a case, the one score that does not repeat.
        standard_errors: add each metric's, over the cases, as METRIC_se.
        passes, correct: None is the model's default.
        inference: `C` and `noise` for the one `method` that it names.
        options: the baselines' own settings, under the names in each one's OPTIONS.
    """

    methods: Sequence[str]
    metrics: Mapping[str, Measure]
    samples: int = 8
    cases: int | str | None = None
    seed: int = 0
    refine: int = 0
    timing: bool = True
    standard_errors: bool = False
    passes: int | None = None
    correct: bool | None = None
    inference: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)
    runs: int | None = None

    def __post_init__(self) -> None:
        if isinstance(self.methods, str) or not self.methods:
            raise SmdpError(f"methods must be a list, as in 'methods=[ode]', not {self.methods!r}.")
        require_count("samples", self.samples)
        require_count("refine", self.refine, minimum=0)
        require_count("seed", self.seed, minimum=0)
        if self.cases not in (None, AUTO):
            require_count("cases", self.cases)
        if self.runs is not None:
            require_count("runs", self.runs, minimum=0)

    @property
    def most_cases(self) -> int | None:
        return defaults.TEST_CASES if isinstance(self.cases, str) else self.cases


@dataclass(frozen=True)
class Bench:
    """A model with its data, and other models to score beside it, by name.

    Attributes:
        operator: measures the test cases in place of the model's own.
        given: the test cases, where there is no `data`.
        named: what a method's name stands for: another name, a function, or stored samples.
    """

    model: Model
    data: Splits | None
    protocol: Protocol
    rivals: Mapping[str, Model] = field(default_factory=dict)
    operator: ObservationOperator | None = None
    given: Cases | None = None
    named: Mapping[str, Any] = field(default_factory=dict)

    @property
    def splits(self) -> Splits:
        if self.data is None:
            raise NotApplicable("It needs the training data, which only smdp.evaluate has.")
        return self.data

    def cases(self, split: str = "test", most: int | None = None) -> Iterator[Cases]:
        if self.given is not None and split == "test":
            return iter([self.given])
        most = self.protocol.most_cases if split == "test" else most
        return cases_of(self.model, self.splits, split, most, operator=self.operator)

    def first(self, count: int) -> Iterator[Cases]:
        """The first test cases, with the measurements that they have among all."""
        for cases in self.cases():
            yield cases.first(count)
            count -= len(cases.start)
            if count <= 0:
                return

    @property
    def count(self) -> int:
        """Of the test cases."""
        if self.given is not None:
            return len(self.given.start)
        return len(self.splits.some("test", self.protocol.most_cases))


def seeded(like: Tensor, seed: int) -> torch.Generator:
    return torch.Generator(like.device).manual_seed(seed)
