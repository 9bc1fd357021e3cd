import numpy as np
import pytest
import torch

from smdp.systems.kolmogorov import Kolmogorov, KolmogorovStarts
from smdp.systems.kolmogorov.starts import SeedField


@pytest.fixture(scope="module")
def starts():
    return KolmogorovStarts().draw(range(3), np.random.default_rng(0))[0]


def error(x, exact):
    return ((x - exact).norm() / exact.norm()).item()


def test_the_coarse_burn_in_gives_nearly_the_plain_ones_states(starts):
    seeds = SeedField(128).draw(range(3), np.random.default_rng(0))[0]
    assert seeds.std() == pytest.approx(0.18, rel=0.3)
    assert error(starts, Kolmogorov().step(seeds, 5.0)) < 0.06
    assert starts.std() == pytest.approx(5, abs=0.7)


@pytest.mark.parametrize("resolution", [17, 96])
def test_without_burn_in_starts_are_the_seeds(resolution):
    x, seeds = (
        starts.draw(range(2), np.random.default_rng(0))[0]
        for starts in (KolmogorovStarts(resolution, burn_in=0), SeedField(resolution))
    )
    assert error(x, seeds) < 1e-3


def test_damping_lets_a_noisy_end_state_run_back(starts):
    end = Kolmogorov().step(starts, 1.0)
    end += torch.randn(end.shape, generator=torch.Generator().manual_seed(0))
    assert error(Kolmogorov().reverse_step(end, 1.0), starts) < 0.5 < error(end, starts)
    assert not error(Kolmogorov(cutoff=None, max_substeps=200).reverse_step(end, 1.0), starts) < 10
