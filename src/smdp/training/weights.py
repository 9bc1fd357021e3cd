"""The weights that a stage ends with: averaged over its steps, or the best in validation."""

import math
from typing import Any

import lightning as L
import torch
from torch import Tensor

from smdp.training.module import ReverseModule

Weights = dict[str, Tensor]


class KeptWeights(L.Callback):
    """Lets validation see the averaged weights, and remembers those that score best.

    Args:
        interval: the steps between validations. One at another step, as when time runs out, does
            not count, or a resumed run would differ from an unbroken one.
    """

    state_key = "RolloutValidation"  # as checkpoints have it

    def __init__(self, interval: int) -> None:
        self.interval, self.step = interval, 0
        self.best_cost = math.inf
        self.best: Weights = {}
        self.averaged: Weights = {}

    def state_dict(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("step", "best_cost", "best", "averaged")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update(state_dict)

    def on_train_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        self.averaged = {name: w.to(pl_module.device) for name, w in self.averaged.items()}

    def on_train_batch_end(self, trainer: L.Trainer, pl_module: Any, *_: Any) -> None:
        if trainer.global_step != self.step:
            self.step = trainer.global_step
            self._average(pl_module)

    def on_validation_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        self.live = _copy(pl_module.trained_weights())
        _assign(pl_module, self.averaged or self.live)

    def on_validation_end(self, trainer: L.Trainer, pl_module: Any) -> None:
        if self.step % self.interval == 0:
            self._consider(pl_module, pl_module.scores[pl_module.validation.metric])
        _assign(pl_module, self.live)

    def teardown(self, trainer: L.Trainer, pl_module: Any, stage: str) -> None:
        """After the last checkpoint, which has to hold the live weights."""
        module = pl_module.to(trainer.strategy.root_device)
        _assign(module, self.averaged or module.trained_weights())
        if module.validation.keep_best and self.best:
            judge = module.validation
            task = module.stage.task
            last = judge.score(module.model, module.data.splits)
            self._consider(module, last - task.tolerance * abs(last) * judge.sign)
            _assign(module, self.best)
            task.conclude(
                self.best_cost, lambda: judge.sign * judge.score(module.model, module.data.splits)
            )

    def _consider(self, module: ReverseModule, score: float) -> None:
        if (cost := module.validation.sign * score) < self.best_cost:
            self.best_cost, self.best = cost, _copy(module.trained_weights())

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
