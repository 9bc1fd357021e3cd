"""A Gaussian mixture as a map from standard normal numbers: the Rosenblatt transform."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Generator, Tensor

from smdp.problem.prior.gaussians import Gaussians, fit_gaussians
from smdp.problem.prior.normal import normal_cdf, normal_log_density, normal_score
from smdp.problem.prior.stored import Stored

_MOST_COMPONENTS = 32
_BISECTIONS = 22  # reach the precision of float32
_REACH = 8.0  # deviations, within which float32 holds a tail's density

# The index of a coordinate, and its conditional weights, means and deviations → its values
Coordinate = Callable[[int, Tensor, Tensor, Tensor], Tensor]


class Mixture(Stored):
    """z_i = P⁻¹(Φ(u_i)), where P is the distribution of z_i given z_1 … z_(i−1).

    Each P is a mixture in one dimension. The map is smooth, and exact for any mixture.

    Attributes:
        log_weights, means, roots: those of `Gaussians`, for one data set.
    """

    log_weights: Tensor
    means: Tensor
    roots: Tensor

    @classmethod
    def fit(cls, z: Tensor, rng: Generator, single: bool = False) -> Self:
        """From points (cases, size). With `single`, it has one component."""
        most = 1 if single else _MOST_COMPONENTS
        found, _ = fit_gaussians(z[None], z.new_ones(1, len(z)), most, 60, rng)
        mixture = cls()
        mixture.log_weights, mixture.means, mixture.roots = (part[0] for part in found)
        return mixture

    def log_density(self, z: Tensor) -> Tensor:
        gaussians = Gaussians(self.log_weights[None], self.means[None], self.roots[None])
        return gaussians.log_joint(z[None])[0].logsumexp(0)

    def decode(self, u: Tensor) -> Tensor:
        if len(self.means) == 1:
            return self.means + u @ self.roots[0].T
        return self._in_turn(len(u), lambda i, *conditional: _quantile(u[:, i], *conditional))

    def encode(self, z: Tensor) -> Tensor:
        if len(self.means) == 1:
            return torch.linalg.solve_triangular(self.roots[0], (z - self.means).T, upper=False).T
        scores = []

        def known(i: int, weights: Tensor, means: Tensor, deviations: Tensor) -> Tensor:
            below = normal_cdf((z[:, i, None] - means) / deviations)
            scores.append(normal_score((weights * below).sum(1)))
            return z[:, i]

        self._in_turn(len(z), known)
        return torch.stack(scores, dim=1)

    def _in_turn(self, rows: int, coordinate: Coordinate) -> Tensor:
        """Points (rows, size). Each coordinate conditions the mixture for the next."""
        log_weights = self.log_weights.expand(rows, -1)
        means = self.means.expand(rows, -1, -1)
        values = []
        for i in range(means.shape[2]):
            deviations = self.roots[:, i, i]
            values.append(coordinate(i, log_weights.softmax(1), means[..., i], deviations))
            white = (values[-1][:, None] - means[..., i]) / deviations
            log_weights = log_weights + normal_log_density(white) - deviations.log()
            means = means + white[..., None] * self.roots[..., i]
        return torch.stack(values, dim=1)


def _quantile(u: Tensor, weights: Tensor, means: Tensor, deviations: Tensor) -> Tensor:
    """The z (rows,) at which Σ w_k Φ((z − μ_k) / s_k) = Φ(u)."""
    # Only the lower tail is precise, so the upper one is mirrored.
    sign = torch.where(u > 0, -1, 1)
    u = (sign * u).clamp(min=-_REACH)
    means = sign[:, None] * means
    level = normal_cdf(u)

    def excess(z: Tensor) -> Tensor:
        return (weights * normal_cdf((z[:, None] - means) / deviations)).sum(1) - level

    with torch.no_grad():
        low, high = (means + deviations * u[:, None]).aminmax(dim=1)
        z = (low + high) / 2
        for done in range(_BISECTIONS):
            z = z.addcmul(excess(z).sign(), high - low, value=-(0.5 ** (done + 2)))
        densities = normal_log_density((z[:, None] - means) / deviations).exp() / deviations
        slope = (weights * densities).sum(1).clamp(min=1e-20)
    # The implicit function theorem gives the derivative, without changing the value.
    missed = excess(z)
    return sign * (z - (missed - missed.detach()) / slope)
