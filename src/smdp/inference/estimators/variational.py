"""4D-Var with spin-up: fitting a state before the start, so that the solver itself is the prior.

A flow draws out fine structure that its end no longer shows, and that a net can hardly invent.
An initial state that the solver has made from an earlier state has that structure by itself.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import torch
from torch import Generator, Tensor

from smdp.inference.base import BatchedStep
from smdp.inference.estimators.analysis import Analysis, analysed
from smdp.inference.estimators.going_back import ReverseODE
from smdp.inference.lbfgs import BatchedLBFGS
from smdp.problem.covariance import Covariance
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem

LEAST_NOISE = 0.1  # of the first misfit, so that a measurement without noise has a finite weight


@dataclass(frozen=True)
class FourDVar(BatchedStep):
    """min ½‖u‖² + ½‖(y − H F(x)) / σ‖², where x = F(z + L u).

    The background z is the estimate, taken `lead` reverse steps further back. L Lᵀ is the
    covariance of the estimate's errors. A pass is `iterations` of L-BFGS, none of which raises
    the cost. Validation chooses their number, so they stop by design before they converge.
    """

    ode: ReverseODE
    covariance: Covariance = field(compare=False)
    lead: int
    passes: int
    iterations: int

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        estimates = islice(self.estimates(problem, ensemble), self.passes - 1)
        return ensemble.moved(deque(estimates, maxlen=1).pop()[None])

    def estimates(self, problem: Problem, ensemble: Ensemble) -> Iterator[Tensor]:
        """The estimate after each further pass. A case whose solver blows up keeps its first."""
        analysis, first_guess = analysed(ensemble)
        estimate = self.ode.averaged(problem, analysis, first_guess)
        state = self.state(problem, analysis, estimate)
        search = variational_search(
            problem, lambda u: problem.residual(state(u)), torch.zeros_like(estimate)
        )
        while True:
            search.run(self.iterations)
            x = torch.where(search.cost.isfinite(), state(search.u), estimate)
            yield problem.dynamics.constrained(x)

    def state(self, problem: Problem, analysis: Analysis, x: Tensor) -> Callable[[Tensor], Tensor]:
        """u → F(z + L u), where z is x, taken `lead` reverse steps further back."""
        dynamics = problem.dynamics
        ode = self.ode
        step = ode.reverse_step(dynamics, analysis.hints)
        # The net knows no time before that of its last step.
        t = x.new_full((len(x),), dynamics.layout.start_time + ode.stride * dynamics.layout.dt)
        for _ in range(self.lead):
            x = step(x, t, ode.stride, ode.C)

        before = replace(dynamics, frame=-self.lead * ode.stride)

        def spun_up(u: Tensor) -> Tensor:
            earlier = before.constrained(x + self.covariance.colour(u))
            return problem.space.blanked(problem.advance(earlier, self.lead * ode.stride))

        return spun_up


def variational_search(
    problem: Problem, residual: Callable[[Tensor], Tensor], u: Tensor, model_error: bool = True
) -> BatchedLBFGS:
    """L-BFGS on ½‖u‖² + ½‖residual(u) / σ‖², beginning at u.

    σ² is raised by a hundredth of the first squared misfit: always with `model_error`, and else
    only where there is no noise.
    """

    noise = (problem.measurement.sigma / problem.unit).square()

    def squares(u: Tensor) -> Tensor:
        independent = problem.likelihood.decorrelate(problem, residual(u))
        return problem.relative(independent).square().sum(2)

    floor = LEAST_NOISE**2 * squares(u) / problem.counts
    weights = (1 / (noise + floor * (model_error | (noise == 0)))).nan_to_num(0, 0)

    @torch.enable_grad()
    def evaluate(u: Tensor) -> tuple[Tensor, Tensor]:
        u = u.detach().requires_grad_()
        cost = ((weights * squares(u)).sum(1) + u.square().flatten(1).sum(1)) / 2
        return cost.detach(), torch.autograd.grad(cost.sum(), u)[0]

    return BatchedLBFGS(evaluate, u, expected=(weights * noise * problem.counts).sum(1) / 2)
