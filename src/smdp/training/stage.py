"""One stage of training."""

from dataclasses import dataclass

import numpy as np

from smdp.method.losses import Objective
from smdp.training.optimizers import OptimizerSettings
from smdp.training.schedule import Schedule


@dataclass(frozen=True)
class Stage:
    """
    Attributes:
        trains: "score"; "physics", with the score at zero; "both"; "fill"; "finish"; or "flow".
        passes: that a finishing stage unrolls.
        fill_rate: the share of the learning rate at which the net that fills in goes on training.
        first_step: where this stage begins in the log.
    """

    trains: str
    objective: Objective
    schedule: Schedule
    optimizer: OptimizerSettings
    seed: int
    index: int = 0
    first_step: int = 0
    bfloat16: bool = False
    passes: int = 1
    fill_rate: float = 1.0

    def rng(self, *key: int) -> np.random.Generator:
        """The random stream for one purpose, such as one step on one rank.

        Every random draw of training comes from such a stream, so there is no generator state to
        save, and a resumed run repeats an unbroken one.
        """
        return np.random.default_rng([self.seed, self.index, len(key), *key])
