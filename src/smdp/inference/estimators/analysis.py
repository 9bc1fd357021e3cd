"""The analysis: from a measurement to a whole end state, which the reverse steps need."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor, nn

from smdp.inference.base import BatchedStep
from smdp.inference.data import Data
from smdp.nets.scaled import ScaledNet, by_channel, per_channel
from smdp.problem.covariance import Covariance
from smdp.problem.ensemble import Ensemble
from smdp.problem.modes import Modes
from smdp.problem.operator import ObservationOperator
from smdp.problem.problem import Problem

INNER_TOLERANCE = 0.03  # of an outer iteration's kriging. The next takes up what it leaves.
_CASES_FOR_SIZES = 64
# For the climatology:
_FEWEST_CASES = 16
_MOST_CASES = 2048
_VALUES = 2**23


class Analysis(NamedTuple):
    """A measurement in the form that the nets see.

    Attributes:
        end: the best guess at the whole end states, (cases, channels, *grid).
        hints: further channels of unit size for every net: the earlier frames, and the noise and
            the density of the measurement where they vary.
        marks: about 1 where the end was measured, for each measured channel.
    """

    end: Tensor
    hints: Tensor | None = None
    marks: Tensor | None = None

    @property
    def extras(self) -> list[Tensor]:
        return [x for x in (self.hints, self.marks) if x is not None]


@dataclass(frozen=True)
class Analysed(Ensemble):
    """An ensemble with what the reverse steps know of each case.

    Attributes:
        first_guess: (cases, channels, *grid), the estimate before any outer iteration.
    """

    analysis: Analysis | None = None
    first_guess: Tensor | None = None

    @property
    def end(self) -> Tensor | None:
        return None if self.analysis is None else self.analysis.end


def analysed(ensemble: Ensemble) -> tuple[Analysis, Tensor | None]:
    """The analysis and the first guess."""
    assert isinstance(ensemble, Analysed) and ensemble.analysis, "The analysis comes first."
    return ensemble.analysis, ensemble.first_guess


class AnalysisNet(nn.Module, ABC):
    """e = k + net(k, Hᵀ(y − H k)), with k = m + krige(y − H m).

    m is the climatology, the mean of the training data. Kriging is the best linear guess from each
    channel alone, and the net supplies the rest, such as the channels that were not measured. Its
    further outputs are the normal scores of the unknown parameters, averaged for a number.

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

    def __init__(self, net: ScaledNet, operator: ObservationOperator) -> None:
        super().__init__()
        layout = operator.layout
        frames = len(operator.frames)
        self.net = net
        self.modes = Modes(layout.grid, layout.periodic)
        self.register_buffer("mean", torch.zeros(frames, *layout.state_shape))
        self.register_buffer("power", torch.zeros(frames, layout.channels, *self.modes.shape))
        self.register_buffer("simulated_power", torch.zeros_like(self.power[0]))
        self.register_buffer("points", torch.zeros(2))

    @staticmethod
    @abstractmethod
    def channels(operator: ObservationOperator) -> tuple[int, int]:
        """Those of the hints, and of the marks."""

    @abstractmethod
    def kriged(self, problem: Problem) -> tuple[Analysis, Tensor]:
        """The analysis k, and the misfit that it leaves, on the grid and in the state's units."""

    @abstractmethod
    def update(self, problem: Problem, forecast: Tensor) -> Tensor:
        """The end of g + krige(y − H g), for the states g (cases, frames, ...) of an estimate."""

    @abstractmethod
    def draw_error(self, problem: Problem, rng: Generator) -> Tensor:
        """A draw of the kriging's error at the end: small near the readings, large in between."""

    def pinned(self, problem: Problem, end: Tensor) -> Tensor:
        """The end states with the values that the measurement leaves in no doubt."""
        return end

    def left_out(self, problem: Problem) -> tuple[Tensor, Tensor] | None:
        """See `Estimator.left_out`."""
        return None

    def forward(self, problem: Problem) -> tuple[Analysis, Tensor]:
        """The analysis, and the parameters' scores (cases, size)."""
        net = self.net
        unknowns = problem.unknowns
        analysis, misfit = self.kriged(problem)
        guess = analysis.end
        # The context of a training case holds its unknown parameters, which the net must not see.
        middle = unknowns.values(guess.new_zeros(len(guess), unknowns.size))
        inputs = [*net.features([guess]), misfit, *analysis.extras]
        context = problem.given(middle).dynamics.context
        output = net.unscaled(inputs, guess.new_zeros(len(guess)), context)
        change, planes = output.tensor_split([guess.shape[1]], dim=1)
        end = self.pinned(problem, guess + change * per_channel(net.scale, change))
        scores = unknowns.of_planes(planes)
        return analysis._replace(end=problem.space.blanked(end)), scores

    def interpolate(self, states: Tensor) -> Tensor:
        """States with their gaps closed by kriging alone."""
        y = self.net.normalize(states) - self.mean[-1]
        kriged = self.mean[-1] + Covariance(self.modes, self.power[-1]).krige(y, y.new_zeros(()))
        return torch.where(states.isnan(), self.net.denormalize(kriged), states)

    @torch.no_grad()
    def fit(self, data: Data) -> None:
        """Take the kriging's prior from training cases, and size the net like its error."""
        frames = data.operator.frames
        cases = max(_FEWEST_CASES, min(_MOST_CASES, _VALUES // self.mean.numel()))
        x = torch.cat([states for states, _ in data.trajectories("train", cases, frames)])
        x = self.normalized(x)
        self.mean.copy_(x.nanmean(0).nan_to_num(0))
        self.power.copy_(Covariance.fit(self.modes, x - self.mean).power)

        rng = np.random.default_rng(0)
        errors = []
        points: list[Tensor] = []
        for states, context in data.trajectories("train", _CASES_FOR_SIZES, frames):
            measurement = data.operator.measure(states, rng)
            problem = data.posed(measurement, context)
            if not points:
                self.fit_sizes(problem)
            end = self.pinned(problem, self.kriged(problem)[0].end)
            errors.append(self.net.normalize(end) - self.net.normalize(states[:, -1]))
            points.append((~measurement.values.isnan()).flatten(1).sum(1))
        size = by_channel(torch.cat(errors)).square().nanmean(1).sqrt().clamp(min=1e-4)
        self.net.scale.copy_((size * self.net.std).nan_to_num(posinf=0))
        self.points.copy_(torch.stack(torch.cat(points).aminmax()))

    def fit_sizes(self, problem: Problem) -> None:
        """Take further constants from one batch of training cases."""

    def normalized(self, states: Tensor) -> Tensor:
        """For states (cases, frames, channels, *grid)."""
        return self.net.normalize(states.flatten(0, 1)).view_as(states)

    def crowding(self, problem: Problem) -> Tensor:
        """(cases,), at least 1. Divided by it, far more marks than in training stay in range."""
        points = (~problem.measurement.values.isnan()).flatten(1).sum(1)
        return (points / (2 * self.points[1])).nan_to_num(1, 1).clamp(min=1)


@dataclass(frozen=True)
class Analyse(BatchedStep):
    """The step that begins an inversion. Without a net, the measurement is the whole end state."""

    net: AnalysisNet | None

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator | None) -> Analysed:
        if self.net is None:
            end = problem.space.completed(problem.measurement.values[:, -1])
            return Analysed(end[None], ensemble.parameters, analysis=Analysis(end))
        analysis, scores = self.net(problem)
        found = Analysed(analysis.end[None], ensemble.parameters, analysis=analysis)
        return found.with_parameters(problem.unknowns.values(scores))


def over_grid(values: Tensor, like: Tensor) -> Tensor:
    """Values (cases, channels) in every cell of states like these."""
    return values.reshape(*values.shape, *[1] * (like.ndim - 2)).expand_as(like)
