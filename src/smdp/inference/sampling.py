"""Drawing posterior samples around the estimate."""

from dataclasses import dataclass

from torch import Generator, Tensor

from smdp.inference.analysis import AnalysisNet
from smdp.inference.base import BatchedStep
from smdp.inference.going_back import ReverseODE
from smdp.inference.posterior_samplers import Condition, Perturbation, PosteriorSampler
from smdp.problem.ensemble import Analysis, Ensemble
from smdp.problem.problem import Problem

_SHARE = 0.25  # of the analysis error, so that B sees states like those that it was trained on


@dataclass(frozen=True)
class Sampling(BatchedStep):
    """x + inflation × d, where x is the estimate and the sampler draws the deviation d.

    Attributes:
        analysis_net: draws errors of the analysis, if the spread is to follow the sensors.
    """

    sampler: PosteriorSampler
    ode: ReverseODE
    analysis_net: AnalysisNet | None
    members: int | None = None
    inflation: float = 1.0

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        given = Condition(ensemble.states[0], ensemble.analysed, problem.dynamics)
        perturbation = self.perturbation(problem, given.analysis, ensemble.first_guess, rng)
        x = given.x + self.inflation * self.sampler(given, rng, perturbation)
        return ensemble.moved(problem.dynamics.constrained(x)[None])

    def perturbation(
        self, problem: Problem, analysis: Analysis, first_guess: Tensor | None, rng: Generator
    ) -> Perturbation:
        """B(e + ε) − B(e), for a random error ε of the analysis e: what the sensors leave open."""
        if self.analysis_net is None or first_guess is None:
            return None
        end = analysis.end + _SHARE * self.analysis_net.draw_error(problem, rng)
        moved = self.ode.initial_state(problem, analysis._replace(end=problem.space.blanked(end)))
        return ((moved - first_guess) / _SHARE).nan_to_num(0, 0, 0)
