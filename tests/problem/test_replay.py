"""Stored cases tell a changed solver or operator from the same one in other arithmetic."""

import random

import numpy as np
import pytest
import torch

import smdp
from smdp.problem.dynamics import Dynamics
from smdp.problem.layout import Layout
from smdp.problem.replay import Comparison, compare, record
from smdp.problem.space import StateSpace

STARTS = torch.randn(5, 2, 16, generator=torch.Generator().manual_seed(0))


def posed(physics, read=lambda x: x[:, 0], dt=0.5, dtype=torch.float32, cells=16, **more):
    context = more.pop("context", None)
    layout = Layout([2, cells], dt, 20, **more)
    one = torch.ones(2, dtype=dtype)
    dynamics = Dynamics(physics, layout, StateSpace(0 * one, one, 0 * one, one), context)
    return dynamics, smdp.Operator(read, sigma=0.1).settle(layout)


def decay(rate):
    return smdp.Simulator(lambda state, dt: state * np.exp(-rate * dt))


class Heat(smdp.Physics):
    def __init__(self, rate=0.2, spectral=False):
        super().__init__()
        self.rate = rate
        self.spectral = spectral

    def step(self, x, dt):
        if self.spectral:
            x = torch.fft.ifft(torch.fft.fft(x)).real
        return x + dt * self.rate * (x.roll(1, -1) - 2 * x + x.roll(-1, -1))


@pytest.mark.parametrize("dt", [0.5, 0.002])
@pytest.mark.parametrize("make", [decay, Heat])
def test_a_rate_that_changes_by_a_thousandth_counts(make, dt):
    stored = record(*posed(make(0.2), dt=dt), STARTS)
    assert compare(stored, *posed(make(0.2), dt=dt)) == Comparison()
    assert compare(stored, *posed(make(0.2002), dt=dt)) == Comparison(["physics"])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_other_rounding_does_not_count(dtype):
    stored = record(*posed(Heat(), lambda x: x.sum(-1)), STARTS)
    same = posed(Heat(spectral=True), lambda x: x.flip(-1).cumsum(-1)[..., -1], dtype=dtype)
    assert compare(stored, *same) == Comparison()


def test_the_reverse_step_and_the_process_noise_are_physics_too():
    class Damped(Heat):
        def reverse_step(self, x, dt):
            return 0.9 * self.step(x, -dt)

    noisy = Heat()
    noisy.diffusion = 0.1
    stored = record(*posed(Heat()), STARTS)
    for physics in (Damped(), noisy):
        assert compare(stored, *posed(physics)).changed == ["physics"]


def test_a_state_at_rest_does_not_hide_the_physics():
    def driven(drag):
        return posed(smdp.Simulator(lambda state, dt: state + dt * (1 - drag * state)))

    assert compare(record(*driven(0.1), 0 * STARTS), *driven(0.2)).changed == ["physics"]


@pytest.mark.parametrize("read", [lambda x: 1.001 * x[:, 0], lambda x: x[:, 1], lambda x: x])
def test_another_operator_counts(read):
    stored = record(*posed(Heat()), STARTS)
    assert compare(stored, *posed(Heat(), read)) == Comparison(["observation"])


def test_a_random_step_is_not_judged_and_disturbs_nothing():
    def step(state, dt):
        return state + np.random.rand() + random.random() + torch.rand(()).item()

    def draws():
        return np.random.get_state()[2], random.getstate(), torch.get_rng_state().tolist()

    physics = smdp.Simulator(step)
    before = draws()
    found = compare(record(*posed(physics), STARTS), *posed(physics))
    assert not found.changed and "random or keeps state" in found.doubts[0]
    assert draws() == before and physics.take_failures().runs == 0


def test_a_step_that_fails_is_not_judged():
    broken = smdp.Simulator(lambda state, dt: 1 / 0)
    found = compare(record(*posed(decay(1)), STARTS), *posed(broken))
    assert not found.changed and "fail" in found.doubts[0] and broken.take_failures().count == 0


def test_a_large_grid_stores_little_more_than_one_state():
    starts = STARTS.repeat(1, 1, 2**13)
    stored = record(*posed(Heat(), cells=2**17), starts)
    assert sum(x.nbytes for x in stored.values()) < 1.2 * starts[0].nbytes
    assert compare(stored, *posed(Heat(0.21), cells=2**17)).changed == ["physics"]


@pytest.mark.parametrize("batched", [False, True])
def test_a_simulator_gets_integers_rounded_from_the_context(batched):
    def step(state, dt, rate, tanks):
        assert np.asarray(tanks).dtype == np.int64 and (batched or type(tanks) is int)
        return 0 * state + np.reshape(tanks + rate, (-1, 1, 1) if batched else ())

    context = torch.tensor([[0.25, 2.6], [0.5, 1.2]])[..., None].expand(2, 2, 16)
    named = {"parameters": {"rate": [0, 1], "tanks": [1, 3]}, "integers": ["tanks"]}
    physics = smdp.Simulator(step, batched=batched)
    dynamics, operator = posed(physics, context=context, context_shape=[2, 16], **named)
    assert dynamics.advance(STARTS[:2], 1)[:, 0, 0].tolist() == [3.25, 1.5]
    assert compare(record(dynamics, operator, STARTS), dynamics, operator) == Comparison()
