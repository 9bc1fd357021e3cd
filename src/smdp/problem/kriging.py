"""The mean of a stationary Gaussian field, given noisy values of it at some points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

_NUGGET = 2e-5  # of the field's variance: the least noise at which float32 solves stably
_MOST_DENSE = 640  # points
_DENSE_VALUES = 2**22
_ITERATIONS, _CHECK_EVERY, _TOLERANCE = 60, 4, 1e-3


@dataclass(frozen=True)
class Kriging:
    """x = K Hᵀ (H K Hᵀ + σ²)⁻¹ y, where K is a convolution and H picks the measured points.

    A few hundred points take a dense solve, and more take conjugate gradients, which need one
    iteration on a regular, periodic lattice. An axis that does not wrap is padded with zeros to
    twice its length, so that its ends do not see each other.
    """

    grid: Sequence[int]
    periodic: Sequence[bool]

    @property
    def padded(self) -> list[int]:
        return [n * (2 - wraps) for n, wraps in zip(self.grid, self.periodic, strict=True)]

    @property
    def modes(self) -> list[int]:
        return [*self.padded[:-1], self.padded[-1] // 2 + 1] if self.grid else []

    def power(self, x: Tensor) -> Tensor:
        """The spectrum (..., *modes) of K that fields (..., *grid) suggest. NaN counts as zero."""
        known = ~x.isnan()
        if not self.grid:
            return x.where(known, 0).square()
        count = known.sum(self._axes, keepdim=True).clamp(min=1)
        return self._fft(x.where(known, 0)).abs().square() / count

    def __call__(self, y: Tensor, power: Tensor, sigma: Tensor) -> Tensor:
        """Fields (..., *grid) from y of that shape, which is NaN where nothing was measured.

        `power` (..., *modes) and `sigma` (...) broadcast over the leading axes.
        """
        lead = y.shape[: y.ndim - len(self.grid)]
        power = power.expand((*lead, *self.modes)).reshape(-1, *self.modes)
        noise = sigma.expand(lead).square().reshape(-1, *[1] * len(self.grid))
        rows = y.reshape(-1, *self.grid)
        known = ~rows.isnan()
        rows, cells = rows.where(known, 0), rows[0].numel()
        if not self.grid:
            return (rows * _wiener(power, noise)).view_as(y)
        counts, result = known.flatten(1).sum(1).cpu(), torch.zeros_like(rows)
        whole = counts == cells
        if len(i := whole.nonzero()[:, 0].to(y.device)):
            filtered = self._filter(rows[i], _wiener(power[i], noise[i]))
            result[i] = torch.where(noise[i] > 0, filtered, rows[i])
        few, many = (counts > 0) & (counts <= _MOST_DENSE), counts > _MOST_DENSE
        for group, solve in ((few & ~whole, self._dense), (many & ~whole, self._iterative)):
            size = _DENSE_VALUES // int(counts.where(group & few, 1).max()) ** 2
            for i in group.nonzero()[:, 0].to(y.device).split(size) if group.any() else ():
                kernel = self._ifft(power[i])
                variance = kernel.flatten(1)[:, :1].view_as(noise[i]).clamp(min=1e-30)
                nugget = noise[i] / variance + _NUGGET
                weights = solve(rows[i], known[i], kernel / variance, nugget)
                result[i] = self._filter(weights, power[i] / variance)
        return result.view_as(y)

    def error(self, seen: Tensor, power: Tensor, sigma: Tensor, white: Tensor) -> Tensor:
        """A draw of x − krige(H x + σ z), for a random field x and points `seen` (..., *grid).

        `white` is two arrays of white noise (2, ..., *padded).
        """
        x = self._ifft(self._fft(white[0]) * power.sqrt())[self._crop]
        y = x + sigma.view(*sigma.shape, *[1] * len(self.grid)) * white[1][self._crop]
        return x - self(y.where(seen, torch.nan), power, sigma)

    def _dense(self, y: Tensor, known: Tensor, kernel: Tensor, noise: Tensor) -> Tensor:
        flags = known.flatten(1).to(y.dtype)
        # Rows with fewer points are padded with others, whose equations are made trivial.
        real, cells = flags.topk(int(flags.sum(1).max()))
        # In a kernel that is tiled twice along each axis, a lag is a difference of flat indices.
        tiled = kernel.tile(1, *[2] * len(self.grid))
        places, rest = torch.zeros_like(cells), cells
        for n, stride in zip(self.grid[::-1], tiled.stride()[:0:-1], strict=True):
            places, rest = places + rest % n * stride, rest // n
        centre = sum(n * stride for n, stride in zip(self.padded, tiled.stride()[1:], strict=True))
        lags = (places + centre)[:, :, None] - places[:, None]
        K = tiled.flatten(1).gather(1, lags.flatten(1)).view(lags.shape)
        K = K.mul_(real[:, :, None]).mul_(real[:, None])
        K.diagonal(dim1=1, dim2=2).add_(noise.flatten(1) + (1 - real))
        values = y.flatten(1).gather(1, cells)
        # One at a time: MKL's batched LU can hang when several threads share it.
        weights = torch.stack(
            [torch.linalg.solve_ex(*pair)[0] for pair in zip(K, values, strict=True)]
        )
        return torch.zeros_like(flags).scatter(1, cells, weights).view_as(y)

    def _iterative(self, y: Tensor, known: Tensor, kernel: Tensor, noise: Tensor) -> Tensor:
        """Conjugate gradients, preconditioned by the nearest convolution (T. Chan, 1988)."""
        H, power = known.to(y.dtype), self._fft(kernel).real

        def dot(a: Tensor, b: Tensor) -> Tensor:
            return (a * b).sum(self._axes, keepdim=True)

        pairs = self._ifft(self._fft(H).abs().square()) / dot(H, H)
        inverse = 1 / (self._fft(kernel * pairs).real.clamp(min=0) + noise)
        w, r, p, before = torch.zeros_like(y), y, torch.zeros_like(y), torch.ones_like(noise)
        enough = _TOLERANCE**2 * dot(y, y)
        for iteration in range(_ITERATIONS):
            # A row that has converged stands still, so that it does not depend on its batch.
            active = dot(r, r) > enough
            if iteration % _CHECK_EVERY == 1 and not active.any():
                break
            z = H * self._filter(r, inverse)
            rz = dot(r, z)
            p = z + torch.where(active, rz / before, 0) * p
            Kp = H * self._filter(p, power) + noise * p
            length = torch.where(active, rz / dot(p, Kp), 0)
            w, r, before = w + length * p, r - length * Kp, rz
        return w

    @property
    def _crop(self) -> tuple[Any, ...]:
        return (..., *map(slice, self.grid))

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.grid), 0))

    def _fft(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x, self.padded, self._axes)

    def _ifft(self, modes: Tensor) -> Tensor:
        return torch.fft.irfftn(modes, self.padded, self._axes)

    def _filter(self, x: Tensor, factors: Tensor) -> Tensor:
        return self._ifft(self._fft(x) * factors)[self._crop]


def _wiener(power: Tensor, noise: Tensor) -> Tensor:
    return torch.where(noise > 0, power / (power + noise), 1)
