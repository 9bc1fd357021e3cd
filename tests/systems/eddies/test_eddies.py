import math

import numpy as np
import pytest
import torch

from smdp.systems.eddies import Eddies, EddyStarts


def drawn(cases):
    return EddyStarts().draw(range(cases), np.random.default_rng(0))[0]


def test_the_initial_states_have_their_deviation():
    assert float(drawn(200).std()) == pytest.approx(1.7, rel=0.03)


def test_a_single_wave_only_decays():
    wave = (3 * 2 * math.pi * torch.arange(32) / 32).sin().expand(1, 1, 32, 32)
    end = Eddies(compiled=False).step(wave, 0.36)
    torch.testing.assert_close(end, wave * math.exp(-0.01 * 9 * 0.36))


def test_the_reverse_step_undoes_the_inviscid_flow():
    x = drawn(2)
    end = Eddies(viscosity=0.0, compiled=False).step(x, 0.36)
    assert (end - x).std() > 0.3
    assert (Eddies(compiled=False).reverse_step(end, 0.36) - x).std() < 1e-3
