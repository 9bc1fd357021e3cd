"""Solvers as users write them: with state, in place, or in one precision."""

import threading

import pytest
import torch
from torch import nn

import smdp
from smdp.support.solvers import call_step

DATA = torch.randn(20, 1, 1, 8, generator=torch.Generator().manual_seed(0))
DATA = DATA * 0.9 ** torch.arange(3.0)[:, None, None]


class Awkward(smdp.Physics):
    """x ← x − dt x / 10."""

    def __init__(self):
        super().__init__()
        self.log_rate = nn.Parameter(torch.tensor(0.1).log())
        self.rate, self._half = self.log_rate.exp(), [self.log_rate.exp() / 2]
        self.lock = threading.Lock()
        self.norm, self.conv = nn.BatchNorm1d(1), nn.Conv1d(1, 1, 1, bias=False)
        nn.init.ones_(self.conv.weight)

    def step(self, x, dt):
        x *= 1 - dt * (self.rate / 2 + self._half[0])
        return self.conv(x) + 0 * self.norm(x)


def test_an_awkward_solver_works_and_stays_as_it_was():
    physics, data = Awkward(), DATA.clone()
    model = smdp.fit(data, physics, max_steps=2)
    assert physics.training and not physics.norm.running_mean.any()
    assert all(p.requires_grad and p.grad is None for p in physics.parameters())
    assert not model.physics.norm.running_mean.any()

    model.save("model")
    for trained in (model, smdp.load("model", physics=Awkward())):
        torch.testing.assert_close(trained.simulate(data[:, 0]), DATA[:, -1])
        torch.testing.assert_close(
            trained.invert(data[:2, -1], refine=10).mean, DATA[:2, 0], atol=1e-3, rtol=0
        )
    with pytest.warns(UserWarning, match="runs in float32"):
        torch.testing.assert_close(model.simulate(data[:, 0].double()).float(), DATA[:, -1])
    assert torch.equal(data, DATA)


def test_a_float64_solver_takes_float32():
    torch.testing.assert_close(call_step(Awkward().double().step, DATA[:, 0], 1.0), DATA[:, 1])


def test_a_write_that_destroys_the_gradient_is_refused():
    class Cubic(smdp.Physics):
        def step(self, x, dt):
            x -= dt * x**3
            return x

    with pytest.raises(smdp.SmdpError, match="in place"):
        smdp.fit(DATA, Cubic(), max_steps=1)
