import numpy as np
import pytest
import torch

from smdp.support.errors import SmdpError
from smdp.systems.shared.gaussian_fields import MaternField, PowerLawField


def draw(field, cases, seed=0):
    states, context = field.draw(range(cases), np.random.default_rng(seed))
    assert context is None
    return states


@pytest.mark.parametrize("field", [PowerLawField(16), PowerLawField(9, 2), MaternField(16)])
def test_samples_have_the_stated_mode_variance(field):
    x = draw(field, 4000)
    assert x.shape == (4000, 1, field.resolution, field.resolution)
    assert x.dtype == torch.float32
    measured = torch.fft.rfft2(x, norm="ortho").abs().square().mean((0, 1))
    torch.testing.assert_close(measured, field.mode_variance(), rtol=0.1, atol=1e-10)


def test_power_law_has_unit_variance_and_its_slope():
    field = PowerLawField()
    variance = field.mode_variance()
    assert variance[0, 0] == 0
    assert variance[0, 1] / variance[3, 4] == pytest.approx(5**4)
    assert torch.fft.irfft2(variance)[0, 0] == pytest.approx(1)  # the autocovariance at lag 0
    assert draw(field, 1000).var() == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("resolution", [16, 128])
def test_matern_spread_does_not_depend_on_the_resolution(resolution):
    variance = torch.fft.irfft2(MaternField(resolution).mode_variance())[0, 0]
    assert variance.sqrt() == pytest.approx(0.26, abs=0.005)


def test_draws_do_not_depend_on_the_batch_size():
    field, rng = MaternField(8), np.random.default_rng(0)
    parts = [field.draw(cases, rng)[0] for cases in (range(2), range(2, 5))]
    assert torch.equal(torch.cat(parts), draw(field, 5))


@pytest.mark.parametrize(
    ("cls", "name", "value"),
    [
        (PowerLawField, "resolution", 1),
        (PowerLawField, "exponent", np.nan),
        (MaternField, "tau", 0),
    ],
)
def test_bad_settings_are_named(cls, name, value):
    with pytest.raises(SmdpError, match=name):
        cls(**{name: value})
