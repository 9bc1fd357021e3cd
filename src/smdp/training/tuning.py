"""The choices that are made on validation cases: the weights, C and the sampler's noise."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from torch import Tensor

from smdp.console import say
from smdp.data.splits import Splits
from smdp.errors import SmdpError, require_count, unknown_name
from smdp.evaluation.scorecard import Measure, Scorecard
from smdp.method.calibration import fit_noise, match_spread
from smdp.method.description import NOISES
from smdp.method.model import Model
from smdp.metrics import CRPS, MSE
from smdp.training import defaults

_SAMPLES = 4


@dataclass(frozen=True)
class Validation:
    """Scoring a model by whole rollouts.

    Attributes:
        metric, measure: the name of the score by which weights are chosen, and the score.
        method: of the inversion.
        count: how often it runs in a stage.
        keep_best: end a stage on the best weights rather than the last.
    """

    metric: str = "mse"
    measure: Measure = field(default_factory=lambda: Measure(MSE()))
    method: str = "ode"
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

    def update(self, card: Scorecard, batch: Sequence[Any], **options: Any) -> None:
        """Add a batch (start states, end states, context). `options` go to `invert`."""
        start, end, context = batch
        several = self.method == "sde" and self.measure.metric.min_samples > 1
        with warnings.catch_warnings(action="ignore"):
            result = card.model.invert(
                end, self.method, _SAMPLES if several else 1, 0, context=context, **options
            )
        card.update(result.samples, start, context)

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
        for batch in splits.end_points("validation", self.cases, model.middle):
            self.update(card, batch, **options)
        return self.read(card)[self.metric]


@dataclass(frozen=True)
class Calibration:
    """How a trained model's defaults are chosen.

    Attributes:
        C: for each method, the values among which validation chooses.
        noise: that of "sde"; "auto" is whichever of the fitted and the plain has the lower CRPS.
        cases: on how many the noise is fitted.
        rounds, rollout_cases: of rescaling it until the spread of rollouts matches their error.
    """

    C: Mapping[str, Sequence[float]] = field(default_factory=lambda: {"ode": defaults.C_FOR_ODE})
    noise: str = "fitted"
    cases: int = defaults.VALIDATION_CASES
    rounds: int = defaults.CALIBRATION_ROUNDS
    rollout_cases: int = defaults.VALIDATION_CASES

    def __post_init__(self) -> None:
        if self.noise not in ("auto", *NOISES):
            raise unknown_name("calibration.noise", self.noise, ("auto", *NOISES))
        require_count("calibration.cases", self.cases)
        require_count("calibration.rounds", self.rounds, minimum=0)
        require_count("calibration.rollout_cases", self.rollout_cases)


def calibrate(model: Model, splits: Splits, validation: Validation, settings: Calibration) -> None:
    """Store in the model its default C for each method, and its default noise."""
    if not model.corrects:
        return
    description = model.description
    for method, values in settings.C.items():
        if len(values) > 1:
            score = partial(replace(validation, method=method).score, model, splits)
            description.C[method] = _cheapest({C: validation.sign * score(C=C) for C in values})
    noises = _fit_noises(model, splits, settings)
    crps = replace(validation, metric="crps", measure=Measure(CRPS()), method="sde")
    costs = {n: crps.score(model, splits, noise=n) if len(noises) > 1 else 0.0 for n in noises}
    description.noise = _cheapest(costs)
    Cs = ", ".join(f"{C:g} for {method}" for method, C in description.C.items())
    say(f"Defaults: C = {Cs}; {description.noise} noise.")


def _fit_noises(model: Model, splits: Splits, settings: Calibration) -> list[str]:
    """The noises that are to compete."""
    if settings.noise in ("plain", "dropout"):
        return [settings.noise]

    def read(cases: int) -> list[tuple[Tensor, Tensor | None]]:
        return list(splits.whole_cases("validation", model.description.stride, cases, model.middle))

    fit_noise(model, read(settings.cases))
    with warnings.catch_warnings(action="ignore"):
        if settings.rounds and model.noise.power.any():
            match_spread(model, read(settings.rollout_cases), settings.rounds)
    if not (model.noise.power.isfinite().all() and model.noise.power.any()):
        model.noise.power.zero_()
        return ["plain"]
    return ["fitted"] if settings.noise == "fitted" else ["fitted", "plain"]


def _cheapest(costs: dict[Any, float]) -> Any:
    return min(costs, key=lambda key: math.inf if math.isnan(costs[key]) else costs[key])
