"""The prior of a release, one or two Gaussian puffs, and their closed form.

Puffs are arrays (cases, 2, 4) of x, y, width and height. An absent puff has the height 0.
Parameters are arrays (cases, 3) of κ, u and v.
"""

import numpy as np
import torch
from torch import Tensor

from smdp.data.starts import Starts
from smdp.support.errors import require_count

PARAMETER_NAMES = ("kappa", "u", "v")
WIDTH, HEIGHT = (0.06, 0.12), (0.5, 1.5)
KAPPA, WIND = (5e-4, 5e-3), (-0.3, 0.3)


class PuffStarts(Starts):
    """Fields (cases, 1, n, n) on the unit torus, with cell i at i / n, and their kappa, u and v.

    There is one puff, and in half the cases a second. A puff's place, width and height are uniform,
    and so are log κ and the wind.
    """

    def __init__(self, resolution: int = 32) -> None:
        self.resolution = require_count("resolution", resolution)

    def draw(self, cases: range, rng: np.random.Generator) -> tuple[Tensor, None]:
        puffs = puffs_at(rng.random((len(cases), 2, 4)), two=rng.random(len(cases)) < 0.5)
        return torch.from_numpy(initial_fields(puffs, self.resolution)).float(), None

    def parameters(self, cases: range, rng: np.random.Generator) -> dict[str, np.ndarray]:
        drawn = parameters_at(rng.random((len(cases), 3)))
        return dict(zip(PARAMETER_NAMES, drawn.T, strict=True))

    def coordinates(self) -> list[np.ndarray]:
        return [np.arange(self.resolution) / self.resolution] * 2


def puffs_at(quantiles: np.ndarray, two: np.ndarray) -> np.ndarray:
    """The puffs at these quantiles (cases, 2, 4) of the prior. `two` (cases,) keeps the second."""
    low, high = np.transpose([(0, 1), (0, 1), WIDTH, HEIGHT])
    puffs = low + (high - low) * quantiles
    puffs[:, 1, 3] *= two
    return puffs


def parameters_at(quantiles: np.ndarray) -> np.ndarray:
    """The parameters at these quantiles (cases, 3) of the prior."""
    low, high = np.transpose([np.log(KAPPA), WIND, WIND])
    parameters = low + (high - low) * quantiles
    parameters[:, 0] = np.exp(parameters[:, 0])
    return parameters


def initial_fields(puffs: np.ndarray, resolution: int) -> np.ndarray:
    """The puffs on the grid, as (cases, 1, resolution, resolution)."""
    cells = np.arange(resolution) / resolution
    x, y, width, height = np.moveaxis(puffs, -1, 0)[..., None]
    along_x, along_y = _bell(cells - x, width**2), _bell(cells - y, width**2)
    return ((height * along_x).swapaxes(1, 2) @ along_y)[:, None]


def concentration(
    puffs: np.ndarray, parameters: np.ndarray, t: np.ndarray, x: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """The exact solution (cases, readings) at the times and places t, x and y (readings,).

    A puff of width w and height h moves with the wind. Its variance grows to s² = w² + 2κt, and
    its height falls to h w² / s².
    """
    kappa, u, v = parameters.T[..., None]
    total = np.zeros((len(puffs), len(t)), puffs.dtype)
    for puff in puffs.swapaxes(0, 1):
        there = puff[:, 3] != 0
        x0, y0, width, height = puff[there].T[..., None]
        variance = width**2 + 2 * kappa[there] * t
        shape = _bell(x - x0 - u[there] * t, variance) * _bell(y - y0 - v[there] * t, variance)
        total[there] += height * width**2 * shape / variance
    return total


def _bell(distance: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """exp(−d² / 2s²) on the unit circle, from its two nearest images.

    The others add less than 1e-8 until t = 1, and less than 1e-4 until t = 4.
    """
    near, rate = np.abs(distance - np.rint(distance)), -0.5 / variance
    return np.exp(rate * near**2) + np.exp(rate * (1 - near) ** 2)
