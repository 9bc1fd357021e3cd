"""After training: the prior, each part's own calibration, and the choices among the parts."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import torch

from smdp.data.splits import Splits
from smdp.evaluation.prior import fitted_prior
from smdp.inference.corrections.base import Correction, Heuristic
from smdp.inference.corrections.trial import Choice, choose_correction
from smdp.inference.data import Calibration, Cases
from smdp.inference.part import Arguments
from smdp.inference.samplers.base import Sampler
from smdp.inference.scores import joint_scores, members_to_score
from smdp.model.arguments import chosen_correction
from smdp.model.model import Model
from smdp.support.console import say
from smdp.support.errors import SmdpError, warn
from smdp.training.model_data import ModelData
from smdp.training.trend import widen_for_trend
from smdp.training.validation import Validation

_USUAL_SAMPLES = 64  # for which the cost is stated
_TOO_NARROW = 0.67  # a spread over skill, of which a few cases rarely give less by chance


def calibrate(
    model: Model,
    splits: Splits,
    validation: Validation,
    settings: Calibration,
    correct: Correction | bool | None = None,
) -> None:
    """Store in the model the defaults of `invert`, and the reference of its check.

    `correct` is the correction, or whether to use one. None leaves both to a trial.
    """
    if not model.estimator.inverts:
        return
    model.corrects_by_default = False  # What an earlier calibration chose was for other weights.
    data = ModelData(model, splits, validation)
    settings = replace(settings, validation_cases=validation.cases)
    model.estimator.calibrate(data, settings)
    for sampler in model.samplers.values():
        sampler.calibrate(data, settings)
    model.sampler_name = _chosen_sampler(model, data, settings)
    if model.sampler.informed:
        say(f"By default, the samples come from {model.sampler}.")
        widen_for_trend(model, splits)
    calibrate_samples(data, settings, correct)


def calibrate_samples(
    data: ModelData, settings: Calibration, correct: Correction | bool | None = None
) -> None:
    """The part of the calibration that leaves the uncorrected answers as they are."""
    model = data.model
    if model.physics.has_forward:
        model.prior = fitted_prior(model, data.splits)
        if not (model.sampler.informed or model.prior.fits):
            warn(
                "The fitted prior describes the training data only roughly: held-out cases are "
                "unlike its draws, or too few to tell, or depend on a known field. Without a net, "
                "the samples rest on it alone, so they may be wider than the data allows, or "
                "biased. Give more cases, train a net, or test the error bars with smdp.assess."
            )
    with warnings.catch_warnings(action="ignore"):
        if settings.check_cases and model.sampler.informed:
            model.check.calibrate(model.sampler, data, settings.check_cases)
        choice = _chosen_correction(data, settings, correct) if model.can_correct else None
    model.corrects_by_default = choice is not None and choice.on
    if choice is None:
        if correct:
            raise SmdpError("correct needs a solver without process noise.")
        return
    model.correction = choice.correction
    if settings.check_cases or model.check.references:
        model.check.adopt_tests(choice.correction.sound, choice.tried)
    if model.operator.sigma_bounds.any() or model.operator.noisy or correct:
        _report(choice, data)


def _chosen_sampler(model: Model, data: ModelData, settings: Calibration) -> str:
    """The one that was asked for; or else the one whose samples have the best joint score."""
    ready = {name: sampler for name, sampler in model.samplers.items() if sampler.ready}
    if settings.noise in ready:
        return settings.noise
    names = [name for name in ready if ready[name].competes] or list(ready)
    if len(names) == 1:
        return names[0]
    batches = data.cases("validation", settings.validation_cases)
    truth = torch.cat([cases.start for cases in batches])
    with warnings.catch_warnings(action="ignore"):
        drawn = {name: _samples(ready[name], batches) for name in names}
    errors = min((x.mean(0) - truth for x in drawn.values()), key=_size)
    scores = {name: joint_scores(x, truth, errors).mean() for name, x in drawn.items()}
    return min(scores, key=lambda name: float(scores[name].nan_to_num(torch.inf)))


def _samples(sampler: Sampler, batches: Sequence[Cases]) -> torch.Tensor:
    steps = sampler.sampling(Arguments(members=members_to_score(sampler.layout)))
    return torch.cat([cases.after(steps).states for cases in batches], dim=1)


def _size(errors: torch.Tensor) -> float:
    return float(errors.abs().nanmean().nan_to_num(torch.inf))


def _chosen_correction(
    data: ModelData, settings: Calibration, correct: Correction | bool | None
) -> Choice:
    model = data.model
    if isinstance(correct, Correction):
        if not model.sampler.informed:  # It has no answer without this correction.
            problem = data.cases("validation", 1)[0].problem
            chosen_correction(model, problem, model.sampler, correct, possible=True)
        return Choice(correct, True, "you chose it")
    if correct is False:
        settings = replace(settings, correct_cases=0)
    kept = model.correction if model.corrects_by_default else None
    tuned = kept if isinstance(kept, Heuristic) else None
    choice = choose_correction(model.sampler, data, settings, tuned)
    if not (choice.on or correct or model.sampler.informed):
        raise SmdpError(
            f"A model without a net needs a correction, but {choice.reason}. Pass correct=True to "
            "pay for that, or train a net, whose own samples honour any noise."
        )
    if correct is False:
        return Choice(choice.correction, False, "you turned it off")
    return choice._replace(on=True) if correct else choice


def _report(choice: Choice, data: ModelData) -> None:
    name = choice.correction.name
    if not choice.on:
        say(f"The correction is off, since {choice.reason}. correct=True would use {name}.")
        return
    problem = data.cases("validation", 1)[0].problem
    case = choice.correction.runs(problem, _USUAL_SAMPLES)
    say(
        f"The correction is {name}, since {choice.reason}. {_USUAL_SAMPLES} samples of a case cost "
        f"about {case:,.0f} runs of the solver, or {case / _USUAL_SAMPLES:,.0f} a sample."
    )
    if choice.spread < _TOO_NARROW:
        warn(
            f"In the trial, the error bars of {name} were too narrow: their spread was "
            f"{choice.spread:.2f} of their error. Train for longer, or compare it with the other "
            "corrections by smdp.assess."
        )
