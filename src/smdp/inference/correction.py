"""Correcting samples through the solver's gradients, so that each could have caused the data."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from smdp.inference.base import BatchedStep
from smdp.inference.fitted_noise import local_spread
from smdp.inference.variational import FourDVar, variational_search
from smdp.method.samplers import white_noise
from smdp.nets.scaled import per_channel
from smdp.problem.covariance import Covariance
from smdp.problem.ensemble import Ensemble
from smdp.problem.modes import Modes
from smdp.problem.problem import Problem
from smdp.problem.unknowns import Unknowns

# u → the change of the state, and that of the unknown parameters' scores
Root = Callable[[Tensor], tuple[Tensor, Tensor]]

_SOLVER_RUNS = 240  # for a sample, where a gradient counts as two
_ITERATIONS = 8  # in a round
_CONVERGED = 0.002  # the share by which a round lowers the cost
_STALLED = 1.25  # a misfit
_GROWING_ROUNDS = 24  # of the second search
_DRAWS_OF_FIELDS = 4
_WHITE_SHARE = 0.3  # lets the search reach the modes that a sampler leaves out


@dataclass(frozen=True)
class VariationalCorrection(BatchedStep):
    """Inflates each sample x about the estimate, and then fits it by randomised maximum likelihood:

        min ½‖u‖² + ½‖(y + σ ε − H F(x + L u)) / σ‖².

    L Lᵀ is the covariance of the sampler's draws for this case. The noise ε differs between the
    samples, or they would all agree where the data is informative. Fitting shrinks the spread,
    which the inflation makes up for. The search ends when it has converged, or after 240 runs of
    the solver.

    A rough sample of a turbulent flow can stall in a local minimum, where the smoother estimate
    does not. Such a sample gets a second search, by continuation: x moves from the estimate to the
    sample in 24 rounds while the fit follows it, and the search then has 24 rounds more than the
    first. Where that is not enough, the misfit shows it.

    Attributes:
        spin_up: if given, the state that is fitted lies before the start, as in that 4D-Var.
            The solver has then smoothed the sample already, so there is no second search.
    """

    sampler: BatchedStep
    unknowns: Unknowns
    inflation: float = 1.0
    spin_up: FourDVar | None = None

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        y, noise = problem.measurement.values, problem.operator.noise(problem.measurement)
        perturbed = problem.measurement._replace(values=y + noise * white_noise(y, rng))
        noisier = replace(problem, measurement=perturbed)
        x, values, cost = self._search(noisier, ensemble, rng)
        if self.spin_up is None and len(rows := _stalled(problem.given(values), x)):
            stalled = noisier.take(rows), ensemble.take(torch.zeros_like(rows), rows)
            second, their_values, their_cost = self._search(*stalled, rng, _GROWING_ROUNDS)
            better = their_cost < cost[rows]
            x[rows[better]] = second[better]
            for name in values:
                values[name][rows[better]] = their_values[name][better]
        parameters = {**ensemble.parameters, **{name: v[None] for name, v in values.items()}}
        return replace(ensemble.moved(x[None]), parameters=parameters)

    def _search(
        self, problem: Problem, ensemble: Ensemble, rng: Generator, growing: int = 0
    ) -> tuple[Tensor, dict[str, Tensor], Tensor]:
        """The fitted states, their parameters and their costs. x grows for so many rounds."""
        assert ensemble.estimate is not None
        sample = torch.lerp(ensemble.estimate, ensemble.states[0], self.inflation)
        x = ensemble.estimate if growing else sample
        scores = self.unknowns.scores({n: v[0] for n, v in ensemble.parameters.items()}, x)

        if self.spin_up is not None:
            state, u = self.spin_up.state(problem, ensemble.analysed, x), torch.zeros_like(x)
        else:
            root, u = self._root(problem, ensemble, rng)

        def member(u: Tensor) -> tuple[Problem, Tensor, dict[str, Tensor]]:
            if self.spin_up is not None:
                return problem, state(u), {}
            change, shift = root(u)
            own = problem.given(values := self.unknowns.values(scores + shift))
            return own, own.dynamics.constrained(x + change), values

        def residual(u: Tensor) -> Tensor:
            own, state, _ = member(u)
            return own.residual(state)

        search = variational_search(problem, residual, u, model_error=False)
        for done in range(1, growing + 1):
            search.run(_ITERATIONS)
            x = torch.lerp(ensemble.estimate, sample, done / growing)
            search.reevaluate()
        lead = 0 if self.spin_up is None else self.spin_up.lead * self.spin_up.ode.stride
        runs_in_a_round = 2 * _ITERATIONS * (1 + lead / problem.span)
        for _ in range(max(1, int(_SOLVER_RUNS / runs_in_a_round)) + growing):
            before = search.cost
            search.run(_ITERATIONS)
            if not (before - search.cost > _CONVERGED * before).any():
                break
        own, fitted, values = member(search.u)
        solved = search.cost.isfinite().view(-1, *[1] * (x.ndim - 1))
        fitted = own.dynamics.constrained(fitted.where(solved, ensemble.states[0]))
        return fitted, values, search.cost.flatten()

    def _root(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> tuple[Root, Tensor]:
        """L, from further draws of the sampler, and u = 0."""
        x, layout = ensemble.states[0], problem.dynamics.layout
        count = _DRAWS_OF_FIELDS if layout.grid else max(32, min(256, 3 * layout.channels))
        drawn = self.sampler.drawing(count)(problem, ensemble.at(slice(None)), rng)
        flat = {name: values.flatten(0, 1) for name, values in drawn.parameters.items()}
        scores = self.unknowns.scores(flat, drawn.states.flatten(0, 1)).unflatten(0, (count, -1))
        states, scores = (
            (v - v.mean(0)).nan_to_num(0, 0, 0) / math.sqrt(count - 1)
            for v in (drawn.states, scores)
        )
        if not layout.grid:  # The draws' anomalies are a square root of the full covariance.

            def combined(u: Tensor) -> tuple[Tensor, Tensor]:
                return (u.T[..., None] * states).sum(0), (u.T[..., None] * scores).sum(0)

            return combined, x.new_zeros(len(x), count)

        std, modes = per_channel(problem.space.std, x), Modes.wrapped(layout.grid)
        local = local_spread((states / std).square().sum(0))
        power = modes.ring_means(modes.power(states / std / local).sum(0))
        covariance = Covariance(modes, power + _WHITE_SHARE * power.mean(modes.axes, keepdim=True))
        size, cells = local * std.nan_to_num(posinf=0), x[0].numel()

        def coloured(u: Tensor) -> tuple[Tensor, Tensor]:
            change = size * covariance.colour(u[:, :cells].view_as(x))
            return change, scores.norm(dim=0) * u[:, cells:]

        return coloured, x.new_zeros(len(x), cells + scores.shape[2])


def _stalled(problem: Problem, x: Tensor) -> Tensor:
    """The rows of the fitted states x that still miss their readings."""
    return problem.fits_poorly(problem.misfit(x), _STALLED).nonzero()[:, 0]
