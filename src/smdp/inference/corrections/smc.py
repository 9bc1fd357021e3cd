"""Sequential Monte Carlo: exact samples of a few unknown numbers."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Generator, Tensor

from smdp.inference.corrections import latent
from smdp.inference.corrections.base import Correction
from smdp.inference.corrections.crank_nicolson import CrankNicolson, in_folds, uniform
from smdp.problem.ensemble import Ensemble
from smdp.problem.prior.gaussians import Gaussians, fit_gaussians
from smdp.problem.problem import Problem
from smdp.support.console import progress_bar
from smdp.support.errors import SmdpError, require_count, require_number

_NUMBERS_PER_BATCH = 2**17  # of the particles of the cases that are tempered together


@dataclass(frozen=True)
class SMC(Correction):
    """Tempered sequential Monte Carlo, through p(u) p(y | u)^β from β = 0 to 1.

    The particles begin as draws of the prior. Each stage raises β, resamples them by their weights,
    and moves them by Metropolis steps about a mixture that is fitted to them. With many particles
    it is exact, for any prior, solver and likelihood. It does not use the net's samples.

    Args:
        particles: by default 500, or the number of samples if that is more.
        effective_share: of the particles, that each stage's weights leave effective.
        mixing: a stage's steps end when the sum of acceptance × step size² reaches this. A particle
            has then about forgotten where it was.
        final_mixing: the same for the last stage, whose particles are the samples.
        acceptance: the rate to which the step size adapts.
        leading_share: of the particles, that have the highest likelihood. Their rate counts where
            it is the lower one. The next stage descends from them, and in a funnel they can be
            stuck while the rest move freely.
        folds: of the particles. Each moves by a mixture that is fitted to the others. One that a
            particle had helped to fit would drive it inward, and so raise the evidence.
        components: of the mixture, at most. Each separate mode needs one.
        fit_iterations: of expectation maximisation for the mixture, at most.
        degrees: of freedom of the mixture's t distributions.
        moves: the most steps in a stage. A case whose last stage needs more has not converged.
        stages: the most of them. A case that needs more has not converged.

    Example:
        >>> import smdp
        >>> smdp.SMC(particles=1000).name
        'smc'

    A mode that no particle finds early is lost, and nothing shows it but a poor misfit.
    """

    name: ClassVar[str] = "smc"

    particles: int | None = None
    effective_share: float = 0.5
    mixing: float = 1.0
    final_mixing: float = 3.0
    acceptance: float = 0.4
    leading_share: float = 0.05
    components: int = 4
    fit_iterations: int = 15
    degrees: int = 8
    moves: int = 100
    stages: int = 100
    folds: int = 4

    def __post_init__(self) -> None:
        if self.particles is not None:
            object.__setattr__(self, "particles", require_count("particles", self.particles, 8))
        object.__setattr__(self, "folds", require_count("folds", self.folds, 2))
        for name in ("components", "fit_iterations", "degrees", "moves", "stages"):
            object.__setattr__(self, name, require_count(name, getattr(self, name)))
        for name in ("effective_share", "acceptance", "leading_share"):
            require_number(name, getattr(self, name), 0.01, 0.99)
        for name in ("mixing", "final_mixing"):
            require_number(name, getattr(self, name), 0.01)

    def refusal(self, problem: Problem) -> str | None:
        """Why it cannot serve this problem, if it cannot."""
        if reason := latent.refusal(problem):
            return reason
        needed = self.fewest_particles(problem)
        if self._count(1) < needed:
            return (
                f"the prior takes {latent.size(problem)} numbers, which need at least "
                f"particles={needed}; RML and ESMDA suit many numbers"
            )
        return None

    def fewest_particles(self, problem: Problem) -> int:
        """The proposal has a full covariance, which fewer particles cannot estimate."""
        return math.ceil(4 * latent.size(problem) / self.effective_share)

    def runs(self, problem: Problem, members: int) -> float:
        """About how many runs of the solver one case costs. Sharp readings take more stages."""
        travel = 2 * latent.directions(problem) * self.mixing + self.final_mixing
        return self._count(members) * (1 + travel / self.acceptance)

    @torch.no_grad()
    def __call__(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        if reason := self.refusal(problem):
            raise SmdpError(f"SMC cannot serve this problem: {reason}.")
        members = len(ensemble)
        count = self._count(members)
        if count < members:
            raise SmdpError(f"{count} particles cannot give {members} samples. Raise particles.")
        cases = torch.arange(len(problem), device=problem.measurement.values.device)
        found = []
        with progress_bar("SMC", len(problem)) as bar:
            for batch in cases.split(max(1, _NUMBERS_PER_BATCH // (count * latent.size(problem)))):
                run = _Tempering(self, problem.take(batch), count, rng)
                for _ in range(self.stages):
                    if not run.going.any():
                        break
                    bar.update(run.stage())
                some = torch.randperm(count, generator=run.host_rng)[:members].to(cases.device)
                found.append((run.u[:, some], run.converged, run.log_evidence, run.effective))
        u, converged, log_evidence, effective = map(torch.cat, zip(*found, strict=True))
        return replace(
            latent.ensemble_of(problem, u),
            converged=converged.to(u.device),
            log_evidence=log_evidence.to(u),
            effective_size=effective.to(u),
        )

    def _count(self, members: int) -> int:
        return self.particles or max(500, members)


class _Tempering:
    """The particles u (cases, particles, size) of some cases, each case with its own β.

    The steps stay on the device. Between them, the weights and the mixture need float64, so they
    are computed on the host, once in a stage.
    """

    def __init__(self, settings: SMC, problem: Problem, count: int, rng: Generator) -> None:
        self.settings = settings
        self.problem = problem
        self.rng = rng
        seed = torch.randint(2**62, (), generator=rng, device=rng.device)
        self.host_rng = Generator().manual_seed(int(seed))
        self.u = latent.normal(problem, (len(problem), count, latent.size(problem)), rng)
        self.log_likelihood = latent.log_likelihood(problem, self.u)
        self.step = self.u.new_ones(len(problem))

        self.beta = torch.zeros(len(problem), dtype=torch.float64)
        self.effective = torch.zeros_like(self.beta)
        solved = self.log_likelihood.isfinite().sum(1).cpu()
        self.going = solved > 0
        self.log_evidence = torch.zeros_like(self.beta).where(self.going, -torch.inf)
        # If nearly all runs fail, the rest span no volume, and no step leaves their plane.
        self.spanning = settings.effective_share * solved > self.u.shape[2] + 1
        self.converged = torch.zeros_like(self.going)

    def stage(self) -> int:
        """Raises β for the cases that are still going, and returns how many of them have ended."""
        settings = self.settings
        cases = self.going.nonzero()[:, 0]
        rows = cases.to(self.u.device)
        weights = self._reweighted(cases, self.log_likelihood[rows].cpu().double())
        chosen = _resampled(weights, self.host_rng)
        fitted = self._fitted(self.u[rows], weights * self.effective[cases, None], chosen)
        chosen = chosen.to(rows.device)
        self.u[rows] = self.u[rows[:, None], chosen]
        self.log_likelihood[rows] = self.log_likelihood[rows[:, None], chosen]

        last = self.beta[cases] == 1
        needed = torch.where(last, settings.final_mixing, settings.mixing)
        proposal = CrankNicolson(fitted, settings.folds, settings.degrees, self.u)
        mixed = self._mix(rows, proposal, self.beta[cases].to(self.u), needed.to(self.u))
        self.converged[cases] = last & mixed.cpu() & self.spanning[cases]
        self.going[cases] = ~last
        return int(last.sum())

    def _fitted(self, u: Tensor, weights: Tensor, chosen: Tensor) -> Gaussians:
        """For each case and fold, the mixture of the particles that have no copy in that fold."""
        settings = self.settings
        folds = settings.folds
        weights = weights.repeat_interleave(folds, 0)
        others = weights.scatter(1, in_folds(chosen, folds), 0)
        # Where nearly all runs have failed, the fold may hold the only survivor.
        others = others.where(others.any(1, keepdim=True), weights)
        points = u.cpu().double().repeat_interleave(folds, 0)
        most = settings.components
        return fit_gaussians(points, others, most, settings.fit_iterations, self.host_rng)[0]

    def _reweighted(self, cases: Tensor, log_likelihood: Tensor) -> Tensor:
        """Takes these cases to their next β, and returns the particles' weights."""
        left = 1 - self.beta[cases]
        increment = _increment(log_likelihood, left, self.settings.effective_share)
        self.beta[cases] = torch.where(increment < left, self.beta[cases] + increment, 1)
        logs = increment[:, None] * log_likelihood
        self.log_evidence[cases] += logs.logsumexp(1) - math.log(logs.shape[1])
        self.effective[cases] = _effective_size(logs)
        return logs.softmax(1)

    def _mix(self, rows: Tensor, proposal: CrankNicolson, beta: Tensor, needed: Tensor) -> Tensor:
        """Metropolis steps, until each case has travelled as far as `needed`. Says which have."""
        for _ in range(self.settings.moves):
            moving = (needed > 0).nonzero()[:, 0]
            if not len(moving):
                break
            own = rows[moving]
            u = self.u[own]
            before = self.log_likelihood[own]
            step = self.step[own]
            proposed, log_ratio = proposal.propose(moving, u, step, self.rng)
            proposed = proposed.where(proposed.isfinite(), u)
            after = latent.log_likelihood(self.problem.take(own), proposed)
            log_ratio += beta[moving, None] * (after - before)
            log_ratio += (u.square().sum(2) - proposed.square().sum(2)) / 2
            accepted = uniform(log_ratio, self.rng).log() < log_ratio
            self.u[own] = proposed.where(accepted[..., None], u)
            self.log_likelihood[own] = after.where(accepted, before)
            leading = before.topk(math.ceil(self.settings.leading_share * u.shape[1])).indices
            rates = accepted.to(u.dtype)
            rate = torch.minimum(rates.mean(1), rates.gather(1, leading).mean(1))
            needed[moving] -= rate * step.square()
            self.step[own] = (step * (rate - self.settings.acceptance).exp()).clamp(max=1)
        return needed <= 0


def _effective_size(log_weights: Tensor) -> Tensor:
    return 1 / log_weights.softmax(1).square().sum(1)


def _increment(log_likelihood: Tensor, left: Tensor, share: float) -> Tensor:
    """The rise of β, up to `left`, that leaves this share of the successful runs effective."""
    wanted = share * log_likelihood.isfinite().sum(1)
    low = torch.full_like(left, math.log(torch.finfo(torch.float32).tiny))
    high = left.log()
    for _ in range(24):
        middle = (low + high) / 2
        enough = _effective_size(middle.exp()[:, None] * log_likelihood) >= wanted
        low = middle.where(enough, low)
        high = high.where(enough, middle)
    return left.where(_effective_size(left[:, None] * log_likelihood) >= wanted, low.exp())


def _resampled(weights: Tensor, rng: Generator) -> Tensor:
    """Indices (cases, particles) by systematic resampling. They rise, so relatives share a fold."""
    count = weights.shape[1]
    marks = (torch.arange(count) + 1 - uniform(weights[:, :1], rng)) / count
    sums = weights.cumsum(1)
    return torch.searchsorted(sums / sums[:, -1:], marks)
