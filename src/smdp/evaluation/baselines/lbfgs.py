"""The baseline that learns nothing: optimise the start state through the forward solver."""

import torch
from torch import Tensor

from smdp.evaluation.bench import Bench, Method
from smdp.evaluation.cases import Cases
from smdp.inference.corrections.refinement import Refinement
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.support.errors import require_count


def lbfgs(problem: Problem, steps: int = 10) -> Tensor:
    """Initial states (cases, channels, *grid) from zeros. It uses nothing that was trained."""
    like, shape = problem.measurement.values, problem.dynamics.layout.state_shape
    zeros = problem.space.blanked(like.new_zeros(len(problem), *shape))
    search = Refinement(require_count("The number of L-BFGS steps", steps, minimum=0))
    return search(problem, Ensemble(zeros[None]), torch.Generator(like.device)).states[0]


def _method(bench: Bench) -> Method:
    bench.model.require_gradients("L-BFGS")

    def run(cases: Cases, seed: int) -> Tensor:
        return lbfgs(cases.problem, bench.protocol.options.get("lbfgs_steps", 10))[None]

    return run


METHODS = {"lbfgs": _method}
OPTIONS = {"lbfgs_steps": ()}
NEED_SOLVER = METHODS
