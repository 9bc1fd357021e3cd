"""Posterior samplers: nets that see the case, and turn noise into a deviation d.

A sample is x + d, where x is the estimate. Both kinds work in the unit of x's usual error.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from smdp.method.samplers import white_noise
from smdp.nets.scaled import ScaledNet, per_channel
from smdp.problem.covariance import Covariance
from smdp.problem.dynamics import Dynamics
from smdp.problem.ensemble import Analysis
from smdp.problem.modes import Modes

Perturbation = Tensor | None  # See `Sampling.perturbation`.

_FAIRNESS, _SPECTRAL_WEIGHT = 0.95, 0.1
_GLOBAL_NUMBERS = 2
_FLOW_STEPS, _FLOW_DRAWS = 16, 4


class Condition(NamedTuple):
    """What a sampler sees of a batch of cases: the estimate x, the analysis and the context."""

    x: Tensor
    analysis: Analysis
    dynamics: Dynamics

    def take(self, rows: Tensor) -> "Condition":
        return Condition(self.x[rows], self.analysis.take(rows), self.dynamics.take(rows))


class PosteriorSampler(nn.Module, ABC):
    """
    Attributes:
        gain: (channels,), the inflation of d at which the spread matches the error in validation.
    """

    gain: Tensor

    def __init__(self, net: ScaledNet) -> None:
        super().__init__()
        self.net = net
        self.register_buffer("gain", torch.ones_like(net.mean))

    def forward(
        self, given: Condition, rng: torch.Generator | None, perturbation: Perturbation
    ) -> Tensor:
        """One deviation for each estimate x (cases, channels, *grid), in the state's units."""
        size = per_channel(self.gain * self.net.scale, given.x)
        return self.draw(given, rng, perturbation) * size

    def fit_errors(self, errors: Tensor, perturbations: Perturbation) -> None:
        """Take the sizes from errors (cases, channels, *grid) of the estimate, with NaN at gaps."""
        relative = self.net.normalize(errors + per_channel(self.net.mean, errors)).transpose(0, 1)
        size = relative.flatten(1).square().nanmean(1).sqrt().nan_to_num(1, 1).clamp(1e-6, 10)
        self.net.scale.copy_((size * self.net.std).nan_to_num(posinf=0))

    @abstractmethod
    def draw(
        self, given: Condition, rng: torch.Generator | None, perturbation: Perturbation
    ) -> Tensor: ...

    @abstractmethod
    def loss(
        self, given: Condition, truth: Tensor, perturbations: Sequence[Perturbation]
    ) -> Tensor:
        """(cases, channels). `truth` is NaN at gaps. Each of two members has a perturbation."""

    def _net(self, given: Condition, noise: Sequence[Tensor], t: Tensor) -> Tensor:
        x, analysis, dynamics = given
        inputs = [*self.net.features([x, analysis.end]), *noise, *analysis.extras]
        return self.net.unscaled(inputs, t, dynamics.context)


