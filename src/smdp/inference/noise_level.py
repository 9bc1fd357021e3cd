"""Sampling an unknown noise level σ, which is uniform in its training range for each channel."""

from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from smdp.inference.base import BatchedStep, chunk_size
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.problem.unknowns import SIGMA

_LEVELS = 256  # on which p(σ | x, y) is evaluated


@dataclass(frozen=True)
class NoiseLevel(BatchedStep):
    """Draws σ from p(σ | x, y) for each member x: one half of a Gibbs sampler."""

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        residual = problem.residual(ensemble.states[0])
        parameters = {**ensemble.parameters, SIGMA: draw_level(problem, residual, rng)[None]}
        return replace(ensemble, parameters=parameters, residuals=residual[None])


def squares_by_channel(problem: Problem, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Σ r² and the number of readings, each (rows, measured channels)."""
    squares = problem.likelihood.decorrelate(problem, residual).square()
    return _by_channel(problem, squares), _by_channel(problem, problem.measured.to(residual))


def _by_channel(problem: Problem, terms: Tensor) -> Tensor:
    """The sums (rows, measured channels) of terms that are laid out like y. NaN counts as huge."""
    operator = problem.operator
    channels = torch.arange(operator.sigma_bounds.shape[1], device=terms.device)
    owns = (operator.channel_of(problem.measurement)[..., None] == channels).to(terms.dtype)
    sums = operator.grouped(terms).sum(2).nan_to_num(torch.inf).clamp(max=1e30)
    return (sums[..., None] * owns).sum(1)


def _declared_logs(problem: Problem, residual: Tensor, levels: Tensor) -> Tensor:
    """log p(y | x, σ) (rows, channels, levels) of each channel's readings, under any likelihood."""
    parts = []
    for some in levels.T.split(chunk_size(residual.numel(), residual.device)):
        rows = torch.arange(len(problem), device=residual.device).repeat(len(some))
        own = problem.take(rows).given({SIGMA: some.repeat_interleave(len(problem), 0)})
        terms = own.likelihood.log_terms(own, residual[rows]).where(own.measured, 0)
        parts.append(-_by_channel(own, -terms).unflatten(0, (len(some), -1)))
    return torch.cat(parts).movedim(0, 2)


def log_likelihoods(problem: Problem, residual: Tensor) -> tuple[Tensor, Tensor]:
    """Levels σ (channels, levels), and log p(y | x, σ) p(σ) dσ at them (rows, channels, levels)."""
    low, high = problem.operator.sigma_bounds.to(residual)[..., None]
    shares = (torch.arange(_LEVELS).to(residual) + 0.5) / _LEVELS
    # The posterior's width is in proportion to σ, so the levels are geometric, and dσ ∝ σ.
    levels = high * (low / high).clamp(min=1e-4) ** (1 - shares)
    if not problem.likelihood.gaussian:
        return levels, _declared_logs(problem, residual, levels) + levels.log()
    squares, counts = (x[..., None] for x in squares_by_channel(problem, residual))
    return levels, -(counts - 1) * levels.log() - squares / (2 * levels**2)


def draw_level(problem: Problem, residual: Tensor, rng: Generator) -> Tensor:
    """σ (rows, measured channels) from p(σ | x, y), given the residual of x."""
    levels, logs = log_likelihoods(problem, residual)
    chosen = torch.multinomial(logs.softmax(2).flatten(0, 1), 1, generator=rng)
    return levels.gather(1, chosen.view(len(logs), -1).T).T
