"""The estimator of a model without a net."""

from dataclasses import dataclass

from torch import Generator

from smdp.inference.estimators.base import Estimator
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem


@dataclass(eq=False, repr=False)
class PosteriorMean(Estimator):
    """The mean of so many draws from the prior, once the correction has fitted them."""

    title = "the mean of the samples"

    averages: int = 32

    def forward(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        return ensemble
