"""Random scenes of smoke and obstacles, and the states they reach from rest."""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from smdp.data.starts import Starts
from smdp.support.errors import require_count, unknown_name
from smdp.systems.buoyancy import BOX_SIZE, Buoyancy
from smdp.systems.buoyancy.context import SOFT_EDGE

SOURCES = ("hidden", "fixed")
SOURCE_STEPS = 20
LOWEST_OBSTACLE = 20.0


@dataclass(frozen=True)
class Box:
    """A rectangle, given by its lower and upper bounds in each direction."""

    x: tuple[float, float]
    y: tuple[float, float]

    def distance(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The signed distance in the maximum norm, negative inside."""
        (left, right), (bottom, top) = self.x, self.y
        return np.maximum(np.maximum(left - x, x - right), np.maximum(bottom - y, y - top))


@dataclass(frozen=True)
class Disc:
    """A disc around the point (x, y)."""

    x: float
    y: float
    radius: float

    def distance(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The signed distance, negative inside."""
        return np.hypot(x - self.x, y - self.y) - self.radius


@dataclass(frozen=True)
class Scene:
    """Obstacles in the 100 × 100 box, and a source that adds smoke at `rate`.

    The source defaults to the paper's. Arrays are float64, on a grid of n × n cells.
    """

    obstacles: tuple[Box | Disc, ...]
    source: Disc = Disc(50, 10, 5)
    rate: float = 1.0

    def context(self, n: int) -> Tensor:
        """The fluid cells and the open fractions of the u and v faces, (3, n, n)."""
        h, x, y = _cell_centres(n)
        context = np.ones((3, n, n))
        for obstacle in self.obstacles:
            context[0] *= obstacle.distance(x, y) > 0
            context[1] *= np.clip(obstacle.distance(x + h / 2, y) / (SOFT_EDGE * h), 0, 1)
            context[2] *= np.clip(obstacle.distance(x, y + h / 2) / (SOFT_EDGE * h), 0, 1)
        return torch.from_numpy(context)

    def inflow(self, n: int) -> Tensor:
        """The smoke that the soft-edged source adds in unit time, (n, n)."""
        h, x, y = _cell_centres(n)
        inside = np.clip(0.5 - self.source.distance(x, y) / (SOFT_EDGE * h), 0, 1)
        return torch.from_numpy(self.rate * inside)


class SmokeScenes(Starts):
    """The state after `start_step` steps from rest, with the source on for the first 20.

    Args:
        source: "fixed" is the paper's source. "hidden" draws one for each scene, so that the
            obstacles alone do not determine the state. The context never shows the source.
        resolution: the number of cells along each side.
    """

    device = torch.device("cpu")

    def __init__(self, source: str = "hidden", resolution: int = 64, start_step: int = 35) -> None:
        if source not in SOURCES:
            raise unknown_name("source", source, SOURCES)
        self.source = source
        self.resolution = require_count("resolution", resolution, minimum=2)
        self.start_step = require_count("start_step", start_step, minimum=0)

    def to(self, device: torch.device) -> Self:
        moved = copy.copy(self)
        moved.device = device
        return moved

    def draw_scene(self, rng: np.random.Generator) -> Scene:
        """One or two boxes, one or two discs, and a source below them all."""
        boxes = [_draw_box(rng) for _ in range(_integer(rng, 1, 2))]
        discs = [_draw_disc(rng) for _ in range(_integer(rng, 1, 2))]
        if self.source == "fixed":
            return Scene((*boxes, *discs))
        source = Disc(rng.uniform(20, 80), rng.uniform(8, 14), rng.uniform(4, 6))
        return Scene((*boxes, *discs), source, rate=rng.uniform(0.6, 1.2))

    def draw(self, cases: range, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        return self.simulate([self.draw_scene(rng) for _ in cases])

    def simulate(self, scenes: list[Scene]) -> tuple[Tensor, Tensor]:
        """The start states and the contexts of given scenes, both (cases, 3, n, n) in float32."""
        context = torch.stack([scene.context(self.resolution) for scene in scenes]).float()
        inflow = torch.stack([scene.inflow(self.resolution) for scene in scenes]).float()
        context = context.to(self.device)
        inflow = inflow.to(self.device)
        physics = Buoyancy().with_context(context)
        x = torch.zeros_like(context)
        for step in range(self.start_step):
            x = physics.step(x, physics.dt, source=inflow if step < SOURCE_STEPS else None)
        return x, context


def _cell_centres(n: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The cell size, and the coordinates x (n, 1) and y (n,)."""
    h = BOX_SIZE / n
    centres = (np.arange(n) + 0.5) * h
    return h, centres[:, None], centres


def _integer(rng: np.random.Generator, low: int, high: int) -> int:
    return int(rng.integers(low, high, endpoint=True))


def _draw_box(rng: np.random.Generator) -> Box:
    x, y = _integer(rng, 1, 100), _integer(rng, 50, 100)
    length, thickness = _integer(rng, 10, 100), _integer(rng, 5, 12)
    right_up_left_down = [
        (x, x + length, y, y + thickness),
        (x, x + thickness, y, y + length),
        (x - length, x, y, y + thickness),
        (x, x + thickness, y - length, y),
    ]
    left, right, bottom, top = right_up_left_down[_integer(rng, 0, 3)]
    return Box(
        x=(max(left, 0.0), min(right, BOX_SIZE)),
        y=(max(bottom, LOWEST_OBSTACLE), min(top, BOX_SIZE)),
    )


def _draw_disc(rng: np.random.Generator) -> Disc:
    return Disc(_integer(rng, 1, 100), _integer(rng, 50, 100), _integer(rng, 5, 12))
