"""Noisy runs that end on the Lorenz attractor."""

import math
from collections.abc import Callable

from torch import Tensor

from smdp.method.physics import Physics

BURN_IN = 400

# Draws new standard normal numbers, (cases, 3), at each call.
Noise = Callable[[], Tensor]


def on_attractor(physics: Physics, noise: Noise, frames: int = BURN_IN) -> Tensor:
    """A Gaussian cloud of about the attractor's size, so many noisy frames later."""
    x = 8 * noise()
    x[:, 2] += 24
    for _ in range(frames):
        x = noisy_frame(physics, x, noise)
    return x


def noisy_frame(physics: Physics, x: Tensor, noise: Noise) -> Tensor:
    """One step, and then noise of size g √dt."""
    return physics.step(x, physics.dt).add(noise(), alpha=physics.diffusion * math.sqrt(physics.dt))
