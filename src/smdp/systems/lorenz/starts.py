"""Start states on the noisy Lorenz attractor."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from smdp.data.starts import Starts
from smdp.method.physics import Physics
from smdp.support.errors import require_count
from smdp.systems.lorenz.solver import Lorenz

BURN_IN = 400

# Draws new standard normal numbers, (cases, 3), at each call.
Noise = Callable[[], Tensor]


class AttractorStarts(Starts):
    """States (cases, 3) after `burn_in` noisy frames of the default `Lorenz`.

    A draw of a thousand cases takes little longer than a draw of one.
    """

    def __init__(self, burn_in: int = BURN_IN) -> None:
        self.burn_in = require_count("burn_in", burn_in, minimum=0)

    def draw(self, cases: range, rng: np.random.Generator) -> tuple[Tensor, None]:
        def noise() -> Tensor:
            return torch.from_numpy(rng.standard_normal((len(cases), 3), dtype=np.float32))

        return on_attractor(Lorenz(), noise, self.burn_in), None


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
