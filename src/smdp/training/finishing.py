"""The last stage: the nets that pass again and that sample, around frozen reverse steps."""

import math
from collections import OrderedDict
from typing import NamedTuple

import torch
from torch import Tensor

from smdp.data.splits import Splits
from smdp.evaluation.cases import cases_of
from smdp.inference.analysis import Known
from smdp.inference.outer_iterations import Estimator, Feedback
from smdp.inference.posterior_samplers import Probe
from smdp.method.losses import MultiStep, mse
from smdp.method.window import Window
from smdp.model.model import Model
from smdp.nets.scaled import per_channel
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


class _Draft(NamedTuple):
    """The frozen nets' work on a batch: the estimate x, its feedback, and two probes."""

    known: Known
    x: Tensor
    feedback: Feedback | None
    probes: list[Probe]


class Finisher:
    """The loss of the finishing stage. It remembers the frozen work on recent batches.

    That work is a function of the batch alone, so a resumed run repeats an unbroken one.
    """

    def __init__(self, model: Model, stage: Stage) -> None:
        self.model, self.stage = model, stage
        self.drafts: OrderedDict[int, _Draft] = OrderedDict()

    def loss(self, batch: Window) -> Tensor:
        model, objective, truth = self.model, self.stage.objective, batch.states[:, 0]
        assert isinstance(objective, MultiStep) and model.deviations is not None
        known, x, feedback, probes = self._draft(batch)
        estimator, loss = Estimator(model, known, model.description.C["ode"]), x.new_zeros(())
        estimator.anchor, size = x, model.deviations.net.scale
        unit = size.where(size > 0, torch.inf)
        for done in range(self.stage.passes - 1 if feedback else 0):
            with torch.no_grad():
                latest = estimator.feedback(x) if done or not feedback else feedback
            x = estimator.corrected(latest)
            error = objective.reduce(mse(x, truth, unit))
            loss, x = loss + error / (self.stage.passes - 1), x.detach()
        scores = model.deviations.loss(x, known, truth, estimator.settled, probes)
        return (
            loss + objective.over_channels(scores).mean() + self._misfit(x, known, probes[0], batch)
        )

    def _misfit(self, x: Tensor, known: Known, probe: Probe, batch: Window) -> Tensor | float:
        """The re-simulation term, for a sample of a few cases: its gradient is costly."""
        model, objective = self.model, self.stage.objective
        if not (isinstance(objective, MultiStep) and objective.resimulation and model.deviations):
            return 0.0
        rows = torch.arange(math.ceil(len(x) * _RESIMULATED), device=x.device)
        few = Estimator(model, known.take(rows), model.description.C["ode"])
        probe = None if probe is None else probe[rows]
        sample = few.settled(x[rows] + model.deviations(x[rows], few.known, None, probe))
        window = batch._replace(states=batch.states[rows])
        return objective.misfit(few.step, sample, window, model.score.std)

    @torch.no_grad()
    def _draft(self, batch: Window) -> _Draft:
        if batch.key not in self.drafts:
            assert batch.measurement is not None
            known = self.model.known(batch.measurement, batch.context)
            self.drafts[batch.key] = _drafted(
                self.model, known, int(self.stage.rng(2, batch.key, 0, 0).integers(2**62))
            )
            if len(self.drafts) > _USES * _APART:
                self.drafts.popitem(last=False)
        return self.drafts[batch.key]


@torch.no_grad()
def fit_sizes(model: Model, splits: Splits) -> None:
    """Size the finishing nets like the errors that they face, unless they have a size already."""
    if model.deviations is None or model.has_learned_noise:
        return
    most = _FIELDS if len(model.description.state_shape) > 1 else _VECTORS
    batches = [(cases.states, cases.known) for cases in cases_of(model, splits, "validation", most)]
    if model.fill and model.correction:
        fit_simulated_power(model, batches)
    drafts = [_drafted(model, known, seed) for seed, (_, known) in enumerate(batches)]
    _, estimates, feedbacks, pairs = zip(*drafts, strict=True)
    probes = [probe for pair in pairs for probe in pair if probe is not None]
    errors = torch.cat([states[:, 0] for states, _ in batches]) - torch.cat(estimates)
    model.deviations.fit_errors(errors, torch.cat(probes) if probes else None)
    if (correction := model.correction) is not None:
        _, misfit, change = map(torch.cat, zip(*feedbacks, strict=True))
        net, size = correction.net, model.deviations.net.scale
        net.scale.copy_(size)
        unit = net.std.nan_to_num(posinf=1)
        typical = _channel_means((misfit / per_channel(unit, misfit)).square()).sqrt()
        correction.misfit_size.copy_(typical.nan_to_num(1, 1).clamp(min=1e-6) * unit)
        change, errors = net.relative(change), net.relative(errors)
        best = _channel_means(change * errors) / _channel_means(change.square())
        correction.gain.copy_(best.nan_to_num(0, 0, 0).clamp(0, 2))


def _drafted(model: Model, known: Known, seed: int) -> _Draft:
    estimator = Estimator(model, known, model.description.C["ode"])
    generator = torch.Generator(model.device).manual_seed(seed)
    feedback = estimator.feedback(estimator.anchor) if model.correction else None
    return _Draft(known, estimator.anchor, feedback, [estimator.probe(generator) for _ in range(2)])


def _channel_means(x: Tensor) -> Tensor:
    return x.transpose(0, 1).flatten(1).nanmean(1)
