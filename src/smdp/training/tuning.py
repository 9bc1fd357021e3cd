"""The choices that are made on validation cases: the weights, C, the passes and the noise."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

import torch

from smdp.data.splits import Splits
from smdp.evaluation.cases import Cases, cases_of
from smdp.evaluation.scorecard import Measure, Scorecard
from smdp.metrics import MSE
from smdp.model.description import NOISES
from smdp.model.model import Model
from smdp.nets.scaled import ScaledNet
from smdp.support.console import say
from smdp.support.errors import SmdpError, require_count, unknown_name
from smdp.training import defaults
from smdp.training.calibration import (
    Batches,
    first_guess,
    fit_error_spectrum,
    fit_noise,
    fit_simulated_power,
    match_gain,
    match_spread,
)
from smdp.training.sample_quality import best_noise, choose_correction, fit_check
from smdp.training.trend import widen_for_trend

FILL = "fill"

_SAMPLES = 4
_CLEAR_GAIN = 0.1
_WORTH_A_PASS = 0.98
_SHRINKING = (1 / 2, 1 / 2, 1 / 256)  # one after the other; powers of 2 are undone exactly


@dataclass(frozen=True)
class Validation:
    """Scoring a model by whole rollouts.

    Attributes:
        metric, measure: the name of the score by which weights are chosen, and the score.
        method, passes: of the inversion. `FILL` scores the analysis of the end state instead.
        count: how often it runs in a stage.
        keep_best: end a stage on the best weights rather than the last.
    """

    metric: str = "mse"
    measure: Measure = field(default_factory=lambda: Measure(MSE()))
    method: str = "ode"
    passes: int | None = None
    cases: int = defaults.VALIDATION_CASES
    count: int = 10
    keep_best: bool = True

    def __post_init__(self) -> None:
        require_count("validation.cases", self.cases)
        require_count("validation.count", self.count, minimum=0)

    @property
    def sign(self) -> int:
        """The score times this is a cost."""
        return -1 if self.measure.metric.higher_is_better else 1

    def new_card(self, model: Model) -> Scorecard:
        return Scorecard({"mse": Measure(MSE()), self.metric: self.measure}, model)

    def update(self, card: Scorecard, cases: Cases, **options: Any) -> None:
        """Add a batch. `options` go to `invert`."""
        if self.method == FILL:
            card.update(cases.end[None], cases.states[:, -1], cases.context)
            return
        several = self.method == "sde" and self.measure.metric.min_samples > 1
        with warnings.catch_warnings(action="ignore"):
            samples = _SAMPLES if several else 1
            result = cases.invert(
                card.model, self.method, samples, 0, passes=self.passes, correct=False, **options
            )
        card.update(result.samples, cases.start, cases.context)

    def read(self, card: Scorecard) -> dict[str, float]:
        values = {name: x for name, x in card.compute().items() if isinstance(x, float)}
        if self.metric not in values:
            raise SmdpError(
                f"validation.metric={self.metric} cannot be computed for inference={self.method} "
                "here. Choose another."
            )
        return values

    def score(self, model: Model, splits: Splits, **options: Any) -> float:
        if not model.corrects:
            return math.nan
        card = self.new_card(model)
        for batch in cases_of(model, splits, "validation", self.cases):
            self.update(card, batch, **options)
        return self.read(card)[self.metric]


@dataclass(frozen=True)
class Calibration:
    """How a trained model's defaults are chosen.

    Attributes:
        C: for each method, the values among which validation chooses.
        noise: that of "sde". With "auto", the fitted noise competes on a joint score with the
            learned; or, where there is none, with the plain.
        cases: on how many the noise is fitted.
        rounds, rollout_cases: of rescaling it until the spread of rollouts matches their error.
        most_passes: that validation may choose.
        correct_cases: on how many the correction of samples is tried. With 0, it stays off.
        check_cases: on how many the check is calibrated. With 0, results have no p-value.
    """

    C: Mapping[str, Sequence[float]] = field(default_factory=lambda: {"ode": defaults.C_FOR_ODE})
    noise: str = "auto"
    cases: int = defaults.VALIDATION_CASES
    rounds: int = defaults.CALIBRATION_ROUNDS
    rollout_cases: int = defaults.VALIDATION_CASES
    most_passes: int = 6
    correct_cases: int = defaults.CORRECT_CASES
    check_cases: int = defaults.CHECK_CASES

    def __post_init__(self) -> None:
        if self.noise not in ("auto", *NOISES):
            raise unknown_name("calibration.noise", self.noise, ("auto", *NOISES))
        require_count("calibration.cases", self.cases)
        require_count("calibration.rounds", self.rounds, minimum=0)
        require_count("calibration.rollout_cases", self.rollout_cases)
        require_count("calibration.correct_cases", self.correct_cases, minimum=0)
        require_count("calibration.check_cases", self.check_cases, minimum=0)


def shrink_physics(model: Model, splits: Splits, judge: Validation, cost: float) -> None:
    """Turn down learned physics that has learned a short record by heart, while `cost` falls.

    At a factor near 0 it copies the state, and leaves the work to the score net.
    """
    scales = [net.scale for net in model.reverse_physics.modules() if isinstance(net, ScaledNet)]
    for factor in _SHRINKING:
        for scale in scales:
            scale *= factor
        before, cost = cost, judge.sign * judge.score(model, splits)
        if not cost < before:
            for scale in scales:
                scale /= factor
            return


def calibrate(model: Model, splits: Splits, validation: Validation, settings: Calibration) -> None:
    """Store in the model the defaults of `invert`, and the reference of its check."""
    if not model.corrects:
        return
    if model.flow is None:
        _calibrate_reverse_steps(model, splits, validation, settings)
    calibrate_samples(model, splits, settings)


def calibrate_samples(model: Model, splits: Splits, settings: Calibration) -> None:
    """The part of the calibration that leaves the uncorrected answers as they are."""
    model.description.defaults.correct = False
    if settings.correct_cases and model.can_correct and model.operator.sigma_bounds.any():
        with warnings.catch_warnings(action="ignore"):
            choose_correction(
                model, list(cases_of(model, splits, "validation", settings.correct_cases))
            )
    if settings.check_cases:
        fit_check(model, splits, settings.check_cases)


def _calibrate_reverse_steps(
    model: Model, splits: Splits, validation: Validation, settings: Calibration
) -> None:
    description = model.description
    for method, values in settings.C.items():
        if len(values) > 1:
            score = partial(replace(validation, method=method, passes=1).score, model, splits)
            costs = {C: validation.sign * score(C=C) for C in values}
            # A sampler was trained around the first value, which chance must not oust.
            costs[values[0]] -= _CLEAR_GAIN * abs(costs[values[0]]) * bool(model.deviations)
            description.defaults.C[method] = _cheapest(costs)
    if model.physics.has_forward and model.fill and not model.fill.simulated_power.any():
        fit_simulated_power(model, _read(model, splits, settings.rollout_cases))
    if description.parts.lead:
        fit_error_spectrum(model, _read(model, splits, settings.rollout_cases))
    if model.correction is not None or description.parts.mirrors or description.parts.lead:
        _choose_passes(model, splits, validation, settings.most_passes)
    noises = _fit_noises(model, splits, settings)
    with warnings.catch_warnings(action="ignore"):
        batches = list(cases_of(model, splits, "validation", validation.cases))
        description.defaults.noise = best_noise(model, batches, noises) if noises[1:] else noises[0]
    widen_for_trend(model, splits)
    chosen = description.defaults
    Cs = ", ".join(f"{C:g} for {method}" for method, C in chosen.C.items())
    say(f"Defaults: C = {Cs}; {chosen.noise} noise; {chosen.passes} pass(es).")


@torch.no_grad()
def _choose_passes(model: Model, splits: Splits, validation: Validation, most: int) -> None:
    """Add passes for as long as each is worth its time."""
    d, measure = model.description.defaults, validation.measure
    plain = measure.simulated or measure.metric.min_samples > 1 or validation.sign < 0
    judge = Validation() if plain else validation
    batches = list(cases_of(model, splits, "validation", validation.cases))
    later, firsts = (
        model.later_passes(model.ode(), most, most),
        [first_guess(model, c) for c in batches],
    )
    ways = [
        chain(first.states, later.estimates(cases.problem, first))
        for cases, first in zip(batches, firsts, strict=True)
    ]
    costs: list[float] = []
    d.pass_errors = []
    for _ in range(most):
        card = judge.new_card(model)
        for cases, way in zip(batches, ways, strict=True):
            card.update(next(way)[None], cases.start, cases.context)
        scores = judge.read(card)
        if costs and not scores[judge.metric] < _WORTH_A_PASS * costs[-1]:
            break
        costs.append(scores[judge.metric])
        d.pass_errors.append(math.sqrt(scores["mse"]))
    d.passes = len(costs)


def _fit_noises(model: Model, splits: Splits, settings: Calibration) -> list[str]:
    """The noises that are to compete."""
    learned = model.deviations is not None
    if settings.noise == "learned" and not learned:
        raise SmdpError("calibration.noise=learned needs finish.curriculum.steps above 0.")
    if learned:
        match_gain(model, _read(model, splits, settings.cases))
    if settings.noise in ("plain", "dropout"):
        return [settings.noise]
    fit_noise(model, _read(model, splits, settings.cases))
    # From a measurement, the noise was fitted to whole rollouts already.
    if settings.rounds and model.noise.power.any() and model.fill is None:
        match_spread(model, _read(model, splits, settings.rollout_cases), settings.rounds)
    other = "learned" if learned else "plain"
    if not (model.noise.power.isfinite().all() and model.noise.power.any()):
        model.noise.power.zero_()
        return [other]
    return ["fitted", other] if settings.noise == "auto" else [settings.noise]


def _read(model: Model, splits: Splits, most: int) -> Batches:
    return list(cases_of(model, splits, "validation", most, model.description.reverse.stride))


def _cheapest(costs: dict[Any, float]) -> Any:
    return min(costs, key=lambda key: math.inf if math.isnan(costs[key]) else costs[key])
