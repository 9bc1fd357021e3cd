"""Counting the runs of the solver, which is what an inversion costs."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor


class OutOfRuns(Exception):
    """The next run of the solver would exceed the budget."""


@dataclass
class RunBudget:
    """The runs that several problems have made together, and how many they may make."""

    most: float = math.inf
    spent: float = 0.0

    @property
    def left(self) -> float:
        return self.most - self.spent

    def spend(self, runs: float) -> None:
        if runs > self.left:
            raise OutOfRuns
        self.spent += runs


@dataclass(frozen=True)
class SolverRuns:
    """The runs over the whole span that each case has cost. A gradient counts as two.

    Attributes:
        by_case: (cases,), shared by all problems that are taken from the first.
        cases: (rows,), the case to which each row of one such problem belongs.
    """

    by_case: Tensor
    cases: Tensor
    budget: RunBudget = field(default_factory=RunBudget)

    @classmethod
    def none_yet(
        cls, cases: int, device: torch.device, budget: RunBudget | None = None
    ) -> "SolverRuns":
        by_case = torch.zeros(cases, dtype=torch.float32, device=device)
        return cls(by_case, torch.arange(cases, device=device), budget or RunBudget())

    def take(self, rows: Tensor) -> "SolverRuns":
        return replace(self, cases=self.cases[rows])

    def add(self, runs: float) -> None:
        """Count so many runs, shared evenly among the rows."""
        self.budget.spend(runs)
        shares = self.by_case.new_full(self.cases.shape, runs / len(self.cases))
        self.by_case.index_add_(0, self.cases, shares)
