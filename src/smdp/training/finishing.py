"""The last stage: the nets of the outer iterations and of the posterior sampler."""

import math
from collections import OrderedDict
from typing import NamedTuple

import torch
from torch import Tensor

from smdp.data.splits import Splits
from smdp.evaluation.cases import cases_of
from smdp.inference.outer_iterations import Innovation
from smdp.inference.posterior_samplers import Condition, Perturbation
from smdp.method.losses import MultiStep, mse
from smdp.method.window import Window
from smdp.model.model import Model
from smdp.nets.scaled import per_channel
from smdp.problem.ensemble import Analysis
from smdp.problem.problem import Problem
from smdp.training.calibration import fit_simulated_power
from smdp.training.stage import Stage

# Inverting a batch costs more than learning from it, so each returns a few times, steps apart.
_USES, _APART = 4, 16
_RESIMULATED = 0.25  # of a batch
_FIELDS, _VECTORS = 64, 1024  # cases, from which the sizes are taken


def reused(turn: int) -> int:
    """The number of the batch to learn from at this turn."""
    newest, age = divmod(turn, _USES)
    return (newest - age * _APART) % (newest + 1)


class _FirstPass(NamedTuple):
    """The frozen nets' work on a batch: the estimate x, its innovation, and two perturbations."""

    analysis: Analysis
    x: Tensor
    innovation: Innovation | None
    perturbations: list[Perturbation]


class Finisher:
    """The loss of the finishing stage. It remembers the frozen work on recent batches.

    That work is a function of the batch alone, so a resumed run repeats an unbroken one.
    """

    def __init__(self, model: Model, stage: Stage) -> None:
        self.model, self.stage = model, stage
        self.recent: OrderedDict[int, _FirstPass] = OrderedDict()

    def loss(self, batch: Window) -> Tensor:
        model, objective, truth = self.model, self.stage.objective, batch.states[:, 0]
        assert isinstance(objective, MultiStep) and model.deviations is not None
        problem = model.posed(batch.measurement, batch.context)
        analysis, background, innovation, perturbations = self._remembered(problem, batch.key)
        x, loss, size = background, background.new_zeros(()), model.deviations.net.scale
        outer, later = model.outer_iterations(model.ode()), self.stage.passes - 1
        for done in range(later if innovation else 0):
            if done or not innovation:
                with torch.no_grad():
                    end = problem.dynamics.advance(x, problem.span)
                    innovation = outer.innovation(problem, analysis, background, x, end)
            x = outer.updated(problem, analysis, innovation)
            error = objective.reduce(mse(x, truth, size.where(size > 0, torch.inf)))
            loss, x = loss + error / later, x.detach()
        given = Condition(x, analysis, problem.dynamics)
        scores = objective.over_channels(model.deviations.loss(given, truth, perturbations))
        return loss + scores.mean() + self._misfit(given, perturbations[0], batch)

    def _misfit(
        self, given: Condition, perturbation: Perturbation, batch: Window
    ) -> Tensor | float:
        """The re-simulation term, for a sample of a few cases: its gradient is costly."""
        model, objective = self.model, self.stage.objective
        if not (isinstance(objective, MultiStep) and objective.resimulation and model.deviations):
            return 0.0
        rows = torch.arange(math.ceil(len(given.x) * _RESIMULATED), device=model.device)
        few, perturbation = given.take(rows), None if perturbation is None else perturbation[rows]
        sample = few.dynamics.constrained(few.x + model.deviations(few, None, perturbation))
        window = batch._replace(states=batch.states[rows])
        step = model.ode().reverse_step(few.dynamics)
        return objective.misfit(step, sample, window, model.score.std)

    def _remembered(self, problem: Problem, key: int) -> _FirstPass:
        if key not in self.recent:
            seed = int(self.stage.rng(2, key, 0, 0).integers(2**62))
            self.recent[key] = _first_pass(self.model, problem, seed)
            if len(self.recent) > _USES * _APART:
                self.recent.popitem(last=False)
        return self.recent[key]


@torch.no_grad()
def fit_sizes(model: Model, splits: Splits) -> None:
    """Size this stage's nets like the errors that they face, unless they have a size already."""
    if model.deviations is None or model.has_learned_noise:
        return
    batches = list(
        cases_of(model, splits, "validation", _FIELDS if model.layout.grid else _VECTORS)
    )
    if model.fill and model.correction:
        fit_simulated_power(model, batches)
    passes = [_first_pass(model, cases.problem, seed) for seed, cases in enumerate(batches)]
    _, estimates, innovations, pairs = zip(*passes, strict=True)
    perturbations = [one for pair in pairs for one in pair if one is not None]
    errors = torch.cat([cases.start for cases in batches]) - torch.cat(estimates)
    model.deviations.fit_errors(errors, torch.cat(perturbations) if perturbations else None)
    if (correction := model.correction) is not None:
        _, misfit, change = map(torch.cat, zip(*innovations, strict=True))
        net, size = correction.net, model.deviations.net.scale
        net.scale.copy_(size)
        unit = net.std.nan_to_num(posinf=1)
        typical = _channel_means((misfit / per_channel(unit, misfit)).square()).sqrt()
        correction.misfit_size.copy_(typical.nan_to_num(1, 1).clamp(min=1e-6) * unit)
        change, errors = net.relative(change), net.relative(errors)
        best = _channel_means(change * errors) / _channel_means(change.square())
        correction.gain.copy_(best.nan_to_num(0, 0, 0).clamp(0, 2))


@torch.no_grad()
def _first_pass(model: Model, problem: Problem, seed: int) -> _FirstPass:
    ode, analysis, innovation = model.ode(), model.analyse().analysis(problem), None
    first = ode.initial_state(problem, analysis)
    x = ode.averaged(problem, analysis, first)
    if model.correction:
        end = problem.dynamics.advance(x, problem.span)
        innovation = model.outer_iterations(ode).innovation(problem, analysis, x, x, end)
    sampling, rng = model.sampling(ode), torch.Generator(model.device).manual_seed(seed)
    perturbations = [sampling.perturbation(problem, analysis, first, rng) for _ in range(2)]
    return _FirstPass(analysis, x, innovation, perturbations)


def _channel_means(x: Tensor) -> Tensor:
    return x.transpose(0, 1).flatten(1).nanmean(1)
