import math

import pytest
import torch

from smdp.metrics import SpectralError, ring_spectrum
from smdp.support.errors import SmdpError


@pytest.mark.parametrize("n", [32, 49])
def test_a_wave_lands_in_its_ring(n):
    wave = torch.cos(2 * math.pi * 3 * torch.arange(n) / n)
    expected = [0.25 * (ring == 3) for ring in range(1, 11)]
    assert ring_spectrum(wave.view(1, 1, n))[0, 0].tolist() == pytest.approx(expected, abs=1e-6)


def test_the_radius_is_rounded_down():
    x, y = torch.meshgrid(torch.arange(15) / 15, torch.arange(20) / 20, indexing="ij")
    wave = torch.cos(2 * math.pi * (2 * x + 2 * y))
    # |k| = 2.83, and ring 2 has 16 modes, of which the wave fills two.
    assert ring_spectrum(wave[None, None])[0, 0, 1] == pytest.approx(2 * 0.25 / 16)


@pytest.mark.parametrize(("grid", "rings"), [((32, 32), 10), ((8, 8), 4), ((5, 9), 4), ((3,), 1)])
def test_small_grids_have_fewer_rings(grid, rings):
    assert ring_spectrum(torch.ones(2, 3, *grid)).shape == (2, 3, rings)


@pytest.mark.parametrize(("power", "exponent"), [("abs2", 2), ("real", 1)])
def test_scaling_a_field_shifts_its_log_spectrum(power, exponent):
    torch.manual_seed(0)
    truth = torch.randn(3, 2, 9, 12)
    samples = torch.stack([2 * truth, truth / 2])
    assert SpectralError(power)(samples, truth) == pytest.approx(exponent * math.log(2))


def test_a_constant_field_has_a_finite_error():
    assert SpectralError()(torch.zeros(1, 1, 1, 8), torch.arange(8.0).view(1, 1, 8)).isfinite()


@pytest.mark.parametrize(("power", "expected"), [("abs2", 0.177), ("real", 0.137)])
def test_an_exact_sample_of_the_heat_posterior(power, expected):
    torch.manual_seed(0)
    n, steps, duration, g = 32, 32, 0.2, 0.1
    k = torch.fft.fftfreq(n, 1 / n).double()
    k2 = k[:, None] ** 2 + k**2
    prior = torch.where(k2 > 0, k2**-2, 0)
    prior /= prior.mean()
    decay = torch.exp(-k2 * duration / steps)
    noise = g**2 * duration / steps * sum(decay ** (2 * step) for step in range(steps))
    variance = prior * noise / (decay ** (2 * steps) * prior + noise)

    def field(spectrum):
        white = torch.fft.fft2(torch.randn(400, 1, n, n))
        return torch.fft.ifft2(white * spectrum.clamp(min=0).sqrt()).real

    mean = field(prior - variance)
    sample, truth = mean + field(variance), mean + field(variance)
    assert SpectralError(power)(sample[None], truth) == pytest.approx(expected, abs=0.008)


def test_bad_input_names_the_fix():
    with pytest.raises(SmdpError, match="abs2, real"):
        SpectralError("abs")
    with pytest.raises(SmdpError, match="rings must be"):
        SpectralError(rings=0)
    with pytest.raises(SmdpError, match="without a grid"):
        ring_spectrum(torch.ones(4, 1))
