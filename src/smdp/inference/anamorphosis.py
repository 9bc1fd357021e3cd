"""A change of variables under which states are nearer to Gaussian, for linear updates."""

import torch
from torch import Tensor

from smdp.problem.space import StateSpace

_ROUNDING = 0.1  # of the mean, by which a solver may take a positive quantity below 0


class Anamorphosis:
    """Maps states (cases, channels, *grid) to about unit size, and back.

    Most channels become (x − mean) / std. A channel whose mean lies less than one std above its
    least training value is taken to have a bound below, as a concentration has at 0. It becomes
    asinh((x − bound) / (mean − bound)). On that log-like scale, a combination of two nearby puffs
    is one puff between them, and it has no negative lobe.
    """

    def __init__(self, space: StateSpace) -> None:
        least = space.middle - space.half_range
        gap = space.mean - least
        self.skewed = (gap > 0) & (gap < space.std) & space.std.isfinite()
        # A new case may lie below all that training had, but a positive quantity stays positive.
        zero = least.clamp(max=0).where(least > -_ROUNDING * gap, -torch.inf)
        bound = torch.maximum(least - gap, zero)
        self.origin = bound.where(self.skewed, space.mean)
        self.unit = (space.mean - bound).where(self.skewed, space.std)
        # A linear update may overshoot, and sinh would blow that up.
        self.high = (
            ((least - bound + 4 * space.half_range) / self.unit)
            .asinh()
            .where(self.skewed, torch.inf)
        )
        self.low = torch.zeros_like(gap).where(self.skewed, -torch.inf)

    def forward(self, x: Tensor) -> Tensor:
        z = (x.movedim(1, -1) - self.origin) / self.unit
        return z.asinh().where(self.skewed, z).movedim(-1, 1)

    def bounded(self, z: Tensor) -> Tensor:
        """z, with the bounded channels between their bound and twice their training range."""
        return z.movedim(1, -1).clamp(self.low, self.high).movedim(-1, 1)

    def inverse(self, z: Tensor) -> Tensor:
        z = self.bounded(z).movedim(1, -1)
        x = self.origin + z.sinh().where(self.skewed, z) * self.unit.nan_to_num(posinf=0)
        return x.movedim(-1, 1).contiguous()
