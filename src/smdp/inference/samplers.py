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
        for done in range(0, frames, description.stride):
            t = x.new_full((len(x),), description.end_time - done * description.dt)
            x = self.advance(x, t, done, left=frames - done)
            last = frames - done <= description.stride
            # Earlier states stay as they are, because the net was trained on such states.
            if last and description.project and self.step.score is not None:
                x = self.step.physics.project(x)
            yield x

    def advance(self, x: Tensor, t: Tensor, done: int, left: int) -> Tensor:
        """One step, with `done` frames behind it and `left` to go."""
        return self.step(x, t, self.length(left), self.C)

    def length(self, left: int) -> int:
        return min(left, self.step.description.stride)


@dataclass
class EulerMaruyama(Sampler):
    """The paper's SDE: white noise of size g√Δt on every step but the last."""

    generator: torch.Generator

    def advance(self, x: Tensor, t: Tensor, done: int, left: int) -> Tensor:
        description, frames = self.step.description, self.length(left)
        if frames == left:
            return super().advance(x, t, done, left)
        g = self.step.physics.diffusion or description.diffusion
        kick = g * math.sqrt(frames * description.dt) * white_noise(x, self.generator)
        return self.step(x, t, frames, self.C, kick)


@dataclass
class Calibrated(Sampler):
    """The SDE with noise that was fitted to the residuals of each reverse step."""

    generator: torch.Generator
    noise: FittedNoise

    def advance(self, x: Tensor, t: Tensor, done: int, left: int) -> Tensor:
        stride = self.step.description.stride
        x = super().advance(x, t, done, left)
        kick = self.noise(white_noise(x, self.generator), x, done // stride)
        return x + math.sqrt(self.length(left) / stride) * self.step.physics.constrain(kick)


def white_noise(like: Tensor, generator: torch.Generator) -> Tensor:
    return torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)
