import numpy as np
import pytest
import torch

from smdp.systems.sparse_flow import SparseFlow, SparseFlowStarts


@pytest.fixture(scope="module")
def starts():
    return SparseFlowStarts().draw(range(4), np.random.default_rng(0))[0]


def error(x, exact):
    return ((x - exact).norm() / exact.norm()).item()


def test_four_default_frames_are_a_converged_unit_of_time(starts):
    physics, x = SparseFlow(), starts
    for _ in range(4):
        x = physics.step(x, physics.dt)
    assert x.shape == (4, 1, 128, 128)
    assert error(x, SparseFlow(substep=0.02).step(starts, 1.0)) < 1e-5


def test_damping_lets_a_noisy_end_state_run_back(starts):
    end = SparseFlow().step(starts, 1.0)
    noise = 0.02 * torch.randn(end.shape, generator=torch.Generator().manual_seed(0))
    assert error(SparseFlow().reverse_step(end, 1.0), starts) < 0.08
    assert error(SparseFlow().reverse_step(end + noise, 1.0), starts) < 0.11
    assert not error(SparseFlow(cutoff=None, max_substeps=50).reverse_step(end, 1.0), starts) < 10
