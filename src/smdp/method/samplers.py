"""The samplers: one loop over reverse steps, and four kinds of step."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from smdp.inference.noise import FittedNoise
from smdp.method.step import ReverseStep


@dataclass
class Sampler:
    """The ODE: reverse steps of `stride` frames, without noise. Subclasses override `advance`."""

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
    """The paper's SDE: white noise of size g√Δt on every step but the last."""

    generator: torch.Generator
    g: float

    def advance(self, x: Tensor, t: Tensor, index: int, last: bool) -> Tensor:
        if last:
            return super().advance(x, t, index, last)
        kick = self.g * math.sqrt(self.stride * self.step.dt) * white_noise(x, self.generator)
        return self.step(x, t, self.stride, self.C, kick)


@dataclass
class Calibrated(Sampler):
    """The SDE with noise that was fitted to the residuals of each reverse step."""

    generator: torch.Generator
    noise: FittedNoise

    def advance(self, x: Tensor, t: Tensor, index: int, last: bool) -> Tensor:
        x = super().advance(x, t, index, last)
        return x + self.step.physics.constrain(self.noise(white_noise(x, self.generator), x, index))


@dataclass
class Scattered(Calibrated):
    """The ODE, then noise that was fitted to the error of the whole way back.

    A net that was trained on filled-in states has never seen noise along the way.
    """

    def advance(self, x: Tensor, t: Tensor, index: int, last: bool) -> Tensor:
        return (Calibrated if last else Sampler).advance(self, x, t, index, last)


def white_noise(like: Tensor, generator: torch.Generator | None) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)
