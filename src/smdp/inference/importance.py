"""Correcting samples of a few unknowns exactly, by importance sampling."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from smdp.inference.base import BatchedStep, residuals
from smdp.inference.noise_level import draw_level, log_likelihoods, squares_by_channel
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import warn

WIDENING = 2.0  # σ′ / σ
MOST_UNKNOWNS = 12  # The effective sample size falls by about a third with each.
_LEAST_DRAWS, _DRAWS_A_SAMPLE, _MOST_DRAWS, _PILOT = 2048, 32, 2**17, 256
FEWEST_EFFECTIVE = 20


def resampled(weights: Tensor, count: int, rng: Generator) -> Tensor:
    """`count` indices, each as often as its weight asks for.

    Systematic resampling repeats the fewest. The shuffle makes any few of them a fair sample.
    """
    marks = torch.rand(1, generator=rng, device=rng.device) + torch.arange(count).to(weights)
    chosen = torch.searchsorted(weights.cpu().cumsum(0).to(weights), marks / count)
    order = torch.randperm(count, generator=rng, device=rng.device)
    return chosen.clamp(max=len(weights) - 1)[order]


@dataclass(frozen=True)
class ImportanceSampling:
    """Draws from the net at a larger noise σ′, and weighs by p(y | x, σ) / p(y | x, σ′).

    The prior cancels, so its density is not needed, and the net has only to be right about the
    wider posterior. An unknown σ is summed over in the weight, and then drawn for each sample.
    """

    sampler: BatchedStep

    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        cases = torch.arange(len(problem), device=ensemble.states.device)[:, None]
        found = [self._case(problem.take(case), len(ensemble), rng) for case in cases]
        if (size := min(effective for _, effective in found)) < FEWEST_EFFECTIVE:
            warn(
                f"The weights leave an effective sample size of {size:.1f}, so the samples repeat "
                "and their spread is too narrow. Check sigma, or train for longer."
            )
        joined = Ensemble.joined([samples for samples, _ in found], len(ensemble))
        return replace(joined, effective_size=torch.tensor([size for _, size in found]))

    def _case(self, problem: Problem, members: int, rng: Generator) -> tuple[Ensemble, float]:
        unknown_level = SIGMA in problem.dynamics.layout.unknown
        wider = self._wider(problem, unknown_level, rng)
        count = min(_MOST_DRAWS, max(_LEAST_DRAWS, _DRAWS_A_SAMPLE * members))
        drawn, rows, residual = self._draw(wider, count, rng)
        weights = _weights(rows, residual, unknown_level)
        # The first draws show how many it takes for an effective size of half the samples.
        shortfall = max(FEWEST_EFFECTIVE, members / 2) * float(weights.square().sum())
        if shortfall > 1 and count < _MOST_DRAWS:
            count = min(_MOST_DRAWS, int(1.5 * shortfall * count))
            drawn, rows, residual = self._draw(wider, count, rng)
            weights = _weights(rows, residual, unknown_level)

        chosen = resampled(weights, members, rng)
        samples = drawn.take(chosen, torch.zeros_like(chosen))
        if unknown_level:
            levels = draw_level(rows.take(chosen), residual[chosen], rng)
            samples = replace(samples, parameters={**samples.parameters, SIGMA: levels[None]})
        return samples, float(1 / weights.square().sum())

    def _wider(self, problem: Problem, unknown_level: bool, rng: Generator) -> Problem:
        """The problem with the noise σ′."""
        if not unknown_level:
            sigma = WIDENING * problem.measurement.sigma
            return replace(problem, measurement=problem.measurement._replace(sigma=sigma))
        low, high = problem.operator.sigma_bounds.to(problem.measurement.sigma)
        level = high[None]
        for _ in range(2):  # The best of a few draws tells about how large the noise is.
            _, rows, residual = self._draw(problem.given({SIGMA: level}), _PILOT, rng)
            squares, counts = squares_by_channel(rows, residual)
            best = (counts * squares.clamp(min=1e-30).log()).sum(1).argmin()
            level = WIDENING * (squares / counts.clamp(min=1)).sqrt()[best, None].clamp(low, high)
        return problem.given({SIGMA: level})

    def _draw(self, case: Problem, count: int, rng: Generator) -> tuple[Ensemble, Problem, Tensor]:
        """Draws for one case, that case once for each of them, and their residuals."""
        drawn = residuals(case, self.sampler.drawing(count)(case, Ensemble.of_mean(case), rng))
        assert drawn.residuals is not None
        rows = case.take(torch.zeros(count, dtype=torch.long, device=drawn.states.device))
        return drawn, rows, drawn.residuals[:, 0]


def _weights(rows: Problem, residual: Tensor, unknown_level: bool) -> Tensor:
    """p(y | x, σ) / p(y | x, σ′) of each draw, with a sum of 1. `rows` has the noise σ′."""
    proposal = rows.standardised(residual).flatten(1).square().sum(1)
    if unknown_level:
        logs = log_likelihoods(rows, residual)[1].logsumexp(2).sum(1) + proposal / 2
        # Beyond a misfit of 1 at σ′, the weights of the net's stray draws would be unbounded.
        stray = proposal > rows.counts.sum(1)
        logs = logs.masked_fill(stray & ~stray.all(), -torch.inf)
    else:
        logs = (1 - WIDENING**2) * proposal / 2
    return logs.nan_to_num(-torch.inf).clamp(min=-1e30).softmax(0)
