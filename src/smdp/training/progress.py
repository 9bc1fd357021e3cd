"""The training log and the progress bar."""

import math
import time
from typing import Any

import lightning as L
from torch import Tensor

from smdp.support.console import progress_bar, say
from smdp.support.errors import SmdpError
from smdp.training.stage import ScheduledStage

_SECONDS_TO_TIME = 10.0
_SAMPLED_STEPS = 1000
_UNITS = {"days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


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


def forecast(stage: ScheduledStage, step: int, last: int, seconds: float) -> tuple[float, float]:
    """The least and the most seconds from `step` to `last`, if the present update takes `seconds`.

    An update costs at least what it costs now, and at most that in proportion to the reverse steps
    that it unrolls.
    """

    def unrolled(step: int) -> int:
        setting = stage.schedule.at(step)
        return setting.batch_size * (stage.objective.states_needed(setting.S) - 1)

    ahead = range(step, last, math.ceil((last - step) / _SAMPLED_STEPS))
    growth = sum(map(unrolled, ahead)) / len(ahead) / unrolled(step)
    flat = seconds * (last - step)
    return flat * min(1, growth), flat * max(1, growth)


def duration(seconds: float) -> str:
    unit = next((name for name, size in _UNITS.items() if seconds >= 2 * size), "seconds")
    return f"{seconds / _UNITS[unit]:,.0f} {unit}"


class Progress(L.Callback):
    """Shows a bar, and says how many updates a stage makes and how long they take."""

    def on_train_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        self.first_step, self.first_cpu_time = trainer.global_step, time.process_time()
        self.timed_from: tuple[int, float] | None = None
        self.has_forecast = False
        left = trainer.max_steps - self.first_step
        resumed = f", after the {self.first_step:,} of the checkpoint" if self.first_step else ""
        say(f"Training {pl_module.stage.task.name}: {left:,} updates{resumed}.")
        self.bar = progress_bar(
            f"training {pl_module.stage.task.name}",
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
        if not self.has_forecast and trainer.global_step < trainer.max_steps:
            self._time(pl_module.stage, trainer.global_step, trainer.max_steps)

    def _time(self, stage: ScheduledStage, step: int, last: int) -> None:
        # The clock starts after the first update, which may compile a solver.
        self.timed_from = self.timed_from or (step, time.monotonic())
        updates, seconds = step - self.timed_from[0], time.monotonic() - self.timed_from[1]
        if updates == 0 or seconds < _SECONDS_TO_TIME:
            return
        self.has_forecast = True
        least, most = forecast(stage, step, last, seconds / updates)
        times = " to ".join(dict.fromkeys([duration(least), duration(most)]))
        hint = " A paper/* experiment takes minutes with compute=cpu." * (most > _UNITS["days"])
        self.bar.clear()
        say(f"At this speed, the remaining {last - step:,} updates take {times}.{hint}")

    def on_train_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
            updates = trainer.global_step - self.first_step
            seconds = time.process_time() - self.first_cpu_time
            say(f"Made {updates:,} updates in {seconds:.0f} CPU seconds.")

    def on_exception(self, *_: Any) -> None:
        if hasattr(self, "bar"):
            self.bar.close()
