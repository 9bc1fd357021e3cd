"""The correlations between modes that a spectrum misses, as shrunk principal components."""

from typing import Self

import torch
from torch import Tensor

from smdp.problem.prior.stored import Stored
from smdp.problem.prior.subspace import principal_components

_MOST_VALUES = 2**17  # of the directions, which keeps them to half a megabyte
_NEGLIGIBLE = 1e-5  # a variance, where each mode has 1
_SHRINKAGES = [0.0, *torch.logspace(-4, 0, 25).tolist()]
_WORTHWHILE = 0.5  # nats a case


class Components(Stored):
    """A covariance Vᵀ Λ V + ρ (I − Vᵀ V), of modes w (rows, modes) that each have the variance 1.

    Λ holds the leading eigenvalues of (1 − α) S + α I, for the sample covariance S, and ρ is the
    mean of the rest. With no component it is the identity, and with all a shrunk sample covariance.

    Attributes:
        directions, deviations: V (rank, modes) and √Λ (rank,).
        remainder: √ρ (1,). It is empty if ρ = 0, and then only the components take a number.
    """

    directions: Tensor
    deviations: Tensor
    remainder: Tensor

    @classmethod
    def fit(cls, w: Tensor, rank: int, shrinkage: float) -> Self:
        components = cls()
        components.directions = w[:0].clone()
        components.remainder = w.new_ones(1)
        components.deviations = w.new_ones(0)
        if not rank:
            return components
        variances, directions = principal_components(w, _NEGLIGIBLE)
        leading, rest = _shrunk(variances, w.shape[1], shrinkage)
        rank = min(rank, len(leading))
        components.directions = directions[:rank].clone()
        components.deviations = leading[:rank].sqrt()
        components.remainder = rest[rank].sqrt()[None][: int(rest[rank] > _NEGLIGIBLE)]
        return components

    @property
    def size(self) -> int:
        return self.directions.shape[1 if len(self.remainder) else 0]

    def decode(self, u: Tensor) -> Tensor:
        if not len(self.remainder):
            return u * self.deviations @ self.directions
        return self._scaled(u, self.deviations, self.remainder)

    def encode(self, w: Tensor) -> Tensor:
        if not len(self.remainder):
            return w @ self.directions.T / self.deviations
        return self._scaled(w, 1 / self.deviations, 1 / self.remainder)

    def as_modes(self, u: Tensor) -> Tensor:
        """u (rows, size) in the basis of the modes, without any scaling."""
        return u if len(self.remainder) else u @ self.directions

    def _scaled(self, x: Tensor, along: Tensor, across: Tensor) -> Tensor:
        return across * x + (x @ self.directions.T) * (along - across) @ self.directions


def best_components(w: Tensor, held_out: Tensor) -> tuple[int, float]:
    """The rank and the shrinkage under which held-out modes are most likely, after fitting w."""
    modes = w.shape[1]
    variances, directions = principal_components(w, _NEGLIGIBLE)
    most = min(len(variances), _MOST_VALUES // max(1, modes))
    along = (held_out @ directions[:most].T).square().mean(0)
    total = held_out.square().mean(0).sum()
    across = (total - _running_sum(along)).clamp(min=0)
    others = modes - torch.arange(most + 1)
    best = (0, 1.0)
    least = float(total / 2) - _WORTHWHILE
    for shrinkage in _SHRINKAGES:
        leading, rest = _shrunk(variances, modes, shrinkage)
        leading = leading[:most]
        rest = rest[: most + 1].clamp(min=_NEGLIGIBLE)
        costs = _running_sum(along / leading + leading.log()) + across / rest + others * rest.log()
        if costs.min() / 2 < least:
            best = (int(costs.argmin()), shrinkage)
            least = float(costs.min() / 2)
    return best


def _shrunk(variances: Tensor, modes: int, shrinkage: float) -> tuple[Tensor, Tensor]:
    """The shrunk eigenvalues, and for each rank from 0 the mean of those that it leaves."""
    others = modes - torch.arange(len(variances) + 1)
    left = (variances.sum() - _running_sum(variances)).clamp(min=0)
    rest = (1 - shrinkage) * left / others.clamp(min=1) + shrinkage
    return (1 - shrinkage) * variances + shrinkage, rest.where(others > 0, 0)


def _running_sum(x: Tensor) -> Tensor:
    """The sums of the first 0, 1, 2, … values."""
    return torch.cat([x.new_zeros(1), x.cumsum(0)])
