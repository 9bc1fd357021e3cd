"""What a step is, and the loop that keeps its batches small."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Generator, Tensor

from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA
from smdp.support.console import progress_bar
from smdp.support.memory import scaled_to

Step = Callable[[Problem, Ensemble, Generator], Ensemble]

_VALUES_PER_BATCH = 2**18

NEEDS_SOLVER = (
    "needs a forward solver, and this model's physics was learned from data, backward only. "
    "Train with solver._target_=your.module.Class to have one."
)


def run(
    steps: Iterable[Step], problem: Problem, ensemble: Ensemble | None, rng: Generator
) -> Ensemble:
    """The ensemble after each of `steps` in turn. By default, they begin with the mean state."""
    ensemble = Ensemble.of_mean(problem) if ensemble is None else ensemble
    for step in steps:
        ensemble = step(problem, ensemble, rng)
    return ensemble


def chunk_size(values: int, device: torch.device) -> int:
    """How many rows of this many values a step takes at a time."""
    return max(1, scaled_to(device, _VALUES_PER_BATCH) // values)


class BatchedStep(ABC):
    """A step that treats each member of each case on its own. A subclass writes `apply`.

    Attributes:
        members: how many members it draws. None keeps their number.
        label: of its progress bar.
    """

    label = "inverting"
    members: int | None = None

    @abstractmethod
    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        """The step for one batch, in which each member is a case with its own parameters."""

    def values_of_a_row(self, problem: Problem) -> int:
        """About the memory that one member of one case takes."""
        return math.prod(problem.dynamics.layout.state_shape)

    def drawing(self, members: int) -> Self:
        """The same step, for another number of members."""
        changed = copy.copy(self)
        object.__setattr__(changed, "members", members)
        return changed

    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        members = self.members or len(ensemble)
        size = chunk_size(self.values_of_a_row(problem), ensemble.states.device)
        if members == 1 and len(problem) <= size:
            found = self._batch(problem, ensemble, rng)
        else:
            rows, parts = torch.arange(len(problem) * members, device=ensemble.states.device), []
            with progress_bar(self.label, len(rows)) as bar:
                for batch in rows.split(size):
                    cases = batch // members
                    own = ensemble.take(batch % members % len(ensemble), cases)
                    parts.append(self._batch(problem.take(cases), own, rng))
                    bar.update(len(batch))
            found = Ensemble.joined(parts, members)
        if ensemble.estimate is not None:
            estimate = ensemble.estimate
            parameters = ensemble.estimated_parameters
        elif self.members:  # It has drawn them around an estimate, which later steps need.
            estimate = ensemble.states[0]
            parameters = {n: x[0] for n, x in ensemble.parameters.items() if n != SIGMA}
        else:
            return found
        return replace(found, estimate=estimate, estimated_parameters=parameters)

    def _batch(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        return self.apply(ensemble.bound(problem), ensemble, rng)


@dataclass(frozen=True)
class Batched(BatchedStep):
    """A step that takes one batch, as a step that takes any number of cases and members."""

    step: Step
    members: int | None = None

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        return self.step(problem, ensemble, rng)


@dataclass(frozen=True)
class Chain:
    """Several steps as one."""

    steps: list[Step]

    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        return run(self.steps, problem, ensemble, rng)


class _Residuals(BatchedStep):
    label = "running forward"

    def values_of_a_row(self, problem: Problem) -> int:
        places = problem.measurement.places
        return max(super().values_of_a_row(problem), 0 if places is None else places[0].numel())

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        # A state that is not finite never reaches the solver.
        x = ensemble.states[0]
        finite = x.isfinite().flatten(1).all(1)
        residual = problem.residual(problem.space.completed(x.nan_to_num(0, 0, 0)))
        failed = ~finite.view(-1, *[1] * (residual.ndim - 1))
        return Ensemble(x[None], residuals=residual.masked_fill(failed, torch.nan)[None])


def residuals(problem: Problem, ensemble: Ensemble) -> Ensemble:
    """The ensemble with its residuals, if there is a solver. It runs once for each member."""
    if ensemble.residuals is not None or not problem.dynamics.system.has_forward:
        return ensemble
    bare = Ensemble(ensemble.states, ensemble.parameters)
    return replace(ensemble, residuals=_Residuals()(problem, bare, torch.Generator()).residuals)


def whitened(problem: Problem, ensemble: Ensemble) -> Tensor:
    """The members' residuals as standard normal numbers, each at its own σ if that is unknown."""
    assert ensemble.residuals is not None
    rows = problem.take(
        torch.arange(len(problem), device=ensemble.states.device).repeat(len(ensemble))
    )
    if SIGMA in ensemble.parameters:
        rows = rows.given({SIGMA: ensemble.parameters[SIGMA].flatten(0, 1)})
    return rows.standardised(ensemble.residuals.flatten(0, 1)).view(ensemble.residuals.shape)


def misfits(problem: Problem, ensemble: Ensemble) -> Tensor:
    """The root mean square of `whitened`, (members, cases)."""
    return whitened(problem, ensemble).flatten(2).norm(dim=2) / problem.counts.sum(1).sqrt()
