"""Importance sampling, the correction that format 4 stored for a few unknowns."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from smdp.inference.base import Step, residuals
from smdp.inference.corrections.base import Heuristic
from smdp.inference.noise_level import draw_level, log_likelihoods, squares_by_channel
from smdp.inference.part import Arguments
from smdp.inference.samplers.base import Sampler
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import warn

_FEWEST_EFFECTIVE = 20


def resampled(weights: Tensor, count: int, rng: Generator) -> Tensor:
    """`count` indices, each as often as its weight asks for.

    Systematic resampling repeats the fewest. The shuffle makes any few of them a fair sample.
    """
    marks = torch.rand(1, generator=rng, device=rng.device) + torch.arange(count).to(weights)
    chosen = torch.searchsorted(weights.cpu().cumsum(0).to(weights), marks / count)
    order = torch.randperm(count, generator=rng, device=rng.device)
    return chosen.clamp(max=len(weights) - 1)[order]


@dataclass(frozen=True)
class ImportanceSampling(Heuristic):
    """Draws from the net at a larger noise σ′, and weighs by p(y | x, σ) / p(y | x, σ′).

    The prior cancels, so its density is not needed, and the net has only to be right about the
    wider posterior. An unknown σ is summed over in the weight, and then drawn for each sample. The
    net must have been trained at σ′, which only those of format 4 were.

    Args:
        widening: σ′ / σ.
        least_draws, draws_a_sample, most_draws: for a case.
        pilot_draws: that tell an unknown σ.
    """

    name = "importance"

    widening: float = 2.0
    least_draws: int = 2048
    draws_a_sample: int = 32
    most_draws: int = 2**17
    pilot_draws: int = 256

    def runs(self, problem: Problem, members: int) -> float:
        return min(self.most_draws, max(self.least_draws, self.draws_a_sample * members))

    def steps(self, sampler: Sampler, arguments: Arguments) -> list[Step]:
        return super().steps(sampler, arguments)[:1]  # It draws an unknown σ itself.

    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        cases = torch.arange(len(problem), device=ensemble.states.device)[:, None]
        found = [self._case(problem.take(case), len(ensemble), rng) for case in cases]
        if (size := min(effective for _, effective in found)) < _FEWEST_EFFECTIVE:
            warn(
                f"The weights leave an effective sample size of {size:.1f}, so the samples repeat "
                "and their spread is too narrow. Check sigma, or train for longer."
            )
        joined = Ensemble.joined([samples for samples, _ in found], len(ensemble))
        return replace(joined, effective_size=torch.tensor([size for _, size in found]))

    def _case(self, problem: Problem, members: int, rng: Generator) -> tuple[Ensemble, float]:
        unknown_level = SIGMA in problem.dynamics.layout.unknown
        wider = self._wider(problem, unknown_level, rng)
        count = int(self.runs(problem, members))
        drawn, rows, residual = self._draw(wider, count, rng)
        weights = _weights(rows, residual, unknown_level, self.widening)
        # The first draws show how many it takes for an effective size of half the samples.
        shortfall = max(_FEWEST_EFFECTIVE, members / 2) * float(weights.square().sum())
        if shortfall > 1 and count < self.most_draws:
            count = min(self.most_draws, int(1.5 * shortfall * count))
            drawn, rows, residual = self._draw(wider, count, rng)
            weights = _weights(rows, residual, unknown_level, self.widening)

        chosen = resampled(weights, members, rng)
        bare = Ensemble(drawn.states, drawn.parameters, residuals=drawn.residuals)
        samples = bare.take(chosen, torch.zeros_like(chosen))
        if unknown_level:
            levels = draw_level(rows.take(chosen), residual[chosen], rng)
            samples = replace(samples, parameters={**samples.parameters, SIGMA: levels[None]})
        return samples, float(1 / weights.square().sum())

    def _wider(self, problem: Problem, unknown_level: bool, rng: Generator) -> Problem:
        """The problem with the noise σ′."""
        if not unknown_level:
            sigma = self.widening * problem.measurement.sigma
            return replace(problem, measurement=problem.measurement._replace(sigma=sigma))
        low, high = problem.operator.sigma_bounds.to(problem.measurement.sigma)
        level = high[None]
        for _ in range(2):  # The best of a few draws tells about how large the noise is.
            _, rows, residual = self._draw(problem.given({SIGMA: level}), self.pilot_draws, rng)
            squares, counts = squares_by_channel(rows, residual)
            best = (counts * squares.clamp(min=1e-30).log()).sum(1).argmin()
            level = self.widening * (squares / counts.clamp(min=1)).sqrt()[best, None].clamp(
                low, high
            )
        return problem.given({SIGMA: level})

    def _draw(self, case: Problem, count: int, rng: Generator) -> tuple[Ensemble, Problem, Tensor]:
        """Draws for one case, that case once for each of them, and their residuals."""
        drawn = residuals(case, self.draw.drawing(count)(case, Ensemble.of_mean(case), rng))
        assert drawn.residuals is not None
        rows = case.take(torch.zeros(count, dtype=torch.long, device=drawn.states.device))
        return drawn, rows, drawn.residuals[:, 0]


def _weights(rows: Problem, residual: Tensor, unknown_level: bool, widening: float) -> Tensor:
    """p(y | x, σ) / p(y | x, σ′) of each draw, with a sum of 1. `rows` has the noise σ′."""
    proposal = rows.standardised(residual).flatten(1).square().sum(1)
    if unknown_level:
        logs = log_likelihoods(rows, residual)[1].logsumexp(2).sum(1) + proposal / 2
        # Beyond a misfit of 1 at σ′, the weights of the net's stray draws would be unbounded.
        stray = proposal > rows.counts.sum(1)
        logs = logs.masked_fill(stray & ~stray.all(), -torch.inf)
    else:
        logs = (1 - widening**2) * proposal / 2
    return logs.nan_to_num(-torch.inf).clamp(min=-1e30).softmax(0)
