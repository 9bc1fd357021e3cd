"""The scores of the unknown parameters."""

from smdp.evaluation.cases import Cases
from smdp.evaluation.scorecard import Measure, Scorecard
from smdp.metrics import CRPS, MSE, SpreadOverSkill
from smdp.problem.ensemble import Ensemble


class ParameterScores:
    """NAME.mse, NAME.crps and NAME.spread_over_skill. A field's are pooled over its cells."""

    def __init__(self, standard_errors: bool = False) -> None:
        self.standard_errors = standard_errors
        self.cards: dict[str, Scorecard] = {}

    def update(self, answer: Ensemble, cases: Cases) -> None:
        for name, truth in cases.parameters.items():
            if name not in answer.parameters:
                continue
            if name not in self.cards:
                metrics = {"mse": MSE(), "crps": CRPS(), "spread_over_skill": SpreadOverSkill()}
                measures = {f"{name}.{key}": Measure(metric) for key, metric in metrics.items()}
                self.cards[name] = Scorecard(measures, cases.model, self.standard_errors)
            samples = answer.parameters[name].reshape(len(answer), len(truth), -1)
            self.cards[name].update(samples, truth.reshape(len(truth), -1), None)

    def compute(self) -> dict[str, float | str]:
        return {key: x for card in self.cards.values() for key, x in card.compute().items()}
