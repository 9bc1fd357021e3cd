"""The sampler of a model without a net."""

from dataclasses import dataclass

import torch
from torch import Generator

from smdp.inference.base import Step
from smdp.inference.part import Arguments
from smdp.inference.samplers.base import Sampler
from smdp.method.samplers import white_noise
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA


@dataclass(eq=False, repr=False)
class PriorDraws(Sampler):
    """Draws from the prior. They have not seen the measurement, so a correction has to follow."""

    title = "draws from the prior"
    informed = False

    def forward(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        x = ensemble.states[0]
        x, values = problem.decode(white_noise(x.new_empty(len(x), problem.prior.size), rng))
        x = problem.given(values).dynamics.constrained(x)
        if SIGMA in self.layout.unknown:
            low, high = problem.operator.sigma_bounds.to(x)
            shares = torch.rand(len(x), len(low), generator=rng, dtype=x.dtype, device=x.device)
            values = {**values, SIGMA: torch.lerp(low, high, shares)}
        return ensemble.moved(x[None]).with_parameters(values)

    def sampling(self, arguments: Arguments) -> list[Step]:
        return [*self.estimator.steps(arguments), self.step(arguments)]
