from itertools import product

import pytest
import torch

from smdp.nets.fno import FNO
from smdp.nets.spectral_conv import SpectralConv
from smdp.support.errors import SmdpError


def by_fft(h, weight, modes):
    """The spectral convolution of h (x, y, cases, width), one mode at a time."""
    (nx, ny), (m, n) = h.shape[:2], modes
    W = torch.view_as_complex(weight).unflatten(0, (m, 2 * n))
    spectrum = torch.fft.rfftn(h, dim=(1, 0))
    result = torch.zeros_like(spectrum)
    for kx in range(min(m, len(spectrum))):
        for ky in torch.fft.fftfreq(ny, 1 / ny).round().int().tolist():
            if -n <= ky < n:
                result[kx, ky] = spectrum[kx, ky] @ W[kx, n + ky]
    return torch.fft.irfftn(result, s=(ny, nx), dim=(1, 0))


@pytest.mark.parametrize("grid", [(16, 16), (9, 12), (4, 4), (5, 3), (1, 2)])
def test_the_spectral_convolution_equals_one_by_fft(grid):
    torch.manual_seed(0)
    conv, h = SpectralConv(3, [4, 3]).double(), torch.randn(*grid, 2, 3).double()
    torch.testing.assert_close(conv(h), by_fft(h, conv.weight, (4, 3)))


@pytest.mark.parametrize("n", [16, 7, 4])
def test_the_one_dimensional_convolution_equals_one_by_fft(n):
    torch.manual_seed(0)
    conv, h = SpectralConv(3, [5]).double(), torch.randn(n, 2, 3).double()
    spectrum = torch.fft.rfft(h, dim=0)[:5]
    product = spectrum @ torch.view_as_complex(conv.weight)[: len(spectrum)]
    torch.testing.assert_close(conv(h), torch.fft.irfft(product, n, dim=0))


@pytest.mark.parametrize("grid", [(8, 8, 8), (5, 7, 4), (2, 1, 3)])
def test_the_three_dimensional_convolution_equals_one_by_fft(grid):
    torch.manual_seed(0)
    conv, h = SpectralConv(3, [3, 2, 3]).double(), torch.randn(*grid, 2, 3).double()
    W = torch.view_as_complex(conv.weight).unflatten(0, (3, 4, 6))
    spectrum = torch.fft.rfftn(h, dim=(1, 2, 0))
    result = torch.zeros_like(spectrum)
    wavenumbers = [torch.fft.fftfreq(n, 1 / n).round().int().tolist() for n in grid[1:]]
    for kx, ky, kz in product(range(len(spectrum)), *wavenumbers):
        if kx < 3 and -2 <= ky < 2 and -3 <= kz < 3:
            result[kx, ky, kz] = spectrum[kx, ky, kz] @ W[kx, 2 + ky, 3 + kz]
    torch.testing.assert_close(conv(h), torch.fft.irfftn(result, (*grid[1:], grid[0]), (1, 2, 0)))


def test_the_transforms_stay_in_float32_under_autocast():
    torch.manual_seed(0)
    conv, h = SpectralConv(3, [4, 4]), torch.randn(8, 8, 2, 3).bfloat16()
    with torch.autocast("cpu", torch.bfloat16):
        result = conv(h)
    assert torch.equal(result, conv(h.float()))


@pytest.mark.parametrize("grid", [(16,), (5,), (8, 8), (7, 10), (6, 5, 4)])
def test_without_coordinates_it_is_shift_equivariant(grid):
    torch.manual_seed(0)
    net = FNO(2, 1, dims=len(grid), width=4, modes=6, coordinates=False).double()
    x, t = torch.randn(2, 2, *grid).double(), torch.rand(2)
    for axis in range(2, x.ndim):
        torch.testing.assert_close(
            net(x.roll(3, axis), t), net(x, t).roll(3, axis), rtol=0, atol=1e-12
        )


def test_it_trains_after_a_first_call_in_inference_mode():
    net, x = FNO(1, 1, width=2, time=False), torch.ones(1, 1, 11, 13)
    with torch.inference_mode():
        net(x)
    net(x).sum().backward()


@pytest.mark.parametrize("setting", [{"dims": 4}, {"modes": [4]}, {"modes": 0}, {"padding": -1}])
def test_bad_settings_are_named(setting):
    with pytest.raises(SmdpError, match=next(iter(setting))):
        FNO(1, 1, **setting)
