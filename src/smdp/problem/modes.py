"""The Fourier basis of a grid, in which a stationary covariance is diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Modes:
    """Transforms fields (..., *grid) to their modes (..., *shape), and back.

    An axis that does not wrap around is padded with zeros to twice its length, so that its ends
    do not see each other. A vector has no grid, and is its own transform.
    """

    grid: Sequence[int]
    periodic: Sequence[bool]

    @classmethod
    def wrapped(cls, grid: Sequence[int]) -> Self:
        """The basis without padding."""
        return cls(tuple(grid), [True] * len(grid))

    @property
    def padded(self) -> list[int]:
        return [n * (2 - wraps) for n, wraps in zip(self.grid, self.periodic, strict=True)]

    @property
    def shape(self) -> list[int]:
        return [*self.padded[:-1], self.padded[-1] // 2 + 1] if self.grid else []

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.grid), 0))

    @property
    def crop(self) -> tuple[Any, ...]:
        """The index that takes the grid out of a padded field."""
        return (..., *map(slice, self.grid))

    def fft(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x, self.padded, self.axes) if self.grid else x

    def ifft(self, modes: Tensor) -> Tensor:
        """The field on the padded grid."""
        return torch.fft.irfftn(modes, self.padded, self.axes) if self.grid else modes

    def filter(self, x: Tensor, factors: Tensor) -> Tensor:
        """x with each mode multiplied by its factor."""
        return self.ifft(self.fft(x) * factors)[self.crop]

    def power(self, x: Tensor) -> Tensor:
        """|x̂|² of each field, scaled so that unit white noise has power 1. NaN is left out."""
        known = ~x.isnan()
        count = known.sum(self.axes, keepdim=True).clamp(min=1) if self.grid else 1
        return self.fft(x.where(known, 0)).abs().square() / count

    def wavenumbers(self, relative: bool = False) -> Tensor:
        """|k| of each mode, in waves per side of the padded grid; or if `relative`, per cell."""
        if not self.grid:
            return torch.zeros(())
        *others, last = self.padded
        along = [torch.fft.fftfreq(n, 1 if relative else 1 / n) for n in others]
        along.append(torch.fft.rfftfreq(last, 1 if relative else 1 / last))
        return torch.stack(torch.meshgrid(*along, indexing="ij")).norm(dim=0)

    def ring_means(self, power: Tensor) -> Tensor:
        """`power` (..., *shape), with each mode replaced by the mean over its ring of equal |k|."""
        ring = self.wavenumbers().round().long().flatten()
        sizes, ring = ring.bincount().clamp(min=1).to(power), ring.to(power.device)
        rows = power.reshape(-1, len(ring))
        sums = rows.new_zeros(len(rows), len(sizes)).index_add_(1, ring, rows)
        return (sums / sizes)[:, ring].view_as(power)
