"""What the training data says of the values that a state can have."""

from dataclasses import dataclass

import torch
from torch import Tensor

from smdp.nets.scaled import per_channel

_DIVERGED = 100.0  # half-widths of the training range, from its middle


@dataclass(frozen=True)
class StateSpace:
    """Its methods take states (cases, channels, *grid).

    Attributes:
        mean, std: (channels,). The std of a channel that holds nothing to recover is infinite.
        middle, half_range: (channels,), the range of the training data.
        land: (channels, *grid), true where the data is missing at all times; or None.
        blank: the same, wherever there is nothing to recover; or None.
        start: (channels, *grid), the initial state if all training cases share it; or None.
    """

    mean: Tensor
    std: Tensor
    middle: Tensor
    half_range: Tensor
    land: Tensor | None = None
    blank: Tensor | None = None
    start: Tensor | None = None

    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        return self.mean, self.std

    @property
    def size(self) -> Tensor:
        """(channels,), a finite unit in which squares of the states do not overflow."""
        return self.half_range.nan_to_num(posinf=1)

    def completed(self, x: Tensor, gaps: bool = False) -> Tensor:
        """x with each channel's mean on land; and with `gaps`, at every NaN."""
        usual = per_channel(self.middle if self.blank is None else self.mean, x)
        x = torch.where(x.isnan(), usual, x) if gaps else x
        return x if self.land is None else torch.where(self.land, usual, x)

    def blanked(self, x: Tensor) -> Tensor:
        """x with each channel's mean where there is nothing to recover."""
        if self.blank is None:
            return self.completed(x)
        return torch.where(self.blank, per_channel(self.mean, x), x)

    def without_land(self, x: Tensor) -> Tensor:
        """States (..., channels, *grid) with NaN on land."""
        return x if self.land is None else x.masked_fill(self.land.to(x.device), torch.nan)

    def outside(self, x: Tensor, half_widths: float) -> Tensor:
        """Which states (cases,) are not finite, or lie that far from the training range."""
        x = self.completed(x)
        distance = (x - per_channel(self.middle, x)).abs()
        near = distance <= half_widths * per_channel(self.half_range, x)
        return ~(near & x.isfinite()).flatten(1).all(1)

    def diverged(self, x: Tensor) -> Tensor:
        return self.outside(x, _DIVERGED)
