"""Counting a method's runs in the solver itself, by whichever way the method reaches it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from smdp.method.forcing import Forcing
from smdp.problem.problem import Problem
from smdp.problem.solver_runs import RunBudget


def counted(problem: Problem, runs: RunBudget) -> Problem:
    """The problem with a solver that adds to `runs` all the time that it goes forward.

    A run is one state over the whole span, and counts as two if it can pass a gradient.
    """
    dynamics = problem.dynamics
    if not dynamics.system.has_forward:
        return problem
    span = dynamics.layout.span * dynamics.layout.dt
    solver: Any = type(dynamics.system)
    calls: list[Any] = []  # A rollout's own steps must not count again.

    def count(physics: Any, x: Tensor, time: float, call: Callable[[], Tensor]) -> Tensor:
        if not calls:
            inputs = (x, *physics.case_parameters.values())
            tracked = torch.is_grad_enabled() and any(given.requires_grad for given in inputs)
            runs.spend((2 if tracked else 1) * len(x) * max(0.0, float(time)) / span)
        calls.append(call)
        try:
            return call()
        finally:
            calls.pop()

    # A subclass, unlike a wrapper, stays with the copies that each batch of cases makes.
    class Counted(solver):
        def step(self, x: Tensor, dt: float) -> Tensor:
            return count(self, x, dt, partial(super().step, x, dt))

        def rollout(self, x: Tensor, dt: float, frames: Sequence[int]) -> Tensor:
            return count(self, x, dt * max(frames), partial(super().rollout, x, dt, frames))

        def forced_rollout(
            self, x: Tensor, forcing: Forcing, frame: int, substeps: int, counts: Sequence[int]
        ) -> Tensor:
            call = partial(super().forced_rollout, x, forcing, frame, substeps, counts)
            return count(self, x, forcing.dt * max(counts) / substeps, call)

    Counted.__name__ = solver.__name__
    system = copy.copy(dynamics.system)
    system.__class__ = Counted
    return replace(problem, dynamics=replace(dynamics, system=system))
