"""How well initial states explain what was measured."""

import math

import torch
from torch import Tensor

from smdp.evaluation.cases import Cases
from smdp.evaluation.scorecard import jackknife_error
from smdp.inference.base import residuals
from smdp.problem.ensemble import Ensemble
from smdp.problem.unknowns import SIGMA


def solved(answer: Ensemble, cases: Cases) -> Ensemble:
    """The answer with its residuals. States cannot be run without their unknown parameters."""
    model = cases.model
    if not set(model.layout.inferred) <= set(answer.parameters):
        return answer
    states = torch.stack([model.space.completed(x) for x in answer.states])
    return residuals(cases.problem, Ensemble(states, answer.parameters))


class SensorMisfit:
    """The root mean square of (F(x) − y) / σ at the measured points, with F the forward solver.

    The true state of a deterministic system reads 1. Far less means that the noise was fitted.
    Without noise, it is given in the state's units, under another name. An unknown σ is the true
    one, or else each sample's own.
    """

    def __init__(self, standard_errors: bool = False) -> None:
        self.standard_errors = standard_errors
        # The sum of the squares and their count, (cases, 2), for each batch.
        self.sums: dict[str, list[Tensor]] = {"sensor_misfit": [], "sensor_rmse": []}

    def update(self, answer: Ensemble, cases: Cases) -> None:
        """`answer` has been `solved`."""
        if answer.residuals is None or cases.model.operator.whole:
            return
        levels = answer.parameters.get(SIGMA)
        if SIGMA in cases.parameters:
            levels = cases.parameters[SIGMA].nan_to_num(1).expand(len(answer), -1, -1)
        if levels is None and SIGMA in cases.model.layout.unknown:
            return
        problem = cases.problem
        squares = []
        for member, residual in enumerate(answer.residuals):
            own = problem if levels is None else problem.given({SIGMA: levels[member]})
            squares.append(own.standardised(residual).cpu().double().square())
        mean = torch.stack(squares).mean(0)
        noisy = (problem.operator.noise(problem.measurement) > 0) | (
            not problem.likelihood.gaussian
        )
        for parts, kind in zip(self.sums.values(), (noisy, ~noisy), strict=True):
            chosen = (kind & problem.measured).cpu()
            both = (mean.where(chosen, 0), chosen.double())
            parts.append(torch.stack([x.flatten(1).sum(1) for x in both], dim=1))

    def compute(self) -> dict[str, float]:
        for name, parts in self.sums.items():
            by_case = torch.cat(parts) if parts else torch.zeros(1, 2)
            total, count = by_case.sum(0).tolist()
            if not count:
                continue
            values = {name: math.sqrt(total / count)}
            if self.standard_errors:
                rest = by_case.sum(0) - by_case
                values[f"{name}_se"] = jackknife_error((rest[:, 0] / rest[:, 1]).sqrt())
            return values
        return {}
