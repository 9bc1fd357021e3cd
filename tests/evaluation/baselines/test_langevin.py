import pytest
import torch

from smdp.evaluation.baselines.langevin import langevin
from smdp.support.errors import SmdpError

MEAN, VARIANCE = 2.0, 0.25


def run(**settings):
    start, generator = torch.zeros(20_000, 1), torch.Generator().manual_seed(0)
    return langevin(start, lambda x: (MEAN - x) / VARIANCE, generator=generator, **settings)


@pytest.mark.parametrize("epsilon", [0.01, 0.2])
def test_reaches_the_stationary_distribution_of_the_discrete_chain(epsilon):
    x = run(steps=200, epsilon=epsilon)
    assert x.mean().item() == pytest.approx(MEAN, abs=0.02)
    assert x.var().item() == pytest.approx(VARIANCE / (1 - epsilon / (2 * VARIANCE)), rel=0.03)


def test_denoising_gives_the_posterior_mean_of_the_clean_state():
    # Of the variance 0.25, 0.1 is noise.
    plain, smooth = run(steps=5, epsilon=0.1), run(steps=5, epsilon=0.1, denoise=0.1)
    torch.testing.assert_close(smooth, MEAN + 0.15 / 0.25 * (plain - MEAN))


@pytest.mark.parametrize("name", ["steps", "epsilon", "denoise"])
def test_negative_settings_are_named(name):
    with pytest.raises(SmdpError, match=name):
        run(**{"steps": 1, name: -1})
