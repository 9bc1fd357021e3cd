"""Reverse physics that is learned from trajectories, for systems without a solver."""

import torch
from torch import Tensor, nn

from smdp.method.physics import Physics
from smdp.nets.scaled import ScaledNet
from smdp.support.errors import SmdpError


class NoSolver(Physics):
    """Stands for the physics in a model that has neither a solver nor reverse steps."""

    has_forward = reversible = False


class Surrogate(Physics):
    """x ← x + dt P̃⁻¹(x), where P̃⁻¹ is a net that sees the step's forcing, but not the time."""

    has_forward = False

    def __init__(
        self, net: nn.Module, channels: int, dt: float = 1.0, diffusion: float = 0.0
    ) -> None:
        super().__init__(dt, diffusion)
        self.drift = ScaledNet(net, channels)

    def step(self, x: Tensor, dt: float) -> Tensor:
        raise SmdpError("Learned reverse physics has no forward solver.")

    def reverse_step(self, x: Tensor, dt: float) -> Tensor:
        context = self.context
        if context is not None and self.case_forcing:
            planes = [value.expand_as(x[:, :1]) for value in self.case_forcing.values()]
            context = torch.cat([context, *planes], dim=1)
        return x + dt * self.drift([x], x.new_zeros(len(x)), context)
