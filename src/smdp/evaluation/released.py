"""Released functions that take a solver and a target, where today's take a `Problem`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from smdp.evaluation.baselines import dps
from smdp.inference.corrections.refinement import Refinement
from smdp.method.physics import Physics
from smdp.problem.dynamics import Dynamics
from smdp.problem.ensemble import Ensemble
from smdp.problem.grid import GridOperator
from smdp.problem.layout import Layout
from smdp.problem.operator import Measurement
from smdp.problem.problem import Problem
from smdp.problem.space import StateSpace
from smdp.support.console import showing_bars
from smdp.support.errors import SmdpError, require_count

Solver = Callable[[Tensor], Tensor]


@torch.inference_mode(False)
@torch.no_grad()
def refine(
    x: Tensor,
    target: Tensor,
    forward: Callable[[int], Solver],
    steps: int,
    progress: bool = False,
    sigma: Tensor | None = None,
) -> Tensor:
    """`Refinement` of x (cases, ...), where `forward(case)` is the solver of that case."""
    if len(x) != len(target):
        raise SmdpError(f"Got {len(x)} states for {len(target)} targets. Pass one for each.")
    step, x = Refinement(require_count("The number of L-BFGS steps", steps, 0)), x.detach().clone()
    with showing_bars(progress):
        for i in range(len(x)):
            problem = _problem(forward(i), target[[i]], None if sigma is None else sigma[[i]])
            x[i] = step(problem, Ensemble(x[None, [i]]), torch.Generator()).states[0, 0]
    return x


def lbfgs(
    target: Tensor, forward: Callable[[int], Solver], steps: int = 10, progress: bool = False
) -> Tensor:
    return refine(torch.zeros_like(target), target, forward, steps, progress)


@torch.inference_mode(False)
def sample(
    predict_noise: dps.NoisePredictor, forward: Solver, target: Tensor, **more: Any
) -> Tensor:
    return dps.sample(predict_noise, _problem(forward, target).residual, target, **more)


class _Function(Physics):
    def __init__(self, forward: Solver) -> None:
        super().__init__()
        self.function = forward

    def step(self, x: Tensor, dt: float) -> Tensor:
        return self.function(x)


def _problem(forward: Solver, target: Tensor, sigma: Tensor | None = None) -> Problem:
    layout, one = Layout(list(target.shape[1:]), 1.0, 1), target.new_ones(target.shape[1])
    sigma = target.new_zeros(target.shape[:2]) if sigma is None else sigma
    dynamics = Dynamics(_Function(forward), layout, StateSpace(0 * one, one, 0 * one, one))
    measurement = Measurement(target.detach()[:, None], sigma).map(torch.clone)
    return Problem(dynamics, GridOperator(None, layout), measurement, 1)
