"""Running one stage with Lightning's Trainer."""

import inspect
import logging
import os
import re
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import lightning as L
import psutil
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment, SLURMEnvironment
from lightning.pytorch.utilities import rank_zero_only

from smdp.data.windows import Windows
from smdp.errors import SmdpError, require_count
from smdp.inference.model import Model
from smdp.training.checkpoints import Checkpoints, SafeCheckpointIO
from smdp.training.curriculum import Curriculum
from smdp.training.datamodule import WindowDataModule
from smdp.training.module import ReverseModule
from smdp.training.progress import Progress
from smdp.training.stage import Stage
from smdp.training.validation import RolloutValidation

# With find_unused_parameters, DDP never regroups its gradients after the first step. Regrouping
# changes the rounding of their sum, so that a resumed run would differ from an unbroken one.
_DDP = "ddp_find_unused_parameters_true"


class _StartedRanks(LightningEnvironment):
    """Tells Lightning that every rank is running already."""

    @property
    def creates_processes_externally(self) -> bool:
        return True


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


def _accelerator(name: object) -> object:
    """Apple's GPU has no float64, which validation needs."""
    if name not in ("auto", "gpu", "mps") or not MPSAccelerator.is_available():
        return name
    if name != "auto":
        raise SmdpError(
            f"trainer.accelerator={name} is Apple's GPU (MPS), which has no float64. "
            "Use trainer.accelerator=cpu."
        )
    warnings.filterwarnings("ignore", "GPU available but not used")
    _mention_cpu()
    return "cpu"


@cache
@rank_zero_only
def _mention_cpu() -> None:
    print("Training on the CPU, because Apple's GPU (MPS) has no float64.", flush=True)


def make_trainer(
    options: dict[str, Any],
    steps: int,
    callbacks: list[L.Callback],
    loggers: list[Logger],
) -> L.Trainer:
    """A Trainer with the user's `options`, which stops after `steps` steps at the latest."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*(resuming from a checkpoint that ended|LeafSpec).*")
    warnings.filterwarnings("ignore", ".*number of training batches.*")
    if unknown := options.keys() - inspect.signature(L.Trainer).parameters.keys():
        raise SmdpError(f"Lightning's Trainer has no option {', '.join(sorted(unknown))}.")
    limit = options.get("max_steps")
    if limit not in (None, -1):
        steps = min(steps, require_count("trainer.max_steps", limit))
    cluster = _SrunRanks(auto_requeue=False) if started_by_srun() else _StartedRanks()
    ours = {
        "accelerator": _accelerator(options.get("accelerator", "auto")),
        "max_steps": steps,
        "callbacks": callbacks,
        "logger": loggers or False,
        "plugins": [SafeCheckpointIO(), cluster],
        "enable_checkpointing": False,
        "enable_progress_bar": False,
    }
    defaults = {"max_epochs": -1, "enable_model_summary": False, "use_distributed_sampler": False}
    settings: dict[str, Any] = defaults | options | ours
    try:
        if re.fullmatch(r"auto|ddp(_\w+)?", str(settings.get("strategy", "auto"))):
            settings["strategy"] = "auto"
            if L.Trainer(**settings).world_size > 1:
                settings["strategy"] = _DDP
        trainer = L.Trainer(**settings)
    except (ValueError, TypeError, L.fabric.utilities.exceptions.MisconfigurationException) as e:
        raise SmdpError(f"Lightning refuses the trainer options: {e}") from e
    # Lightning's own handler would end the run on SIGTERM unsaved, and with exit status 0.
    vars(trainer._signal_connector)["register_signal_handlers"] = lambda: None
    return trainer


def fit(
    model: Model,
    stage: Stage,
    windows: Windows,
    validation: RolloutValidation,
    checkpoints: Checkpoints,
    options: dict[str, Any],
    loggers: list[Logger],
    resume: Path | None,
) -> L.Trainer:
    """Train `model` in place, and leave it with the stage's final weights."""
    progress = Progress(options.get("enable_progress_bar", True), options["log_every_n_steps"])
    callbacks = [Curriculum(), validation, progress, checkpoints]
    trainer = make_trainer(options, stage.schedule.steps, callbacks, loggers)
    device = trainer.strategy.root_device
    module = ReverseModule(model.to(device), stage)
    trainer.fit(module, datamodule=WindowDataModule(windows, stage), ckpt_path=resume)
    validation.finish(module.to(device))
    model.eval().requires_grad_(False)
    return trainer
