"""The last stage of reverse steps: the net of the outer iterations, together with a sampler."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from smdp.inference.data import Cases, Data
from smdp.inference.estimators.analysis import Analyse, analysed
from smdp.inference.estimators.base import Evidence
from smdp.inference.estimators.outer_iterations import Innovation
from smdp.inference.estimators.reverse_calibration import fit_simulated_power
from smdp.inference.stage import Invert, Stage
from smdp.method.losses import MultiStep, Objective, mse
from smdp.method.window import Window
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem

# Inverting a batch costs more than learning from it, so each returns a few times, steps apart.
_USES = 4
_APART = 16
_RESIMULATED = 0.25  # of a batch
# The cases from which the sizes are taken:
_FIELDS = 64
_VECTORS = 1024


class _FirstPass(NamedTuple):
    """The frozen nets' work on a batch: the estimate, its innovation, and two perturbations."""

    estimate: Ensemble
    innovation: Innovation | None
    perturbations: list[Tensor | None]


class SecondStage(Stage):
    """It remembers the frozen work on recent batches.

    That work is a function of the batch alone, so a resumed run repeats an unbroken one.
    """

    name = "finish"
    curriculum = "finish"
    keeps_best = False  # A sampler is not judged by the estimate's error.
    most_validations = 5
    infers = True

    def __init__(self, estimator: Any, sampler: Any) -> None:
        self.estimator = estimator
        self.sampler = sampler
        self.recent: OrderedDict[int, _FirstPass] = OrderedDict()

    def modules(self) -> list[nn.Module]:
        return [m for m in (self.estimator.iteration, self.sampler) if m is not None]

    def unclipped(self) -> list[nn.Module]:
        return [] if self.sampler.clipped else [self.sampler]

    def batch_number(self, turn: int) -> int:
        newest, age = divmod(turn, _USES)
        return (newest - age * _APART) % (newest + 1)

    def answer(self, cases: Cases, invert: Invert) -> tuple[Tensor, Tensor]:
        return invert("ode", self.estimator.unrolled_passes), cases.start

    @torch.no_grad()
    def prepare(self, data: Data, objective: Objective, seed_of: Callable[[int], int]) -> None:
        """Size the nets like the errors that they face, unless they have a size already."""
        super().prepare(data, objective, seed_of)
        estimator = self.estimator
        iteration = self.estimator.iteration
        if self.sampler.ready and (iteration is None or iteration.net.scale.any()):
            return
        batches = data.cases("validation", _FIELDS if estimator.layout.grid else _VECTORS)
        if estimator.analysis is not None and iteration is not None:
            fit_simulated_power(estimator, batches)
        passes = [self._first_pass(cases.problem, seed) for seed, cases in enumerate(batches)]
        estimates, innovations, pairs = zip(*passes, strict=True)
        if not self.sampler.ready:
            perturbations = [one for pair in pairs for one in pair if one is not None]
            self.sampler.fit_errors(batches, estimates, perturbations)
        if iteration is not None:
            joined = Innovation(*map(torch.cat, zip(*innovations, strict=True)))
            iteration.fit_sizes(joined, torch.cat([cases.start for cases in batches]) - joined.x)

    def loss(self, batch: Window, S: int) -> Tensor:
        estimator = self.estimator
        objective = self.objective
        assert isinstance(objective, MultiStep)
        truth = batch.states[:, 0]
        posed = self.data.posed(batch.measurement, batch.context)
        estimate, innovation, perturbations = self._remembered(posed, batch.key)
        problem = estimate.bound(posed)
        analysis, _ = analysed(estimate)
        x = background = estimate.states[0]
        loss = x.new_zeros(())
        outer = self._outer_iterations()
        later = estimator.unrolled_passes - 1
        for done in range(later if innovation else 0):
            if done:
                with torch.no_grad():
                    innovation = outer.innovation(
                        problem, analysis, background, x, problem.rollout(x)
                    )
            x = outer.updated(problem, analysis, innovation)
            size = estimator.iteration.net.scale
            loss = loss + objective.reduce(mse(x, truth, size.where(size > 0, torch.inf))) / later
            x = x.detach()
        given = estimator.evidence(problem, estimate.moved(x[None]))
        scores = posed.unknowns.scores(posed.parameters, truth)
        losses = self.sampler.loss(given, truth, scores, perturbations)
        loss = loss + objective.over_channels(losses).mean()
        return loss + self._misfit(objective, given, perturbations[0], batch)

    def _misfit(
        self, objective: MultiStep, given: Evidence, perturbation: Tensor | None, batch: Window
    ) -> Tensor | float:
        """The re-simulation term, for a sample of a few cases: its gradient is costly."""
        if not objective.resimulation:
            return 0.0
        rows = torch.arange(math.ceil(len(given.x) * _RESIMULATED), device=given.x.device)
        few = given.take(rows)
        drawn = self.sampler.draw(few, None, None if perturbation is None else perturbation[rows])
        step = self.estimator.ode().reverse_step(drawn.bound(few.problem).dynamics)
        window = batch._replace(states=batch.states[rows], times=batch.times[rows])
        return objective.misfit(step, drawn.states[0], window, self.data.space.std)

    def _outer_iterations(self) -> Any:
        return self.estimator.outer_iterations(self.estimator.ode(), passes=2, validated=2)

    def _remembered(self, problem: Problem, key: int) -> _FirstPass:
        if key not in self.recent:
            self.recent[key] = self._first_pass(problem, self.seed_of(key))
            if len(self.recent) > _USES * _APART:
                self.recent.popitem(last=False)
        return self.recent[key]

    @torch.no_grad()
    def _first_pass(self, problem: Problem, seed: int) -> _FirstPass:
        estimator = self.estimator
        ode = self.estimator.ode()
        estimate = Analyse(estimator.analysis).apply(problem, Ensemble.of_mean(problem), None)
        problem = estimate.bound(problem)
        estimate = ode.apply(problem, estimate, None)
        analysis, first_guess = analysed(estimate)
        x = ode.averaged(problem, analysis, first_guess)
        innovation = None
        if estimator.iteration is not None:
            outer = self._outer_iterations()
            innovation = outer.innovation(problem, analysis, x, x, problem.rollout(x))
        rng = torch.Generator(x.device).manual_seed(seed)
        perturbations = [self.sampler.perturbation(problem, estimate, rng) for _ in range(2)]
        return _FirstPass(estimate.moved(x[None]), innovation, perturbations)
