"""The analysis: from a measurement to a whole end state, which the reverse steps need."""

from dataclasses import dataclass

import torch
from torch import Generator, Tensor, nn

from smdp.inference.base import BatchedStep
from smdp.method.samplers import white_noise
from smdp.nets.scaled import ScaledNet, per_channel
from smdp.problem.covariance import Covariance
from smdp.problem.ensemble import Analysis, Ensemble
from smdp.problem.grid import GridOperator
from smdp.problem.kriging import left_out
from smdp.problem.modes import Modes
from smdp.problem.problem import Problem

_INNER_TOLERANCE = 0.03  # The next outer iteration takes up what this one leaves.


class AnalysisNet(nn.Module):
    """e = k + net(k, y − k), with k = m + krige(y − m). Values without noise stay as measured.

    m is the climatology, the mean of the training data. Kriging is the best linear guess from each
    channel alone, and the net supplies the rest, such as the channels that were not measured.

    Attributes:
        mean: m, normalised, (frames, channels, *grid).
        power: the spectrum of the error of m, (frames, channels, *modes).
        simulated_power: the same for an estimate that was run forward, (channels, *modes).
        points: the fewest and the most values that a training case had measured.
    """

    mean: Tensor
    power: Tensor
    simulated_power: Tensor
    points: Tensor
    measured: Tensor

    def __init__(self, net: ScaledNet, operator: GridOperator) -> None:
        super().__init__()
        self.net, self.varies, layout = net, operator.varies, operator.layout
        self.modes, lead = (
            Modes(layout.grid, layout.periodic),
            (len(operator.frames), len(net.mean)),
        )
        self.register_buffer("mean", torch.zeros(*lead, *layout.grid))
        self.register_buffer("power", torch.zeros(*lead, *self.modes.shape))
        self.register_buffer("simulated_power", torch.zeros(lead[1], *self.modes.shape))
        self.register_buffer("points", torch.zeros(2))
        self.register_buffer("measured", torch.tensor(operator.channels), persistent=False)

    @staticmethod
    def hint_channels(operator: GridOperator) -> int:
        return 2 * (len(operator.frames) - 1) * len(operator.channels) + sum(operator.varies)

    def forward(self, problem: Problem) -> Analysis:
        (values, sigma, _), net = problem.measurement, self.net
        y, noise = self._normalized(values), sigma / net.std
        kriged = self.mean + Covariance(self.modes, self.power).krige(y - self.mean, noise[:, None])
        marks = (~y.isnan()).index_select(2, self.measured).to(y.dtype)
        guess, end = net.denormalize(kriged[:, -1]), values[:, -1]
        hints = self._hints(kriged.index_select(2, self.measured), marks, noise)
        # Far more points than in training would be an input beyond the range that the nets know.
        excess = (marks.flatten(1).sum(1) / (2 * self.points[1])).nan_to_num(1, 1).clamp(min=1)
        analysis = Analysis(guess, hints, marks[:, -1] / excess.view(-1, *[1] * (end.ndim - 1)))
        misfit = net.relative(end - guess).nan_to_num(0).index_select(1, self.measured)
        extras = [misfit, *analysis.extras]
        filled = guess + net([guess], guess.new_zeros(len(y)), problem.dynamics.context, extras)
        exact = ~end.isnan() & _over_grid(sigma == 0, end)
        return analysis._replace(end=torch.where(exact, end, filled))

    def update(self, problem: Problem, forecast: Tensor) -> Tensor:
        """e = g + krige(y − g), for end states g that the solver has made of an estimate."""
        (values, sigma, _), std = problem.measurement, per_channel(self.net.std, forecast)
        covariance = Covariance(self.modes, self.simulated_power)
        innovation = (values[:, -1] - forecast) / std
        change = covariance.krige(innovation, sigma / self.net.std, _INNER_TOLERANCE)
        return forecast + change * std.nan_to_num(posinf=0)

    def draw_error(self, problem: Problem, rng: Generator) -> Tensor:
        """A draw of the kriging's error at the end: small near the points, and large in between."""
        values, sigma, _ = problem.measurement
        seen, covariance = ~values[:, -1].isnan(), Covariance(self.modes, self.power[-1])
        white = white_noise(values.new_empty(2, *seen.shape[:2], *self.modes.padded), rng)
        error = covariance.kriging_error(seen, sigma / self.net.std, white)
        measured = _over_grid(seen.flatten(2).any(2), error)
        return error * measured * per_channel(self.net.std.nan_to_num(posinf=0), error)

    def left_out(self, end: Tensor) -> tuple[Tensor, Tensor]:
        """Each value of one end state minus its kriging from the others, and the std of that."""
        anomaly, std = self.net.normalize(end[None])[0] - self.mean[-1], self.net.std
        pairs = [left_out(self.modes, *own) for own in zip(self.power[-1], anomaly, strict=True)]
        errors, sizes = (
            torch.stack(x) * per_channel(std, end[None]) for x in zip(*pairs, strict=True)
        )
        return errors, sizes

    def interpolate(self, states: Tensor) -> Tensor:
        """States with their gaps closed by kriging alone."""
        y = self.net.normalize(states) - self.mean[-1]
        kriged = self.mean[-1] + Covariance(self.modes, self.power[-1]).krige(y, y.new_zeros(()))
        return torch.where(states.isnan(), self.net.denormalize(kriged), states)

    @torch.no_grad()
    def fit_climatology(self, states: Tensor) -> None:
        """Take the mean and the spectrum from states (cases, frames, channels, *grid)."""
        x = self._normalized(states)
        self.mean.copy_(x.nanmean(0).nan_to_num(0))
        self.power.copy_(Covariance.fit(self.modes, x - self.mean).power)

    def _normalized(self, values: Tensor) -> Tensor:
        return self.net.normalize(values.flatten(0, 1)).view_as(values)

    def _hints(self, kriged: Tensor, marks: Tensor, noise: Tensor) -> Tensor | None:
        hints = [x[:, :-1].flatten(1, 2) for x in (kriged, marks)]
        levels = (
            torch.asinh(8 * noise.index_select(1, self.measured).mean(1)),
            (marks.flatten(1).mean(1) + 1e-6).log() / 2 + 1,
        )
        for level, varies in zip(levels, self.varies, strict=True):
            hints += [_over_grid(level[:, None], marks[:, -1, :1])] * varies
        return torch.cat(hints, 1) if any(hint.shape[1] for hint in hints) else None


@dataclass(frozen=True)
class Analyse(BatchedStep):
    """The step that begins an inversion. Without a net, the measurement is the whole end state."""

    net: AnalysisNet | None

    def analysis(self, problem: Problem) -> Analysis:
        if self.net is None:
            return Analysis(problem.space.completed(problem.measurement.values[:, -1]))
        analysis = self.net(problem)
        return analysis._replace(end=problem.space.blanked(analysis.end))

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        analysis = self.analysis(problem)
        return Ensemble(analysis.end[None], analysis=analysis)


def _over_grid(values: Tensor, like: Tensor) -> Tensor:
    return values.reshape(*values.shape, *[1] * (like.ndim - 2)).expand_as(like)
