"""Samples from the reverse steps themselves, with noise: the paper's SDE."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Generator, Tensor

from smdp.inference.base import BatchedStep, Step, run
from smdp.inference.builder import Builder
from smdp.inference.data import Calibration, Cases, Data
from smdp.inference.estimators.analysis import Analyse, analysed
from smdp.inference.estimators.going_back import ReverseODE, stacked
from smdp.inference.estimators.reverse_steps import ReverseSteps
from smdp.inference.part import Arguments
from smdp.inference.samplers.base import Sampler
from smdp.inference.samplers.fitted_noise import FittedNoise, FittedSampler
from smdp.method import samplers as paper
from smdp.problem.covariance import Covariance, correlation_root
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import SmdpError, warn
from smdp.support.specs import Spec

_SAMPLES = 4
_SETTLED = 1.5  # A last round that changes the spread by a larger factor has not converged.


@dataclass(frozen=True)
class ReverseSDE(BatchedStep):
    """The reverse steps with the noise of `sampler`.

    Attributes:
        shifts: move all samples by as much as later passes have improved on the first guess.
    """

    ode: ReverseODE
    sampler: "SDE"
    members: int | None = None
    shifts: bool = False

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        analysis, first_guess = analysed(ensemble)
        step = self.ode.reverse_step(problem.dynamics, analysis.hints)
        noisy = self.sampler.noisy(paper.Sampler(step, self.ode.stride, self.ode.C), problem, rng)
        *later, x = self.ode.path(noisy, problem, analysis.end)
        if self.shifts and first_guess is not None:
            x = problem.space.blanked(x + (ensemble.states[0] - first_guess))
        x = problem.dynamics.physics.project(x) if problem.dynamics.project else x
        return replace(ensemble.moved(x[None]), path=stacked(later))


class SDE(Sampler):
    """A subclass writes `noisy`."""

    estimator: ReverseSteps
    needs_whole_span = False

    def noisy(self, ode: paper.Sampler, problem: Problem, rng: Generator) -> paper.Sampler:
        """The same loop of reverse steps, with noise."""
        raise NotImplementedError

    def build(self, builder: Builder) -> None:
        if not isinstance(self.estimator, ReverseSteps) or builder.layout.inferred:
            raise SmdpError("The SDE needs reverse steps, and samples no unknown parameters.")
        super().build(builder)

    def forward(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        return self.step(Arguments())(problem, ensemble, rng)

    def step(self, arguments: Arguments) -> BatchedStep:
        estimator = self.estimator
        C = estimator.C["sde"] if arguments.C is None else arguments.C
        ode = estimator.ode(C, keeps_path=arguments.trajectory)
        return ReverseSDE(ode, self, arguments.members, estimator.passes_for(arguments) > 1)

    def sampling(self, arguments: Arguments) -> list[Step]:
        if SIGMA in self.layout.unknown:
            return super().sampling(arguments)
        # C and the path are those of the samples, and not of the estimate before them.
        steps = self.estimator.steps(replace(arguments, C=None, trajectory=False))
        if not arguments.corrected and self.estimator.passes_for(arguments) == 1:
            steps = [Analyse(self.estimator.analysis)]
        return [*steps, self.step(arguments)]

    def adopts(self, stored: Spec, same_problem: bool) -> list[str]:
        return []


@dataclass(eq=False, repr=False)
class PlainSDE(SDE):
    """Euler-Maruyama: white noise of size g√Δt on every reverse step but the last.

    Args:
        diffusion: g, for physics that has none of its own.
    """

    title = "the SDE with plain noise"

    diffusion: float = 0.0
    competes: bool = True

    def noisy(self, ode: paper.Sampler, problem: Problem, rng: Generator) -> paper.Sampler:
        g = problem.dynamics.system.diffusion or self.diffusion
        return paper.EulerMaruyama(ode.step, ode.stride, ode.C, rng, g)


@dataclass(eq=False, repr=False)
class DropoutSDE(SDE):
    """The score net's dropout is the only noise."""

    title = "the score net's dropout"
    competes = False
    dropout = True

    def noisy(self, ode: paper.Sampler, problem: Problem, rng: Generator) -> paper.Sampler:
        return ode


