import json
import os
import signal
import sys
from functools import partial
from pathlib import Path

import psutil
import pytest
from operations.rig import (
    QUICK,
    STATEFUL,
    Command,
    assert_same_training,
    checkpoint,
    free_port,
    signal_at,
)
from running import call, logged, metrics, train

from smdp.data.simulation import Simulation
from smdp.method.losses import MultiStep
from smdp.support.errors import SmdpError
from smdp.training.fit import make_trainer
from smdp.training.ranks import must_launch

# What each way of starting ranks puts in the environment of one of them.
STARTERS = {
    "nodes": lambda rank, count: {"NODE_RANK": rank},
    "torchrun": lambda rank, count: {"LOCAL_RANK": rank, "RANK": rank, "WORLD_SIZE": count},
    "srun": lambda rank, count: {  # srun -n COUNT, which sets no SLURM_NTASKS_PER_NODE
        "SLURM_PROCID": rank,
        "SLURM_LOCALID": rank,
        "SLURM_NODEID": 0,
        "SLURM_NTASKS": count,
        "SLURM_STEP_NUM_TASKS": count,
    },
}


def start(starter, prepares, *arguments):
    """A command for each entry of `prepares`."""
    count, meeting = len(prepares), {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    size = f"trainer.{'num_nodes' if starter == 'nodes' else 'devices'}={count}"
    return [
        Command(*arguments, size, env=meeting | STARTERS[starter](rank, count), prepare=prepare)
        for rank, prepare in enumerate(prepares)
    ]


def spy(rank):
    """Note this rank's windows, the data that it generates, and the files that it writes."""
    notes = os.open(f"rank-{rank}.jsonl", os.O_WRONLY | os.O_CREAT)
    loss, write = MultiStep.loss, Simulation.write

    def note(kind, value):
        os.write(notes, (json.dumps([kind, value]) + "\n").encode())

    def noted_loss(objective, step, batch, S, std):
        note("S", S)
        note("windows", batch.states.sum().item())
        return loss(objective, step, batch, S, std)

    def noted_write(simulation, path, *rest):
        note("generated", path.name)
        write(simulation, path, *rest)

    def audit(event, arguments):
        if event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR):
            note("written", str(arguments[0]))

    MultiStep.loss, Simulation.write = noted_loss, noted_write
    sys.addaudithook(audit)


def noted(rank, kind):
    lines = Path(f"rank-{rank}.jsonl").read_text().splitlines()
    return [value for its_kind, value in map(json.loads, lines) if its_kind == kind]


@pytest.mark.parametrize("starter", STARTERS)
def test_two_ranks_share_a_job(tmp_path, monkeypatch, starter):
    monkeypatch.setenv("SMDP_CACHE", str(tmp_path / "cache"))
    run = tmp_path / "run"
    ranks = start(starter, [partial(spy, 0), partial(spy, 1)], *QUICK, f"output_dir={run}")
    assert ["Results are in" in rank.succeeds() for rank in ranks] == [True, False]

    generated = noted(0, "generated") + noted(1, "generated")
    assert len(generated) == len(set(generated)) == 3
    assert noted(0, "S") == noted(1, "S") and set(noted(0, "S")) == {2, 3, 4}
    assert len({*noted(0, "windows"), *noted(1, "windows")}) == 2 * 20
    assert [any(str(run) in name for name in noted(r, "written")) for r in (0, 1)] == [True, False]
    call("evaluate", f"checkpoint={run}", "output_dir=alone")
    assert metrics(tmp_path / "alone") == metrics(run)


def test_a_signal_to_one_of_three_ranks_saves_and_resumes_exactly(tmp_path):
    def statuses(prepares, *arguments):
        return [rank.status for rank in start("torchrun", prepares, *STATEFUL, *arguments)]

    stop = partial(signal_at, 6, signal.SIGTERM)
    assert statuses([None, stop, None], "output_dir=run") == [128 + signal.SIGTERM] * 3
    assert checkpoint(tmp_path / "run")["global_step"] == 10
    assert statuses([None] * 3, "output_dir=run", "resume=run") == [0] * 3
    assert statuses([None] * 3, "output_dir=whole") == [0] * 3
    assert_same_training(tmp_path / "run", tmp_path / "whole")


def test_every_rank_hears_of_a_refused_folder(unbroken):
    for rank in start("nodes", [None, None], *QUICK, f"output_dir={unbroken}"):
        assert "already holds a run" in rank.error()


def test_a_lost_node_is_one_message():
    first, _ = start("nodes", [None, partial(signal_at, 6, signal.SIGKILL)], *QUICK)
    assert "No contact with another process" in first.error()


def test_ranks_that_cannot_meet_are_refused(monkeypatch):
    with pytest.raises(SmdpError, match="MASTER_ADDR, MASTER_PORT, NODE_RANK"):
        train("run", *QUICK, "trainer.num_nodes=2")
    monkeypatch.setenv("LOCAL_RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(SmdpError, match=r"2 processes were started for trainer\.devices=1"):
        train("run", *QUICK)


@pytest.fixture
def under_slurm(monkeypatch):
    """Whether the first of two tasks has to launch ranks, given more variables and options."""

    def launches(variables, **options):
        for name, value in (STARTERS["srun"](0, 2) | variables).items():
            monkeypatch.setenv(name, str(value))
        return must_launch(make_trainer({"accelerator": "cpu", **options}))

    return launches


@pytest.mark.parametrize("name", ["bash", "interactive"])
def test_an_interactive_shell_is_no_rank_but_an_srun_within_it_is(monkeypatch, under_slurm, name):
    assert not under_slurm({"SLURM_JOB_NAME": name}, devices=1)
    assert under_slurm({"SLURM_JOB_NAME": name}, devices=2)
    monkeypatch.setattr(psutil.Process, "name", lambda _: "slurmstepd")
    assert not under_slurm({"SLURM_JOB_NAME": name}, devices=2)


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({}, {"devices": 1}, "2 processes were started"),
        ({"SLURM_STEP_NUM_NODES": 2}, {"devices": 2}, "2 tasks over 2 node"),
        ({"SLURM_NNODES": 1}, {"num_nodes": 2}, "2 tasks over 1 node"),
        (
            STARTERS["srun"](0, 4) | {"SLURM_STEP_TASKS_PER_NODE": "3,1"},
            {"devices": 2, "num_nodes": 2},
            "unevenly",
        ),
    ],
)
def test_tasks_that_do_not_match_the_trainer_are_refused(under_slurm, variables, options, message):
    with pytest.raises(SmdpError, match=message):
        under_slurm(variables, **options)


def test_two_devices_train_two_stages(tmp_path, two_stages):
    options = ["trainer.devices=2", "trainer.strategy=ddp_spawn", "evaluation.cases=1"]
    score = call("train", *two_stages, *options, f"output_dir={tmp_path}")
    assert 0 < score < float("inf")
    assert set(logged(tmp_path, "stage")) == {0, 1, 2}
    assert (tmp_path / "report.png").exists()
