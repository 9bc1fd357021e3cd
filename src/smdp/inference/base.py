"""What a step is, and the loop that keeps its batches small."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Self

import torch
from torch import Generator

from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.support.console import progress_bar

Step = Callable[[Problem, Ensemble, Generator], Ensemble]

_VALUES_PER_BATCH = 2**18


def run(
    steps: Iterable[Step], problem: Problem, ensemble: Ensemble | None, rng: Generator
) -> Ensemble:
    """The ensemble after each of `steps` in turn. By default, they begin with the mean state."""
    ensemble = Ensemble.of_mean(problem) if ensemble is None else ensemble
    for step in steps:
        ensemble = step(problem, ensemble, rng)
    return ensemble


class BatchedStep(ABC):
    """A step that treats each member of each case on its own. A subclass writes `apply`.

    Attributes:
        members: how many members it draws. None keeps their number.
    """

    members: int | None = None

    @abstractmethod
    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        """The step for one batch, in which each member is a case with its own parameters."""

    def drawing(self, members: int) -> Self:
        """The same step, for another number of members."""
        changed = copy.copy(self)
        object.__setattr__(changed, "members", members)
        return changed

    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        members = self.members or len(ensemble)
        size = max(1, _VALUES_PER_BATCH // math.prod(problem.dynamics.layout.state_shape))
        if members == 1 and len(problem) <= size:
            found = self._batch(problem, ensemble, rng)
        else:
            rows, parts = torch.arange(len(problem) * members, device=ensemble.states.device), []
            with progress_bar(type(self).__name__, len(rows)) as bar:
                for batch in rows.split(size):
                    cases = batch // members
                    own = ensemble.take(batch % members % len(ensemble), cases)
                    parts.append(self._batch(problem.take(cases), own, rng))
                    bar.update(len(batch))
            found = Ensemble.joined(parts, members)
        # The first step that draws members does so around an estimate, which later steps need.
        around = ensemble.states[0] if self.members else None
        return replace(found, estimate=around if ensemble.estimate is None else ensemble.estimate)

    def _batch(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        own = {name: values[0] for name, values in ensemble.parameters.items()}
        return self.apply(problem.given(own), ensemble, rng)


class _Residuals(BatchedStep):
    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        # A state that is not finite never reaches the solver.
        x = ensemble.states[0]
        finite = x.isfinite().flatten(1).all(1)
        residual = problem.residual(problem.space.completed(x.nan_to_num(0, 0, 0)))
        failed = ~finite.view(-1, *[1] * (residual.ndim - 1))
        return Ensemble(x[None], residuals=residual.masked_fill(failed, torch.nan)[None])


def residuals(problem: Problem, ensemble: Ensemble) -> Ensemble:
    """The ensemble with its residuals, which takes one run of the solver for each member."""
    if ensemble.residuals is not None:
        return ensemble
    bare = Ensemble(ensemble.states, ensemble.parameters)
    return replace(ensemble, residuals=_Residuals()(problem, bare, torch.Generator()).residuals)
