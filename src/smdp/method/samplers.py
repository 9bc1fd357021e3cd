"""The samplers: one loop over reverse steps, without noise or with it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from smdp.method.step import ReverseStep


@dataclass
class Sampler:
    """The ODE, equation (8): reverse steps of `stride` frames. Subclasses override `advance`."""

    step: ReverseStep
    stride: int
    C: float

    def path(self, x: Tensor, time: float, count: int) -> Iterator[Tensor]:
        """The state after each of `count` reverse steps from the states x at `time`."""
        for index in range(count):
            t = x.new_full((len(x),), time - index * self.stride * self.step.dt)
            x = self.advance(x, t, index, last=index == count - 1)
            yield x

    def advance(self, x: Tensor, t: Tensor, index: int, last: bool) -> Tensor:
        return self.step(x, t, self.stride, self.C)


@dataclass
class EulerMaruyama(Sampler):
    """The SDE, equation (9): white noise of size g√Δt on every step but the last."""

    generator: torch.Generator
    g: float

    def advance(self, x: Tensor, t: Tensor, index: int, last: bool) -> Tensor:
        if last:
            return super().advance(x, t, index, last)
        kick = self.g * math.sqrt(self.stride * self.step.dt) * white_noise(x, self.generator)
        return self.step(x, t, self.stride, self.C, kick)


def white_noise(like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)
