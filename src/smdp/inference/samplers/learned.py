"""Samplers with a net that sees the case, and turns noise into a deviation from the estimate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor, nn

from smdp.inference.base import BatchedStep
from smdp.inference.builder import AUTO, Builder
from smdp.inference.data import Calibration, Cases, Data
from smdp.inference.estimators.base import Evidence
from smdp.inference.part import Arguments
from smdp.inference.samplers.base import Sampler
from smdp.inference.stage import Batches, Stage
from smdp.method.losses import Objective
from smdp.method.window import Window
from smdp.nets.scaled import per_channel
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import Unknowns
from smdp.support.errors import warn
from smdp.support.specs import Spec

# Of the calibration:
_SAMPLES = 4
_ROUNDS = 2
_SETTLED = 1.5  # A last round that changes the spread by a larger factor has not converged.
_MOST_OFFSET = 0.4
_CASES_FOR_SIZES = 256


class Deviation(NamedTuple):
    """Of states (cases, channels, *grid) and of the parameters' scores (cases, size)."""

    states: Tensor
    scores: Tensor


@dataclass(eq=False, repr=False)
class LearnedSampler(Sampler):
    """A sample is the estimate plus a deviation d, which the net draws at unit size.

    A subclass writes `channels`, `deviation` and `loss`. Its net's `scale` is the estimate's usual
    error in each channel, and the buffer `score_size` that in each parameter's normal score. The
    buffers `gain` and `score_gain` are the inflations at which the spread matches the error.

    Args:
        net: makes the net, a module of (x, t), from (in_channels, out_channels).
    """

    clipped = True  # whether its gradients may be clipped

    net: Any = AUTO

    def channels(self) -> tuple[int, int, bool]:
        """Those of noise that the net takes, those that it returns, and whether it sees a time."""
        raise NotImplementedError

    def deviation(
        self, given: Evidence, rng: Generator | None, perturbation: Tensor | None
    ) -> Deviation:
        """One d for each case, with the gains applied."""
        raise NotImplementedError

    def loss(
        self, given: Evidence, truth: Tensor, scores: Tensor, perturbations: Sequence[Tensor | None]
    ) -> Tensor:
        """(cases, channels). `truth` is NaN at gaps. Each of two members has a perturbation."""
        raise NotImplementedError

    def build(self, builder: Builder) -> None:
        super().build(builder)
        states, hints = self.estimator.evidence_channels()
        noise, outputs, timed = self.channels()
        inputs = states * builder.state_channels + hints + noise
        main = not self.estimator.has_net
        # To denoise a field, and to keep its modes apart, takes more than a small second net.
        job = "sampler" if main or (timed and self.layout.grid) else "second_stage"
        self.net, self.network = builder.net(self.net, job, inputs, outputs, timed, main)
        self.gain = nn.Buffer(torch.ones(self.layout.channels))
        self.score_size = nn.Buffer(torch.ones(len(self.layout.inferred)))
        self.score_gain = nn.Buffer(torch.ones(len(self.layout.inferred)))

    @property
    def ready(self) -> bool:
        """Its stage begins by giving it a size."""
        return bool(self.network.scale.any())

    def step(self, arguments: Arguments) -> BatchedStep:
        return _Drawing(self, arguments, arguments.members)

    def forward(
        self,
        problem: Problem,
        ensemble: Ensemble,
        rng: Generator,
        arguments: Arguments | None = None,
    ) -> Ensemble:
        arguments = arguments or Arguments()
        given = self.evidence(problem, ensemble, rng)
        perturbation = self.perturbation(problem, ensemble, rng, arguments.C)
        # The net fits the error of the estimator's defaults. Fewer passes leave a larger one.
        drawn = self.draw(given, rng, perturbation, self.estimator.excess_error(arguments))
        parameters = {**ensemble.parameters, **drawn.parameters}
        return replace(ensemble.moved(drawn.states), parameters=parameters)

    def evidence(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Evidence:
        """From a random part of a record that is far denser than those of training."""
        seen = problem.operator.as_in_training(problem.measurement, rng)
        return self.estimator.evidence(replace(problem, measurement=seen), ensemble)

    def perturbation(
        self, problem: Problem, ensemble: Ensemble, rng: Generator, C: float | None = None
    ) -> Tensor | None:
        """The estimator's, for a subclass that uses it."""
        return None

    def draw(
        self,
        given: Evidence,
        rng: Generator | None,
        perturbation: Tensor | None,
        inflation: float = 1.0,
    ) -> Ensemble:
        return self.decoded(given, self.deviation(given, rng, perturbation), inflation)

    def decoded(self, given: Evidence, d: Deviation, inflation: float = 1.0) -> Ensemble:
        """The ensemble of one that has these deviations."""
        problem = given.problem
        size = problem.unknowns.each(self.score_size)
        values = problem.unknowns.values(given.scores + inflation * d.scores * size)
        x = given.x + inflation * d.states * per_channel(self.network.scale, given.x)
        x = problem.given(values).dynamics.constrained(x)
        return Ensemble(x[None]).with_parameters(values)

    def stages(self, data: Data) -> list[Stage]:
        return [self.estimator.extend(SamplerStage(self))]

    def adopts(self, stored: Spec, same_problem: bool) -> list[str]:
        alike = same_problem and self.net == stored.get("net")
        return [""] if alike or not self.estimator.has_net else []

    @torch.no_grad()
    def fit_errors(
        self, batches: Sequence[Cases], estimates: Sequence[Ensemble], perturbations: list[Tensor]
    ) -> None:
        """Take the sizes from the errors of these estimates."""
        errors = []
        score_errors = []
        for cases, estimate in zip(batches, estimates, strict=True):
            given = self.estimator.evidence(estimate.bound(cases.problem), estimate)
            errors.append(cases.start - given.x)
            score_errors.append(cases.scores - given.scores)
        self.network.fit_scale(torch.cat(errors))
        unknowns = batches[0].problem.unknowns
        scores = torch.cat(score_errors)
        self.score_size.copy_(unknowns.means(scores.square().mean(0)).sqrt().clamp(0.01, 1))
        self.fit_parameter_noise(unknowns, scores / unknowns.each(self.score_size))
        self.fit_noise(self.network.relative(torch.cat(errors)), perturbations)

    def fit_noise(self, errors: Tensor, perturbations: list[Tensor]) -> None:
        """Shape the net's noise like these errors, which have unit size and are NaN at gaps."""

    def fit_parameter_noise(self, unknowns: Unknowns, errors: Tensor) -> None:
        """The same for the errors (cases, size) of the parameters' scores."""

    def widen(self, factor: float) -> None:
        self.inflate(self.gain * factor, self.score_gain)

    def inflate(self, gain: Tensor, score_gain: Tensor) -> None:
        self.gain.copy_(gain)
        self.score_gain.copy_(score_gain)

    @torch.no_grad()
    def calibrate(self, data: Data, settings: Calibration) -> None:
        """Inflate each channel and parameter until the spread equals the error of the mean."""
        if not self.ready:
            return
        batches = [cases.with_true_noise() for cases in data.cases("validation", settings.cases)]
        estimates = [cases.after(self.estimator.steps(Arguments())) for cases in batches]
        rng = torch.Generator(self.gain.device).manual_seed(0)
        self.inflate(torch.ones_like(self.gain), torch.ones_like(self.score_gain))
        for _ in range(_ROUNDS):
            errors = [self._errors(*pair, rng) for pair in zip(batches, estimates, strict=True)]
            states, scores = (torch.cat(parts, dim=1) for parts in zip(*errors, strict=True))
            factors = torch.cat([self.missing_spread(states), self.missing_spread(scores)])
            of_states, of_scores = factors.clamp(0.25, 4).tensor_split([len(self.gain)])
            self.inflate(self.gain * of_states, self.score_gain * of_scores)
            if (factors == 1).all():
                break
        if (worst := factors.where(factors > 0, 1).log().abs().max()) > math.log(_SETTLED):
            warn(
                f"The learned samples' spread was still off by a factor of {worst.exp():.2g} in "
                "the last round of its calibration. Train the sampler's stage for longer."
            )
        _warn_of_offsets(states)

    def missing_spread(self, errors: Tensor) -> Tensor:
        """The mean's error over the spread in each channel, from errors (members, cases, …)."""
        error, spread = error_and_spread(errors)
        return (error.sum(0) / spread.sum(0)).sqrt().nan_to_num(1.0, 1.0)

    def _errors(self, cases: Cases, estimate: Ensemble, rng: Generator) -> Deviation:
        """Those of a few samples (members, cases, ...), at unit size."""
        problem = estimate.bound(cases.problem)
        given = self.evidence(problem, estimate, rng)
        perturbations = [self.perturbation(problem, estimate, rng) for _ in range(_SAMPLES)]
        states = []
        scores = []
        for perturbation in perturbations:
            drawn = self.draw(given, rng, perturbation)
            states.append(self.network.relative(drawn.states[0] - cases.start))
            own = problem.unknowns.scores(drawn.bound(problem).parameters, given.x)
            scores.append(problem.unknowns.planes(own - cases.scores))
        return Deviation(torch.stack(states), torch.stack(scores))


def error_and_spread(errors: Tensor) -> tuple[Tensor, Tensor]:
    """The squared error of the mean, and what the spread predicts of it, each (cases, channels)."""
    errors = errors.reshape(*errors.shape[:3], math.prod(errors.shape[3:]))
    error = errors.mean(0).square().nansum(2)
    variance = (errors - errors.mean(0)).square().sum(0).nansum(2) / (len(errors) - 1)
    return error, variance * (1 + 1 / len(errors))


@dataclass(frozen=True)
class _Drawing(BatchedStep):
    sampler: LearnedSampler
    arguments: Arguments = field(compare=False)
    members: int | None = None

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        return self.sampler(problem, ensemble, rng, self.arguments)


class SamplerStage(Stage):
    """A sampler's net, around an estimator that has nothing more to learn."""

    name = "sampler"
    tolerance = 0.15  # The samples go on improving after their mean has settled.

    def __init__(self, sampler: LearnedSampler) -> None:
        self.sampler = sampler

    def modules(self) -> list[nn.Module]:
        return [self.sampler]

    def unclipped(self) -> list[nn.Module]:
        return [] if self.sampler.clipped else [self.sampler]

    def prepare(self, data: Data, objective: Objective, seed_of: Callable[[int], int]) -> None:
        super().prepare(data, objective, seed_of)
        if not self.sampler.ready:
            batches = [cases.with_true_noise() for cases in data.cases("train", _CASES_FOR_SIZES)]
            estimates = [self.sampler.estimator.estimate(cases.problem) for cases in batches]
            self.sampler.fit_errors(batches, estimates, [])

    def batch(self, batches: Batches, S: int) -> Window:
        return batches.measured(gaps=True)

    def loss(self, batch: Window, S: int) -> Tensor:
        estimator = self.sampler.estimator
        truth = batch.states[:, 0]
        problem = self.data.posed(batch.measurement, batch.context)
        estimate = estimator.estimate(problem)
        given = estimator.evidence(estimate.bound(problem), estimate)
        scores = problem.unknowns.scores(problem.parameters, truth)
        return self.sampler.loss(given, truth, scores, [None, None]).mean()


def _warn_of_offsets(errors: Tensor) -> None:
    """Samples that differ by a constant can have the right spread in each cell, and no other use.

    `errors` are (samples, cases, channels, *grid).
    """
    if errors.ndim == 3:
        return
    fields = errors.flatten(3)
    mean = fields.mean(0, keepdim=True)
    # The share of each one's variance that lies in the mean over the grid, for each channel.
    spread, error = (
        x.nanmean(3).square().nanmean((0, 1)) / x.square().nanmean((0, 1, 3))
        for x in (fields - mean, mean)
    )
    if (spread - error > _MOST_OFFSET).any():
        warn(
            "The learned samples differ mostly by a constant, where the errors do not. "
            'Sample with noise="fitted", or train the sampler\'s stage anew.'
        )
