"""Which estimator and which sampler a new model gets, and why."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from smdp.inference.builder import AUTO, Builder
from smdp.inference.data import Cases
from smdp.inference.estimators.base import Estimator
from smdp.inference.estimators.regression import Regression
from smdp.inference.part import Arguments
from smdp.method.physics import Physics
from smdp.model.parts import Parts
from smdp.model.translation import FLOW, LEARNED, parts_of, stored_classes
from smdp.nets.scaled import per_channel
from smdp.problem.modes import Modes
from smdp.problem.operator import ObservationOperator
from smdp.support.console import say
from smdp.training.model_data import ModelData

_CASES = 64
_CLEAR_GAIN = 0.8  # of the regression's squared error
_VECTOR_DRAWS = 4  # of flow matching in the second stage, where they cost next to nothing


def choose_parts(
    keys: Mapping[str, Any],
    operator: ObservationOperator,
    physics: Physics | None,
    stored: Mapping[str, Any] | None,
    try_out: Callable[[Parts], ModelData],
) -> Parts:
    """
    Args:
        keys: as for `parts_of`, with "estimator", "sampler", and whether a second stage "finishes".
        stored: the description of the model that a run resumes, or starts from.
        try_out: builds an untrained model of some parts, with the scales of the data.
    """
    layout = operator.layout
    keys = {**keys, "unknown": layout.unknown}
    estimator = keys.get("estimator", AUTO)
    sampler = keys.get("sampler", AUTO)
    old_estimator, old_sampler = stored_classes(stored) if stored else (None, None)
    reason = "there is no net" if estimator == "none" else "you chose it"
    if estimator == AUTO and old_estimator:
        estimator = old_estimator
        reason = "the stored model has it"
    elif estimator == AUTO:
        estimator, reason = _estimator(keys, operator, physics, try_out)
    if not keys["finishes"]:
        keys["correction"] = None

    made = parts_of(estimator, "flow_matching", keys).estimator
    say(f"Estimator: {made}, since {reason}.")
    reason = "you chose it"
    keys["sampler_is_chosen"] = sampler != AUTO
    if sampler == AUTO:
        sampler, reason = _sampler(made, operator, keys["finishes"], old_sampler)
    if made.has_net and not layout.grid:
        keys["flow_draws"] = _VECTOR_DRAWS
    parts = parts_of(estimator, sampler, keys)
    if sampler is not None:
        say(f"Sampler: {parts.samplers[LEARNED]}, since {reason}.")
    return parts


def _sampler(
    estimator: Estimator, operator: ObservationOperator, finishes: bool, stored: type | None
) -> tuple[Any, str]:
    if estimator.averages:
        return "prior", "there is no net"
    if estimator.has_net and not finishes:
        return None, "there is no stage for it"
    if stored:
        return stored, "the stored model has it"
    if operator.layout.inferred:
        return "flow_matching", "it draws the parameters with the state"
    if estimator.has_net and operator.layout.grid:
        return "crps", "it takes one call of a net for a field"
    return "flow_matching", "it can hold several modes"


def _estimator(
    keys: Mapping[str, Any],
    operator: ObservationOperator,
    physics: Physics | None,
    try_out: Callable[[Parts], ModelData],
) -> tuple[str, str]:
    update = keys.get("update", "separate")
    if update == FLOW:
        return "regression", "model.update is flow"
    sized = operator.likelihood.gaussian or bool(operator.sigma_bounds[1].all())
    if operator.reads_cells and sized and not operator.layout.unknown:
        return "reverse_steps", "cells are measured"
    if keys.get("lead") or keys.get("mirrors") or update not in ("joint", "separate"):
        return "reverse_steps", "your settings are those of reverse steps"
    if operator.layout.known_start:
        return "regression", "the initial state is known"
    if not sized:
        return "regression", "reverse steps begin with kriging, which needs a sigma"
    if not keys["finishes"]:
        return "regression", "this run has no stage for a sampler after the reverse steps"
    if physics is None or not physics.reversible:
        return "regression", "there is no solver that runs backward"
    if not operator.layout.grid:
        return "regression", "a net learns the posterior of a few numbers without the physics"
    plain = {"stride": None, "correction": None, "unknown": keys["unknown"]}
    data = try_out(parts_of("reverse_steps", "flow_matching", plain))
    share = _share_of_error(data)
    found = f"the reverse physics alone leaves {share:.0%} of a regression's squared error"
    return "reverse_steps" if share < _CLEAR_GAIN else "regression", found


@torch.no_grad()
def _share_of_error(data: ModelData) -> float:
    """The error of kriging and reverse physics, over that of the regression. Neither has a net.

    The score net would soon learn a filter, so the first gets the best one for its wavenumbers.
    """
    model = data.model
    regression = Regression()
    regression.build(Builder(model.operator, model.physics, cases=data.count("train")))
    regression.to(model.middle).fit(data)
    modes = Modes.wrapped(model.layout.grid)
    steps = model.estimator.steps(Arguments(physics_only=True))

    def relative(batches: Sequence[Cases], answer: Callable[[Cases], Tensor]) -> Tensor:
        x = torch.cat([answer(cases) for cases in batches])
        return (x - regression.offset) / per_channel(model.space.std, x)

    def spectra(batches: Sequence[Cases]) -> list[Tensor]:
        truth = relative(batches, lambda cases: cases.start)
        found = relative(batches, lambda cases: cases.after(steps).states[0])
        return [modes.fft(x.nan_to_num(0, 0, 0).clamp(-1e6, 1e6)) for x in (truth, found)]

    truth, found = spectra(data.cases("train", _CASES))
    covariance = modes.ring_means((truth * found.conj()).real.mean(0))
    gain = (covariance / modes.ring_means(found.abs().square().mean(0))).nan_to_num(0, 0, 0)
    batches = data.cases("validation", _CASES)
    truth, found = spectra(batches)
    regressed = relative(batches, lambda cases: cases.after([regression]).states[0])
    with_physics = modes.ifft(truth - gain * found).square().sum()
    return float(with_physics / (modes.ifft(truth) - regressed).square().sum())
