"""A heuristic that fits each of the net's samples through the solver's gradients."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from smdp.inference.base import Batched
from smdp.inference.corrections.base import Heuristic
from smdp.inference.estimators.analysis import analysed
from smdp.inference.estimators.variational import variational_search
from smdp.inference.samplers.fitted_noise import local_spread
from smdp.nets.scaled import per_channel
from smdp.problem.covariance import Covariance
from smdp.problem.ensemble import Ensemble
from smdp.problem.modes import Modes
from smdp.problem.problem import Problem

# u → the change of the state, and that of the unknown parameters' scores
Root = Callable[[Tensor], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class VariationalCorrection(Heuristic):
    """Inflates each sample x about the estimate, and then fits it to its own noisy copy of y:

        min ½‖u‖² + ½‖(y + σ ε − H F(x + L u)) / σ‖².

    L Lᵀ is the covariance of the sampler's draws for this case. The noise ε differs between the
    samples, or they would all agree where the data is informative. With an estimator that has a
    spin-up, the state that is fitted lies before the start, as in its 4D-Var.

    A rough sample of a turbulent flow can stall in a local minimum, where the smoother estimate
    does not. Without a spin-up, such a sample gets a second search, by continuation: x moves from
    the estimate to the sample while the fit follows it. Where that fails, the misfit shows it.

    Args:
        solver_runs: the most for a sample's search, where a gradient counts as two.
        iterations: of L-BFGS in a round.
        tolerance: the search ends once a round lowers the cost by less than this share.
        stalled: the misfit above which a sample gets the second search.
        growing_rounds: in which x moves there. That search then has as many rounds more.
        field_draws: from which L is estimated for a field.
        white_share: of white noise in L, which reaches the modes that a sampler leaves out.
    """

    name = "variational"

    solver_runs: int = 240
    iterations: int = 8
    tolerance: float = 0.002
    stalled: float = 1.25
    growing_rounds: int = 24
    field_draws: int = 4
    white_share: float = 0.3

    def refusal(self, problem: Problem) -> str | None:
        if not problem.dynamics.system.differentiable:
            return "the solver has no gradients; kalman, ESMDA and SMC need none"
        return super().refusal(problem)

    def runs(self, problem: Problem, members: int) -> float:
        return members * self.solver_runs

    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        return Batched(self._corrected)(problem, ensemble, rng)

    def _corrected(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        y = problem.measurement.values + problem.likelihood.noise(problem, rng)
        noisier = replace(problem, measurement=problem.measurement._replace(values=y))
        x, values, cost = self._search(noisier, ensemble, rng)
        if self.spin_up is None and len(rows := self._stalled(problem.given(values), x)):
            stalled = noisier.take(rows), ensemble.take(torch.zeros_like(rows), rows)
            second, their_values, their_cost = self._search(*stalled, rng, self.growing_rounds)
            better = their_cost < cost[rows]
            x[rows[better]] = second[better]
            for name in values:
                values[name][rows[better]] = their_values[name][better]
        return ensemble.moved(x[None]).with_parameters(values)

    def _search(
        self, problem: Problem, ensemble: Ensemble, rng: Generator, growing: int = 0
    ) -> tuple[Tensor, dict[str, Tensor], Tensor]:
        """The fitted states, their parameters and their costs. x grows for so many rounds."""
        assert ensemble.estimate is not None
        sample = torch.lerp(ensemble.estimate, ensemble.states[0], self.inflation)
        x = ensemble.estimate if growing else sample
        scores = problem.unknowns.scores({n: v[0] for n, v in ensemble.parameters.items()}, x)

        if self.spin_up is not None:
            state = self.spin_up.state(problem, analysed(ensemble)[0], x)
            u = torch.zeros_like(x)
        else:
            root, u = self._root(problem, ensemble, rng)

        def member(u: Tensor) -> tuple[Problem, Tensor, dict[str, Tensor]]:
            if self.spin_up is not None:
                return problem, state(u), {}
            change, shift = root(u)
            own = problem.given(values := problem.unknowns.values(scores + shift))
            return own, own.dynamics.constrained(x + change), values

        def residual(u: Tensor) -> Tensor:
            own, state, _ = member(u)
            return own.residual(state)

        search = variational_search(problem, residual, u, model_error=False)
        for done in range(1, growing + 1):
            search.run(self.iterations)
            x = torch.lerp(ensemble.estimate, sample, done / growing)
            search.reevaluate()
        lead = 0 if self.spin_up is None else self.spin_up.lead * self.spin_up.ode.stride
        runs_in_a_round = 2 * self.iterations * (1 + lead / problem.span)
        for _ in range(max(1, int(self.solver_runs / runs_in_a_round)) + growing):
            before = search.cost
            search.run(self.iterations)
            if not (before - search.cost > self.tolerance * before).any():
                break
        own, fitted, values = member(search.u)
        solved = search.cost.isfinite().view(-1, *[1] * (x.ndim - 1))
        fitted = own.dynamics.constrained(fitted.where(solved, ensemble.states[0]))
        return fitted, values, search.cost.flatten()

    def _root(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> tuple[Root, Tensor]:
        """L, from further draws of the sampler, and u = 0."""
        x = ensemble.states[0]
        layout = problem.dynamics.layout
        count = self.field_draws if layout.grid else max(32, min(256, 3 * layout.channels))
        drawn = self.draw.drawing(count)(problem, ensemble.at(slice(None)), rng)
        flat = {name: values.flatten(0, 1) for name, values in drawn.parameters.items()}
        scores = problem.unknowns.scores(flat, drawn.states.flatten(0, 1)).unflatten(0, (count, -1))
        states, scores = (
            (v - v.mean(0)).nan_to_num(0, 0, 0) / math.sqrt(count - 1)
            for v in (drawn.states, scores)
        )
        if not layout.grid:  # The draws' anomalies are a square root of the full covariance.

            def combined(u: Tensor) -> tuple[Tensor, Tensor]:
                return (u.T[..., None] * states).sum(0), (u.T[..., None] * scores).sum(0)

            return combined, x.new_zeros(len(x), count)

        std = per_channel(problem.space.std, x)
        modes = Modes.wrapped(layout.grid)
        local = local_spread((states / std).square().sum(0))
        power = modes.ring_means(modes.power(states / std / local).sum(0))
        covariance = Covariance(
            modes, power + self.white_share * power.mean(modes.axes, keepdim=True)
        )
        size = local * std.nan_to_num(posinf=0)
        cells = x[0].numel()

        def coloured(u: Tensor) -> tuple[Tensor, Tensor]:
            change = size * covariance.colour(u[:, :cells].view_as(x))
            return change, scores.norm(dim=0) * u[:, cells:]

        return coloured, x.new_zeros(len(x), cells + scores.shape[2])

    def _stalled(self, problem: Problem, x: Tensor) -> Tensor:
        """The rows of the fitted states x that still miss their readings."""
        return problem.fits_poorly(problem.misfit(x), self.stalled).nonzero()[:, 0]
