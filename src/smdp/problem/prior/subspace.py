"""The few directions in which states vary, if they are few."""

from typing import Self

import scipy.linalg
import torch
from torch import Tensor

from smdp.problem.prior.stored import Stored

NEGLIGIBLE = 1e-4  # a direction's deviation, in the units of `channel_units`
MOST_DIRECTIONS = 32


class Subspace(Stored):
    """x = offset + c · basis, for flat states x (rows, cells) and coordinates c (rows, rank).

    Attributes:
        unit: (cells,), the scale in which `encode` projects.
        inverse_gram: (rank, rank), of the basis in that scale.
    """

    offset: Tensor
    basis: Tensor
    unit: Tensor
    inverse_gram: Tensor

    @classmethod
    def candidates(cls, states: Tensor) -> list[tuple[Self, Tensor]]:
        """Two choices of coordinates for states (cases, channels, *grid), with their values.

        The values of single cells suit independent or bounded numbers, and principal components
        suit a thin cloud.
        """
        x = states.flatten(1)
        unit = channel_units(states).expand(states.shape[1:]).flatten()
        mean = x.mean(0)
        anomalies = (x - mean) / unit
        directions = _directions(anomalies)
        rotated = cls._of(mean, directions * unit, unit), anomalies @ directions.T
        if not len(directions):
            return [rotated]
        pivots = scipy.linalg.qr(directions.numpy(), mode="r", pivoting=True)[1]
        cells = torch.from_numpy(pivots[: len(directions)]).long().sort().values
        basis = torch.linalg.solve(directions[:, cells], directions) * unit / unit[cells, None]
        return [(cls._of(mean - mean[cells] @ basis, basis, unit), x[:, cells]), rotated]

    @classmethod
    def _of(cls, offset: Tensor, basis: Tensor, unit: Tensor) -> Self:
        subspace = cls()
        subspace.offset = offset
        subspace.basis = basis
        subspace.unit = unit
        rows = _normalised(basis / unit)[0]
        subspace.inverse_gram = torch.linalg.inv(rows @ rows.T)
        return subspace

    def log_volume(self) -> Tensor:
        """The log of the volume that a unit cube of coordinates takes in the subspace."""
        return _normalised(self.basis / self.unit)[1].log().sum() - self.inverse_gram.logdet() / 2

    def decode(self, coordinates: Tensor) -> Tensor:
        return self.offset + coordinates @ self.basis

    def encode(self, x: Tensor) -> Tensor:
        rows, lengths = _normalised(self.basis / self.unit)
        return (x - self.offset) / self.unit @ rows.T @ self.inverse_gram / lengths


def is_low_rank(states: Tensor) -> bool:
    """Whether states (cases, channels, *grid) vary in a few directions, and have shown them all."""
    anomalies = ((states - states.mean(0)) / channel_units(states)).flatten(1)
    # A few cases are enough to rule out most fields.
    some = anomalies[: 2 * MOST_DIRECTIONS]
    if len(_directions(some)) > MOST_DIRECTIONS:
        return False
    rank = len(_directions(anomalies))
    varying = int((states != states[0]).any(0).sum())
    return rank <= MOST_DIRECTIONS and (rank == varying or len(states) > 2 * rank + 2)


def channel_units(states: Tensor) -> Tensor:
    """Each channel's deviation (channels, 1, ...), or more if rounding would matter in it."""
    flat = states[..., None].flatten(2)
    deviation = (flat - flat.mean(0)).square().mean((0, 2)).sqrt()
    rounding = 4 * torch.finfo(torch.float32).eps * flat.abs().amax((0, 2))
    unit = torch.maximum(deviation, rounding / NEGLIGIBLE)
    return unit.where(unit > 0, 1).view(len(unit), *[1] * (states.ndim - 2))


def principal_components(x: Tensor, least: float) -> tuple[Tensor, Tensor]:
    """The mean squares of x (cases, size) that exceed `least`, falling, and their directions."""
    wide = x.shape[1] > len(x)
    variances, vectors = torch.linalg.eigh((x @ x.T if wide else x.T @ x) / len(x))
    kept = (variances > least).nonzero()[:, 0].flip(0)
    directions = vectors.T[kept]
    return variances[kept], _normalised(directions @ x)[0] if wide else directions


def _directions(anomalies: Tensor) -> Tensor:
    return principal_components(anomalies, NEGLIGIBLE**2)[1]


def _normalised(rows: Tensor) -> tuple[Tensor, Tensor]:
    lengths = rows.norm(dim=1)
    return rows / lengths[:, None], lengths
