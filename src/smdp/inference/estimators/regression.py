"""An estimate without physics: a linear regression on the readings."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor, nn

from smdp.inference.builder import AUTO, Builder
from smdp.inference.data import Data
from smdp.inference.estimators.base import Estimator, Evidence
from smdp.inference.estimators.gridding import Gridding
from smdp.inference.estimators.ridge import LinearMap
from smdp.nets.scaled import per_channel
from smdp.problem.ensemble import Ensemble
from smdp.problem.operator import ObservationOperator
from smdp.problem.problem import Problem

_CASES = 256
_MOST_CASES = 8192
_VALUES = 2**23
_MOST_WEIGHTS = 2**22
_CASES_A_READING = 4


@dataclass(eq=False, repr=False)
class Regression(Estimator):
    """x = (y − centre) weights + offset, which a sampler's net then improves.

    For a linear and Gaussian problem that is the posterior mean, which a net would learn slowly.
    Where the readings differ from case to case they have no weights, and x is the mean of the
    training data. The sampler's net also sees the readings, spread onto the grid by `Gridding`.

    Args:
        readings: how many have weights. The default is all or none.

    Example:
        >>> import smdp
        >>> str(smdp.Regression())  # for smdp.fit(estimator=)
        'a regression'

    It knows no physics, so its sampler needs thousands of trajectories.
    """

    title = "a regression"
    final = False

    readings: Any = AUTO

    def build(self, builder: Builder) -> None:
        super().build(builder)
        if self.readings == AUTO:
            self.readings = _weighted_readings(builder.operator, builder.cases)
        self.gridding = Gridding(builder.operator)
        self.offset = nn.Buffer(torch.zeros(self.layout.state_shape))
        self.centre = nn.Buffer(torch.zeros(self.readings))
        self.weights = nn.Buffer(torch.zeros(self.readings, self.offset.numel()))

    def forward(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        return ensemble.moved(self._regressed(problem)[None])

    def evidence_channels(self) -> tuple[int, int]:
        return 1, self.gridding.channels

    def evidence(self, problem: Problem, ensemble: Ensemble) -> Evidence:
        x = self._regressed(problem)
        scores = x.new_zeros(len(x), problem.unknowns.size)
        middle = problem.given(problem.unknowns.values(scores))
        return Evidence(middle, x, scores, [x], [self.gridding(problem)])

    @torch.no_grad()
    def fit(self, data: Data) -> None:
        affordable = min(_MOST_CASES, _VALUES // self.offset.numel())
        most = max(_CASES, _CASES_A_READING * self.readings, affordable)
        starts, problems = _measured(data, most if self.readings else _CASES)
        starts = data.space.completed(starts, gaps=True)
        self.offset.copy_(per_channel(data.space.mean, starts))
        if self.readings:
            self.offset.copy_(starts.mean(0))
            readings = torch.cat([problem.measurement.values.flatten(1) for problem in problems])
            self.centre.copy_(readings.nanmean(0).nan_to_num(0))
            anomalies = (readings - self.centre).nan_to_num(0)
            regression = LinearMap(starts.cpu(), anomalies.cpu())
            self.weights.copy_(regression.Vh.T @ regression.weights)
        first = problems[0]
        self.gridding.fit_sizes(first.take(torch.arange(min(len(first), _CASES))))

    def _regressed(self, problem: Problem) -> Tensor:
        x = self.offset.expand(len(problem), *self.offset.shape)
        if self.readings:
            anomaly = (problem.measurement.values.flatten(1) - self.centre).nan_to_num(0)
            x = x + (anomaly @ self.weights).view(x.shape)
        return problem.dynamics.known(problem.space.blanked(x))


def _weighted_readings(operator: ObservationOperator, cases: int) -> int:
    """All, if they are the same in each case and few enough for so many training cases."""
    shape = operator.layout.state_shape
    if operator.reads_cells:
        return 0
    states = torch.ones(1, len(operator.frames), *shape)
    example = operator.example(states)
    readings = example.values.numel()
    small = readings * math.prod(shape) <= _MOST_WEIGHTS and cases >= _CASES_A_READING * readings
    return readings if example.places is None and small else 0


def _measured(data: Data, most: int) -> tuple[Tensor, list[Problem]]:
    """Initial states of training cases, and their problems, a batch at a time."""
    rng = np.random.default_rng(0)
    starts = []
    problems = []
    for states, context in data.trajectories("train", most, [0, *data.operator.frames]):
        starts.append(states[:, 0])
        problems.append(data.posed(data.operator.measure(states[:, 1:], rng), context))
    return torch.cat(starts), problems
