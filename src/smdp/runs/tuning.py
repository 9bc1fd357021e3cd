"""The choices that are made on validation cases: the weights, C and the sampler's noise."""

import math
import warnings
from functools import partial
from typing import Any

from smdp.data.splits import Splits
from smdp.errors import SmdpError
from smdp.inference.calibration import fit_noise, match_spread
from smdp.inference.model import Model
from smdp.metrics.scorecard import Scorecard, build_metric
from smdp.runs.assembly import candidates
from smdp.runs.console import say
from smdp.runs.methods import simulator
from smdp.runs.recipe import Recipe
from smdp.specs import Spec

_CRPS = {"_target_": "smdp.metrics.CRPS"}
_SAMPLES = 4


class Validator:
    """Scores a model by whole rollouts on the validation cases."""

    def __init__(self, model: Model, recipe: Recipe, splits: Splits) -> None:
        self.model, self.recipe, self.splits = model, recipe, splits
        self.spec = recipe.evaluation.metrics[recipe.validation.metric]
        self.higher_is_better = bool(build_metric(self.spec).higher_is_better)

    def score(self, method: str | None = None, spec: Spec | None = None, **options: Any) -> float:
        """The validation metric, or the one in `spec`. `options` go to `invert`."""
        model, spec = self.model, spec or self.spec
        if model.description.update == "diffusion_prior":
            return math.nan
        method = method or self.recipe.inference.method
        samples = _SAMPLES if method == "sde" and build_metric(spec).min_samples > 1 else 1
        card = Scorecard({"value": spec}, simulator(model), model.device)
        cases = self.recipe.validation.cases
        with warnings.catch_warnings(action="ignore"):
            for start, end, context in self.splits.end_points("validation", cases, model.middle):
                result = model.invert(end, method, samples, 0, context=context, **options)
                card.update(result.samples, start, context)
        value = card.compute().get("value")
        if not isinstance(value, float):
            raise SmdpError(
                f"validation.metric={self.recipe.validation.metric} cannot be computed for "
                f"inference={method} here. Choose another."
            )
        return value

    def tune(self) -> None:
        """Store in the model its default C for each method, and its default noise."""
        description = self.model.description
        if description.update == "diffusion_prior":
            return
        sign = -1 if self.higher_is_better else 1
        for method in description.C:
            if len(values := candidates(self.recipe, method)) > 1:
                costs = {C: sign * self.score(method, C=C) for C in values}
                description.C[method] = _cheapest(costs)
        description.noise = self._calibrate()
        Cs = ", ".join(f"{C:g} for {method}" for method, C in description.C.items())
        say(f"Defaults: C = {Cs}; {description.noise} noise.")

    def _calibrate(self) -> str:
        model, settings = self.model, self.recipe.calibration
        if settings.noise in ("plain", "dropout"):
            return settings.noise
        read = partial(self.splits.whole_cases, "validation", model.description.stride)
        fit_noise(model, list(read(settings.cases, model.middle)))
        with warnings.catch_warnings(action="ignore"):
            if settings.rounds and model.noise.power.any():
                batches = list(read(settings.rollout_cases, model.middle))
                match_spread(model, batches, settings.rounds)
        if not (model.noise.power.isfinite().all() and model.noise.power.any()):
            model.noise.power.zero_()
            return "plain"
        if settings.noise == "fitted":
            return "fitted"
        return _cheapest({n: self.score("sde", _CRPS, noise=n) for n in ("fitted", "plain")})


def _cheapest(costs: dict[Any, float]) -> Any:
    return min(costs, key=lambda key: math.inf if math.isnan(costs[key]) else costs[key])
