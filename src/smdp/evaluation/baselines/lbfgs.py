"""The baseline that learns nothing: optimise the start state through the forward solver."""

from collections.abc import Callable

import torch
from torch import Tensor

from smdp.evaluation.bench import Bench, Method
from smdp.evaluation.cases import Cases
from smdp.inference.refinement import Simulator, refine
from smdp.model.inversion import refined


def lbfgs(
    target: Tensor, forward: Callable[[int], Simulator], steps: int = 10, progress: bool = False
) -> Tensor:
    """Start states (cases, ...) for the end states `target`: `refine`, beginning from zeros."""
    return refine(torch.zeros_like(target), target, forward, steps, progress)


def _method(bench: Bench) -> Method:
    model, steps = bench.model, bench.protocol.options.get("lbfgs_steps", 10)
    model.require_forward("L-BFGS")

    def run(cases: Cases, seed: int) -> Tensor:
        zeros = model.blanked(torch.zeros_like(cases.end))
        return refined(model, zeros, cases.known, model.description.span, steps, True)[None]

    return run


METHODS = {"lbfgs": _method}
OPTIONS = {"lbfgs_steps": ()}
NEED_SOLVER = METHODS
