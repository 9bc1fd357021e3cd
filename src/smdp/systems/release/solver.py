"""Advection and diffusion, written in NumPy as a simulator without gradients would be."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from smdp.problem.simulator import Simulator


def step(state: np.ndarray, dt: float, kappa: ArrayLike, u: ArrayLike, v: ArrayLike) -> np.ndarray:
    """Solve ∂c/∂t + (u, v)·∇c = κ∇²c on the unit torus for a time dt.

    It is exact for any dt: Fourier mode k is multiplied by exp(−(κ|k|² + i k·(u, v)) dt). It takes
    one state (channels, nx, ny) with numbers, or (cases, channels, nx, ny) with arrays (cases,).
    """
    nx, ny = state.shape[-2:]
    along_x = _factors(nx, dt, kappa, u)[..., None, :, None]
    along_y = _factors(ny, dt, kappa, v)[..., None, None, : ny // 2 + 1]
    modes = fft.rfft2(state)
    modes *= along_x
    modes *= along_y
    return fft.irfft2(modes, s=(nx, ny))


def _factors(cells: int, dt: float, kappa: ArrayLike, wind: ArrayLike) -> np.ndarray:
    """What a step does to the modes of one axis, as (..., cells)."""
    k = 2 * np.pi * fft.fftfreq(cells, 1 / cells)
    # The grid cannot show the shortest wave of an even axis moving, so that one only decays.
    moving = np.where(2 * np.arange(cells) == cells, 0, k)
    return np.exp(-dt * (np.multiply.outer(kappa, k**2) + 1j * np.multiply.outer(wind, moving)))


class Release(Simulator):
    """`step` as a Simulator that a model file can rebuild. Each case has its kappa, u and v."""

    channel_names = ("concentration",)

    def __init__(self, dt: float = 0.125) -> None:
        super().__init__(step, dt, batched=True)
