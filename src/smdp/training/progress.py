"""The training log and the progress bar."""

import math
from typing import Any, cast

import lightning as L
from torch import Tensor

from smdp.console import progress_bar
from smdp.errors import SmdpError
from smdp.training.module import ReverseModule


def diverged_error(step: int) -> SmdpError:
    return SmdpError(
        f"The loss or the weights turned non-finite by step {step}. Any last.ckpt is the last good "
        "one. Lower curriculum.lr or curriculum.S_max."
    )


class Progress(L.Callback):
    """Logs the mean loss, S and the learning rate, and stops the run on a non-finite loss.

    Losses are summed on their device and read only when a line is written.
    """

    def __init__(self, show_bar: bool, every: int) -> None:
        self.show_bar, self.every = show_bar, every
        self.total: Tensor | float = 0.0
        self.count = 0
        self.shown: dict[str, str] = {}

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.bar = progress_bar(
            f"training {cast(ReverseModule, pl_module).stage.trains}",
            trainer.max_steps,
            self.show_bar and trainer.is_global_zero,
            initial=trainer.global_step,
            mininterval=1.0,
            smoothing=0.05,
            leave=True,
        )

    def on_train_batch_end(
        self, trainer: L.Trainer, pl_module: L.LightningModule, outputs: Any, *_: Any
    ) -> None:
        module, step = cast(ReverseModule, pl_module), trainer.global_step
        self.total = self.total + outputs["loss"] * trainer.accumulate_grad_batches
        self.count += 1
        if module.record or step == 1 or step % self.every == 0:
            self._write(trainer, module)
        self.bar.update(step - self.bar.n)

    def on_train_end(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        if self.count:
            self._write(trainer, cast(ReverseModule, pl_module))
        self.bar.close()

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()

    def _write(self, trainer: L.Trainer, module: ReverseModule) -> None:
        loss = float(trainer.strategy.reduce(self.total / self.count))
        if not math.isfinite(loss):
            raise diverged_error(trainer.global_step)
        values = {"loss": loss, "S": module.S} | module.record
        self.total, self.count, module.record = 0.0, 0, {}
        self.shown |= {name: f"{value:.3g}" for name, value in values.items()}
        self.bar.set_postfix(self.shown, refresh=False)
        values |= {"lr": trainer.optimizers[0].param_groups[0]["lr"], "stage": module.stage.index}
        for logger in trainer.loggers:
            logger.log_metrics(values, module.stage.first_step + trainer.global_step)
