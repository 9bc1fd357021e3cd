"""The processes that share a job: who starts them, and how they agree."""

import atexit
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar, cast

import lightning as L
import psutil
import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy

from smdp.support.errors import SmdpError
from smdp.training.launcher import beside

T = TypeVar("T")

_LOST_CONTACT = ("by peer", "Broken pipe")


class _StartedRanks(LightningEnvironment):
    """Tells Lightning that every rank is running already."""

    @property
    def creates_processes_externally(self) -> bool:
        return True

    def teardown(self) -> None:
        """Lightning's would delete WORLD_SIZE, which a later run in this process needs."""


class StartedDDP(DDPStrategy):
    """DDP between processes that are running already, which Lightning allows in a notebook too."""

    @property
    def launcher(self) -> None:
        return None


class _SrunRanks(SLURMEnvironment):
    """Without Lightning's checks, which demand --ntasks-per-node. `must_launch` has its own."""

    @staticmethod
    def _validate_srun_variables() -> None:
        pass

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass


def started_by_srun() -> bool:
    """Whether this process is one of several tasks that srun has started."""
    if "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) == 1:
        return False
    # A command typed into `srun --pty bash` inherits the variables of the shell's tasks.
    named = os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    if not (named or ("SLURM_PTY_PORT" in os.environ and os.isatty(0))):
        return True
    # An srun within an interactive job has the same variables, but Slurm's daemon is its parent.
    parent = psutil.Process().parent()
    return parent is not None and parent.name().startswith("slurmstepd")


def cluster() -> LightningEnvironment | SLURMEnvironment:
    """The plugin that keeps Lightning from starting ranks itself."""
    return _SrunRanks(auto_requeue=False) if started_by_srun() else _StartedRanks()


def torchrun_size() -> dict[str, int]:
    """The Trainer's `devices` and `num_nodes` that fit the processes of torchrun, or else one."""
    if not (devices := int(os.environ.get("LOCAL_WORLD_SIZE", 0))):
        return {"devices": 1}
    return {"devices": devices, "num_nodes": int(os.environ.get("WORLD_SIZE", devices)) // devices}


def must_launch(trainer: L.Trainer) -> bool:
    """Whether this process has to start its machine's ranks, rather than being one itself."""
    if "LOCAL_RANK" in os.environ:
        started = int(os.environ.get("WORLD_SIZE", trainer.world_size))
    elif started_by_srun():
        started = int(os.environ["SLURM_STEP_NUM_TASKS"])
        _require_even_spread(started, trainer.num_nodes)
    else:
        missing = [n for n in ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK") if n not in os.environ]
        if trainer.num_nodes > 1 and missing:
            raise SmdpError(
                f"trainer.num_nodes={trainer.num_nodes} needs {', '.join(missing)} in the "
                "environment of each node. Set them, or start the job with srun or torchrun."
            )
        return trainer.num_devices > 1
    if started != trainer.num_devices * trainer.num_nodes:
        raise SmdpError(
            f"{started} processes were started for trainer.devices={trainer.num_devices} and "
            f"trainer.num_nodes={trainer.num_nodes}. Start one for each device of each node."
        )
    return False


def _require_even_spread(tasks: int, nodes: int) -> None:
    """Without --nodes and --ntasks-per-node, Slurm puts the tasks wherever there is room."""
    used = int(os.environ.get("SLURM_STEP_NUM_NODES") or os.environ.get("SLURM_NNODES", str(nodes)))
    uneven = "," in os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")  # 3,1 rather than 2(x2)
    if used != nodes or uneven:
        raise SmdpError(
            f"srun spread {tasks} tasks {'unevenly ' * uneven}over {used} node(s), and "
            f"trainer.num_nodes={nodes}. Make srun's --nodes equal trainer.num_nodes, and its "
            "--ntasks-per-node equal trainer.devices."
        )


def run_on_ranks(task: Callable[[], T], trainer: L.Trainer) -> T:
    """Run `task` here, and in a new process for each other device unless those are running."""
    if trainer.world_size == 1 or not must_launch(trainer):
        return task()
    with beside(task, trainer.num_devices, trainer.num_nodes):
        try:
            return task()
        finally:
            _leave()


@contextmanager
def joined(trainer: L.Trainer) -> Iterator[None]:
    """Meet the other ranks, if there are any. Every later Trainer uses the same connection."""
    threads = torch.get_num_threads()
    try:
        if trainer.num_devices > 1 and "OMP_NUM_THREADS" not in os.environ:
            torch.set_num_threads(max(1, threads // trainer.num_devices))
        trainer.strategy.setup_environment()
        yield
    except RuntimeError as error:
        lost = trainer.world_size > 1 and any(sign in str(error) for sign in _LOST_CONTACT)
        if lost or isinstance(error, dist.DistNetworkError | dist.DistStoreError):
            raise SmdpError(
                f"No contact with another process of this job ({str(error).splitlines()[0]}). "
                "Look at its output, and at MASTER_ADDR and MASTER_PORT."
            ) from error
        raise
    finally:
        if torch.get_num_threads() != threads:
            torch.set_num_threads(threads)


def on_first(trainer: L.Trainer, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 alone. Every rank gets its result, or its SmdpError."""
    if trainer.world_size == 1:
        return task()
    group = _patient_group()
    outcome: list[Any] = [None]
    if dist.get_rank() == 0:
        try:
            outcome = [task()]
        except SmdpError as error:
            outcome = [error]
    dist.broadcast_object_list(outcome, 0, group)
    if isinstance(outcome[0], SmdpError):
        raise outcome[0]
    return cast(T, outcome[0])


@cache
def _patient_group() -> Any:
    """The default group gives up after half an hour, and an evaluation may take longer."""
    atexit.register(_leave)
    return dist.new_group(backend="gloo", timeout=timedelta(days=7))


def _leave() -> None:
    _patient_group.cache_clear()
    if dist.is_initialized():
        dist.destroy_process_group()
