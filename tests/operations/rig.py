"""Tiny recipes, and commands in processes that cost no imports and can be made to misbehave."""

import gc
import multiprocessing
import os
import runpy
import signal
import socket
import sys
import tempfile
import threading
import time
from pathlib import Path

import torch
from running import TINY_HEAT, UNCHECKED, cases, metrics, skip_pictures
from safetensors.torch import load_file
from tqdm.auto import tqdm

from smdp.training.module import ReverseModule

PATIENCE = 300

BRIEF = ["evaluation.methods=[ode]", "calibration.noise=plain", "objective.C.ode=1.0", *UNCHECKED]
QUICK = [*TINY_HEAT, *BRIEF, "validation.count=2", "trainer.accelerator=cpu"]

# Everything with a state is on. An epoch is 6 steps, and a checkpoint is due every 4.
STATEFUL = [
    "experiment=heat",
    "model=unet",
    "model.net.widths=[16]",
    "model.bfloat16=false",
    "dataset.starts.resolution=8",
    "dataset.frames=4",
    *cases(6, 4, 2),
    "curriculum.steps=20",
    "curriculum.batch_size=4",
    "optimizer=muon",
    "optimizer.average=0.9",
    "objective.noise=0.1",
    "validation.keep_best=true",
    "trainer.log_every_n_steps=1",
    "trainer.accelerator=cpu",
    *BRIEF,
]

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["smdp.cli.job", "smdp.cli.placement", "torch._dynamo", "wandb"])


class Command:
    """`python -m smdp.COMMAND ARGUMENTS`, in a process that first calls `prepare`."""

    started = []  # noqa: RUF012

    def __init__(self, *arguments, env=None, prepare=None, command="train"):
        self.log = Path(tempfile.mkdtemp(dir=".")).absolute() / "output.txt"
        variables = {**os.environ, **{name: str(value) for name, value in (env or {}).items()}}
        job = (command, arguments, variables, prepare, self.log)
        self.process = _FORKS.Process(target=_main, args=job)
        self.process.start()
        self.started.append(self.process)

    @property
    def status(self):
        self.process.join(PATIENCE)
        return self.process.exitcode

    @property
    def output(self):
        assert self.status is not None
        return self.log.read_text()

    def succeeds(self):
        assert self.status == 0, self.output
        return self.output

    def error(self):
        """The one message that the command failed with."""
        assert self.status == 1, self.output
        return only_error(self.output)


def _main(command, arguments, variables, prepare, log):
    os.environ.clear()
    os.environ.update(variables)
    with log.open("w") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    torch.set_num_threads(1)
    gc.freeze()
    tqdm.set_lock(threading.RLock())  # Its own is a semaphore, which a killed process would leak.
    skip_pictures(setattr)
    if prepare:
        prepare()
    sys.path.insert(0, str(Path.cwd()))
    sys.argv[1:] = map(str, arguments)
    runpy.run_module(f"smdp.{command}", run_name="__main__", alter_sys=True)


def only_error(output):
    assert "Traceback" not in output, output
    assert output.count("Error") == 1, output
    return output.partition("Error: ")[2]


def before_step(step, action, stage=0, patch=setattr):
    """Call `action` during the training step that follows `step` finished ones."""
    original = ReverseModule.training_step

    def training_step(module, batch, index):
        if (module.stage.index, module.global_step) == (stage, step):
            action()
        return original(module, batch, index)

    patch(ReverseModule, "training_step", training_step)


def signal_at(step, number, stage=0):
    before_step(step, lambda: signal.raise_signal(number), stage)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def checkpoint(folder):
    return torch.load(folder / "last.ckpt", weights_only=True)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_same_training(folder, reference):
    """The model, the live weights, the optimiser, the average and the best, bit for bit."""

    def state(run):
        saved = checkpoint(run)
        model = load_file(run / "model.safetensors")
        validation = saved["callbacks"]["RolloutValidation"]
        return model, saved["state_dict"], saved["optimizer_states"][0]["state"], validation

    torch.testing.assert_close(state(folder), state(reference), rtol=0, atol=0)
    assert metrics(folder) == metrics(reference)
