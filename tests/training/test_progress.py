import re

import pytest
from running import TINY_HEAT, train

from smdp.method.losses import MultiStep, OneStep
from smdp.training import progress
from smdp.training.optimizers import OptimizerSettings
from smdp.training.schedule import GrowingWindow
from smdp.training.stage import ScheduledStage


@pytest.mark.parametrize(("objective", "most"), [(MultiStep(), 300), (OneStep(), 200)])
def test_the_forecast_allows_for_longer_windows(objective, most):
    """Half of the updates unroll one reverse step, and half unroll two."""
    schedule = GrowingWindow(100, 3, 4, 0.1, cases=10, states=9, grow=(0.5, 0.5))
    stage = ScheduledStage(None, objective, schedule, OptimizerSettings(), seed=0)
    assert progress.forecast(stage, 0, 100, seconds=2.0) == (200, most)


def test_a_run_says_its_updates_and_their_time_once(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS_TO_TIME", 0)
    train(tmp_path / "run", *TINY_HEAT, "trainer.max_steps=5", "evaluation.methods=[ode]")
    said = capsys.readouterr().out
    assert "Training score: 5 updates." in said
    assert said.count("the remaining 3 updates take") == said.count("At this speed") == 1
    assert re.search(r"^Made 5 updates in \d+ CPU seconds", said, re.M)
