"""The error bars of a record that drifts away from its training frames."""

import lightning as L
import numpy as np
import pytest
import torch

import smdp
from smdp.training.trend import growth

FRAMES, LATER = np.arange(10, 20), np.arange(25, 35)


def test_a_steady_rise_is_carried_on():
    expected = np.sqrt(np.mean(LATER**2) / np.mean(FRAMES**2))
    assert growth(FRAMES, 0.1 * FRAMES, 0.01, LATER) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("errors", "familiar"),
    [(np.ones(10), 0.1), (2 + np.sin(FRAMES), 0.1), (30.0 - FRAMES, 0.1), (0.1 * FRAMES, 1.0)],
    ids=["constant", "unsteady", "falling", "as in training"],
)
def test_anything_else_is_left_alone(errors, familiar):
    assert growth(FRAMES, errors, familiar, LATER) == 1


class Still(smdp.Physics):
    def step(self, x, dt):
        return x


def test_the_spread_suits_the_latest_frames(capsys):
    """The record comes to move ever faster, and the physics knows nothing of that."""
    t = torch.arange(100.0)[:, None]
    record = torch.tensor([1.0, -2.0]) * (t - 65).clamp(min=0) ** 2 / 1000 + 1e-3 * (t / 9).sin()
    module, data = smdp.ReverseModule(Still(), lr=0.0), smdp.WindowData(record[None], span=1)
    L.Trainer(max_steps=1, logger=False, enable_checkpointing=False).fit(module, datamodule=data)
    assert "widened" in capsys.readouterr().out
    result = module.model.invert(record[86:], "sde", 200, seed=0)
    ratio = result.std.square().mean() / (result.mean - record[85:-1]).square().mean()
    assert 0.75 < ratio.sqrt() < 1.3
