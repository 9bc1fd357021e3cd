"""The prior of a few numbers: the unknown parameters, and states of a low rank."""

import math
from typing import Any, Self

import torch
from torch import Generator, Tensor

from smdp.problem.prior.marginals import Marginals
from smdp.problem.prior.mixture import Mixture
from smdp.problem.prior.normal import normal_cdf
from smdp.problem.prior.stored import Stored
from smdp.problem.prior.subspace import Subspace

_MOST_CASES = 8192  # for the mixture
_TOLD_APART = 0.65  # the share of the points, where 0.5 is chance
_NEAR = 0.02  # of a known number's range


class Numbers(Stored):
    """u → a Gaussian mixture → each number's own distribution → the subspace of the states.

    The mixture is joint, so the parameters keep their dependence on the state and on each other.
    Known numbers come first in it. Its map is triangular, so fixing their u conditions the rest.

    Attributes:
        conditions: the channels of the context that hold those known numbers.
    """

    conditions: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.mixture = Mixture()
        self.marginals = Marginals()
        self.subspace = Subspace()

    @classmethod
    def fit(
        cls,
        states: Tensor,
        parameters: Tensor,
        context: Tensor,
        conditions: Tensor,
        held: int,
        gaussian: bool,
        rng: Generator,
    ) -> tuple[Self, bool]:
        """From states and context (cases, channels, *grid), and varying parameters (cases, count).

        The first `held` cases choose the coordinates, and tell whether the result fits. With
        `gaussian`, the states get nothing but their mean and their covariance.
        """
        candidates = []
        for subspace, coordinates in Subspace.candidates(states):
            block = cls()
            block.subspace = subspace
            block.conditions = conditions
            x = torch.cat([block.known(context), coordinates, parameters], dim=1)
            if not x.shape[1]:
                return block, True
            normal = len(conditions) + coordinates.shape[1] if gaussian else 0
            block.marginals = Marginals.fit(x, rng, normal=normal)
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

    @property
    def discrete(self) -> bool:
        """Whether an unknown number takes separate values only."""
        return bool(self.marginals.discrete[len(self.conditions) :].any())

    def known(self, context: Tensor) -> Tensor:
        """The known numbers (rows, conditions) of a context (rows, channels, *grid)."""
        return context[..., None].flatten(2)[:, self.conditions, 0]

    def conditioned(self, u: Tensor, context: Tensor) -> Tensor:
        """u (rows, size), with its first numbers replaced by those that give the known ones.

        A discrete value has a range of scores, and u chooses the place within it.
        """
        count = len(self.conditions)
        x = torch.cat([self.known(context).detach().to(u), self._medians(u)[:, count:]], dim=1)
        scores = self.mixture.encode(self.marginals.encode(x, normal_cdf(u)))
        return torch.cat([scores[:, :count], u[:, count:]], dim=1)

    def out_of_reach(self, context: Tensor) -> Tensor:
        """(rows, conditions), true where the prior has to take another value than the known one."""
        count = len(self.conditions)
        u = context.new_zeros(len(context), self.size)
        taken = self.values(self.conditioned(u, context))
        width = self.marginals.decode(u + 4) - self.marginals.decode(u - 4)
        return (taken[:, :count] - self.known(context)).abs() > _NEAR * width[:, :count]

    def values(self, u: Tensor) -> Tensor:
        """(rows, size): the known numbers, the states' coordinates, and the parameters."""
        return self.marginals.decode(self.mixture.decode(u)) if self.size else u

    def covariates(self, u: Tensor, values: Tensor) -> Tensor:
        """What a field may be linear in, (rows, 2 size): u, and its values less their medians."""
        return torch.cat([u, values - self._medians(u[:1])], dim=1) if self.size else u

    def split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Flat states (rows, cells) and parameters (rows, parameters), from the `values`."""
        x = x[:, len(self.conditions) :]
        rank = len(self.subspace.basis)
        return self.subspace.decode(x[:, :rank]), x[:, rank:]

    def encode(self, states: Tensor, parameters: Tensor, context: Tensor | None) -> Tensor:
        """The u that gives these. Without a context, the known numbers are their medians."""
        x = torch.cat([self.subspace.encode(states), parameters], dim=1)
        if count := len(self.conditions):
            known = self._medians(x)[:, :count] if context is None else self.known(context)
            x = torch.cat([known, x], dim=1)
        return self.mixture.encode(self.marginals.encode(x)) if self.size else x

    def _medians(self, like: Tensor) -> Tensor:
        return self.marginals.decode(like.new_zeros(len(like), self.size))

    def _load_from_state_dict(self, tensors: Any, prefix: str, *args: Any) -> None:
        tensors.setdefault(prefix + "conditions", torch.zeros(0))  # Earlier files have none.
        super()._load_from_state_dict(tensors, prefix, *args)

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