@dataclass(eq=False, repr=False)
class FittedSDE(SDE):
    """Each reverse step's noise has the covariance of that step's residuals.

    A net that is trained backward predicts the mean of the earlier state, so the residual is what
    the sampler has to add. At a finite Δt it is neither white nor of size g√Δt. After an analysis
    the noise is added once, at the end, because the net has never seen noise along the way.

    Args:
        local: whether the noise gathers where the state is rough.
        fitted: false for a model whose default is another SDE, which spares the calibration.
    """

    title = "the SDE with fitted noise"

    local: bool = False
    fitted: bool = True
    competes: bool = True

    def build(self, builder: Builder) -> None:
        super().build(builder)
        steps = self.layout.span // self.estimator.stride
        self.noise = FittedNoise(steps, self.layout.state_shape, self.local)

    @property
    def ready(self) -> bool:
        return bool(self.noise.power.any())

    def noisy(self, ode: paper.Sampler, problem: Problem, rng: Generator) -> paper.Sampler:
        at_once = self.estimator.analysis is not None
        return FittedSampler(ode.step, ode.stride, ode.C, rng, self.noise, at_once)

    def widen(self, factor: float) -> None:
        self.noise.power *= factor**2

    @torch.no_grad()
    def calibrate(self, data: Data, settings: Calibration) -> None:
        if not self.fitted:
            return
        self.fit_noise(data.cases("validation", settings.cases, self.estimator.stride))
        # From a measurement, the noise was fitted to whole rollouts already.
        if settings.rounds and self.ready and self.estimator.analysis is None:
            self.match_spread(data.cases("validation", settings.rollout_cases), settings.rounds)
        if not self.noise.power.isfinite().all():
            self.noise.power.zero_()

    @torch.no_grad()
    def fit_noise(self, batches: Sequence[Cases]) -> None:
        """The batches hold their states one reverse step apart."""
        noise = self.noise
        noise.unit.copy_(batches[0].problem.space.size)
        if noise.local:
            noise.fit_envelope([pair for _, *pair in self._residuals(batches[:2])])
        by_step: list[list[Tensor]] = [[] for _ in noise.power]
        for index, predicted, residual in self._residuals(batches):
            by_step[index].append(noise.scaled(residual) / noise.envelope(predicted))
        whitened = []
        for index, parts in enumerate(by_step):
            residuals = torch.cat(parts)
            parts.clear()
            covariance = Covariance.fit(noise.modes, residuals)
            noise.power[index] = covariance.power
            if self.estimator.analysis is None or index == len(by_step) - 1:
                whitened.append(covariance.whiten(residuals.nan_to_num(0, 0, 0)))
        noise.mixing.copy_(correlation_root(torch.cat(whitened)))

    @torch.no_grad()
    def match_spread(self, batches: Sequence[Cases], rounds: int) -> None:
        """Rescale the noise, scale by scale, until the samples' spread equals their mean's error.

        One-step residuals are not enough where errors add up coherently over the steps, or where
        the net has learned to remove perturbations, as in deterministic flows.
        """
        noise = self.noise
        land = batches[0].problem.space.land
        steps = self.sampling(Arguments(passes=1, members=_SAMPLES))

        def power(x: Tensor) -> Tensor:
            x = noise.scaled(x)
            return noise.modes.power(x if land is None else x.masked_fill(land, 0)).sum(0)

        for seed in range(rounds):
            spread, error = noise.power.new_zeros(2, *noise.power.shape[1:])
            for cases in batches:
                # A projection that clips turns noise into bias, which would call for more noise.
                dynamics = replace(cases.problem.dynamics, project=False)
                rng = torch.Generator(noise.power.device).manual_seed(seed)
                drawn = run(steps, replace(cases.problem, dynamics=dynamics), None, rng)
                deviations = (drawn.states - drawn.mean).flatten(0, 1)
                spread += power(deviations) / (_SAMPLES - 1) * (1 + 1 / _SAMPLES)
                error += power(drawn.mean - cases.start)
            ratio = noise.modes.ring_means(error) / noise.modes.ring_means(spread)
            noise.power *= ratio.nan_to_num(1.0, 1.0).clamp(0.1, 10)
        total = (error.sum() / spread.sum()).sqrt()
        if rounds > 1 and total.log().abs() > math.log(_SETTLED):
            warn(
                f"After {rounds} rounds, the fitted noise was still off by a factor of "
                f'{total:.2g}. Raise calibration.rounds before you trust noise="fitted".'
            )

    def _residuals(self, batches: Sequence[Cases]) -> Iterator[Any]:
        """For each reverse step: its index, its prediction, and truth − prediction.

        A step begins at the true state; or, from a measurement, where the steps before it ended.
        """
        estimator = self.estimator
        layout = self.layout
        ode = estimator.ode(estimator.C["sde"])
        measured = estimator.analysis is not None
        last = len(self.noise.power) - 1
        for cases in batches:
            states = cases.states
            (predicted, hints, _), _ = analysed(cases.after([Analyse(estimator.analysis)]))
            step = ode.reverse_step(cases.problem.dynamics, hints)
            for index in range(last + 1):
                time = layout.end_time - index * ode.stride * layout.dt
                x = predicted if measured else cases.problem.space.completed(states[:, -1 - index])
                if measured and index == last and estimator.passes > 1:
                    predicted = cases.after([estimator]).states[0]
                else:
                    predicted = step(x, states.new_full((len(states),), time), ode.stride, ode.C)
                yield index, predicted, states[:, -2 - index] - predicted
