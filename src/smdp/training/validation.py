"""Validation by whole rollouts, and the choice of the weights that a stage ends with."""

import math
from collections.abc import Callable
from typing import Any, cast

import lightning as L
import torch
from torch import Tensor

from smdp.training.module import ReverseModule

Weights = dict[str, Tensor]


class RolloutValidation(L.Callback):
    """Scores the (averaged) weights `count` times in a stage, and remembers the best.

    It is a callback rather than Lightning's validation loop so that it runs before the checkpoint
    of the same step: a resumed run then neither skips nor repeats it.

    Args:
        score: the metric `name` of the model as it stands.
        keep_best: end the stage on the best weights rather than the last.
    """

    def __init__(
        self,
        name: str,
        score: Callable[[], float],
        higher_is_better: bool,
        count: int,
        keep_best: bool,
    ) -> None:
        self.name, self.score, self.count, self.keep_best = name, score, count, keep_best
        self.sign = -1.0 if higher_is_better else 1.0
        self.step = 0
        self.best_cost = math.inf
        self.best: Weights = {}
        self.averaged: Weights = {}

    def state_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("step", "best_cost", "best", "averaged")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def on_train_start(self, trainer: L.Trainer, pl_module: L.LightningModule) -> None:
        self.averaged = {name: w.to(pl_module.device) for name, w in self.averaged.items()}

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: L.LightningModule, *_: Any) -> None:
        module = cast(ReverseModule, pl_module)
        if trainer.global_step == self.step:
            return
        self.step = trainer.global_step
        self._average(module)
        if self.count and self.step % math.ceil(module.stage.schedule.steps / self.count) == 0:
            live = _copy(module.trained_weights())
            module.record[f"validation/{self.name}"] = self._try(module, self.averaged or live)
            _assign(module, live)

    def finish(self, module: ReverseModule) -> None:
        """Give the model the weights that the stage ends with."""
        last = self.averaged or _copy(module.trained_weights())
        if self.keep_best and self.best:
            self._try(module, last)
            last = self.best
        _assign(module, last)

    def _try(self, module: ReverseModule, weights: Weights) -> float:
        _assign(module, weights)
        value = self.score()
        if self.sign * value < self.best_cost:
            self.best_cost, self.best = self.sign * value, _copy(weights)
        return value

    @torch.no_grad()
    def _average(self, module: ReverseModule) -> None:
        if not (decay := module.stage.optimizer.average):
            return
        self.averaged = self.averaged or _copy(module.trained_weights())
        # Early on, the average forgets faster, or it would remember the initial weights.
        rate = max(1 - decay, 10 / (10 + self.step))
        for name, weight in module.trained_weights().items():
            self.averaged[name].lerp_(weight, rate)


def _copy(weights: Weights) -> Weights:
    return {name: weight.detach().clone() for name, weight in weights.items()}


@torch.no_grad()
def _assign(module: ReverseModule, weights: Weights) -> None:
    for name, weight in module.trained_weights().items():
        weight.copy_(weights[name])
