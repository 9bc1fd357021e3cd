"""A covariance that is diagonal in an orthogonal basis, which is a product over the axes."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Self

import torch
from torch import Tensor

from smdp.problem.prior.stored import Stored
from smdp.problem.prior.subspace import NEGLIGIBLE


class Spectrum(Stored):
    """Fields (rows, channels, *grid) as sums of independent modes, each with its own amplitude.

    Periodic axes have the Fourier basis, in Hartley's real form, which is exact for a stationary
    field. Other axes have cosines. Any axis may instead have a learned basis: the principal
    components of the data along it, which follow walls and stretched grids.

    Attributes:
        axis0, axis1, …: the learned basis (modes, cells) of each axis that has one.
        rotations: (modes, channels, channels), the principal axes of each mode's channels, if they
            are coupled.
        kept, amplitudes: (size,), the flat indices of the modes that vary, and their deviations.
    """

    rotations: Tensor
    kept: Tensor
    amplitudes: Tensor

    def __init__(self, grid: Sequence[int], periodic: Sequence[bool]) -> None:
        super().__init__()
        self.grid = list(grid)
        self.periodic = list(periodic)
        for axis in range(len(grid)):
            self.register_buffer(f"axis{axis}", torch.zeros(0))

    @classmethod
    def fit(
        cls, x: Tensor, periodic: Sequence[bool], learned: Sequence[int], coupled: bool
    ) -> Self:
        """From anomalies of unit size, with a learned basis on these axes of the grid."""
        spectrum = cls(x.shape[2:], periodic)
        for axis in learned:
            lines = x.movedim(axis + 2, -1).flatten(0, -2)
            setattr(spectrum, f"axis{axis}", torch.linalg.eigh(lines.T @ lines)[1].T)
        modes = spectrum._analysed(x)
        if coupled:
            products = torch.einsum("nim,njm->ijm", modes, modes) / len(x)
            variances, vectors = torch.linalg.eigh(spectrum._pooled(products).movedim(-1, 0))
            spectrum.rotations = vectors.mT
            variances = variances.T.flatten()
        else:
            variances = spectrum._pooled(modes.square().mean(0)).flatten()
        spectrum.kept = (variances > NEGLIGIBLE**2).nonzero()[:, 0]
        spectrum.amplitudes = variances[spectrum.kept].sqrt()
        return spectrum

    def log_likelihood(self, x: Tensor) -> float:
        """The mean over the cases, less a constant. A mode that is not kept is very narrow."""
        modes = self._analysed(x).flatten(1)
        amplitudes = torch.full_like(modes[0], NEGLIGIBLE).index_copy(0, self.kept, self.amplitudes)
        return float(-(modes / amplitudes).square().mean(0).sum() / 2 - amplitudes.log().sum())

    def decode(self, white: Tensor, channels: int) -> Tensor:
        return self.synthesised(white * self.amplitudes, channels)

    def encode(self, x: Tensor) -> Tensor:
        return self._analysed(x).flatten(1)[:, self.kept] / self.amplitudes

    def synthesised(self, coefficients: Tensor, channels: int) -> Tensor:
        """The fields that have these coefficients (rows, size) of the modes that are kept."""
        modes = coefficients.new_zeros(len(coefficients), channels * math.prod(self.grid))
        modes = modes.index_copy(1, self.kept, coefficients).unflatten(1, (channels, -1))
        if len(self.rotations):
            modes = torch.einsum("mij,nim->njm", self.rotations, modes)
        return self._transformed(modes.reshape(len(modes), channels, *self.grid), inverse=True)

    def _analysed(self, x: Tensor) -> Tensor:
        """The coefficients (rows, channels, modes)."""
        modes = self._transformed(x, inverse=False).reshape(*x.shape[:2], -1)
        if len(self.rotations):
            return torch.einsum("mij,njm->nim", self.rotations, modes)
        return modes

    def _transformed(self, x: Tensor, inverse: bool) -> Tensor:
        waves = self._fourier_axes()
        if waves:  # The Hartley transform is its own inverse.
            spectrum = torch.fft.fftn(x, dim=waves, norm="ortho")
            x = spectrum.real - spectrum.imag
        for axis, cells in enumerate(self.grid):
            dim = axis - len(self.grid)
            if dim in waves:
                continue
            basis = self.get_buffer(f"axis{axis}")
            if not len(basis):
                basis = _cosines(cells, x.dtype, x.device)
            x = (x.movedim(dim, -1) @ (basis if inverse else basis.T)).movedim(-1, dim)
        return x

    def _fourier_axes(self) -> list[int]:
        """Counted from the end."""
        axes = [axis for axis, wraps in enumerate(self.periodic) if wraps]
        return [axis - len(self.grid) for axis in axes if not len(self.get_buffer(f"axis{axis}"))]

    def _pooled(self, power: Tensor) -> Tensor:
        """`power` (..., modes), averaged over the waves k and −k, in which it must be equal."""
        waves = self._fourier_axes()
        if not waves:
            return power
        opposite = power.unflatten(-1, self.grid).flip(waves).roll([1] * len(waves), waves)
        return (power + opposite.reshape(power.shape)) / 2


@lru_cache(maxsize=8)
@torch.inference_mode(False)  # What is cached may later be used with gradients.
def _cosines(cells: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The orthonormal basis (modes, cells) of the discrete cosine transform."""
    index = torch.arange(cells, dtype=torch.float64, device="cpu")
    basis = (math.pi / cells * index[:, None] * (index + 0.5)).cos()
    return (basis / basis.norm(dim=1, keepdim=True)).to(dtype).to(device)
