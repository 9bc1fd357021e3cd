"""From the arguments of `invert` to the sampler and the correction that serve them."""

from typing import Any

from smdp.inference.corrections.base import Correction
from smdp.inference.corrections.refinement import Refinement
from smdp.inference.corrections.trial import usual_heuristic
from smdp.inference.part import Arguments
from smdp.inference.samplers.base import Sampler
from smdp.model.base import ModelBase
from smdp.model.translation import NOISES, correction_of
from smdp.problem.problem import Problem
from smdp.support.errors import SmdpError, unknown_name, warn

METHODS = ("ode", "sde", "physics_only")


def chosen_method(method: str | None, samples: int, noise: str | None) -> str:
    if method is None:
        method = "sde" if samples > 1 else "ode"
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    if method != "sde" and (samples > 1 or noise):
        warn(
            f'method="{method}" draws no noise, so its samples are copies and their std is 0. '
            'For posterior samples, pass method="sde" (inference=sde in a command).'
        )
    return method


def chosen_sampler(model: ModelBase, noise: str | None, arguments: Arguments) -> Sampler:
    if noise is None:
        others = () if arguments.whole else model.samplers.values()
        fitting = [s for s in (model.sampler, *others) if not s.needs_whole_span]
        sampler = fitting[0] if others and fitting else model.sampler
    elif noise not in NOISES:
        raise unknown_name("noise", noise, NOISES)
    elif noise not in model.samplers:
        raise SmdpError(
            f"This model has no {noise} noise, so that does not apply. Its samplers are: "
            f"{', '.join(model.samplers)}. finish.curriculum.steps=auto trains a learned one."
        )
    else:
        sampler = model.samplers[noise]
    return sampler


def require_ready(sampler: Sampler) -> None:
    if not sampler.ready:
        raise SmdpError(
            f"This model has not fitted or trained {sampler}. Choose another noise=, such as plain."
        )


def chosen_correction(
    model: ModelBase, problem: Problem, sampler: Sampler, asked: Any, possible: bool
) -> Correction | None:
    """`possible` says whether samples of the whole span are being drawn."""
    asked = correction_of(asked)
    if asked is None:
        return _default_correction(model, problem, sampler) if possible else None
    if asked is False:
        return None
    model.require_forward("correct")
    if not possible:
        raise SmdpError('correct needs method="sde", and the whole span. Or use refine=.')
    if not model.can_correct:
        raise SmdpError(
            "correct needs a deterministic system. This one's process noise leaves a misfit "
            "that no initial state should remove."
        )
    correction = asked
    if asked is True:
        correction = model.correction
        if correction is None or (sampler.informed and _refusal(correction, problem, sampler)):
            correction = usual_heuristic(model.physics)
    assert isinstance(correction, Correction)
    if refusal := _refusal(correction, problem, sampler):
        raise SmdpError(refusal)
    return correction


def _default_correction(model: ModelBase, problem: Problem, sampler: Sampler) -> Correction | None:
    correction = model.correction
    if correction is None or not (model.corrects_by_default and model.can_correct):
        return None
    if not correction.sound and sampler is not model.sampler:
        return None  # A heuristic and its inflation were validated for one sampler only.
    if not (refusal := _refusal(correction, problem, sampler)):
        return correction
    if not sampler.informed:
        raise SmdpError(refusal)
    warn(f"{refusal} These samples are the net's own, without a correction.")
    return None


def _refusal(correction: Correction, problem: Problem, sampler: Sampler) -> str | None:
    reason = correction.refusal(problem)
    if not (correction.sound or sampler.informed):
        reason = "it corrects a net's samples, and this model has no net"
    return reason and f"{correction.name} cannot serve this problem: {reason}."


def refinement(model: ModelBase, steps: int, arguments: Arguments) -> Refinement:
    model.require_gradients("refine")
    if not model.operator.likelihood.gaussian:
        raise SmdpError("refine is least squares, and this model's noise is not Gaussian. Use SMC.")
    samplers = model.samplers.values() if arguments.frames is None else ()
    spreads = [s.local_spread for s in samplers if s.local_spread is not None and s.ready]
    return Refinement(steps, spreads[0] if spreads else None)
