"""The FNO's convolution: a learned complex matrix for each of the lowest Fourier modes."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn


class SpectralConv(nn.Module):
    """h ↦ F⁻¹(Wₖ F h), on fields laid out as (*grid, cases, width) with any number of grid axes.

    With `modes` (m, n, ...) it keeps the wavenumbers 0 ≤ k_x < m, −n ≤ k_y < n and so on, as far as
    the grid has them; negative k_x follow because h is real. A weight belongs to its wavenumber,
    so one set of weights serves every resolution.

    So few modes are kept that multiplying by rows of the DFT matrix beats the FFT. With the grid
    axes in front, each transform is one real matrix product, and no field is transposed.
    """

    complex_parameters = ("weight",)

    def __init__(self, width: int, modes: Sequence[int]) -> None:
        super().__init__()
        self.modes = (modes[0], *(2 * n for n in modes[1:]))
        # One axis for all modes, because `net.to(memory_format=channels_last)` fails on five axes.
        self.weight = nn.Parameter(torch.rand(math.prod(self.modes), width, width, 2) / width**2)

    def forward(self, h: Tensor) -> Tensor:
        # bfloat16 has too few digits for a Fourier transform.
        with torch.autocast(h.device.type, enabled=False):
            return self._convolve(h.to(self.weight.dtype)).view(h.shape)

    def _convolve(self, h: Tensor) -> Tensor:
        nx, *sizes, cases, width = h.shape
        kx = range(min(self.modes[0], nx // 2 + 1))
        x_forward, x_inverse = _real_dft(nx, kx, h.dtype, h.device)
        weight = self.weight.unflatten(0, self.modes)[: len(kx)]
        h = x_forward @ h.reshape(nx, -1)

        # h is (modes so far, real or imaginary part, the other axes). Each axis multiplies them.
        count, inverses = len(kx), []
        for axis, size in enumerate(sizes, start=1):
            n = self.modes[axis] // 2
            k = range(-min(n, size // 2), min(n, (size + 1) // 2))
            weight = weight.narrow(axis, n + k.start, len(k))
            forward, inverse = _complex_dft(size, k, h.dtype, h.device)
            h = forward.expand(count, -1, -1) @ h.view(count, 2 * size, -1)
            inverses.append(inverse.expand(count, -1, -1))
            count *= len(k)
        h = _complex_product(h.view(count, 2, cases, width), weight.flatten(0, len(sizes)))
        for inverse in reversed(inverses):
            h = inverse @ h.view(len(inverse), inverse.shape[2], -1)
        return x_inverse @ h.view(2 * len(kx), -1)


def _complex_product(h: Tensor, weight: Tensor) -> Tensor:
    """h W for each mode. h and the result are (modes, 2, cases, width), W (modes, in, out, 2)."""
    product = torch.complex(*h.unbind(1)) @ torch.view_as_complex(weight.contiguous())
    return torch.stack([product.real, product.imag], dim=1)


def _waves(n: int, k: range) -> Tensor:
    """The real and imaginary parts of exp(−2πi k j / n), as (k, 2, j)."""
    # In float64 for accuracy, and so on the CPU: Apple's GPUs have none.
    turns = torch.outer(torch.tensor(k, device="cpu"), torch.arange(n, device="cpu"))
    phase = -2 * math.pi / n * turns.double()
    return torch.stack([phase.cos(), phase.sin()], dim=1)


# Both caches outlive the call that fills them, and autograd rejects inference-mode tensors.
@functools.lru_cache(maxsize=32)
@torch.inference_mode(False)
def _real_dft(n: int, k: range, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Tensor]:
    """The matrix from n reals to (k, real or imaginary part), and the one back."""
    waves = _waves(n, k)
    # A mode also stands for its conjugate at −k, unless it is its own.
    copies = waves.new_tensor([1 if 2 * wavenumber % n == 0 else 2 for wavenumber in k])
    inverse = (waves * copies[:, None, None] / n).flatten(0, 1).T
    return waves.flatten(0, 1).to(dtype).to(device), inverse.to(dtype).to(device)


@functools.lru_cache(maxsize=32)
@torch.inference_mode(False)
def _complex_dft(
    n: int, k: range, dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The matrix from (real or imaginary part, n) to (k, part), and the one back."""
    re, im = _waves(n, k).unbind(1)
    forward = torch.stack([torch.cat([re, -im], 1), torch.cat([im, re], 1)], dim=1).flatten(0, 1)
    return forward.to(dtype).to(device), (forward.T / n).to(dtype).to(device)
