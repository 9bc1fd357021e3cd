import os
import signal
from functools import partial
from pathlib import Path

import pytest
from hydra import compose, initialize_config_module
from operations.rig import (
    QUICK,
    STATEFUL,
    Command,
    assert_same_training,
    checkpoint,
    contents,
    only_error,
    signal_at,
)
from running import logged, metrics, shell, train

from smdp.figures.jobs import read_jobs
from smdp.training.launcher import launch

SOLVER = """
from smdp.systems.heat import Heat

class Mine(Heat):
    pass
"""

# SIGTERM comes in step 6 and SIGUSR2 in step 7, between the regular checkpoints at 4 and 8.
PREEMPTED = """
import pathlib, signal
from mine import Mine
from smdp.training.module import ReverseModule

FIRST_ATTEMPT = not pathlib.Path("out/0/last.ckpt").exists()

def training_step(module, *batch, original=ReverseModule.training_step):
    if FIRST_ATTEMPT and module.global_step in (5, 6):
        signal.raise_signal(signal.SIGTERM if module.global_step == 5 else signal.SIGUSR2)
    return original(module, *batch)

ReverseModule.training_step = training_step
"""


@pytest.fixture(autouse=True)
def users_module(tmp_path):
    (tmp_path / "mine.py").write_text(SOLVER)


def test_jobs_get_subfolders_that_can_be_gathered(tmp_path):
    Command("-m", *QUICK, "seed=0,1", "output_dir=out").succeeds()
    expected = [(str(seed), metrics(tmp_path / "out" / str(seed), True)) for seed in (0, 1)]
    assert metrics(tmp_path / "out/0") != metrics(tmp_path / "out/1")
    for place in ("out", "multirun", "."):
        assert [(j.overrides["seed"], j.metrics) for j in read_jobs([Path(place)])] == expected

    before = contents(tmp_path / "out")
    assert "already holds" in Command("-m", *QUICK, "seed=2,3", "output_dir=out").error()
    assert contents(tmp_path / "out") == before


def test_an_interpolated_output_dir_is_used_as_it_is(tmp_path):
    Command("-m", *QUICK, "seed=7", "output_dir=seed-${seed}").succeeds()
    assert read_jobs([Path("multirun")])[0].metrics == metrics(tmp_path / "seed-7", timed=True)


def test_a_sweep_resumes(tmp_path, unbroken):
    line = ["-m", *STATEFUL, "seed=0,1", "output_dir=out"]
    assert Command(*line, prepare=partial(signal_at, 6, signal.SIGTERM)).status == 143
    assert not (tmp_path / "out/1").exists()
    Command(*line, "resume=out").succeeds()
    assert_same_training(tmp_path / "out/0", unbroken)
    assert checkpoint(tmp_path / "out/1")["global_step"] == 20


def test_a_job_with_two_devices_runs_once(tmp_path):
    arguments = ["trainer.devices=2,1", "trainer.strategy=ddp", "solver._target_=mine.Mine"]
    output = Command("-m", *QUICK, *arguments).succeeds()
    assert output.count("Launching 2 jobs") == 1 and output.count("Results are in") == 2
    assert len(list(tmp_path.rglob("metrics.csv"))) == len(list(tmp_path.rglob(".hydra"))) == 2


def test_joblib_jobs_share_the_cache_and_one_error_stops_no_other(tmp_path):
    launcher = ["hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir=out"]
    done = shell(
        "train",
        "-m",
        *QUICK,
        *launcher,
        "solver._target_=mine.Mine",
        "curriculum.S_max=4,4,99",
        env=os.environ | {"SMDP_CACHE": str(tmp_path / "cache")},
    )
    assert done.returncode == 1
    assert "S_max=99" in only_error(done.stderr) and "Job 2" in done.stderr
    assert "S_max=99" in (tmp_path / "out/2/error.txt").read_text()
    assert_same_training(tmp_path / "out/0", tmp_path / "out/1")
    assert len(list((tmp_path / "cache").glob("*.h5"))) == 3


def test_a_preempted_submitit_job_saves_is_requeued_and_continues(tmp_path):
    (tmp_path / "preempted.py").write_text(PREEMPTED)
    launcher = ["hydra/launcher=submitit_local", "output_dir=out"]
    done = shell("train", "-m", *STATEFUL, *launcher, "solver._target_=preempted.Mine")
    assert done.returncode == 0, done.stderr
    assert len(list(tmp_path.glob("out/0/logs/*"))) == 2
    assert logged(tmp_path / "out/0", "step") == list(range(1, 21))


def test_the_ranks_of_a_submitit_job_outlive_sigterm(monkeypatch):
    monkeypatch.setenv("SUBMITIT_EXECUTOR", "slurm")
    assert launch(partial(signal.raise_signal, signal.SIGTERM), 1) is None


def preempt():
    signal_at(5, signal.SIGTERM)
    signal_at(6, signal.SIGKILL)


def test_a_job_that_slurm_restarts_continues(tmp_path, monkeypatch, unbroken):
    """Without send_user_signal, a pre-empted job gets SIGTERM and then SIGKILL."""
    line, submitted = [*STATEFUL, f"output_dir={tmp_path}"], {"SUBMITIT_EXECUTOR": "slurm"}
    assert Command(*line, env=submitted, prepare=preempt).status == -signal.SIGKILL
    assert checkpoint(tmp_path)["global_step"] == 6
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    assert_same_training(train(tmp_path, *STATEFUL), unbroken)


def test_the_slurm_config_asks_for_a_task_a_device():
    overrides = ["hydra/launcher=slurm", "trainer.devices=4", "trainer.num_nodes=2"]
    with initialize_config_module("smdp.conf", version_base="1.3"):
        launcher = compose("train", overrides, return_hydra_config=True).hydra.launcher
    assert launcher._target_.endswith("SlurmLauncher")
    assert (launcher.nodes, launcher.tasks_per_node, launcher.gpus_per_node) == (2, 4, 4)
    assert launcher.max_num_timeout > 0 and launcher.additional_parameters.requeue is True
