import resource
import shutil
import signal
from functools import partial
from pathlib import Path

import pytest
import torch
from operations.rig import (
    QUICK,
    STATEFUL,
    Command,
    assert_same_training,
    before_step,
    checkpoint,
    contents,
    wait_until,
)
from running import logged, train

from smdp import cli
from smdp.method.losses import MultiStep
from smdp.support.errors import SmdpError


def fill_disk(size):
    """No file can grow beyond `size` bytes."""
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))


def test_a_full_disk_keeps_the_last_checkpoint(tmp_path, unbroken):
    run, full = tmp_path / "run", partial(before_step, 9, partial(fill_disk, 10_000))
    assert "last.ckpt" in Command(*STATEFUL, f"output_dir={run}", prepare=full).error()
    assert checkpoint(run)["global_step"] == 8
    assert not list(run.rglob("*.partial.*"))
    assert_same_training(train(run, *STATEFUL, f"resume={run}"), unbroken)


def fill_disk_within_next_log_line():
    fill_disk(Path("run/logs/version_0/metrics.csv").stat().st_size + 10)


@pytest.mark.parametrize("step", [9, 12], ids=["new column", "new row"])
def test_a_full_disk_keeps_the_log_whole(tmp_path, step):
    full = partial(before_step, step, fill_disk_within_next_log_line)
    quiet = ["validation.count=2", "trainer.enable_progress_bar=false"]
    assert "metrics.csv" in Command(*STATEFUL, *quiet, "output_dir=run", prepare=full).error()
    assert logged(tmp_path / "run", "step") == list(range(1, step + 1))
    assert len(logged(tmp_path / "run", "stage")) == step


@pytest.mark.parametrize("size", [20_000, 100_000])
def test_a_full_disk_leaves_no_data_in_the_cache(tmp_path, size):
    cache = tmp_path / "cache"
    command = Command(*QUICK, env={"SMDP_CACHE": cache}, prepare=partial(fill_disk, size))
    assert str(cache) in command.error()
    assert not list(cache.glob("*.h5"))


@pytest.mark.parametrize("every", [1, 50])
def test_a_non_finite_loss_keeps_the_last_good_checkpoint(tmp_path, monkeypatch, every):
    loss = MultiStep.loss
    spoil = partial(monkeypatch.setattr, MultiStep, "loss", lambda *given: loss(*given) * torch.nan)
    before_step(10, spoil, patch=monkeypatch.setattr)
    with pytest.raises(SmdpError, match="non-finite"):
        train(tmp_path, *STATEFUL, f"trainer.log_every_n_steps={every}")
    saved = checkpoint(tmp_path)
    assert saved["global_step"] == 8
    assert all(value.isfinite().all() for value in saved["state_dict"].values())
    assert not (tmp_path / "model.safetensors").exists()


def test_another_run_is_refused_untouched(tmp_path, unbroken):
    run = shutil.copytree(unbroken, tmp_path / "run")
    before = contents(run)
    for overrides in ([], [f"resume={unbroken}"]):
        with pytest.raises(SmdpError, match="already holds a run"):
            train(run, *STATEFUL, *overrides)
    assert contents(run) == before


def test_a_config_of_the_users_is_not_overwritten(tmp_path):
    (tmp_path / "config.yaml").write_text("mine: true\n")
    with pytest.raises(SmdpError, match=r"another config\.yaml"):
        train(tmp_path, *QUICK)
    assert contents(tmp_path) == {tmp_path / "config.yaml": b"mine: true\n"}


def pause():
    Path("paused").touch()
    wait_until(Path("continue").exists)


def test_a_second_live_job_is_refused(tmp_path, unbroken):
    first = Command(*STATEFUL, "output_dir=run", prepare=partial(before_step, 0, pause))
    wait_until(Path("paused").exists)
    for overrides in ([], ["resume=run"]):
        with pytest.raises(SmdpError, match="Another job is running"):
            train("run", *STATEFUL, *overrides)
    Path("continue").touch()
    first.succeeds()
    assert_same_training(tmp_path / "run", unbroken)


def test_bad_input_does_not_block_the_folder(tmp_path):
    # The last of these shows only in the first training step.
    for bad in ("+trainer.colour=red", "curriculum.S_max=99", "objective.channel_weights=[1,2]"):
        with pytest.raises(SmdpError):
            train(tmp_path, *QUICK, bad)
    assert (train(tmp_path, *QUICK) / "metrics.json").exists()


def throw(error):
    raise error


@pytest.mark.parametrize(
    "allocate",
    [
        partial(torch.empty, 2**60, dtype=torch.uint8),
        partial(torch.empty, 2**40, 2**40),
        partial(bytearray, 2**60),
        partial(throw, torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")),
    ],
)
def test_a_failed_allocation_is_one_message(monkeypatch, allocate):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    monkeypatch.setattr("warnings.formatwarning", None)
    with pytest.raises(SystemExit, match=r"^Error: out of memory .* smaller batch\.$"):
        cli.run(allocate)
    with pytest.raises(RuntimeError, match="a bug"):
        cli.run(partial(throw, RuntimeError("a bug")))
