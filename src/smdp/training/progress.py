"""The training log and the progress bar."""

import math
from typing import Any

import lightning as L
from torch import Tensor

from smdp.support.console import progress_bar
from smdp.support.errors import SmdpError


def diverged_error(step: int) -> SmdpError:
    return SmdpError(
        f"The loss or the weights turned non-finite by step {step}. Any last.ckpt is the last good "
        "one. Lower curriculum.lr or curriculum.S_max."
    )


class Record:
    """A module's lines of the log: at the first step, at each change of S, and at intervals.

    Losses are summed on their device, and read only when a line is written. A line goes to the
    loggers directly, because Lightning's own would round it to float32, know only the intervals,
    and count each stage's steps from zero.
    """

    def __init__(self, module: Any) -> None:
        self.module = module
        self.total: Tensor | float = 0.0
        self.count = self.step = 0
        self.shown: dict[str, float] = {}

    def add(self, loss: Tensor) -> None:
        self.total, self.count = self.total + loss, self.count + 1

    def flush(self, scores: dict[str, float] | None = None, last: bool = False) -> dict[str, float]:
        """The latest step's line, written if one is due. A non-finite loss stops the run."""
        module, trainer = self.module, self.module.trainer
        step, values = trainer.global_step, dict(scores or {})
        due = self.shown.get("S", 2) != module.S or step % max(1, trainer.log_every_n_steps) == 0
        if self.count and (last or (step != self.step and (due or step == 1 or scores))):
            loss = float(trainer.strategy.reduce(self.total / self.count))
            if not math.isfinite(loss):
                raise diverged_error(step)
            lr = trainer.optimizers[0].param_groups[0]["lr"]
            values |= {"loss": loss, "S": module.S, "lr": lr, "stage": module.stage.index}
            self.total, self.count = 0.0, 0
        self.step = step
        self.shown |= values
        for logger in trainer.loggers if values else ():
            logger.log_metrics(values, module.stage.first_step + step)
        return {name: float(value) for name, value in values.items()}


class Progress(L.Callback):
    def on_train_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        self.bar = progress_bar(
            f"training {pl_module.stage.trains}",
            trainer.max_steps,
            trainer.is_global_zero,
            initial=trainer.global_step,
            mininterval=1.0,
            smoothing=0.05,
            leave=True,
        )

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *_: Any) -> None:
        shown = pl_module.record.shown.items()
        values = (f"{k}={v:.3g}" for k, v in shown if k in ("loss", "S") or "validation/" in k)
        self.bar.set_postfix_str(", ".join(values), refresh=False)
        self.bar.update(trainer.global_step - self.bar.n)

    def on_train_end(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
