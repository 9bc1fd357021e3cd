"""Samples of fields from one call of a net that was trained on the CRPS."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor, nn

from smdp.inference.builder import Builder
from smdp.inference.estimators.base import Evidence
from smdp.inference.samplers.fitted_noise import local_spread
from smdp.inference.samplers.learned import Deviation, LearnedSampler
from smdp.method.samplers import white_noise
from smdp.nets.scaled import per_channel
from smdp.problem.covariance import Covariance
from smdp.problem.ensemble import Ensemble
from smdp.problem.modes import Modes
from smdp.problem.problem import Problem
from smdp.support.errors import SmdpError

_FAIRNESS = 0.95
_SPECTRAL_WEIGHT = 0.1
_GLOBAL_NUMBERS = 2
_DRAWS = 4  # for the local spread


@dataclass(eq=False, repr=False)
class CRPSNet(LearnedSampler):
    """d = exp(b) (z + a), where (a, b) = net(x, z) and z has the spectrum of the errors.

    It trains on the almost fair CRPS of two members, of the cells and of the Fourier modes, since a
    score of cells alone is blind to structure.

    Between scattered sensors, z is a perturbation of the analysis, carried back, as far as the
    errors' spectrum allows, and stationary noise for the rest. So the spread follows the sensors
    before the net has learned anything. The buffers `colour` and `probe_gain` are the filters on
    that noise and on the perturbation.

    Example:
        >>> import smdp
        >>> str(smdp.CRPSNet())  # for smdp.fit(sampler=)
        'a CRPS net'
    """

    title = "a CRPS net"
    clipped = False  # A clipped CRPS teaches the samples to differ by a constant.

    def channels(self) -> tuple[int, int, bool]:
        channels = self.layout.channels
        return 2 * channels + _GLOBAL_NUMBERS, 2 * channels, False

    def build(self, builder: Builder) -> None:
        if builder.layout.inferred or not builder.layout.grid:
            raise SmdpError(
                "The CRPS net samples fields without unknown parameters. Choose flow matching."
            )
        super().build(builder)
        self.modes = Modes.wrapped(self.layout.grid)
        self.colour = nn.Buffer(torch.ones(self.layout.channels, *self.modes.shape))
        if self.estimator.perturbs:
            self.probe_gain = nn.Buffer(torch.zeros_like(self.colour))

    def perturbation(
        self, problem: Problem, ensemble: Ensemble, rng: Generator, C: float | None = None
    ) -> Tensor | None:
        return self.estimator.perturbation(problem, ensemble, rng, C)

    def fit_noise(self, errors: Tensor, perturbations: list[Tensor]) -> None:
        power = Covariance.fit(self.modes, errors.nan_to_num(0, 0, 0)).power
        if perturbations:
            relative = self.network.relative(torch.cat(perturbations))
            explained = Covariance.fit(self.modes, relative).power
            self.probe_gain.copy_((power / explained).nan_to_num(0, 1).clamp(max=1).sqrt())
            power = (power - explained).clamp(min=0).nan_to_num(0)
        self.colour.copy_(power.sqrt())

    def deviation(
        self, given: Evidence, rng: Generator | None, perturbation: Tensor | None
    ) -> Deviation:
        x = given.x
        net = self.network
        white = white_noise(x, rng)
        z = Covariance.of_amplitude(self.modes, self.colour).colour(white)
        if perturbation is not None:
            z = z + self.modes.filter(net.relative(perturbation), self.probe_gain)
        # Numbers that all cells share let them agree on one of several modes.
        shared = white_noise(x.new_empty(len(x), _GLOBAL_NUMBERS, *[1] * (x.ndim - 2)), rng)
        noise = [z, white, shared.expand(-1, -1, *x.shape[2:])]
        inputs = [*net.features(given.states), *noise, *given.hints]
        output = net.unscaled(inputs, x.new_zeros(len(x)), given.problem.dynamics.context)
        a, b = output.chunk(2, dim=1)
        d = torch.exp(6 * torch.tanh(b / 6)) * (z + a)
        return Deviation(d * per_channel(self.gain, x), given.scores)

    def loss(
        self, given: Evidence, truth: Tensor, scores: Tensor, perturbations: Sequence[Tensor | None]
    ) -> Tensor:
        errors = []
        for perturbation in perturbations:
            error = self.draw(given, None, perturbation).states[0] - truth.nan_to_num(0)
            errors.append(self.network.relative(error).masked_fill(truth.isnan(), 0))
        modes = [torch.fft.rfftn(error, dim=self.modes.axes, norm="ortho") for error in errors]
        return _crps(*errors) + _SPECTRAL_WEIGHT * _crps(*modes)

    def local_spread(self, problem: Problem, ensemble: Ensemble) -> Tensor:
        given = self.estimator.evidence(problem, ensemble)
        rng = torch.Generator(given.x.device).manual_seed(0)
        draws = torch.stack([self.deviation(given, rng, None).states for _ in range(_DRAWS)])
        return local_spread(draws.var(0))


def _crps(first: Tensor, second: Tensor) -> Tensor:
    """(cases, channels), from two members' errors. The fair score alone leaves one member free."""
    scores = (first.abs() + second.abs() - _FAIRNESS * (first - second).abs()) / 2
    return scores.flatten(2).mean(2)
