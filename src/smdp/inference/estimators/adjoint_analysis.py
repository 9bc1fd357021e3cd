"""The analysis of any other measurement: stations, line integrals, a blur."""

import torch
from torch import Generator, Tensor

from smdp.inference.estimators.analysis import INNER_TOLERANCE, Analysis, AnalysisNet, over_grid
from smdp.inference.estimators.gridding import Gridding
from smdp.method.samplers import white_noise
from smdp.nets.scaled import ScaledNet, per_channel
from smdp.problem.adjoint import adjoint, krige
from smdp.problem.covariance import Covariance
from smdp.problem.operator import ObservationOperator
from smdp.problem.problem import Problem


class AdjointAnalysis(AnalysisNet):
    """It kriges through H, and the nets see the readings through Hᵀ.

    Attributes:
        sizes: (2, channels), the usual peaks of Hᵀ1 and of Hᵀ(y − H k).
        log_sigma: the mean of log σ in training.
    """

    sizes: Tensor
    log_sigma: Tensor

    def __init__(self, net: ScaledNet, operator: ObservationOperator) -> None:
        super().__init__(net, operator)
        self.register_buffer("sizes", torch.ones(2, operator.layout.channels))
        self.register_buffer("log_sigma", torch.zeros(()))

    @staticmethod
    def channels(operator: ObservationOperator) -> tuple[int, int]:
        marks = operator.layout.channels
        return 2 * (len(operator.frames) - 1) * marks + 1, marks

    def kriged(self, problem: Problem) -> tuple[Analysis, Tensor]:
        kriged, planes = self._kriged(problem)
        marks, misfit = (planes / self.sizes.view(2, 1, 1, -1, *[1] * len(self.modes.grid))).asinh()
        guess = self.net.denormalize(kriged[:, -1])
        noise = over_grid(self._log_noise(problem)[:, None] - self.log_sigma, guess[:, :1])
        hints = torch.cat([kriged[:, :-1].flatten(1, 2), marks[:, :-1].flatten(1, 2), noise], 1)
        return Analysis(guess, hints, marks[:, -1]), misfit[:, -1]

    def update(self, problem: Problem, forecast: Tensor) -> Tensor:
        innovation = problem.residual(forecast[:, 0], forecast)
        covariance = Covariance(self.modes, self.simulated_power)
        change = krige(problem, covariance, innovation, INNER_TOLERANCE)
        return forecast[:, -1] + self._in_units(change[:, -1])

    def draw_error(self, problem: Problem, rng: Generator) -> Tensor:
        covariance = Covariance(self.modes, self.power)
        shape = (len(problem), *self.mean.shape[:2], *self.modes.padded)
        x = covariance.colour(white_noise(self.mean.new_empty(shape), rng))
        mean = self.mean.expand_as(x)
        signal = self._read(problem, mean + x) - self._read(problem, mean)
        error = x - krige(problem, covariance, signal + problem.likelihood.noise(problem, rng))
        measured = per_channel(self.sizes[0].isfinite(), error[:, -1])
        return self._in_units(error[:, -1]) * measured

    def fit_sizes(self, problem: Problem) -> None:
        self.log_sigma.copy_(self._log_noise(problem).mean())
        peaks = self._kriged(problem)[1].abs().transpose(2, 3).flatten(3).amax(3).mean(1)
        self.sizes.copy_(peaks.where(peaks > 0, torch.inf) / 2)

    def _kriged(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """k at all frames, normalised; and Hᵀ1 and Hᵀ(y − H k), not yet at unit size."""
        y = problem.measurement.values
        mean = self.mean.expand(len(problem), *self.mean.shape)
        covariance = Covariance(self.modes, self.power)
        kriged = mean + krige(problem, covariance, y - self._read(problem, mean))
        weight = problem.damping.square() / self.crowding(problem)[:, None]
        weight = problem.operator.spread_over(weight, y).expand_as(y)
        transposed = adjoint(problem)
        misfit = y - self._read(problem, kriged)
        return kriged, torch.stack([transposed(weight), transposed(weight * misfit)])

    def _read(self, problem: Problem, normalised: Tensor) -> Tensor:
        states = self.net.denormalize(normalised.flatten(0, 1)).view(normalised.shape)
        return problem.predict(states[:, 0], states)

    def _in_units(self, change: Tensor) -> Tensor:
        return change * per_channel(self.net.std.nan_to_num(posinf=0), change)

    @staticmethod
    def _log_noise(problem: Problem) -> Tensor:
        """The mean of log σ over each case's readings."""
        weights = problem.counts * problem.damping.square()
        return (Gridding.log_noise(problem) * weights).sum(1) / weights.sum(1).clamp(min=1e-30)
