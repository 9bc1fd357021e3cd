"""How well start states explain what was measured."""

import math

import torch
from torch import Tensor

from smdp.evaluation.cases import Cases
from smdp.model.model import Model


class SensorMisfit:
    """The root mean square of (F(x) − y) / σ at the measured points, with F the forward solver.

    A true start state of a deterministic system reads 1. Far less means that the noise was fitted.
    Without noise, it is given in the state's units, under another name.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.sums = {"sensor_misfit": [0.0, 0], "sensor_rmse": [0.0, 0]}

    def update(self, samples: Tensor, cases: Cases) -> None:
        model = self.model
        if not (model.fill and model.physics.has_forward):
            return
        y, step = cases.known.values, model.reverse_step(cases.context)
        sigma = cases.sigma.view(len(y), 1, -1, *[1] * (y.ndim - 3)).expand_as(y)
        for x in samples:
            misfit = step.run_through(model.completed(x), model.measured_frames) - y
            misfit = misfit / torch.where(sigma > 0, sigma, 1)
            for sums, kind in zip(self.sums.values(), (sigma > 0, sigma == 0), strict=True):
                values = misfit.cpu()[(kind & ~y.isnan()).cpu()].double()
                sums[0], sums[1] = sums[0] + float(values.square().sum()), sums[1] + len(values)

    def compute(self) -> dict[str, float]:
        for name, (total, count) in self.sums.items():
            if count:
                return {name: math.sqrt(total / count)}
        return {}
