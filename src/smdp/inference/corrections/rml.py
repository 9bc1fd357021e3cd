"""Randomised maximum likelihood, for many unknowns and a solver with gradients."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple

import torch
from torch import Generator, Tensor

from smdp.inference.corrections import latent
from smdp.inference.corrections.base import Correction
from smdp.inference.lbfgs import BatchedLBFGS
from smdp.method.samplers import white_noise
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.support.console import progress_bar
from smdp.support.errors import SmdpError, require_count, require_number


class _Found(NamedTuple):
    """The ends u (rows, size) of some searches, their costs, and which have converged."""

    u: Tensor
    cost: Tensor
    converged: Tensor


class _Cost(NamedTuple):
    """½‖u − u₀‖² + ½‖r(u) / inflation + ε‖² of each row, as a function of v = u / scale."""

    rows: Problem
    draw: Tensor
    noise: Tensor
    scale: Tensor
    inflation: Tensor

    def take(self, rows: Tensor) -> "_Cost":
        return _Cost(self.rows.take(rows), *(x[rows] for x in self[1:]))

    def at(self, v: Tensor) -> Tensor:
        u = self.scale * v
        residual = latent.whitened(self.rows, u).flatten(1) / self.inflation + self.noise
        return ((u - self.draw).square().sum(1) + residual.square().sum(1)) / 2


@dataclass(frozen=True)
class RML(Correction):
    """Randomised maximum likelihood under the prior. Each sample minimises

        ½‖u − u₀‖² + ½‖r(u) + ε‖²,

    for its own standard normal u₀ and ε, where r is the whitened residual. That is exact for a
    linear problem with Gaussian noise, and close where the solver is nearly linear over the
    posterior. The search begins at the net's sample in the numbers that the data informs, and at u₀
    in the others. Its end does not depend on that, unless there are local minima.

    Args:
        iterations: of L-BFGS in a search, at most. Each costs two runs of the solver.
        tolerance: a search has converged when its cost has fallen by less than this over the last
            quarter of its iterations, and its gradient allows that. A cost of c above the minimum
            lies √(2c) posterior deviations from it, over all directions together.
        check_every: so many iterations, converged samples leave the batch.
        history: the steps from which L-BFGS estimates the curvature.
        probes: random gradients, which tell how well the data informs each number.
        signal_to_noise: sharper readings are first fitted with a noise that is inflated to this
            ratio. Otherwise float32 would hide the weak directions behind the informed ones.
        stuck: a sample whose cost lies this many deviations above the best of its case is in a
            local minimum. It gets a second search, which begins at that best one.

    Example:
        >>> import smdp
        >>> smdp.RML(iterations=200).name
        'rml'

    Separate modes do not get their right weights. `SMC` gives those.
    """

    name: ClassVar[str] = "rml"

    iterations: int = 600
    tolerance: float = 0.1
    check_every: int = 10
    history: int = 64
    probes: int = 4
    signal_to_noise: float = 50.0
    stuck: float = 8.0

    def __post_init__(self) -> None:
        for name in ("iterations", "check_every", "history", "probes"):
            object.__setattr__(self, name, require_count(name, getattr(self, name)))
        require_number("tolerance", self.tolerance)
        for name in ("signal_to_noise", "stuck"):
            require_number(name, getattr(self, name), 1)

    def refusal(self, problem: Problem) -> str | None:
        """Why it cannot serve this problem, if it cannot."""
        if reason := latent.least_squares_refusal(problem):
            return reason
        if not problem.dynamics.system.differentiable:
            return "the solver has no gradients; ESMDA and SMC need none"
        if problem.prior.discrete:
            return "an unknown takes separate values only, so it has no gradient; SMC needs none"
        return None

    def runs(self, problem: Problem, members: int) -> float:
        """About how many runs of the solver one case costs. It takes more with more readings."""
        iterations = min(self.iterations, 4 * self.check_every + latent.directions(problem))
        return 2 * members * (iterations + self.probes + 2)

    @torch.no_grad()
    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        if reason := self.refusal(problem):
            raise SmdpError(f"RML cannot serve this problem: {reason}.")
        shape = (len(problem), len(ensemble))
        cases = torch.arange(len(problem), device=ensemble.states.device)
        cases = cases.repeat_interleave(len(ensemble))
        guesses = _encoded(problem.take(cases), ensemble)
        found = self._searches(problem, cases, guesses, rng)

        again = self._stuck(problem, found.cost.view(shape)).flatten().nonzero()[:, 0]
        if len(again):
            best = found.cost.view(shape).argmin(1)
            guesses = found.u.view(*shape, -1)[cases[again], best[cases[again]]]
            second = self._searches(problem, cases[again], guesses, rng)
            better = second.cost < found.cost[again]
            for first, new in zip(found, second, strict=True):
                first[again[better]] = new[better]
        converged = found.converged.view(shape) & ~self._stuck(problem, found.cost.view(shape))
        members = latent.ensemble_of(problem, found.u.view(*shape, -1))
        return replace(members, converged=converged.all(1))

    def _stuck(self, problem: Problem, cost: Tensor) -> Tensor:
        """In a linear problem with n readings, a case's costs c have a variance below n/2 + 2c."""
        least = cost.amin(1, keepdim=True)
        deviation = (problem.counts.sum(1, keepdim=True) / 2 + 2 * least).sqrt()
        return cost > least + self.stuck * (deviation + 1)

    def _searches(self, problem: Problem, cases: Tensor, guesses: Tensor, rng: Generator) -> _Found:
        """A sample of each of these cases, which may repeat."""
        size = latent.batch_size(problem)
        with progress_bar("RML", len(cases)) as bar:
            batches = zip(cases.split(size), guesses.split(size), strict=True)
            parts = [self._batch(problem, *batch, rng, bar.update) for batch in batches]
        return _Found._make(map(torch.cat, zip(*parts, strict=True)))

    def _batch(
        self,
        problem: Problem,
        cases: Tensor,
        guesses: Tensor,
        rng: Generator,
        ended: Callable[[int], object],
    ) -> _Found:
        rows = problem.take(cases)
        draw = latent.normal(rows, guesses.shape, rng)
        noise = rows.likelihood.whiten(
            rows, rows.likelihood.noise(rows, rng).where(rows.measured, 0)
        )
        information = _information(rows, draw, cases, self.probes, rng)
        signal = (information.sum(1, keepdim=True) / rows.counts.sum(1, keepdim=True)).sqrt()
        inflation = (signal.nan_to_num(0) / self.signal_to_noise).clamp(min=1)
        informed = information / inflation.square()
        # Half of Jacobi's preconditioner: the diagonal is noisy, and says nothing of null spaces.
        cost = _Cost(rows, draw, noise.flatten(1), (1 + informed) ** -0.25, inflation)

        # Without a net the guess is a draw of the prior, and the prior's mean is the better one.
        from_mean = draw / (1 + informed) / cost.scale
        from_guess = torch.lerp(guesses, draw, 1 / (1 + informed)) / cost.scale
        better = cost.at(from_guess) < cost.at(from_mean).nan_to_num(torch.inf)
        start = from_guess.where(better[:, None], from_mean)
        curvature = 1 + information.sum(1)
        if (inflation > 1).any():
            start = self._minimised(cost, start, curvature, lambda _: None).u / cost.scale
            cost = cost._replace(inflation=torch.ones_like(inflation))
        return self._minimised(cost, start, curvature, ended)

    def _minimised(
        self, cost: _Cost, start: Tensor, curvature: Tensor, ended: Callable[[int], object]
    ) -> _Found:
        """`curvature` (rows,) is about the most that the Hessian has in any direction."""
        expected = cost.rows.counts.sum(1).to(start)
        search = BatchedLBFGS(partial(_with_gradient, cost.at), start, expected, self.history)
        found = _Found(
            cost.scale * start, search.cost[:, 0].clone(), torch.zeros_like(expected) > 0
        )
        going = torch.arange(len(start), device=start.device)
        costs = [found.cost.clone()]
        for done in range(0, self.iterations, self.check_every):
            search.run(min(self.check_every, self.iterations - done))
            found.u[going] = cost.scale * search.u
            found.cost[going] = search.cost[:, 0]
            costs.append(found.cost.clone())
            fall = (costs[3 * (len(costs) - 1) // 4] - found.cost)[going]
            # At least this much is still to gain, though a search that has stalled does not fall.
            left = (search.gradient / cost.scale).square().sum(1) / (2 * curvature[going])
            found.converged[going] = (fall < self.tolerance) & (left < self.tolerance)
            kept = (~found.converged[going] & search.cost[:, 0].isfinite()).nonzero()[:, 0]
            ended(len(going) - len(kept))
            if not len(kept):
                return found
            if len(kept) < len(going):
                going = going[kept]
                cost = cost.take(kept)
                search.keep(kept, partial(_with_gradient, cost.at))
        ended(len(going))
        return found


def _encoded(rows: Problem, ensemble: Ensemble) -> Tensor:
    """The members' u (cases × members, size), within the reach of the prior."""
    states = ensemble.states.transpose(0, 1).flatten(0, 1)
    _, usual = rows.prior.decode(states.new_zeros(1, rows.prior.size))
    parameters = {name: x.expand(len(states), *x.shape[1:]) for name, x in usual.items()}
    parameters |= {name: x.transpose(0, 1).flatten(0, 1) for name, x in ensemble.parameters.items()}
    return rows.prior.encode(states, parameters, rows.dynamics.context).nan_to_num(0).clamp(-5, 5)


@torch.enable_grad()
def _with_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """The values (rows,) of a function that treats each row of x alone, and their gradients."""
    x = x.detach().requires_grad_()
    values = function(x)
    if not values.requires_grad:
        raise SmdpError("RML needs gradients, and the solver or the observation passes none.")
    return values.detach(), torch.autograd.grad(values.sum(), x)[0]


def _information(rows: Problem, u: Tensor, cases: Tensor, probes: int, rng: Generator) -> Tensor:
    """The diagonal of JᵀJ (rows, size), where J = ∂r/∂u, as the mean of (Jᵀ ε)² over a case."""

    def probed(u: Tensor) -> Tensor:
        residual = latent.whitened(rows, u)
        return (residual * white_noise(residual, rng)).flatten(1).sum(1)

    squares = torch.stack([_with_gradient(probed, u)[1] for _ in range(probes)]).square().mean(0)
    solved = squares.isfinite().all(1, keepdim=True)
    own = cases - cases[0]
    count = int(own[-1]) + 1
    sums = u.new_zeros(count, u.shape[1]).index_add_(0, own, squares.where(solved, 0))
    counts = u.new_zeros(count, 1).index_add_(0, own, solved.to(u.dtype))
    return (sums / counts.clamp(min=1))[own]
