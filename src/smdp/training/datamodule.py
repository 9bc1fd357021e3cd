"""Feeding windows to Lightning."""

import math
from collections.abc import Iterator

import lightning as L
import numpy as np

from smdp.data.windows import Batch, Windows
from smdp.training.stage import Stage


class WindowDataModule(L.LightningDataModule):
    """Batches that are a function of the step and the rank alone.

    The training cases come in shuffled rounds, and the ranks take turns along that order. An epoch
    is as many windows as the trajectories have reverse steps.
    """

    def __init__(self, windows: Windows, stage: Stage) -> None:
        super().__init__()
        self.windows, self.stage = windows, stage
        self._order = (-1, np.empty(0, dtype=int))

    def train_dataloader(self) -> "_Epoch":
        assert self.trainer is not None
        return _Epoch(self, self.trainer)

    def batch(self, turn: int, step: int) -> Batch:
        """The batch number `turn` of the stage, which belongs to the optimiser's step `step`."""
        setting, objective = self.stage.schedule.at(step), self.stage.objective
        cases, rng = self._cases(turn, setting.batch_size), self.stage.rng(0, turn)
        if objective.starts_only:
            return self.windows.draw_starts(cases, rng)
        states = min(objective.states_needed(setting.S), self.windows.states)
        return self.windows.draw(cases, states, rng, setting.thinning)

    def _cases(self, turn: int, size: int) -> np.ndarray:
        count = len(self.windows.source)
        if size >= count:
            return np.resize(self.stage.rng(1, turn).permutation(count), size)
        round_, position = divmod(turn, count // size)
        if self._order[0] != round_:
            self._order = (round_, self.stage.rng(1, round_).permutation(count))
        return self._order[1][position * size : (position + 1) * size]


class _Epoch:
    """Reads the step from the trainer at every draw. Lightning does not fetch ahead from an
    iterable that has a length, so where it thinks an epoch resumes makes no difference."""

    def __init__(self, data: WindowDataModule, trainer: L.Trainer) -> None:
        self.data, self.trainer = data, trainer

    def __len__(self) -> int:
        windows, trainer = self.data.windows, self.trainer
        accumulated = trainer.accumulate_grad_batches
        per_step = self.data.stage.schedule.at(0).batch_size * trainer.world_size * accumulated
        return math.ceil(len(windows.source) * (windows.states - 1) / per_step) * accumulated

    def __iter__(self) -> Iterator[Batch]:
        trainer = self.trainer
        while True:
            step, accumulated = trainer.global_step, trainer.accumulate_grad_batches
            for part in range(accumulated):
                turn = (step * accumulated + part) * trainer.world_size + trainer.global_rank
                yield self.data.batch(turn, step)
