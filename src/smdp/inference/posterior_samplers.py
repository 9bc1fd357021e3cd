"""The learned sampler: a net that sees the case, and turns noise into a deviation d.

A sample is x + d, where x is the estimate. Both kinds work in the unit of x's usual error.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from smdp.inference.analysis import Known
from smdp.inference.noise import mode_power
from smdp.method.samplers import white_noise
from smdp.nets.scaled import ScaledNet, per_channel

Probe = Tensor | None  # See `Estimator.probe`.
Settle = Callable[[Tensor], Tensor]

_FAIRNESS, _SPECTRAL_WEIGHT = 0.95, 0.1
_GLOBAL_NUMBERS = 2
_FLOW_STEPS, _FLOW_DRAWS = 16, 4


class Deviations(nn.Module, ABC):
    """
    Attributes:
        gain: (channels,), the factor on d at which the spread matches the error in validation.
    """

    gain: Tensor

    def __init__(self, net: ScaledNet) -> None:
        super().__init__()
        self.net = net
        self.register_buffer("gain", torch.ones_like(net.mean))

    def forward(
        self, x: Tensor, known: Known, generator: torch.Generator | None, probe: Probe
    ) -> Tensor:
        """One deviation for each estimate x (cases, channels, *grid), in the state's units."""
        return self.draw(x, known, generator, probe) * per_channel(self.gain * self.net.scale, x)

    def fit_errors(self, errors: Tensor, probes: Probe) -> None:
        """Take the sizes from errors (cases, channels, *grid) of the estimate, with NaN at gaps."""
        relative = self.net.normalize(errors + per_channel(self.net.mean, errors)).transpose(0, 1)
        size = relative.flatten(1).square().nanmean(1).sqrt().nan_to_num(1, 1).clamp(1e-6, 10)
        self.net.scale.copy_((size * self.net.std).nan_to_num(posinf=0))

    @abstractmethod
    def draw(
        self, x: Tensor, known: Known, generator: torch.Generator | None, probe: Probe
    ) -> Tensor: ...

    @abstractmethod
    def loss(
        self, x: Tensor, known: Known, truth: Tensor, settle: Settle, probes: Sequence[Probe]
    ) -> Tensor:
        """(cases, channels). `truth` is NaN at gaps, and `settle` applies the constraints.

        `probes` has an entry for each of two members.
        """

    def _net(self, x: Tensor, known: Known, noise: Sequence[Tensor], t: Tensor) -> Tensor:
        inputs = [*self.net.features([x, known.end]), *noise, *known.extras]
        return self.net.unscaled(inputs, t, known.context)


