"""Conditional flow matching of the initial state and the unknown parameters, about any estimate."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Generator, Tensor, nn

from smdp.inference.builder import Builder
from smdp.inference.estimators.base import Evidence
from smdp.inference.samplers.learned import Deviation, LearnedSampler, error_and_spread
from smdp.method.samplers import white_noise
from smdp.nets.scaled import per_channel
from smdp.problem.covariance import Covariance, correlation_root
from smdp.problem.ensemble import Ensemble
from smdp.problem.modes import Modes
from smdp.problem.problem import Problem
from smdp.problem.unknowns import Unknowns
from smdp.support.errors import require_count, require_number

_AT_NOISE = 0.2  # the share of training at τ = 0, where the net gives the posterior mean
# Below these, the loss weighs the net's error no higher.
_LEAST_ERROR_OF_A_FIELD = 0.5
_LEAST_ERROR_OF_A_VECTOR = 0.01
_WHITE_SHARE = 1e-3  # of the mean power, so that the noise reaches every mode
_PARAMETER_SHARE = 0.25  # of the loss on a grid, for all numbers, where a channel or a field has 1


@dataclass(eq=False, repr=False)
class FlowMatching(LearnedSampler):
    """z(τ) = τ z₁ + (1 − τ) ε leads from noise at τ = 0 to a sample z₁ at τ = 1.

    z₁ is the deviation from the estimate at unit size, with a channel for the normal scores of
    each unknown parameter, which for a number is constant. The noise ε has the covariance of z₁,
    which the buffers `power`, `mixing` and `parameter_power` hold. The net predicts z₁. Its samples
    can hold several modes.

    Args:
        steps: the calls of the net for a sample.
        reach: the steps are even in log(τ / (1 − τ)), from −reach to reach.
        parts: of a record that is too dense for the net, over which the mean is averaged.
        draws: of τ and ε for each training case.
        inflated: whether calibration has changed the spread. A sample then takes twice the calls.
        noise_bound: on the ε that the net's prediction implies. ε has unit variance, so only an
            error of the net exceeds it. Without a bound, such an error can grow at every step.

    Example:
        >>> import smdp
        >>> smdp.FlowMatching(steps=24).steps  # for smdp.fit(sampler=)
        24
    """

    title = "flow matching"

    steps: int = 12
    reach: float = 3.0
    parts: int = 16
    draws: int = 1
    inflated: bool = False
    noise_bound: float | None = 6.0

    def channels(self) -> tuple[int, int, bool]:
        joint = self.layout.channels + len(self.layout.inferred)
        return joint, 2 * joint, True

    def build(self, builder: Builder) -> None:
        super().build(replace(builder, log_channels=()))
        require_count("FlowMatching's steps", self.steps, minimum=3)
        require_count("FlowMatching's parts", self.parts)
        require_count("FlowMatching's draws", self.draws)
        if self.noise_bound is not None:
            require_number("FlowMatching's noise_bound", self.noise_bound, 1)
        self.modes = Modes.wrapped(self.layout.grid)
        self.power = nn.Buffer(torch.ones(self.layout.channels, *self.modes.shape))
        self.mixing = nn.Buffer(torch.eye(self.layout.channels))
        self.has_fields = bool(set(self.layout.inferred) & set(self.layout.fields))
        if self.has_fields:
            self.parameter_power = nn.Buffer(
                torch.ones(len(self.layout.inferred), *self.modes.shape)
            )

    def fit_parameter_noise(self, unknowns: Unknowns, errors: Tensor) -> None:
        if self.has_fields:
            power = Covariance.fit(self.modes, unknowns.planes(errors)).power
            self.parameter_power.copy_(power + _WHITE_SHARE)

    def fit_noise(self, errors: Tensor, perturbations: list[Tensor]) -> None:
        if self.layout.known_start:
            self.power.zero_()
            return
        covariance = Covariance.fit(self.modes, errors)
        self.power.copy_(covariance.power + _WHITE_SHARE)
        self.mixing.copy_(correlation_root(covariance.whiten(errors.nan_to_num(0, 0, 0))))

    def noise(self, given: Evidence, rng: Generator | None) -> Tensor:
        """ε."""
        covariance = Covariance(self.modes, self.power, self.mixing)
        states = covariance.colour(white_noise(given.x, rng))
        unknowns = given.problem.unknowns
        planes = unknowns.planes(white_noise(given.scores, rng))
        if self.has_fields:
            coloured = Covariance(self.modes, self.parameter_power).colour(planes)
            kinds = enumerate(name in unknowns.fields for name in unknowns.names)
            planes = torch.stack([(coloured if field else planes)[:, i] for i, field in kinds], 1)
        return torch.cat([states, planes], dim=1)

    def denoised(self, given: Evidence, z: Tensor, tau: Tensor) -> Tensor:
        """E[z₁ | z(τ), y], for times τ (rows,). An untrained net gives the Gaussian answer."""
        t = tau.view(-1, *[1] * (z.ndim - 1))
        variance = t**2 + (1 - t) ** 2
        # At τ = 0, z is mere noise. Hiding it makes the posterior mean a function of y alone.
        seen = z / variance.sqrt() * (t > 0)
        inputs = [seen, *self.network.features(given.states), *given.hints]
        output = self.network.unscaled(inputs, tau, given.problem.dynamics.context)
        shift, gate = output.chunk(2, dim=1)
        gaussian = t / variance * z
        change = gate * gaussian + shift
        # Scaled by the Gaussian answer's error, a vector's net cannot spoil the last steps. That of
        # a field has to remove all of the noise there, wherever the field is empty.
        change = change if self.modes.grid else change * (1 - t) / variance.sqrt()
        return _joined(given, self._split(given, gaussian + change))

    def loss(
        self, given: Evidence, truth: Tensor, scores: Tensor, perturbations: Sequence[Tensor | None]
    ) -> Tensor:
        if self.draws > 1:
            rows = torch.arange(len(truth), device=truth.device).repeat(self.draws)
            given = given.take(rows)
            truth = truth[rows]
            scores = scores[rows]
        states = self.network.relative(truth - given.x)
        unknowns = given.problem.unknowns
        scores = (scores - given.scores) / unknowns.each(self.score_size)
        clean = _joined(given, Deviation(states, scores))
        gaps = clean.isnan()
        clean = clean.nan_to_num(0)
        tau = self._training_times(truth.flatten(1)[:, 0])
        t = tau.view(-1, *[1] * (truth.ndim - 1))
        z = torch.lerp(self.noise(given, None), clean, t)
        least_error = _LEAST_ERROR_OF_A_FIELD if self.modes.grid else _LEAST_ERROR_OF_A_VECTOR
        gaussian_error = ((1 - t) / (t**2 + (1 - t) ** 2).sqrt()).clamp(min=least_error)
        errors = ((self.denoised(given, z, tau) - clean) / gaussian_error).masked_fill(gaps, 0)
        errors = errors.square().reshape(*errors.shape[:2], -1).mean(2)

        channels = self.layout.channels
        numbers = len(unknowns.names) - len(unknowns.fields)
        # On a grid, the numbers are a few beside many, and their errors are noisier.
        weight = _PARAMETER_SHARE / numbers if numbers and self.modes.grid else 1
        weights = [1 if name in unknowns.fields else weight for name in unknowns.names]
        shared = sum(w * errors[:, channels + i, None] for i, w in enumerate(weights))
        total = sum(weights) + (0 if self.layout.known_start else channels)
        return (channels * errors[:, :channels] + shared) / total

    def _training_times(self, like: Tensor) -> Tensor:
        """A field's shape is settled early. A vector's narrow modes are resolved only late."""
        if self.modes.grid:
            tau = torch.sigmoid(1.4 * torch.randn_like(like) - 0.6)
        else:
            tau = torch.rand_like(like)
        return tau * (torch.rand_like(tau) > _AT_NOISE)

    def deviation(
        self, given: Evidence, rng: Generator | None, perturbation: Tensor | None
    ) -> Deviation:
        z, mean = self._begin(given, rng)
        end = self._integrated(given, z, mean)
        drawn = self._split(given, end)
        if not self.inflated:
            return drawn
        # The net's `mean` errs more than its samples do, and an inflation about it would magnify
        # that error. The middle of an antithetic pair has the samples' own.
        centre = self._split(given, (end + self._integrated(given, -z, mean)) / 2)
        gain = per_channel(self.gain, given.x)
        score_gain = given.problem.unknowns.each(self.score_gain)
        return Deviation(
            centre.states + gain * (drawn.states - centre.states),
            centre.scores + score_gain * (drawn.scores - centre.scores),
        )

    def mean(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        given = self.evidence(problem, ensemble, rng)
        means = [self._begin(given, rng)[1]]
        if given.problem.measurement is not problem.measurement:
            for _ in range(self.parts - 1):
                means.append(self._begin(self.evidence(problem, ensemble, rng), rng)[1])
        found = self.decoded(given, self._split(given, torch.stack(means).mean(0)))
        parameters = {**ensemble.parameters, **found.parameters}
        return replace(ensemble.moved(found.states), parameters=parameters)

    def inflate(self, gain: Tensor, score_gain: Tensor) -> None:
        super().inflate(gain, score_gain)
        self.inflated = bool((torch.cat([gain, score_gain]) != 1).any())

    def missing_spread(self, errors: Tensor) -> Tensor:
        """Scaling moves separate modes off their places, so chance alone must not cause it."""
        factor = super().missing_spread(errors)
        error, spread = error_and_spread(errors)
        # The standard error of log(factor), by the delta method.
        influence = (error / error.sum(0) - spread / spread.sum(0)) / 2
        chance = influence.square().sum(0).sqrt().clamp(min=1 / len(error))
        return factor.where(factor.log().abs() > 2 * chance, 1)

    def _begin(self, given: Evidence, rng: Generator | None) -> tuple[Tensor, Tensor]:
        """The noise at τ = 0, and the posterior mean of z₁."""
        z = self.noise(given, rng)
        return z, self.denoised(given, z, z.new_zeros(len(z)))

    def _integrated(self, given: Evidence, z: Tensor, mean: Tensor) -> Tensor:
        """DPM-Solver++(2M) (Lu et al., 2022), which takes one call of the net for each step."""
        levels = torch.linspace(-self.reach, self.reach, self.steps - 1).sigmoid().tolist()
        z = torch.lerp(z, mean, levels[0])
        before = None
        for now, then in pairwise([*levels, 1.0]):
            clean = self.denoised(given, z, z.new_full((len(z),), now))
            if (bound := self.noise_bound) is not None:
                noise = (z - now * clean) / (1 - now)
                clean = clean + (1 - now) / now * (noise - noise.clamp(-bound, bound))
            aim = clean if before is None or then == 1 else 1.5 * clean - 0.5 * before
            z = then * aim + (1 - then) / (1 - now) * (z - now * aim)
            before = clean
        return z

    def _split(self, given: Evidence, z: Tensor) -> Deviation:
        states, planes = z.tensor_split([self.layout.channels], dim=1)
        states = torch.zeros_like(states) if self.layout.known_start else states
        return Deviation(states, given.problem.unknowns.of_planes(planes))


def _joined(given: Evidence, d: Deviation) -> Tensor:
    """The states, with a channel for each parameter."""
    return torch.cat([d.states, given.problem.unknowns.planes(d.scores)], dim=1)


@dataclass(eq=False, repr=False)
class VelocityFlowMatching(FlowMatching):
    """For the nets that formats 2 to 4 stored for vectors, which predict the velocity of z.

    Their samples stay as they were: from white noise, by the midpoint rule.
    """

    steps: int = 16
    draws: int = 4
    noise_bound: float | None = None

    def channels(self) -> tuple[int, int, bool]:
        return self.layout.channels, self.layout.channels, True

    def fit_noise(self, errors: Tensor, perturbations: list[Tensor]) -> None:
        pass

    def denoised(self, given: Evidence, z: Tensor, tau: Tensor) -> Tensor:
        return z + (1 - tau[:, None]) * self._velocity(given, z, tau)

    def deviation(
        self, given: Evidence, rng: Generator | None, perturbation: Tensor | None
    ) -> Deviation:
        z = white_noise(given.x, rng)
        h = 1 / self.steps
        for step in range(self.steps):
            tau = z.new_full((len(z),), step * h)
            middle = z + h / 2 * self._velocity(given, z, tau)
            z = z + h * self._velocity(given, middle, tau + h / 2)
        return Deviation(self.gain * z, given.scores)

    def _velocity(self, given: Evidence, z: Tensor, tau: Tensor) -> Tensor:
        t = tau[:, None]
        inputs = [*self.network.features(given.states), z, *given.hints]
        learned = self.network.unscaled(inputs, 4 * tau - 2, given.problem.dynamics.context)
        return z * (2 * t - 1) / (t**2 + (1 - t) ** 2) + learned
