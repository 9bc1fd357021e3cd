"""The prior of a few numbers: the unknown parameters, and states of a low rank."""

import math
from typing import Self

import torch
from torch import Generator, Tensor

from smdp.problem.prior.marginals import Marginals
from smdp.problem.prior.mixture import Mixture
from smdp.problem.prior.stored import Stored
from smdp.problem.prior.subspace import Subspace

_MOST_CASES = 8192  # for the mixture
_TOLD_APART = 0.65  # the share of the points, where 0.5 is chance


class Numbers(Stored):
    """u → a Gaussian mixture → each number's own distribution → the subspace of the states.

    The mixture is joint, so the parameters keep their dependence on the state and on each other.
    """

    def __init__(self) -> None:
        super().__init__()
        self.mixture = Mixture()
        self.marginals = Marginals()
        self.subspace = Subspace()

    @classmethod
    def fit(
        cls, states: Tensor, parameters: Tensor, held: int, gaussian: bool, rng: Generator
    ) -> tuple[Self, bool]:
        """From states (cases, channels, *grid) and varying parameters (cases, parameters).

        The first `held` cases choose the coordinates, and tell whether the result fits. With
        `gaussian`, the states get nothing but their mean and their covariance.
        """
        candidates = []
        for subspace, coordinates in Subspace.candidates(states):
            block = cls()
            block.subspace = subspace
            x = torch.cat([coordinates, parameters], dim=1)
            if not x.shape[1]:
                return block, True
            block.marginals = Marginals.fit(x, rng, normal=gaussian * coordinates.shape[1])
            shares = torch.rand(x.shape, generator=rng, dtype=x.dtype)
            z = block.marginals.encode(x, shares)[:_MOST_CASES]
            block.mixture = Mixture.fit(z[held:], rng, gaussian)
            candidates.append((block._log_likelihood(z[: held or None]), block, z))
            if coordinates.shape[1] < 2:  # Nothing can be rotated.
                break
        _, block, z = max(candidates, key=lambda candidate: candidate[0])
        fits = held > 0 and _looks_normal(block.mixture.encode(z[:held]), rng)
        block.mixture = Mixture.fit(z, rng, gaussian)
        return block, fits

    @property
    def size(self) -> int:
        return len(self.marginals.knots)

    def decode(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Flat states (rows, cells) and parameters (rows, parameters)."""
        x = self.marginals.decode(self.mixture.decode(u)) if self.size else u
        rank = len(self.subspace.basis)
        return self.subspace.decode(x[:, :rank]), x[:, rank:]

    def encode(self, states: Tensor, parameters: Tensor) -> Tensor:
        x = torch.cat([self.subspace.encode(states), parameters], dim=1)
        return self.mixture.encode(self.marginals.encode(x)) if self.size else x

    def _log_likelihood(self, z: Tensor) -> float:
        """The mean log density within the subspace of the cases that have the scores z."""
        densities = self.mixture.log_density(z) - self.marginals.log_slope(z).sum(1)
        return float(densities.mean() - self.subspace.log_volume())


def _looks_normal(u: Tensor, rng: Generator) -> bool:
    """Whether a point's nearest neighbour fails to tell u (cases, size) from normal draws."""
    points = torch.cat([u, torch.randn(u.shape, generator=rng, dtype=u.dtype)])
    nearest = torch.cdist(points, points).fill_diagonal_(torch.inf).argmin(1)
    is_data = torch.arange(len(points)) < len(u)
    # Each kind counts alone. Data that huddles in the middle is everyone's nearest neighbour.
    alike = (is_data[nearest] == is_data).view(2, -1).double().mean(1)
    return bool(alike.max() <= _TOLD_APART + 1 / math.sqrt(len(u)))
