"""Scoring a model on validation cases."""

import math
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch import Tensor

from smdp.data.splits import Splits
from smdp.evaluation.cases import Cases, cases_of
from smdp.evaluation.scorecard import Measure, Scorecard
from smdp.inference.stage import Stage
from smdp.metrics import MSE
from smdp.model.model import Model
from smdp.support import defaults
from smdp.support.errors import SmdpError, require_count

_SAMPLES = 4


@dataclass(frozen=True)
class Validation:
    """Scoring a model by whole rollouts.

    Attributes:
        metric, measure: the name of the score by which weights are chosen, and the score.
        method: of the inversion.
        count: how often it runs in a stage.
        keep_best: end a stage on the best weights rather than the last.
        stage: if given, it scores what this stage trains, and nothing that trains later.
    """

    metric: str = "mse"
    measure: Measure = field(default_factory=lambda: Measure(MSE()))
    method: str = "ode"
    cases: int = defaults.VALIDATION_CASES
    count: int = 10
    keep_best: bool = True
    stage: Stage | None = None

    def __post_init__(self) -> None:
        require_count("validation.cases", self.cases)
        require_count("validation.count", self.count, minimum=0)

    def for_stage(self, stage: Stage) -> Self:
        """A stage that gives one answer a case cannot be scored by a metric of several."""
        judge = self
        if self.measure.metric.min_samples > 1 and not stage.draws:
            judge = replace(self, metric="mse", measure=Measure(MSE()))
        count = min(self.count, stage.most_validations)
        return replace(
            judge, stage=stage, count=count, keep_best=self.keep_best and stage.keeps_best
        )

    @property
    def sign(self) -> int:
        """The score times this is a cost."""
        return -1 if self.measure.metric.higher_is_better else 1

    def new_card(self, model: Model) -> Scorecard:
        return Scorecard({"mse": Measure(MSE()), self.metric: self.measure}, model)

    def update(self, card: Scorecard, cases: Cases, **options: Any) -> None:
        """Add a batch. `options` go to `invert`."""
        # Where the initial state is known, the end state shows how good the parameters are.
        by_the_end = card.model.layout.known_start and card.model.physics.has_forward

        def invert(method: str | None, passes: int | None) -> Tensor:
            method = method or self.method
            several = method == "sde" and self.measure.metric.min_samples > 1
            # A model without a net has no answer but the corrected one.
            correct = False if card.model.sampler.informed else None
            settings = {"passes": passes, "correct": correct} | options
            result = cases.invert(card.model, method, _SAMPLES if several else 1, 0, **settings)
            return card.model.forecast(result, 0, 0)[:, :, -1] if by_the_end else result.samples

        with warnings.catch_warnings(action="ignore"):
            if self.stage is None:
                samples = invert(None, None)
                truth = cases.start
            else:
                samples, truth = self.stage.answer(cases.posed, invert)
        card.update(samples, cases.states[:, -1] if by_the_end else truth, cases.context)

    def read(self, card: Scorecard) -> dict[str, float]:
        values = {name: x for name, x in card.compute().items() if isinstance(x, float)}
        if self.metric not in values:
            raise SmdpError(
                f"validation.metric={self.metric} cannot be computed for inference={self.method} "
                "here. Choose another."
            )
        return values

    def score(self, model: Model, splits: Splits, **options: Any) -> float:
        if not model.estimator.inverts:
            return math.nan
        card = self.new_card(model)
        for batch in cases_of(model, splits, "validation", self.cases):
            self.update(card, batch, **options)
        return self.read(card)[self.metric]
