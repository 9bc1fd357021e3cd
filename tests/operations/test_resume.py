import os
import shutil
import signal
from functools import partial
from pathlib import Path

import pytest
import torch
from operations.rig import STATEFUL, Command, assert_same_training, checkpoint, signal_at
from running import TINY_HEAT, logged, train
from safetensors.torch import load_file

from smdp.support.errors import SmdpError
from smdp.training.validation import Validation
from smdp.training.weights import KeptWeights

RESULTS = ("model.safetensors", "last.ckpt", "config.yaml", "metrics.json", "report.png")


def test_a_run_in_pieces_equals_an_unbroken_one(tmp_path, unbroken):
    # The pieces end within an epoch, at the end of one, and just after one.
    for limit in (3, 6, 13, -1):
        train(tmp_path, *STATEFUL, f"resume={tmp_path}", f"trainer.max_steps={limit}")
        assert checkpoint(tmp_path)["global_step"] == (limit if limit > 0 else 20)
    assert_same_training(tmp_path, unbroken)
    for column in ("step", "S", "lr", "loss", "validation/reconstruction_mse"):
        assert logged(tmp_path, column) == logged(unbroken, column)


def test_accumulated_gradients_resume(tmp_path):
    recipe = [*STATEFUL, "curriculum.steps=8", "+trainer.accumulate_grad_batches=2"]
    first = train(tmp_path / "first", *recipe, "trainer.max_steps=4")
    resumed = train(tmp_path / "resumed", *recipe, f"resume={first}")
    assert_same_training(resumed, train(tmp_path / "whole", *recipe))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_first(tmp_path, unbroken, number):
    run = tmp_path / "run"
    command = Command(*STATEFUL, f"output_dir={run}", prepare=partial(signal_at, 6, number))
    assert command.status == 128 + number
    assert "resume=" in command.output and "Traceback" not in command.output
    assert checkpoint(run)["global_step"] == 7
    assert_same_training(train(tmp_path / "new", *STATEFUL, f"resume={run}"), unbroken)


def signal_after_training():
    KeptWeights.teardown = lambda *_, **__: signal.raise_signal(signal.SIGTERM)


def test_a_signal_after_the_last_step_is_not_lost(tmp_path):
    command = Command(*STATEFUL, "output_dir=run", prepare=signal_after_training)
    assert command.status == 128 + signal.SIGTERM
    assert checkpoint(tmp_path / "run")["global_step"] == 20


def signal_while_writing(stem, count, number):
    """Send the signal when the file has been written `count` times, but not yet renamed."""
    rename, seen = Path.replace, []

    def replace(path, target):
        if stem in path.name:
            seen.append(path)
            if len(seen) == count:
                os.kill(os.getpid(), number)
        return rename(path, target)

    Path.replace = replace


@pytest.mark.parametrize(("stem", "count"), [(".h5", 1), (".last", 3), (".model", 1)])
def test_sigkill_in_the_midst_of_a_write(tmp_path, monkeypatch, unbroken, stem, count):
    monkeypatch.setenv("SMDP_CACHE", str(tmp_path / "cache"))
    run, kill = tmp_path / "run", partial(signal_while_writing, stem, count, signal.SIGKILL)
    assert Command(*STATEFUL, f"output_dir={run}", prepare=kill).status == -signal.SIGKILL
    assert list(tmp_path.rglob("*.partial.*"))
    assert_same_training(train(run, *STATEFUL, f"resume={run}"), unbroken)
    assert not list(tmp_path.rglob("*.partial.*"))


def test_sigterm_outside_training_leaves_no_temporary_file(tmp_path, monkeypatch, unbroken):
    monkeypatch.setenv("SMDP_CACHE", str(tmp_path / "cache"))
    stop = partial(signal_while_writing, ".h5", 1, signal.SIGTERM)
    assert Command(*STATEFUL, "output_dir=run", prepare=stop).status == 128 + signal.SIGTERM
    assert not list(tmp_path.rglob("*.partial.*"))
    assert_same_training(train(tmp_path / "new", *STATEFUL, "resume=run"), unbroken)


def test_a_new_folder_keeps_the_best_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(Validation, "read", lambda self, _: {self.metric: 1.0})
    first = train(tmp_path / "first", *STATEFUL, "trainer.max_steps=4")
    monkeypatch.setattr(Validation, "read", lambda self, _: {self.metric: 2.0})
    second = train(tmp_path / "second", *STATEFUL, f"resume={first}", "trainer.max_steps=8")
    assert checkpoint(second)["callbacks"]["RolloutValidation"]["best_cost"] == 1.0
    models = [load_file(run / "model.safetensors") for run in (first, second)]
    torch.testing.assert_close(*models, rtol=0, atol=0)


def test_both_stages_resume(tmp_path, two_stages):
    run = tmp_path / "run"
    line = [*two_stages, f"output_dir={run}", f"resume={run}"]
    # The second kill comes before the second stage's first checkpoint.
    for stage, step, saved in [(0, 5, (0, 4)), (1, 1, (0, 10)), (1, 7, (1, 6))]:
        kill = partial(signal_at, step, signal.SIGKILL, stage)
        assert Command(*line, prepare=kill).status == -signal.SIGKILL
        assert (checkpoint(run)["smdp"]["stage"], checkpoint(run)["global_step"]) == saved
    train(run, *two_stages, f"resume={run}")
    assert_same_training(run, train(tmp_path / "whole", *two_stages))
    assert logged(run, "step")[-1] == 30
    with pytest.raises(SmdpError, match=r"surrogate\.simultaneous"):
        train(run, *two_stages, f"resume={run}", "surrogate.simultaneous=true")


def test_a_finished_run_resumes(tmp_path, unbroken):
    copy = shutil.copytree(unbroken, tmp_path / "copy")
    for folder in (copy, tmp_path / "new"):
        assert_same_training(train(folder, *STATEFUL, f"resume={copy / 'last.ckpt'}"), unbroken)


@pytest.mark.parametrize("limit", ["max_steps=2", "max_time={seconds:0}", "max_time={seconds:1}"])
def test_a_limit_still_writes_every_result(tmp_path, limit):
    train(tmp_path, *STATEFUL, "curriculum.steps=1000000", f"++trainer.{limit}")
    assert all((tmp_path / name).exists() for name in RESULTS)


def test_another_recipe_does_not_resume(tmp_path, unbroken):
    with pytest.raises(SmdpError, match=r"objective\.noise=0\.1"):
        train(tmp_path, *STATEFUL, "objective.noise=0.2", f"resume={unbroken}")


def test_a_checkpoint_beyond_a_shorter_schedule_is_pointed_out(tmp_path, capsys):
    first = train(tmp_path / "first", *TINY_HEAT, "trainer.max_steps=6")
    train(tmp_path / "second", *TINY_HEAT, "curriculum.steps=4", f"resume={first}")
    assert "at step 6, and its stage now has only 4" in "".join(capsys.readouterr())


def test_a_resumed_run_keeps_its_schedule_unless_it_is_overridden(tmp_path, unbroken):
    first = train(tmp_path / "first", *STATEFUL, "trainer.max_steps=6")
    line = [key for key in STATEFUL if key != "curriculum.steps=20"]
    output = Command(*line, "output_dir=same", f"resume={first}").succeeds()
    assert "Kept the run's curriculum.steps=20" in output
    assert_same_training(tmp_path / "same", unbroken)
    Command(*line, "curriculum.steps=7", "output_dir=other", f"resume={first}").succeeds()
    assert checkpoint(tmp_path / "other")["global_step"] == 7
