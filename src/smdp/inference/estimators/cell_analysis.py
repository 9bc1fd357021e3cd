"""The analysis of a measurement that picks cells of the state's own grid."""

from typing import Any

import torch
from torch import Generator, Tensor

from smdp.inference.estimators.analysis import INNER_TOLERANCE, Analysis, AnalysisNet, over_grid
from smdp.method.samplers import white_noise
from smdp.nets.scaled import ScaledNet, per_channel
from smdp.problem.covariance import Covariance
from smdp.problem.kriging import left_out
from smdp.problem.problem import Problem


class CellAnalysis(AnalysisNet):
    """Each frame and channel is kriged on its own. Values without noise stay as measured."""

    measured: Tensor

    def __init__(self, net: ScaledNet, operator: Any) -> None:
        super().__init__(net, operator)
        self.varies = operator.varies
        self.register_buffer("measured", torch.tensor(operator.channels), persistent=False)

    @staticmethod
    def channels(operator: Any) -> tuple[int, int]:
        marks = len(operator.channels)
        return 2 * (len(operator.frames) - 1) * marks + sum(operator.varies), marks

    def kriged(self, problem: Problem) -> tuple[Analysis, Tensor]:
        values = problem.measurement.values
        y = self.normalized(values)
        noise = problem.measurement.sigma / self.net.std
        kriged = self.mean + Covariance(self.modes, self.power).krige(y - self.mean, noise[:, None])
        marks = (~y.isnan()).index_select(2, self.measured).to(y.dtype)
        hints = self._hints(kriged.index_select(2, self.measured), marks, noise * problem.damping)
        guess = self.net.denormalize(kriged[:, -1])
        misfit = self.net.relative(values[:, -1] - guess) * over_grid(problem.damping, guess)
        crowding = self.crowding(problem).view(-1, *[1] * (guess.ndim - 1))
        analysis = Analysis(guess, hints, marks[:, -1] / crowding)
        return analysis, misfit.nan_to_num(0).index_select(1, self.measured)

    def pinned(self, problem: Problem, end: Tensor) -> Tensor:
        y = problem.measurement.values[:, -1]
        exact = ~y.isnan() & over_grid(problem.measurement.sigma == 0, y)
        return torch.where(exact & problem.likelihood.gaussian, y, end)

    def update(self, problem: Problem, forecast: Tensor) -> Tensor:
        end = forecast[:, -1]
        std = per_channel(self.net.std, end)
        innovation = (problem.measurement.values[:, -1] - end) / std
        noise = problem.measurement.sigma / self.net.std
        covariance = Covariance(self.modes, self.simulated_power)
        return end + covariance.krige(innovation, noise, INNER_TOLERANCE) * std.nan_to_num(posinf=0)

    def draw_error(self, problem: Problem, rng: Generator) -> Tensor:
        values = problem.measurement.values
        seen = ~values[:, -1].isnan()
        white = white_noise(values.new_empty(2, *seen.shape[:2], *self.modes.padded), rng)
        noise = problem.measurement.sigma / self.net.std
        error = Covariance(self.modes, self.power[-1]).kriging_error(seen, noise, white)
        measured = over_grid(seen.flatten(2).any(2), error)
        return error * measured * per_channel(self.net.std.nan_to_num(posinf=0), error)

    def left_out(self, problem: Problem) -> tuple[Tensor, Tensor] | None:
        """It predicts only the readings of the end state."""
        if not self.modes.grid:
            return None
        y = problem.measurement.values[0]
        anomaly = self.net.normalize(y[-1:])[0] - self.mean[-1]
        pairs = [left_out(self.modes, *own) for own in zip(self.power[-1], anomaly, strict=True)]
        errors, sizes = torch.full((2, *y.shape), torch.nan).to(y)
        errors[-1] = torch.stack([error for error, _ in pairs]) * per_channel(self.net.std, y)
        sizes[-1] = torch.stack([size for _, size in pairs]) * per_channel(self.net.std, y)
        return errors, sizes

    def _hints(self, kriged: Tensor, marks: Tensor, noise: Tensor) -> Tensor | None:
        hints = [x[:, :-1].flatten(1, 2) for x in (kriged, marks)]
        levels = (
            torch.asinh(8 * noise.index_select(1, self.measured).mean(1)),
            (marks.flatten(1).mean(1) + 1e-6).log() / 2 + 1,
        )
        for level, varies in zip(levels, self.varies, strict=True):
            if varies:
                hints.append(over_grid(level[:, None], marks[:, -1, :1]))
        return torch.cat(hints, 1) if any(hint.shape[1] for hint in hints) else None
