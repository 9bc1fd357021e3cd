"""What a method under evaluation may use."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from smdp.data.splits import Splits
from smdp.evaluation.cases import Cases, cases_of
from smdp.evaluation.scorecard import Measure
from smdp.model.model import Model
from smdp.problem.operator import ObservationOperator
from smdp.support.errors import SmdpError, require_count

# (cases, seed) → samples (M, cases, channels, *grid)
Method = Callable[[Cases, int], Tensor]


@dataclass(frozen=True)
class Protocol:
    """Which methods are scored, by what, and on how much.

    Attributes:
        samples: the ensemble's size, for the methods that draw one.
        cases: at most this many test cases.
        timing: add each method's seconds a case.
        standard_errors: add each metric's, over the cases, as METRIC_se.
        passes, correct: None is the model's default.
        inference: `C` and `noise` for the one `method` that it names.
        options: the baselines' own settings, under the names in each one's OPTIONS.
    """

    methods: Sequence[str]
    metrics: Mapping[str, Measure]
    samples: int = 8
    cases: int | None = None
    seed: int = 0
    refine: int = 0
    timing: bool = False
    standard_errors: bool = False
    passes: int | None = None
    correct: bool | None = None
    inference: Mapping[str, Any] = field(default_factory=dict)
    options: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if isinstance(self.methods, str) or not self.methods:
            raise SmdpError(f"methods must be a list, as in 'methods=[ode]', not {self.methods!r}.")
        require_count("samples", self.samples)
        require_count("refine", self.refine, minimum=0)
        require_count("seed", self.seed, minimum=0)
        if self.cases is not None:
            require_count("cases", self.cases)


@dataclass(frozen=True)
class Bench:
    """A model with its data, and other models to score beside it, by name.

    An `operator` measures the test cases in place of the model's own.
    """

    model: Model
    splits: Splits
    protocol: Protocol
    rivals: Mapping[str, Model] = field(default_factory=dict)
    operator: ObservationOperator | None = None

    def cases(self, split: str = "test", most: int | None = None) -> Iterator[Cases]:
        most = self.protocol.cases if split == "test" else most
        return cases_of(self.model, self.splits, split, most, operator=self.operator)


def seeded(like: Tensor, seed: int) -> torch.Generator:
    return torch.Generator(like.device).manual_seed(seed)
