"""The ensemble smoother with multiple data assimilation, for many unknowns and no gradients."""

from dataclasses import dataclass, replace
from typing import ClassVar

import scipy.optimize
import torch
from torch import Generator, Tensor

from smdp.inference.corrections import latent
from smdp.inference.corrections.base import Correction
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem
from smdp.support.console import progress_bar
from smdp.support.errors import SmdpError, require_count, require_number


@dataclass(frozen=True)
class ESMDA(Correction):
    """ES-MDA (Emerick and Reynolds, 2013), begun at draws of the prior.

    Each round is a Kalman update of the members u, with the noise's variance inflated by α. The α
    fall geometrically from the first mean squared misfit, and Σ 1/α = 1. The update has the square
    root form, since perturbed readings would cost spread anew in every round. With many members it
    is exact for a linear problem with Gaussian noise. It does not use the net's samples.

    Args:
        members: by default, `members_per_direction` for each direction that the data can inform,
            which is the lesser of the readings and the prior's numbers.
        rounds: of updates.
        members_per_direction: a linear problem loses the inverse of this in variance, to chance
            correlations.
        least_members, most_members: bound that default, which is never below the samples.
        controls: further normal numbers that are updated too, though the solver never sees them.
        least_width: a case has not converged if the controls keep less than this of their spread.
        tolerance: nor has it if the last update misses its linear prediction of the readings by
            more than this, as a root mean square in units of the noise.

    Example:
        >>> import smdp
        >>> smdp.ESMDA(members=1000, rounds=4).name
        'es_mda'

    It merges separate modes, and needs a solver that is nearly linear over the posterior.
    """

    name: ClassVar[str] = "es_mda"

    members: int | None = None
    rounds: int = 8
    members_per_direction: int = 12
    least_members: int = 500
    most_members: int = 2000
    controls: int = 32
    least_width: float = 0.9
    tolerance: float = 0.5

    def __post_init__(self) -> None:
        if self.members is not None:
            object.__setattr__(self, "members", require_count("members", self.members, 2))
        for name in ("rounds", "members_per_direction", "controls"):
            object.__setattr__(self, name, require_count(name, getattr(self, name)))
        for name in ("least_members", "most_members"):
            object.__setattr__(self, name, require_count(name, getattr(self, name), 2))
        require_count("most_members", self.most_members, self.least_members)
        require_number("least_width", self.least_width, 0, 1)
        require_number("tolerance", self.tolerance)

    def refusal(self, problem: Problem) -> str | None:
        """Why it cannot serve this problem, if it cannot."""
        return latent.least_squares_refusal(problem)

    def runs(self, problem: Problem, members: int) -> float:
        """How many runs of the solver one case costs."""
        return self._count(problem, members) * (self.rounds + 1)

    @torch.no_grad()
    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        if reason := self.refusal(problem):
            raise SmdpError(f"ESMDA cannot serve this problem: {reason}.")
        samples = len(ensemble)
        if self._count(problem, samples) < samples:
            raise SmdpError(f"{self.members} members cannot give {samples} samples. Raise members.")
        cases = torch.arange(len(problem), device=problem.measurement.values.device)[:, None]
        found = []
        for case in progress_bar("ES-MDA", len(cases), iterable=cases):
            u, converged = self._case(problem.take(case), samples, rng)
            found.append((u[:samples, : -self.controls].clone(), converged))
        u, converged = map(torch.stack, zip(*found, strict=True))
        return replace(latent.ensemble_of(problem, u), converged=converged)

    def _count(self, problem: Problem, samples: int) -> int:
        wanted = min(self.most_members, self.members_per_direction * latent.directions(problem))
        return self.members or max(self.least_members, samples, wanted)

    def _case(self, problem: Problem, samples: int, rng: Generator) -> tuple[Tensor, Tensor]:
        """The members (members, size + controls) of one case, and whether they have converged."""
        count = self._count(problem, samples)
        u = latent.normal(problem, (count, latent.size(problem) + self.controls), rng)
        measured = problem.measured.flatten().nonzero()[:, 0]
        if not len(measured):
            return u, u.new_ones((), dtype=torch.bool)
        width = u[:, -self.controls :].std()
        mirror = latent.normal(problem, (count, count // 2), rng)
        mirror = torch.linalg.qr(mirror - mirror.mean(0))[0]

        def solved(u: Tensor) -> tuple[Tensor, Tensor | None]:
            parts = latent.batches(problem, u[None, :, : -self.controls])
            residual = torch.cat([latent.whitened(*part).flatten(1)[:, measured] for part in parts])
            return residual, _survivors(residual, rng)

        residual, kept = solved(u)
        if kept is None:
            return u, u.new_zeros((), dtype=torch.bool)
        for alpha in _inflations(residual[kept], self.rounds):
            both = _updated(torch.cat([u, residual], dim=1)[kept], residual[kept], alpha)
            # A random reflection keeps the mean and the covariance. It breaks up the outliers that
            # square root updates breed, and parts the copies that stand in for failed runs.
            both = both - 2 * mirror @ (mirror.T @ both)
            u, expected = both.split([u.shape[1], len(measured)], dim=1)
            residual, kept = solved(u)
            if kept is None:
                return u, u.new_zeros((), dtype=torch.bool)
        missed = (residual - expected).square().mean(1).sqrt().nan_to_num(torch.inf).median()
        wide = u[:, -self.controls :].var(0).mean().sqrt() >= self.least_width * width
        return u[kept], wide & (missed <= self.tolerance)


def _updated(x: Tensor, residual: Tensor, alpha: float) -> Tensor:
    """The members x (members, ...) after the Kalman update for whitened residuals and noise √α."""
    mean = residual.mean(0)
    left, values, right = torch.linalg.svd(residual - mean, full_matrices=False)
    noise = alpha * (len(x) - 1)
    shift = right @ mean * values / (values.square() + noise)
    shrinkage = 1 - (1 + values.square() / noise).rsqrt()
    return x - (shift + left * shrinkage) @ (left.T @ (x - x.mean(0)))


def _survivors(residual: Tensor, rng: Generator) -> Tensor | None:
    """The members in a random order, with another for each whose run has failed; or None."""
    solved = residual.square().sum(1).isfinite()
    if solved.sum() < 2:
        return None
    others = torch.multinomial(solved.to(residual), len(solved), replacement=True, generator=rng)
    order = torch.randperm(len(solved), generator=rng, device=solved.device)
    return order.where(solved[order], others)


def _inflations(residual: Tensor, rounds: int) -> list[float]:
    """The α. A first update that is gentle keeps a nonlinear solver from overshooting."""
    first = float(residual.square().mean(1).median())
    if rounds == 1 or first <= rounds:
        return [float(rounds)] * rounds
    top = 2 * first ** (1 / (rounds - 1))
    ratio = scipy.optimize.brentq(lambda q: sum(q**n for n in range(rounds)) - first, 1, top)
    return [first / ratio**n for n in range(rounds)]