class Generated(Deviations):
    """For fields: d = exp(b) (z + a), where (a, b) = net(x, z) and z has the errors' spectrum.

    It takes one call of the net. It trains on the almost fair CRPS of two members, of the cells
    and of the Fourier modes, since a score of cells alone is blind to structure.

    Between scattered sensors, z is a probe as far as the errors' spectrum allows, and stationary
    noise for the rest. So the spread follows the sensors before the net has learned anything.
    """

    colour: Tensor
    probe_gain: Tensor

    def __init__(self, net: ScaledNet, grid: Sequence[int], probes: bool) -> None:
        super().__init__(net)
        self.register_buffer("colour", torch.ones(len(net.mean), *grid[:-1], grid[-1] // 2 + 1))
        self.register_buffer("probe_gain", torch.zeros_like(self.colour) if probes else None)

    @staticmethod
    def channels(state: int) -> tuple[int, int]:
        """The channels of noise that its net takes, and those that it returns."""
        return 2 * state + _GLOBAL_NUMBERS, 2 * state

    def fit_errors(self, errors: Tensor, probes: Probe) -> None:
        super().fit_errors(errors, probes)
        power = mode_power(self.net.relative(errors).nan_to_num(0, 0, 0)).mean(0)
        if probes is not None:
            probed = mode_power(self.net.relative(probes)).mean(0)
            self.probe_gain.copy_((power / probed).nan_to_num(0, 1).clamp(max=1).sqrt())
            power = (power - probed).clamp(min=0).nan_to_num(0)
        self.colour.copy_(power.sqrt())

    def draw(
        self, x: Tensor, known: Known, generator: torch.Generator | None, probe: Probe
    ) -> Tensor:
        axes, white = tuple(range(2, x.ndim)), white_noise(x, generator)
        modes = torch.fft.rfftn(white, dim=axes) * self.colour
        if probe is not None:
            modes = modes + torch.fft.rfftn(self.net.relative(probe), dim=axes) * self.probe_gain
        z = torch.fft.irfftn(modes, x.shape[2:], axes)
        # Numbers that all cells share let them agree on one of several modes.
        shared = white_noise(x.new_empty(len(x), _GLOBAL_NUMBERS, *[1] * len(axes)), generator)
        noise = [z, white, shared.expand(-1, -1, *x.shape[2:])]
        a, b = self._net(x, known, noise, x.new_zeros(len(x))).chunk(2, dim=1)
        return torch.exp(6 * torch.tanh(b / 6)) * (z + a)

    def loss(
        self, x: Tensor, known: Known, truth: Tensor, settle: Settle, probes: Sequence[Probe]
    ) -> Tensor:
        members = [settle(x + self(x, known, None, probe)) for probe in probes]
        gaps = truth.isnan()
        errors = [self.net.relative(m - truth.nan_to_num(0)).masked_fill(gaps, 0) for m in members]
        axes = tuple(range(2, x.ndim))
        modes = [torch.fft.rfftn(error, dim=axes, norm="ortho") for error in errors]
        return _crps(*errors) + _SPECTRAL_WEIGHT * _crps(*modes)


class Flowed(Deviations):
    """For vectors: conditional flow matching, which holds separate modes better.

    d follows ḋ = v(d, τ) from white noise at τ = 0 to τ = 1. v is the net plus the flow that
    leaves a unit Gaussian as it is, so an untrained sampler has the right size.
    """

    @staticmethod
    def channels(state: int) -> tuple[int, int]:
        return state, state

    def draw(
        self, x: Tensor, known: Known, generator: torch.Generator | None, probe: Probe
    ) -> Tensor:
        d, h = white_noise(x, generator), 1 / _FLOW_STEPS
        for step in range(_FLOW_STEPS):
            tau = x.new_full((len(x), 1), step * h)
            middle = d + h / 2 * self._velocity(d, tau, x, known)
            d = d + h * self._velocity(middle, tau + h / 2, x, known)
        return d

    def loss(
        self, x: Tensor, known: Known, truth: Tensor, settle: Settle, probes: Sequence[Probe]
    ) -> Tensor:
        rows = torch.arange(len(x), device=x.device).repeat(_FLOW_DRAWS)
        d, z = self.net.relative(truth - x)[rows], torch.randn_like(x[rows])
        gaps, tau = d.isnan(), torch.rand_like(z[:, :1])
        d = torch.where(gaps, torch.randn_like(z), d)
        v = self._velocity(torch.lerp(z, d, tau), tau, x[rows], known.take(rows))
        return (v - (d - z)).square().masked_fill(gaps, 0)

    def _velocity(self, d: Tensor, tau: Tensor, x: Tensor, known: Known) -> Tensor:
        gaussian = d * (2 * tau - 1) / (tau**2 + (1 - tau) ** 2)
        return gaussian + self._net(x, known, [d], 4 * tau[:, 0] - 2)


def _crps(first: Tensor, second: Tensor) -> Tensor:
    """(cases, channels), from two members' errors. The fair score alone leaves one member free."""
    scores = (first.abs() + second.abs() - _FAIRNESS * (first - second).abs()) / 2
    return scores.flatten(2).mean(2)
