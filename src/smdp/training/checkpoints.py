"""Writing and reading last.ckpt, which holds tensors and plain containers only."""

import io
import math
import os
import pickle
import time
from collections.abc import Mapping
from pathlib import Path
from signal import SIGTERM
from typing import Any, cast

import lightning as L
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from smdp.model.file import migrated, require_known_version
from smdp.model.translation import renamed_tensors
from smdp.problem.replay import compare
from smdp.support.errors import Interrupted, SmdpError, warn
from smdp.support.files import atomic_path
from smdp.training.progress import diverged_error

FORMAT_VERSION = 5
CHECKPOINT_FILE = "last.ckpt"

_SECONDS_BETWEEN, _FEWEST_IN_A_STAGE = 30.0, 5
# Ranks must agree on when to save, and agreeing costs a round trip to the host.
_STEPS_BETWEEN_VOTES = 10


def under_submitit() -> bool:
    """There a job saves on SIGTERM and lives on, because one that exits is not requeued.

    SIGUSR2 then makes submitit requeue it, if Slurm has PreemptParameters=send_user_signal.
    Otherwise Slurm kills the job, and requeues it itself where PreemptMode is REQUEUE.
    """
    return "SUBMITIT_EXECUTOR" in os.environ


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint["smdp"]["format_version"]
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError, LookupError, TypeError) as e:
        raise SmdpError(
            f"{path} is cut off or is not an smdp checkpoint. Start a new run without resume=."
        ) from e
    require_known_version(path, version, FORMAT_VERSION)
    return cast(dict[str, Any], checkpoint)


def migrate_checkpoint(
    checkpoint: dict[str, Any], description: Mapping[str, Any], model: torch.nn.Module
) -> None:
    """Give the tensors of formats 1 to 4 today's names. Format 1 has no `description`."""
    if "parts" in description:
        return
    tensors = {name.removeprefix("model."): x for name, x in checkpoint["state_dict"].items()}
    tensors = migrated(tensors, description, model)
    if not description:  # Its run goes on to the second stage, which that release did not have.
        later = ("estimator.iteration.", "samplers.learned.")
        tensors |= {name: x for name, x in model.state_dict().items() if name.startswith(later)}
    checkpoint["state_dict"] = {f"model.{name}": x for name, x in tensors.items()}
    kept = checkpoint.get("callbacks", {}).get("RolloutValidation", {})
    for key in kept.keys() & {"best", "averaged"}:
        kept[key] = renamed_tensors(kept[key], description)


def require_same_behaviour(stored: Mapping[str, Any], model: Any) -> None:
    """Refuse to resume with a solver or an operator that gives other values on stored cases."""
    found = compare(stored.get("replay", {}), model.dynamics(None), model.operator)
    for name in found.changed:
        raise SmdpError(
            f"The {name} is not that of the checkpoint: it gives other values on the cases that "
            "the checkpoint has stored. Resume with the one that the run began with."
        )
    for doubt in found.doubts:
        warn(doubt)


class SafeCheckpointIO(TorchCheckpointIO):
    """Writes under a temporary name, and loads with `weights_only=True`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, *_: Any, **__: Any) -> None:
        # Through a buffer, because torch.save reports a full disk as an opaque RuntimeError.
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        with atomic_path(Path(path)) as temporary:
            temporary.write_bytes(buffer.getbuffer())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        checkpoint = read_checkpoint(Path(path))
        # A time limit is for one job: a resumed job gets all of it again.
        checkpoint["callbacks"].pop("Timer", None)
        return checkpoint


class Checkpoints(L.Callback):
    """Saves twice a minute, several times a stage, at its end, and when asked to `stop`.

    Args:
        interval: the steps between validations, or 0. A step is saved after its validation, so
            that a resumed run neither skips nor repeats that.
    """

    def __init__(self, path: Path, interval: int) -> None:
        self.path, self.interval = path, interval
        self.signal = 0
        self.step: int | None = None

    def stop(self, signal: int) -> None:
        """Save after the present step, and raise Interrupted unless a requeue is to come."""
        if signal == SIGTERM and under_submitit():
            self.saved_at = -math.inf
        else:
            self.signal = signal

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.saved_at, self.step = time.monotonic(), trainer.global_step

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: L.LightningModule, *_: Any) -> None:
        if not self.interval or trainer.global_step % self.interval:
            self.on_validation_end(trainer, pl_module)

    def on_validation_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if trainer.global_step == self.step:
            return
        self.step = trainer.global_step
        due = self.step % max(1, trainer.max_steps // _FEWEST_IN_A_STAGE) == 0
        late, number = time.monotonic() - self.saved_at > _SECONDS_BETWEEN, self.signal
        if trainer.world_size > 1:
            if self.step % _STEPS_BETWEEN_VOTES:
                late, number = False, 0
            else:
                votes = torch.tensor([late, number], device=pl_module.device)
                late, number = trainer.strategy.reduce(votes, reduce_op="max").tolist()
        if due or late or number:
            self._save(trainer, pl_module)
        if number:
            raise Interrupted(number)

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self._save(trainer, pl_module)

    def on_fit_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        # Lightning skips training when no steps or time are left, and the folder may be a new one.
        if self.step is None:
            self._save(trainer, pl_module)

    def on_load_checkpoint(self, trainer: L.Trainer, _: Any, checkpoint: dict[str, Any]) -> None:
        """Resume at the start of an epoch: batches and validations follow from the step alone."""
        del checkpoint["loops"]
        loop, step = trainer.fit_loop.epoch_loop, checkpoint["global_step"]
        loop.automatic_optimization.optim_progress.optimizer.step.total.completed = step
        loop.batch_progress.total.ready = step * trainer.accumulate_grad_batches

    def _save(self, trainer: L.Trainer, module: Any) -> None:
        module.record.flush()
        if not torch.stack([p.isfinite().all() for p in module.parameters()]).all():
            raise diverged_error(trainer.global_step)
        trainer.save_checkpoint(self.path, weights_only=False)
        self.saved_at = time.monotonic()
