"""Fitting Gaussian mixtures by expectation maximisation (EM), to many data sets at once."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from smdp.problem.prior.normal import normal_log_density

_RIDGE = 1e-10  # of each variance, which keeps a covariance positive definite in float64


class Gaussians(NamedTuple):
    """A mixture Σ w_k N(μ_k, L_k L_kᵀ) for each data set. An unused component has no weight.

    Attributes:
        log_weights: (sets, components).
        means: (sets, components, size).
        roots: the lower triangular L, (sets, components, size, size).
    """

    log_weights: Tensor
    means: Tensor
    roots: Tensor

    def log_joint(self, x: Tensor) -> Tensor:
        """log w_k N_k(x), (sets, components, points), for x (sets, points, size)."""
        centred = x[:, None] - self.means[:, :, None]
        white = centred @ self.inverse_roots().mT
        return normal_log_density(white).sum(3) + self.log_heights()[..., None]

    def log_heights(self) -> Tensor:
        """log(w_k / det L_k)."""
        return self.log_weights - self.roots.diagonal(dim1=2, dim2=3).log().sum(2)

    def inverse_roots(self) -> Tensor:
        identity = torch.eye(self.roots.shape[-1], dtype=self.roots.dtype)
        return torch.linalg.solve_triangular(self.roots, identity, upper=False)


def fit_gaussians(
    x: Tensor, weights: Tensor, most: int, iterations: int, rng: Generator
) -> tuple[Gaussians, Tensor]:
    """The mixtures of 1, 2, 4, … components that the Bayesian information criterion prefers.

    Args:
        x: (sets, points, size), in float64 on the CPU.
        weights: (sets, points), how many independent draws each point is worth.
        most: components.
        iterations: of EM, at most.

    Returns:
        The mixtures, and their log likelihoods less the criterion's penalty, (sets,).
    """
    best = _maximised(x, weights[:, None])
    score = _penalised(best, x, weights)
    rows = torch.arange(len(x))
    for count in (2**n for n in range(1, int(math.log2(most)) + 1)):
        rows = rows[weights[rows].sum(1) >= 4 * count * (x.shape[2] + 1)]
        if not len(rows):
            break
        found = _expectation_maximisation(x[rows], weights[rows], count, iterations, rng)
        their_score = _penalised(found, x[rows], weights[rows])
        better = their_score > score[rows]
        rows = rows[better]
        if not len(rows):
            break
        best = _doubled(best)
        for kept, new in zip(best, found, strict=True):
            kept[rows] = new[better]
        score[rows] = their_score[better]
    return best, score


def _expectation_maximisation(
    x: Tensor, weights: Tensor, count: int, iterations: int, rng: Generator
) -> Gaussians:
    shares = _first_shares(x, weights, count, rng)
    before = torch.full_like(weights[:, 0], -torch.inf)
    for _ in range(iterations):
        mixture = _maximised(x, shares * weights[:, None])
        joint = mixture.log_joint(x)
        total = joint.logsumexp(1, keepdim=True)
        shares = (joint - total).exp()
        likelihood = (weights * total[:, 0]).sum(1)
        if (likelihood - before < 0.02).all():
            break
        before = likelihood
    return mixture


def _first_shares(x: Tensor, weights: Tensor, count: int, rng: Generator) -> Tensor:
    """Each point goes to the nearest of some centres that lie far apart, as in k-means++."""
    single = _maximised(x, weights[:, None])
    x = x / single.roots[:, 0].norm(dim=2)[:, None]
    distances: list[Tensor] = []
    odds = weights
    for _ in range(count):
        chosen = torch.multinomial(odds + 1e-300, 1, generator=rng)
        centre = x.take_along_dim(chosen[..., None], 1)
        distances.append((x - centre).square().sum(2))
        odds = weights * torch.stack(distances).amin(0)
    nearest = torch.stack(distances, 1).argmin(1, keepdim=True)
    return (nearest == torch.arange(count)[:, None]).to(x.dtype)


def _maximised(x: Tensor, weights: Tensor) -> Gaussians:
    """The components that have these weights (sets, components, points) of the points."""
    counts = weights.sum(2).clamp(min=1e-100)
    total = counts.sum(1, keepdim=True)
    means = weights @ x / counts[..., None]
    centred = x[:, None] - means[:, :, None]
    scatter = (weights[..., None] * centred).mT @ centred
    # One point's worth of the pooled covariance keeps a component from collapsing.
    pooled = scatter.sum(1, keepdim=True) / total[..., None, None]
    covariances = (scatter + pooled) / (counts + 1)[..., None, None]
    # Fewer than two points for each dimension say little of the correlations.
    shrinkage = (2 * x.shape[2] / total - 1).clamp(_RIDGE, 1)[..., None, None]
    variances = covariances.diagonal(dim1=2, dim2=3).clamp(min=1e-24)
    roots = torch.linalg.cholesky(torch.lerp(covariances, variances.diag_embed(), shrinkage))
    return Gaussians((counts / total).log(), means, roots)


def _penalised(mixture: Gaussians, x: Tensor, weights: Tensor) -> Tensor:
    count, size = mixture.means.shape[1:]
    free = count * (size + 1) * (size + 2) / 2 - 1
    likelihood = (weights * mixture.log_joint(x).logsumexp(1)).sum(1)
    return likelihood - free / 2 * weights.sum(1).log()


def _doubled(mixture: Gaussians) -> Gaussians:
    """The same mixtures, with as many unused components again."""
    log_weights, means, roots = (torch.cat([part, part], dim=1) for part in mixture)
    log_weights[:, mixture.log_weights.shape[1] :] = -torch.inf
    return Gaussians(log_weights, means, roots)
