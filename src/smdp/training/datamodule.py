"""Feeding windows to Lightning."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import lightning as L
import numpy as np

from smdp.data.readers import read_end_states
from smdp.data.sources import open_splits
from smdp.data.splits import Splits
from smdp.data.symmetry import Symmetry, detect_symmetry
from smdp.data.windows import Windows
from smdp.evaluation.cases import cases_of
from smdp.inference.builder import AUTO
from smdp.labels.decoding import is_xarray
from smdp.labels.inputs import static_fields
from smdp.method.physics import Physics
from smdp.method.window import Window
from smdp.model.model import Model
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.support.console import say
from smdp.support.errors import SmdpError
from smdp.training.batches import StepBatches
from smdp.training.stage import ScheduledStage

_FEWEST_EPOCHS = 10


class WindowData(L.LightningDataModule):
    """Trajectories, split into training, validation and test cases, and served as windows.

    A batch is a function of the step and the rank alone, so a resumed run repeats an unbroken one.
    The training cases come in shuffled rounds, and the ranks take turns along that order.

    Args:
        data: an array or tensor (cases, time, channels, *grid), a path, an xarray object, or
            what `smdp.read` returns.
        context: (cases, channels, *grid), or one case for all.
        dt: the time between frames. The default is the file's, or else the physics' own.
        span: the frames to go back. The default is all, or a few where there is one trajectory.
        periodic: whether each grid axis wraps around. The default is stated by the data, or found.
        shifts: generators of the grid shifts that are a symmetry, such as [[1, -1]].
        unknown: static fields of the data that are to be inferred, and so are parameters.
        augmentation: `mirror`, `symmetry`, `early_share` and `time_jitter`, as in `Windows`.

    Example:
        >>> import smdp, torch
        >>> data = smdp.WindowData(torch.randn(20, 5, 3), dt=0.1)  # doctest: +ELLIPSIS
        Shape ...
        >>> data.splits.summary
        'by case: train 0–15, validation 16–17, test 18–19; it goes back 4 frames'

    Cases are split in their given order, and a missed dependence on position can make `shifts`
    wrong: read what it prints.
    """

    def __init__(
        self,
        data: Any,
        context: Any = None,
        dt: float | None = None,
        span: int | None = None,
        periodic: str | bool | Sequence[bool] = AUTO,
        shifts: str | Sequence[Sequence[int]] = AUTO,
        unknown: Sequence[str] = (),
        **augmentation: Any,
    ) -> None:
        super().__init__()
        if not isinstance(data, Splits):
            data = open_splits(data, context, dt, span, unknown=unknown)
        self.splits = data
        self.asked = {"periodic": periodic, "shifts": shifts}
        self.augmentation = augmentation
        self._order: tuple[Any, np.ndarray] = (None, np.empty(0, dtype=int))

    def adopt_dt(self, physics: Physics | None) -> None:
        """Data without times is one step of the physics apart."""
        if self.splits.dt_assumed:
            dt = 1.0 if physics is None else physics.dt
            unit = "so time is counted in frames" if physics is None else "one step of the physics"
            say(f"The data has no times. Assuming dt = {dt:.6g}, {unit}.")
            self.splits = replace(self.splits, dt=dt, dt_assumed=False)

    def observed_by(self, observation: Any) -> Observation | ObservationOperator | None:
        """`observation` with its mask read. None where the model is to see whole end states."""
        if isinstance(observation, ObservationOperator):
            return observation
        if not isinstance(observation, Observation | None):
            raise SmdpError(
                f"observation must be smdp.Observation, Stations or Operator, not {observation!r}."
            )
        if observation is None or observation.whole:
            return Observation() if self.splits.clouds else None
        if isinstance(observation.mask, str | os.PathLike):
            grid = self.splits.labels and self.splits.labels | {"channels": []}
            path = Path(observation.mask)
            found = read_end_states(path, (1, *self.grid), gaps=True, trained=grid).states
            if len(found) not in (1, self.splits.get("train").shape[2]):
                raise SmdpError(f"{observation.mask} holds {len(found)} masks. Give one.")
            return replace(observation, mask=found[:, 0])
        if is_xarray(observation.mask) and self.splits.labels:
            reference: dict[str, Any] = self.splits.labels | {"context": []}
            masks = static_fields(observation.mask, self.grid, reference)[0]
            return replace(observation, mask=masks.reshape(-1, *self.grid))
        return observation

    @property
    def grid(self) -> list[int]:
        return list(self.splits.get("train").shape[3:])

    @cached_property
    def periodic(self) -> list[bool]:
        stated = self._stated_periodic()
        return list(self._found.periodic) if stated is None else stated

    def _stated_periodic(self) -> list[bool] | None:
        """What the caller says, or else the data."""
        asked, rank = self.asked["periodic"], len(self.grid)
        if asked == AUTO:
            return None if self.splits.periodic is None else list(self.splits.periodic)
        axes = [asked] * rank if isinstance(asked, bool) else asked
        if isinstance(axes, str) or not isinstance(axes, Sequence) or len(axes) != rank:
            raise SmdpError(f"periodic must be auto, true, false or a list of {rank} of them.")
        return [bool(wraps) for wraps in axes]

    @cached_property
    def shifts(self) -> list[list[int]]:
        shifts: Any = self.asked["shifts"]
        if shifts == AUTO:
            # Excerpts of one trajectory are not independent, so they prove no symmetry.
            found = (
                () if self.splits.timeless or self.splits.land is not None else self._found.shifts
            )
            shifts = [s for s in found if not np.any(np.logical_not(self.periodic) * np.array(s))]
        rank, rows = len(self.grid), list | tuple
        if not isinstance(shifts, rows) or any(np.shape(s) != (rank,) for s in shifts):
            raise SmdpError(f"shifts must be auto, or lists of {rank} numbers, as in [[1]].")
        return [list(shift) for shift in shifts]

    @cached_property
    def _found(self) -> Symmetry:
        train = self.splits.get("train")
        found = detect_symmetry(train, range(len(train)), self._stated_periodic())
        # A field moves with the states. Where a number acts, only the solver knows.
        if set(self.splits.forcing) - set(self.splits.fields) and found.shifts:
            reason = f"{found.reason}; but a shift may move the place where the forcing acts"
            found = replace(found, shifts=(), reason=reason)
        if self.grid:
            say(f"Symmetry: periodic {list(found.periodic)}, shifts {list(found.shifts) or 'none'}")
            say(f"  Evidence: {found.reason}")
            say("  Override with dataset.periodic= and windows.shifts=, or in smdp.WindowData.")
        return found

    def train_dataloader(self) -> "_Batches":
        """An epoch is as many windows as the trajectories have reverse steps."""
        trainer: Any = self.trainer
        model, stage = trainer.lightning_module.model, trainer.lightning_module.stage
        stride = model.estimator.stride
        parts = trainer.accumulate_grad_batches
        physics = model.physics
        if self.splits.simulation:
            physics = self.splits.simulation.physics.to(model.device)
        if model.layout.forced and self.augmentation.get("time_jitter"):
            raise SmdpError(
                "windows.time_jitter moves the frames in time, so it takes no forcing, and no "
                "solver that reads the time. Turn it off."
            )
        # The data cannot show where the time acts, and a known initial state stays in its place.
        fixed = model.layout.timed or model.layout.known_start
        shifts = [] if fixed and self.asked["shifts"] == AUTO else self.shifts
        windows = Windows(
            self.splits, stride, physics, shifts=shifts, like=model.middle, **self.augmentation
        )

        def batches() -> Iterator[Window]:
            # Lightning does not fetch ahead from what has a length, so the step is the right one.
            while True:
                step = trainer.global_step
                for part in range(parts):
                    own = stage.task.batch_number(step * parts + part)
                    turn = own * trainer.world_size + trainer.global_rank
                    yield self._batch(windows, model, stage, turn, step)._replace(key=turn)

        steps = self.epoch(trainer, stage, stride)
        if trainer.max_steps > 0 and trainer.max_epochs in (None, -1):
            # Lightning validates between epochs, so a short run needs short ones.
            steps = min(steps, math.ceil(trainer.max_steps / _FEWEST_EPOCHS))
        return _Batches(batches, steps * parts)

    def epoch(self, trainer: L.Trainer, stage: ScheduledStage, stride: int) -> int:
        """The steps in which training draws as many windows as the data has reverse steps."""
        draws = trainer.world_size * trainer.accumulate_grad_batches
        windows = self.splits.train_cases * (self.splits.span // stride)
        return math.ceil(windows / (stage.schedule.at(0).batch_size * draws))

    def val_dataloader(self) -> "_Batches":
        """Batches of `Cases`. Every rank gets all of them."""
        module: Any = self.trainer and self.trainer.lightning_module
        batches = partial(
            cases_of, module.model, self.splits, "validation", module.validation.cases
        )
        return _Batches(batches, sum(1 for _ in batches()))

    def transfer_batch_to_device(self, batch: Any, *_: Any) -> Any:
        module: Any = self.trainer and self.trainer.lightning_module
        return batch.to(module.model.middle) if isinstance(batch, Window) else batch

    def _batch(
        self, windows: Windows, model: Model, stage: ScheduledStage, turn: int, step: int
    ) -> Window:
        """The batch number `turn` of the stage, which belongs to the optimiser's step `step`."""
        setting = stage.schedule.at(step)
        cases = self._cases(stage, turn, setting.batch_size)
        batches = StepBatches(windows, model, cases, stage.rng(0, turn), setting.thinning)
        return stage.task.batch(batches, setting.S)

    def _cases(self, stage: ScheduledStage, turn: int, size: int) -> np.ndarray:
        count = self.splits.train_cases
        if size >= count:
            return np.resize(stage.rng(1, turn).permutation(count), size)
        round_, position = divmod(turn, count // size)
        if self._order[0] != (key := (stage.seed, stage.index, round_)):
            self._order = (key, stage.rng(1, round_).permutation(count))
        return self._order[1][position * size : (position + 1) * size]


@dataclass
class _Batches:
    start: Callable[[], Iterator[Any]]
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        return self.start()
