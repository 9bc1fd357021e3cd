"""Going back from the end state with the paper's reverse steps."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from smdp.inference.base import BatchedStep
from smdp.inference.estimators.analysis import Analysed, Analysis, analysed
from smdp.method.physics import Physics
from smdp.method.samplers import Sampler
from smdp.method.step import ReverseStep
from smdp.nets.scaled import ScaledNet
from smdp.problem.dynamics import Dynamics
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem


@dataclass(frozen=True)
class ReverseODE(BatchedStep):
    """x = B(e): reverse steps without noise, from the analysis e to the initial state.

    Attributes:
        score: the net. Without it, B is the reverse physics alone.
        surrogate: learned reverse physics, for a solver that cannot run backward itself.
        update, sees_before: as in `ReverseStep`.
        stride: the frames that one reverse step spans.
        C: the factor on the net's correction.
        mirrors: whether `averaged` also goes back in the system's mirror.
        keeps_path: whether the ensemble keeps the state after every reverse step.
        superposes: whether the net's steps take the forced response apart; see `ReverseStep`.
    """

    score: ScaledNet | None
    surrogate: Physics | None
    update: str
    sees_before: bool
    stride: int
    C: float
    mirrors: bool = False
    keeps_path: bool = False
    superposes: bool = False

    def reverse_step(self, dynamics: Dynamics, hints: Tensor | None = None) -> ReverseStep:
        physics = dynamics.physics
        substeps = dynamics.layout.substeps
        if self.surrogate is not None:
            physics = self.surrogate.with_context(dynamics.static_context)
            substeps = 1
        return ReverseStep(
            physics,
            self.score,
            dynamics.layout.dt,
            substeps,
            self.update,
            self.sees_before,
            dynamics.space.completed if self.score is None else dynamics.space.blanked,
            dynamics.static_context,
            () if hints is None else (hints,),
            dynamics.forcing,
            self.stride,
            dynamics.layout.start_time,
            dynamics.response() if self.superposes else None,
        )

    def path(self, sampler: Sampler, problem: Problem, end: Tensor) -> list[Tensor]:
        """The states from `end` back to the initial state; or only that, if no path is kept."""
        kept = [end]
        if self.superposes and problem.runs is not None:
            problem.runs.add(len(end))
        time = problem.dynamics.layout.end_time
        for state in sampler.path(end, time, problem.span // self.stride):
            kept = [*kept, state] if self.keeps_path else [state]
        return kept

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator | None) -> Ensemble:
        assert isinstance(ensemble, Analysed)
        analysis, _ = analysed(ensemble)
        *later, x = self.path(self._sampler(problem.dynamics, analysis), problem, analysis.end)
        # The later states stay as they are, because the net was trained on such states.
        x = x if self.score is None else problem.dynamics.constrained(x)
        return replace(ensemble.moved(x[None]), path=stacked(later), first_guess=x)

    def initial_state(self, problem: Problem, analysis: Analysis, mirrored: bool = False) -> Tensor:
        """B of `analysis.end`, or its mirror image from going back in the mirror."""
        dynamics = problem.dynamics.mirrored if mirrored else problem.dynamics
        end = dynamics.system.mirror(analysis.end) if mirrored else analysis.end
        x = dynamics.constrained(self.path(self._sampler(dynamics, analysis), problem, end)[-1])
        return dynamics.system.mirror(x) if mirrored else x

    def averaged(self, problem: Problem, analysis: Analysis, known: Tensor | None = None) -> Tensor:
        """The mean of B and of B in the mirror, whose error differs. `known` saves the first."""
        x = self.initial_state(problem, analysis) if known is None else known
        return (x + self.initial_state(problem, analysis, True)) / 2 if self.mirrors else x

    def _sampler(self, dynamics: Dynamics, analysis: Analysis) -> Sampler:
        return Sampler(self.reverse_step(dynamics, analysis.hints), self.stride, self.C)


def stacked(states: list[Tensor]) -> Tensor | None:
    """The path of an ensemble of one."""
    return torch.stack(states, dim=1)[None] if states else None
