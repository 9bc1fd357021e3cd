"""A stage of training with its schedule."""

from dataclasses import dataclass

import numpy as np

from smdp.inference.stage import Stage
from smdp.method.losses import Objective
from smdp.training.optimizers import OptimizerSettings
from smdp.training.schedule import Schedule


@dataclass(frozen=True)
class ScheduledStage:
    """
    Attributes:
        task: what it trains, and on which batches and loss.
        first_step: where this stage begins in the log.
        inherited_rate: the share of the learning rate for the module that the task has inherited.
        compiles: whether its reverse steps go through `torch.compile`.
    """

    task: Stage
    objective: Objective
    schedule: Schedule
    optimizer: OptimizerSettings
    seed: int
    index: int = 0
    first_step: int = 0
    bfloat16: bool = False
    inherited_rate: float = 1.0
    compiles: bool = False

    @property
    def trains(self) -> str:
        """The task's name, by which a user's callback tells the stages apart."""
        return self.task.name

    def rng(self, *key: int) -> np.random.Generator:
        """The random stream for one purpose, such as one step on one rank.

        Every random draw of training comes from such a stream, so there is no generator state to
        save, and a resumed run repeats an unbroken one.
        """
        return np.random.default_rng([self.seed, self.index, len(key), *key])

    def seed_of_batch(self, key: int) -> int:
        return int(self.rng(2, key, 0, 0).integers(2**62))
