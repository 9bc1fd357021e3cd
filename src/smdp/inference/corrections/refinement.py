"""Refining initial states by L-BFGS, so that they run forward to what was measured."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from smdp.inference.base import BatchedStep
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.support.console import progress_bar
from smdp.support.errors import SmdpError


@dataclass(frozen=True)
class Refinement(BatchedStep):
    """Minimises ‖y − H F(x)‖² from each member x on its own, and no further than the noise.

    No member ends with a worse fit. One whose first simulation is not finite stays as it is.

    Attributes:
        steps: of L-BFGS, each of up to four iterations.
        local_spread: a sampler's. Scaled by it, a search first moves the cells that are in doubt,
            and converges sooner.
    """

    steps: int
    local_spread: Callable[[Problem, Ensemble], Tensor] | None = None

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        x = ensemble.states[0]
        refined = []
        with progress_bar("L-BFGS", len(x) * self.steps) as bar:
            for row in torch.arange(len(x), device=x.device)[:, None]:
                case = problem.take(row)
                scale = torch.ones_like(x[row])
                if self.local_spread is not None:
                    member = ensemble.take(torch.zeros_like(row), row)
                    scale = self.local_spread(case.until_end(), member)
                search = _Search(case, x[row], scale)
                for _ in range(self.steps):
                    search.step()
                    bar.update()
                refined.append(search.best)
        return ensemble.moved(torch.cat(refined)[None])


class _Search:
    """L-BFGS for one case, with the paper's settings.

    The unknown is δ = (x − start) / (ρ scale) and the loss is Σ (‖r‖ − floor)² / ρ² over the groups
    of readings, where r is the residual, the floor is the norm of the noise, and ρ is the
    root-mean-square r of the start. L-BFGS's tolerances are absolute, and this scaling makes them
    independent of the units of the state and of how good the start is.
    """

    def __init__(self, problem: Problem, start: Tensor, scale: Tensor) -> None:
        self.problem = problem
        self.start = start
        self.scale = scale
        counts = problem.counts[0]
        sigma = problem.measurement.sigma[0]
        residual = self._r(start)
        self.rho = (residual.cpu().double().square().sum() / counts.sum().cpu()).sqrt().item()
        norms = (residual / self.rho).norm(dim=1)
        # A group that already fits more closely than its noise is asked to stay as it is.
        self.floors = torch.minimum(counts.sqrt() * (sigma / self.rho), norms)
        # Where every group has noise, each counts in the unit of its own.
        noisy = bool((sigma[counts > 0] > 0).all())
        self.weights = (sigma.max() / sigma).nan_to_num(0, 0) if noisy else torch.ones_like(sigma)
        self.best = start
        self.best_loss = self._loss(residual).item()
        self.delta = torch.zeros_like(start, requires_grad=True)
        self.optimiser = torch.optim.LBFGS(
            [self.delta], history_size=10, max_iter=4, line_search_fn="strong_wolfe"
        )
        self.latest: tuple[Tensor, float, Tensor] | None = None

    def step(self) -> None:
        if 0 < self.rho < math.inf and self.best_loss > 0:
            # A NaN would derail the line search. A high plateau makes it step back instead.
            plateau = 2 * self.best_loss
            self.optimiser.step(lambda: self._closure(plateau))

    def _closure(self, plateau: float) -> float:
        # Each step begins where the last one ended, which saves one simulation in five.
        if self.latest is None or not torch.equal(self.latest[0], self.delta):
            self.latest = self.delta.detach().clone(), *self._loss_and_gradient()
        _, loss, gradient = self.latest
        finite = math.isfinite(loss) and gradient.isfinite().all()
        self.delta.grad = gradient.clone() if finite else torch.zeros_like(gradient)
        return loss if finite else plateau

    def _loss_and_gradient(self) -> tuple[float, Tensor]:
        dynamics = self.problem.dynamics
        change = self.rho * self.delta * self.scale
        change = change if dynamics.project else dynamics.physics.constrain(change)
        x = dynamics.constrained(self.start + change)
        loss = self._loss(self._r(x))
        if not loss.isfinite():
            return math.nan, torch.zeros_like(x)
        if not loss.requires_grad:
            raise SmdpError(
                "L-BFGS needs gradients, and the forward physics gives none. "
                "Write its step with torch operations, without detach() or NumPy."
            )
        if loss.item() < self.best_loss:
            self.best = x.detach()
            self.best_loss = loss.item()
        return loss.item(), torch.autograd.grad(loss, self.delta)[0]

    def _loss(self, residual: Tensor) -> Tensor:
        return (self.weights * ((residual / self.rho).norm(dim=1) - self.floors)).square().sum()

    def _r(self, x: Tensor) -> Tensor:
        """r (groups, readings). A state that is not finite never reaches the solver."""
        problem = self.problem
        values = problem.measurement.values
        residual = problem.residual(x) if x.isfinite().all() else torch.full_like(values, math.nan)
        return problem.operator.grouped(problem.likelihood.decorrelate(problem, residual))[0]
