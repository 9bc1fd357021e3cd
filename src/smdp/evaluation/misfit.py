"""How well initial states explain what was measured."""

import math

from torch import Tensor

from smdp.evaluation.cases import Cases
from smdp.model.model import Model


class SensorMisfit:
    """The root mean square of (F(x) − y) / σ at the measured points, with F the forward solver.

    The true state of a deterministic system reads 1. Far less means that the noise was fitted.
    Without noise, it is given in the state's units, under another name.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.sums = {"sensor_misfit": [0.0, 0], "sensor_rmse": [0.0, 0]}

    def update(self, samples: Tensor, cases: Cases) -> None:
        model = self.model
        # A method returns states alone, which cannot be run without their unknown parameters.
        if model.operator.whole or model.layout.unknown or not model.physics.has_forward:
            return
        problem = cases.problem
        noisy = problem.operator.noise(problem.measurement) > 0
        for x in samples:
            residual = problem.standardised(problem.residual(problem.space.completed(x))).cpu()
            for sums, kind in zip(self.sums.values(), (noisy, ~noisy), strict=True):
                values = residual[(kind & problem.measured).cpu()].double()
                sums[0], sums[1] = sums[0] + float(values.square().sum()), sums[1] + len(values)

    def compute(self) -> dict[str, float]:
        for name, (total, count) in self.sums.items():
            if count:
                return {name: math.sqrt(total / count)}
        return {}
