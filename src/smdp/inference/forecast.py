"""Running the samples of a result forward, past the end of the measurement."""

import math

import torch
from torch import Generator, Tensor

from smdp.inference.base import BatchedStep
from smdp.method.samplers import white_noise
from smdp.problem.ensemble import Ensemble
from smdp.problem.problem import Problem


class Forecast(BatchedStep):
    """Gives each member its path over so many frames, under its own parameters and noise."""

    label = "forecasting"

    def __init__(self, frames: int) -> None:
        self.frames = frames

    def apply(self, problem: Problem, ensemble: Ensemble, rng: Generator) -> Ensemble:
        dynamics, x = problem.dynamics, problem.space.completed(ensemble.states[0])
        if not (g := dynamics.system.diffusion):
            return Ensemble(x[None], path=dynamics.rollout(x, range(self.frames + 1))[None])
        dt, states = dynamics.layout.dt / dynamics.layout.substeps, [x]
        substeps = dynamics.layout.substeps
        for frame in range(self.frames):
            for step in range(frame * substeps, (frame + 1) * substeps):
                moved: Tensor = dynamics.for_step(x, step).rollout(x, dt, [1])[:, 0]
                x = moved + g * math.sqrt(dt) * white_noise(x, rng)
            states.append(x)
        return Ensemble(ensemble.states, path=torch.stack(states, dim=1)[None])