class FieldSampler(PosteriorSampler):
    """For fields: d = exp(b) (z + a), where (a, b) = net(x, z) and z has the errors' spectrum.

    It takes one call of the net. It trains on the almost fair CRPS of two members, of the cells
    and of the Fourier modes, since a score of cells alone is blind to structure.

    Between scattered sensors, z is a perturbation of the analysis, carried back, as far as the
    errors' spectrum allows, and stationary noise for the rest. So the spread follows the sensors
    before the net has learned anything.

    Attributes:
        colour, probe_gain: (channels, *modes), the filters on that noise and on the perturbation.
    """

    colour: Tensor
    probe_gain: Tensor

    def __init__(self, net: ScaledNet, grid: Sequence[int], perturbed: bool) -> None:
        super().__init__(net)
        self.modes = Modes.wrapped(grid)
        self.register_buffer("colour", torch.ones(len(net.mean), *self.modes.shape))
        self.register_buffer("probe_gain", torch.zeros_like(self.colour) if perturbed else None)

    @staticmethod
    def channels(state: int) -> tuple[int, int]:
        """The channels of noise that its net takes, and those that it returns."""
        return 2 * state + _GLOBAL_NUMBERS, 2 * state

    def fit_errors(self, errors: Tensor, perturbations: Perturbation) -> None:
        super().fit_errors(errors, perturbations)
        power = Covariance.fit(self.modes, self.net.relative(errors).nan_to_num(0, 0, 0)).power
        if perturbations is not None:
            explained = Covariance.fit(self.modes, self.net.relative(perturbations)).power
            self.probe_gain.copy_((power / explained).nan_to_num(0, 1).clamp(max=1).sqrt())
            power = (power - explained).clamp(min=0).nan_to_num(0)
        self.colour.copy_(power.sqrt())

    def draw(
        self, given: Condition, rng: torch.Generator | None, perturbation: Perturbation
    ) -> Tensor:
        white = white_noise(x := given.x, rng)
        z = Covariance.of_amplitude(self.modes, self.colour).colour(white)
        if perturbation is not None:
            z = z + self.modes.filter(self.net.relative(perturbation), self.probe_gain)
        # Numbers that all cells share let them agree on one of several modes.
        shared = white_noise(x.new_empty(len(x), _GLOBAL_NUMBERS, *[1] * (x.ndim - 2)), rng)
        noise = [z, white, shared.expand(-1, -1, *x.shape[2:])]
        a, b = self._net(given, noise, x.new_zeros(len(x))).chunk(2, dim=1)
        return torch.exp(6 * torch.tanh(b / 6)) * (z + a)

    def loss(
        self, given: Condition, truth: Tensor, perturbations: Sequence[Perturbation]
    ) -> Tensor:
        members = [
            given.dynamics.constrained(given.x + self(given, None, p)) for p in perturbations
        ]
        gaps = truth.isnan()
        errors = [self.net.relative(m - truth.nan_to_num(0)).masked_fill(gaps, 0) for m in members]
        modes = [torch.fft.rfftn(error, dim=self.modes.axes, norm="ortho") for error in errors]
        return _crps(*errors) + _SPECTRAL_WEIGHT * _crps(*modes)


class FlowSampler(PosteriorSampler):
    """For vectors: conditional flow matching, which holds separate modes better.

    d follows ḋ = v(d, τ) from white noise at τ = 0 to τ = 1. v is the net plus the flow that
    leaves a unit Gaussian as it is, so an untrained sampler has the right size.
    """

    @staticmethod
    def channels(state: int) -> tuple[int, int]:
        return state, state

    def draw(
        self, given: Condition, rng: torch.Generator | None, perturbation: Perturbation
    ) -> Tensor:
        d, h = white_noise(given.x, rng), 1 / _FLOW_STEPS
        for step in range(_FLOW_STEPS):
            tau = d.new_full((len(d), 1), step * h)
            middle = d + h / 2 * self._velocity(d, tau, given)
            d = d + h * self._velocity(middle, tau + h / 2, given)
        return d

    def loss(
        self, given: Condition, truth: Tensor, perturbations: Sequence[Perturbation]
    ) -> Tensor:
        x = given.x
        rows = torch.arange(len(x), device=x.device).repeat(_FLOW_DRAWS)
        d, z = self.net.relative(truth - x)[rows], torch.randn_like(x[rows])
        gaps, tau = d.isnan(), torch.rand_like(z[:, :1])
        d = torch.where(gaps, torch.randn_like(z), d)
        v = self._velocity(torch.lerp(z, d, tau), tau, given.take(rows))
        return (v - (d - z)).square().masked_fill(gaps, 0)

    def _velocity(self, d: Tensor, tau: Tensor, given: Condition) -> Tensor:
        gaussian = d * (2 * tau - 1) / (tau**2 + (1 - tau) ** 2)
        return gaussian + self._net(given, [d], 4 * tau[:, 0] - 2)


def _crps(first: Tensor, second: Tensor) -> Tensor:
    """(cases, channels), from two members' errors. The fair score alone leaves one member free."""
    scores = (first.abs() + second.abs() - _FAIRNESS * (first - second).abs()) / 2
    return scores.flatten(2).mean(2)
