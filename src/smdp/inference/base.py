"""What a step is, and the loop that keeps its batches small."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable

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
    if ensemble is None:
        shape = problem.dynamics.layout.state_shape
        mean = problem.space.mean.view(-1, *[1] * (len(shape) - 1))
        ensemble = Ensemble(mean.expand(1, len(problem), *shape))
    for step in steps:
        ensemble = step(problem, ensemble, rng)
    return ensemble


class BatchedStep(ABC):
    """A step that treats each member of each case on its own. A subclass writes `apply`.

    Attributes:
        members: how many members it draws from an ensemble of one. None keeps their number.
    """

    members: int | None = None

    @abstractmethod
    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        """The step for one batch, in which each member has become a case of its own."""

    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        members = self.members or len(ensemble)
        size = max(1, _VALUES_PER_BATCH // math.prod(problem.dynamics.layout.state_shape))
        if members == 1 and len(problem) <= size:
            return self.apply(problem, ensemble, rng)
        rows, parts = torch.arange(len(problem) * members, device=ensemble.states.device), []
        with progress_bar(type(self).__name__, len(rows)) as bar:
            for batch in rows.split(size):
                cases = batch // members
                own = ensemble.take(batch % members % len(ensemble), cases)
                parts.append(self.apply(problem.take(cases), own, rng))
                bar.update(len(batch))
        return Ensemble.joined(parts, members)
