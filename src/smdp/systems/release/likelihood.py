"""The likelihood of one case's readings, in the coordinates of the reference posterior's particles.

A particle holds the prior's quantiles of two puffs and of the three parameters, and whether its
second puff is there. So its prior is uniform, and a move is judged by the likelihood alone.
"""

import numpy as np
from numpy.typing import ArrayLike

from smdp.support.errors import SmdpError
from smdp.systems.release.puffs import parameters_at, puffs_at
from smdp.systems.shared.jit import algebra_kernel

# A particle's columns: x, y, width and height of each puff; κ, u and v; and 1 for two puffs, or 0.
FIRST, SECOND, PARAMETERS, TWO = slice(0, 4), slice(4, 8), slice(8, 11), 11
PLACES = [0, 1, 4, 5]

_HALF, _ONE = np.float32(0.5), np.float32(1)  # Python's own numbers would bring in float64.
_LOWEST, _SHRINK = np.float32(-20), np.float32(1 / 32)
_TAYLOR = tuple(np.float32(1 / factorial) for factorial in (120, 24, 6, 2, 1, 1))


class Readings:
    """The columns t, x, y, value and sigma of one case.

    A particle holds its puffs' places at the time of the clearest reading, where they depend least
    on the wind. Its first puff is the one nearer to that reading, so that particles which describe
    the same field are close to each other.
    """

    def __init__(self, *columns: ArrayLike) -> None:
        try:
            table = np.array(np.broadcast_arrays(*columns), np.float64)
        except ValueError as error:
            raise SmdpError("t, x, y, value and sigma must be numbers of one length.") from error
        if table.ndim != 2 or not table.size:
            raise SmdpError("Give the readings of one case, as arrays (readings,).")
        if not (good := np.isfinite(table).all(0) & (table[0] >= 0) & (table[4] > 0)).all():
            raise SmdpError(f"Reading {good.argmin()} must be finite, with t ≥ 0 and sigma > 0.")
        self.table = table.astype(np.float32, order="C")
        self.time, self.x, self.y = table[:3, (table[3] / table[4]).argmax()]

    def __len__(self) -> int:
        return self.table.shape[1]

    def unpacked(self, particles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The puffs at t = 0, and the parameters."""
        puffs = puffs_at(particles[:, : SECOND.stop].reshape(-1, 2, 4), particles[:, TWO])
        parameters = parameters_at(particles[:, PARAMETERS])
        for axis in (0, 1):
            place = puffs[..., axis] - self.time * parameters[:, 1 + axis, None]
            puffs[..., axis] = place - np.floor(place)
        return puffs, parameters

    def log_likelihood(self, particles: np.ndarray) -> np.ndarray:
        """−χ² / 2 of each particle."""
        puffs, parameters = (part.astype(np.float32) for part in self.unpacked(particles))
        return -0.5 * _chi_squared(puffs, parameters, self.table)

    def out_of_order(self, particles: np.ndarray) -> np.ndarray:
        """Whether each particle has a second puff that is nearer than its first."""
        first, second = (
            wrapped(particles[:, i] - self.x) ** 2 + wrapped(particles[:, i + 1] - self.y) ** 2
            for i in (FIRST.start, SECOND.start)
        )
        return (particles[:, TWO] == 1) & (second < first)


def wrapped(differences: np.ndarray) -> np.ndarray:
    """The shortest differences on the unit circle."""
    return differences - np.rint(differences)


@algebra_kernel
def _chi_squared(puffs: np.ndarray, parameters: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Of `concentration` against the readings. Compiled, it is several times as fast."""
    t, x, y, value, sigma = table[0], table[1], table[2], table[3], table[4]
    result, predicted = np.empty(len(puffs)), np.empty_like(t)
    for i in range(len(puffs)):
        kappa, u, v = parameters[i, 0], parameters[i, 1], parameters[i, 2]
        predicted[:] = 0
        for j in range(2 if puffs[i, 1, 3] else 1):
            x0, y0, width, height = puffs[i, j, 0], puffs[i, j, 1], puffs[i, j, 2], puffs[i, j, 3]
            for r in range(len(t)):
                precision = _ONE / (width * width + (kappa + kappa) * t[r])
                along_x = _bell(x[r] - x0 - u * t[r], precision)
                along_y = _bell(y[r] - y0 - v * t[r], precision)
                predicted[r] += height * width * width * precision * along_x * along_y
        total = np.float32(0)
        for r in range(len(t)):
            residual = (predicted[r] - value[r]) / sigma[r]
            total += residual * residual
        result[i] = total
    return result


@algebra_kernel
def _bell(distance: np.float32, precision: np.float32) -> np.float32:
    near, rate = abs(distance - np.rint(distance)), -_HALF * precision
    return _exp(rate * near * near) + _exp(rate * (_ONE - near) * (_ONE - near))


@algebra_kernel
def _exp(z: np.float32) -> np.float32:
    """exp(z / 32) by its series, to the power 32. For z ≤ 0 it is within 1e-5 of exp(z).

    Unlike the library's exp, this lets the compiler handle many readings at once.
    """
    z = max(z, _LOWEST) * _SHRINK
    power = np.float32(0)
    for coefficient in _TAYLOR:
        power = power * z + coefficient
    for _ in range(5):
        power *= power
    return power
