"""The samplers: one loop over reverse steps, and three kinds of step."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from smdp.inference.noise import FittedNoise
from smdp.inference.step import ReverseStep


@dataclass
class Sampler:
    """The ODE: reverse steps without noise. Subclasses override `advance`."""

    step: ReverseStep
    C: float

    def path(self, x: Tensor, frames: int) -> Iterator[Tensor]:
        """The state after each reverse step, going back `frames` frames from the end states x."""
        description = self.step.description
        count = frames // description.stride
        for index in range(count):
            time = description.end_time - index * description.stride * description.dt
            x = self.advance(x, x.new_full((len(x),), time), index, last=index == count - 1)
            # Earlier states stay as they are, because the net was trained on such states.
            if index == count - 1 and description.project and self.step.score is not None:
                x = self.step.physics.project(x)
            yield x

    def advance(self, x: Tensor, t: Tensor, index: int, last: bool) -> Tensor:
        """The reverse step number `index`."""
        return self.step(x, t, self.step.description.stride, self.C)


@dataclass
class EulerMaruyama(Sampler):
    """The paper's SDE: white noise of size g√Δt on every step but the last."""

    generator: torch.Generator

    def advance(self, x: Tensor, t: Tensor, index: int, last: bool) -> Tensor:
        if last:
            return super().advance(x, t, index, last)
        description = self.step.description
        g = self.step.physics.diffusion or description.diffusion
        kick = g * math.sqrt(description.stride * description.dt) * white_noise(x, self.generator)
        return self.step(x, t, description.stride, self.C, kick)


@dataclass
class Calibrated(Sampler):
    """The SDE with noise that was fitted to the residuals of each reverse step."""

    generator: torch.Generator
    noise: FittedNoise

    def advance(self, x: Tensor, t: Tensor, index: int, last: bool) -> Tensor:
        x = super().advance(x, t, index, last)
        return x + self.step.physics.constrain(self.noise(white_noise(x, self.generator), x, index))


def white_noise(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)
