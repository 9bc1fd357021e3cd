"""4D-Var with spin-up: fitting a state before the start, so that the solver itself is the prior.

A flow draws out fine structure that its end no longer shows, and that a net can hardly invent.
An initial state that the solver has made from an earlier state has that structure by itself.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice

import torch
from torch import Generator, Tensor

from smdp.inference.base import BatchedStep
from smdp.inference.going_back import ReverseODE
from smdp.inference.lbfgs import BatchedLBFGS
from smdp.problem.covariance import Covariance
from smdp.problem.ensemble import Analysis, Ensemble
from smdp.problem.problem import Problem

ITERATIONS = 8  # in a pass
_LEAST_NOISE = 0.1  # of the first misfit, so that a measurement without noise has a finite weight


@dataclass(frozen=True)
class FourDVar(BatchedStep):
    """min ½‖u‖² + ½‖(y − H F(x)) / σ‖², where x = F(z + L u).

    The background z is the estimate, taken `lead` reverse steps further back. L Lᵀ is the
    covariance of the estimate's errors. A pass is 8 iterations of L-BFGS, none of which raises the
    cost. Validation chooses their number, so they stop by design before they converge.
    """

    ode: ReverseODE
    covariance: Covariance
    lead: int
    passes: int

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        estimates = islice(self.estimates(problem, ensemble), self.passes - 1)
        return ensemble.moved(deque(estimates, maxlen=1).pop()[None])

    def estimates(self, problem: Problem, ensemble: Ensemble) -> Iterator[Tensor]:
        """The estimate after each further pass. A case whose solver blows up keeps its first."""
        estimate = self.ode.averaged(problem, ensemble.analysed, ensemble.first_guess)
        z, dynamics = self.background(problem, ensemble.analysed, estimate), problem.dynamics

        def state(u: Tensor) -> Tensor:
            earlier = dynamics.constrained(z + self.covariance.colour(u))
            return problem.space.blanked(dynamics.advance(earlier, self.lead * self.ode.stride))

        search = variational_search(problem, state, torch.zeros_like(z))
        while True:
            for _ in range(ITERATIONS):
                search.step()
            x = torch.where(search.cost.isfinite(), state(search.u), estimate)
            yield dynamics.constrained(x)

    def background(self, problem: Problem, analysis: Analysis, x: Tensor) -> Tensor:
        """x, taken `lead` reverse steps further back."""
        step, layout = (
            self.ode.reverse_step(problem.dynamics, analysis.hints),
            problem.dynamics.layout,
        )
        # The net knows no time before that of its last step.
        t = x.new_full((len(x),), layout.start_time + self.ode.stride * layout.dt)
        for _ in range(self.lead):
            x = step(x, t, self.ode.stride, self.ode.C)
        return x


def variational_search(
    problem: Problem, state: Callable[[Tensor], Tensor], u: Tensor
) -> BatchedLBFGS:
    """L-BFGS on ½‖u‖² + ½‖(y − H F(state(u))) / σ‖², beginning at u."""

    def squares(u: Tensor) -> Tensor:
        return problem.relative(problem.residual(state(u))).square().sum(2)

    noise = (problem.measurement.sigma / problem.unit).square()
    weights = (1 / (noise + _LEAST_NOISE**2 * squares(u) / problem.counts)).nan_to_num(0, 0)

    @torch.enable_grad()
    def evaluate(u: Tensor) -> tuple[Tensor, Tensor]:
        u = u.detach().requires_grad_()
        cost = ((weights * squares(u)).sum(1) + u.square().flatten(1).sum(1)) / 2
        return cost.detach(), torch.autograd.grad(cost.sum(), u)[0]

    return BatchedLBFGS(evaluate, u, expected=(weights * noise * problem.counts).sum(1) / 2)
