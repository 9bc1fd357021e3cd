"""Putting any measurement on the state's grid, where a net can see it."""

import torch
from torch import Tensor, nn

from smdp.problem.adjoint import adjoint
from smdp.problem.modes import Modes
from smdp.problem.operator import ObservationOperator
from smdp.problem.problem import Problem

_PLANES = 3
_SPARSEST = 0.02
# The widths of the weights:
_NEARBY_CELLS = 1.2
_NEARBY_FRAMES = 0.8
_BACKGROUND_WEIGHT = 0.03  # of the mean state, where a reading's is 1
_LONGEST_MATRIX = 512  # cells of an axis


class Gridding(nn.Module):
    """Spreads three numbers of each reading by the adjoint Hᵀ: its anomaly, 1, and log σ.

    Attributes:
        channels: those of its planes.
        sizes: (3, channels), the planes' usual peaks.
        gain: brings planes that are mostly empty to a mean square of 1.
        log_sigma: the mean of log σ in training.
    """

    sizes: Tensor
    gain: Tensor
    log_sigma: Tensor

    def __init__(self, operator: ObservationOperator) -> None:
        super().__init__()
        self.shape = [len(operator.frames), *operator.layout.state_shape]
        self.channels = _PLANES * self.shape[0] * self.shape[1]
        self.register_buffer("sizes", torch.ones(_PLANES, operator.layout.channels))
        self.register_buffer("gain", torch.ones(()))
        self.register_buffer("log_sigma", torch.zeros(()))

    def forward(self, problem: Problem) -> Tensor:
        """(cases, 3 × frames × channels, *grid)."""
        sizes = self.sizes.view(_PLANES, 1, 1, -1, *[1] * (len(self.shape) - 2))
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
        layout = problem.dynamics.layout
        planes = torch.stack([anomaly, coverage, noise])
        frames = torch.arange(anomaly.shape[1]).to(anomaly)
        in_time = torch.exp(-((frames[:, None] - frames) ** 2) / (2 * _NEARBY_FRAMES**2))
        planes = (in_time @ planes.flatten(3)).view_as(planes)
        for axis, (cells, wraps) in enumerate(zip(layout.grid, layout.periodic, strict=True), 4):
            planes = _blurred(planes.transpose(axis, -1), Modes([cells], [wraps]))
            planes = planes.transpose(axis, -1)
        anomaly, coverage, noise = planes
        # A lone reading's weight is about 1 at its own place.
        peak = (2 * torch.pi * _NEARBY_CELLS**2) ** (-len(layout.grid) / 2)
        weight = coverage.clamp(min=0) + _BACKGROUND_WEIGHT * peak
        return [(8 * anomaly / weight).asinh(), (3 * coverage / peak).asinh(), noise / weight]

    def adjoints(self, problem: Problem) -> Tensor:
        """(3, cases, frames, channels, *grid), not yet at unit size."""
        operator = problem.operator
        space = problem.space
        measurement = problem.measurement
        mean = space.mean.view(-1, *[1] * (len(self.shape) - 2)).expand(len(problem), *self.shape)
        usual = operator.predict(space.without_land(mean), measurement.places)
        noise = operator.spread_over(self.log_noise(problem) - self.log_sigma, usual)
        weight = operator.spread_over(problem.damping.square(), usual).expand_as(usual)
        transposed = adjoint(problem)
        return torch.stack([transposed(weight * x) for x in (measurement.values - usual, 1, noise)])

    @staticmethod
    def log_noise(problem: Problem) -> Tensor:
        """log σ of each group of readings, in their usual size. It is finite without noise."""
        relative = problem.damping * problem.measurement.sigma / problem.unit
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


def _blurred(x: Tensor, modes: Modes) -> Tensor:
    """x under a Gaussian along its last axis."""
    width = 2 * torch.pi * _NEARBY_CELLS * modes.wavenumbers(relative=True).to(x)
    factors = torch.exp(-(width**2) / 2)
    if x.shape[-1] > _LONGEST_MATRIX:
        return modes.filter(x, factors)
    # For a short axis, a matrix is several times faster than an FFT.
    return x @ modes.filter(torch.eye(x.shape[-1]).to(x), factors)
