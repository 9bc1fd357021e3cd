"""Putting any measurement on the state's grid, where a net can see it."""

import torch
from torch import Tensor, nn

from smdp.nets.scaled import per_channel
from smdp.problem.layout import Layout
from smdp.problem.modes import Modes
from smdp.problem.operator import ObservationOperator
from smdp.problem.problem import Problem
from smdp.support.errors import SmdpError

_PLANES, _SPARSEST = 3, 0.02
_NEARBY_CELLS, _NEARBY_FRAMES, _FAINT = 1.2, 0.8, 0.03
_MOST_WEIGHTS = 2**22  # of the linear estimate


class Gridding(nn.Module):
    """Spreads three numbers of each reading by the adjoint Hᵀ: its anomaly, 1, and log σ.

    Autograd gives Hᵀ, so an operator needs no code for it. A nonlinear H is linearised one
    standard deviation above the mean, as a magnitude has no slope at the mean itself.

    Where every case has the same readings, a linear regression on them gives a first estimate too.
    For a linear and Gaussian problem that is the posterior mean, which a net would learn slowly.

    Attributes:
        sizes: (3, channels), the planes' usual peaks.
        gain: brings planes that are mostly empty to a mean square of 1.
        log_sigma: the mean of log σ in training.
        weights, centre, offset: of the regression, x = (y − centre) weights + offset.
    """

    sizes: Tensor
    gain: Tensor
    log_sigma: Tensor
    weights: Tensor
    centre: Tensor
    offset: Tensor

    def __init__(self, operator: ObservationOperator, readings: int) -> None:
        super().__init__()
        layout = operator.layout
        self.register_buffer("sizes", torch.ones(_PLANES, layout.channels))
        self.register_buffer("gain", torch.ones(()))
        self.register_buffer("log_sigma", torch.zeros(()))
        self.register_buffer("offset", torch.zeros(layout.state_shape))
        self.register_buffer("centre", torch.zeros(readings))
        self.register_buffer("weights", torch.zeros(readings, self.offset.numel()))

    @staticmethod
    def channels(operator: ObservationOperator) -> int:
        return _PLANES * len(operator.frames) * operator.layout.channels

    @staticmethod
    def affords(readings: int, layout: Layout, cases: int) -> bool:
        """Whether a regression on so many readings is small enough, and has enough cases."""
        size = readings * int(torch.Size(layout.state_shape).numel())
        return size <= _MOST_WEIGHTS and cases >= 4 * readings

    def forward(self, problem: Problem) -> Tensor:
        """(cases, 3 × frames × channels, *grid)."""
        sizes = self.sizes.view(_PLANES, 1, 1, -1, *[1] * (self.offset.ndim - 1))
        anomaly, coverage, noise = self.adjoints(problem) / sizes
        # Readings that share a cell are averaged, so that many of them stay in the net's range.
        crowding = coverage.abs().clamp(min=1)
        planes = [anomaly / crowding, coverage.asinh(), noise / crowding]
        if problem.measurement.places is not None:
            planes = self._interpolated(anomaly, coverage, noise, problem)
        return self.gain * torch.cat(planes, dim=1).flatten(1, 2)

    def _interpolated(
        self, anomaly: Tensor, coverage: Tensor, noise: Tensor, problem: Problem
    ) -> list[Tensor]:
        """Scattered readings as weighted means of the nearby ones (Barnes, 1964).

        A net could learn this division too, but it would take most of its training.
        """
        layout, planes = problem.dynamics.layout, torch.stack([anomaly, coverage, noise])
        frames = torch.arange(anomaly.shape[1]).to(anomaly)
        in_time = torch.exp(-((frames[:, None] - frames) ** 2) / (2 * _NEARBY_FRAMES**2))
        planes = (in_time @ planes.flatten(3)).view_as(planes)
        # A Gaussian is separable, and a matrix for each axis is several times faster than an FFT.
        for axis, (cells, wraps) in enumerate(zip(layout.grid, layout.periodic, strict=True), 4):
            modes = Modes([cells], [wraps])
            width = 2 * torch.pi * _NEARBY_CELLS * modes.wavenumbers(relative=True).to(planes)
            blur = modes.filter(torch.eye(cells).to(planes), torch.exp(-(width**2) / 2))
            planes = (planes.transpose(axis, -1) @ blur).transpose(axis, -1)
        anomaly, coverage, noise = planes
        # A lone reading's weight is about 1 at its own place.
        peak = (2 * torch.pi * _NEARBY_CELLS**2) ** (-len(layout.grid) / 2)
        weight = coverage.clamp(min=0) + _FAINT * peak
        return [(8 * anomaly / weight).asinh(), (3 * coverage / peak).asinh(), noise / weight]

    def estimate(self, problem: Problem) -> Tensor:
        """The regression's initial states; without one, the mean of the training data."""
        if not len(self.centre):
            return self.offset.expand(len(problem), *self.offset.shape)
        anomaly = (problem.measurement.values.flatten(1) - self.centre).nan_to_num(0)
        return (anomaly @ self.weights).view(-1, *self.offset.shape) + self.offset

    @torch.inference_mode(False)
    def adjoints(self, problem: Problem) -> Tensor:
        """(3, cases, frames, channels, *grid), not yet at unit size."""
        operator, space = problem.operator, problem.space
        measurement = problem.measurement.map(torch.clone)
        shape = (len(problem), len(operator.frames), *self.offset.shape)
        mean, std = (per_channel(v.nan_to_num(posinf=0), self.offset[None]) for v in space.moments)
        usual = operator.predict(space.without_land(mean.expand(shape)), measurement.places)
        with torch.enable_grad():
            states = (mean + std).expand(shape).clone().requires_grad_()
            readings = operator.predict(space.without_land(states), measurement.places)
        if not readings.requires_grad:
            raise SmdpError(
                "The observation operator passes no gradient. Write it with torch operations, "
                "without NumPy or detach()."
            )
        seen = ~(measurement.values - usual).isnan()
        noise = operator.spread_over(self.log_noise(problem) - self.log_sigma, readings)
        numbers = (measurement.values - usual, torch.ones_like(readings), noise.expand_as(readings))
        planes = [
            torch.autograd.grad(readings, states, x.where(seen, 0), retain_graph=True)[0]
            for x in numbers
        ]
        return torch.stack(planes).nan_to_num(0, 0, 0)

    @staticmethod
    def log_noise(problem: Problem) -> Tensor:
        """log σ of each group of readings, in their usual size. It is finite without noise."""
        relative = problem.measurement.sigma / problem.unit
        return relative.where(relative > 0, 1e-3).log()

    @torch.no_grad()
    def fit_sizes(self, problem: Problem) -> None:
        """From a batch of training cases. A plane's size is its largest value in a usual case."""
        measured = problem.counts > 0
        self.log_sigma.copy_((self.log_noise(problem) * measured).sum() / measured.sum())
        peaks = self.adjoints(problem).abs().transpose(2, 3).flatten(3).amax(3).mean(1)
        peaks[2] = peaks[1]  # log σ has unit size already
        self.sizes.copy_(peaks.where(peaks > 0, torch.inf))
        self.gain /= self(problem).square().mean().sqrt().clamp(min=_SPARSEST)
