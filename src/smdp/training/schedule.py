"""Curricula: the window size S, the learning rate and the batch size as functions of the step.

A schedule holds no state, so a resumed run and every rank see the same one.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from smdp.support.errors import SmdpError, require_count, require_number


@dataclass(frozen=True)
class Setting:
    """One training step. Its windows have S states that are `thinning` reverse steps apart."""

    S: int
    lr: float
    batch_size: int
    thinning: int = 1


class Schedule(ABC):
    """
    Args:
        cases, states: the number of training trajectories, and of states in each.
    """

    steps: int

    def __init__(self, S_max: int, cases: int, states: int) -> None:
        self.S_max = require_count("curriculum.S_max", S_max, minimum=2)
        self.cases, self.states = cases, states
        if S_max > states:
            raise SmdpError(
                f"curriculum.S_max={S_max} is beyond the trajectory, which has {states} states "
                f"one reverse step apart. Choose at most {states}."
            )

    @abstractmethod
    def at(self, step: int) -> Setting: ...


@dataclass
class GrowingWindow(Schedule):
    """S grows evenly from 2 to S_max, while the learning rate warms up, holds and falls to zero.

    Args:
        grow: the fractions of the run at which S first grows, and at which it reaches S_max.
        warmup, decay: the fractions of the run in which the learning rate rises, and falls.
    """

    steps: int
    S_max: int
    batch_size: int
    lr: float
    cases: int
    states: int
    grow: Sequence[float] = (0.4, 0.7)
    warmup: float = 0.03
    decay: float = 0.7

    def __post_init__(self) -> None:
        super().__init__(self.S_max, self.cases, self.states)
        require_count("curriculum.steps", self.steps)
        require_count("curriculum.batch_size", self.batch_size)
        require_number("curriculum.lr", self.lr)
        require_number("curriculum.warmup", self.warmup, high=1)
        require_number("curriculum.decay", self.decay, high=1)
        if not isinstance(grow := self.grow, Sequence) or len(grow) != 2:
            raise SmdpError(f"curriculum.grow must be two fractions, as in [0.4,0.7], not {grow}.")
        first = require_number("curriculum.grow[0]", grow[0], high=1)
        last = require_number("curriculum.grow[1]", grow[1], low=first, high=1)
        rises = self.S_max - 2
        self.rises = [first + (last - first) * i / max(1, rises - 1) for i in range(rises)]

    def at(self, step: int) -> Setting:
        done = min(1.0, (step + 0.5) / self.steps)
        rise = min(1.0, done / self.warmup) if self.warmup else 1.0
        fall = math.sin(math.pi / 2 * min(1.0, (1 - done) / self.decay)) ** 2 if self.decay else 1.0
        return Setting(2 + bisect_right(self.rises, done), self.lr * rise * fall, self.batch_size)


class Epochs(Schedule):
    """The paper's schedules. An epoch updates once for each window of each batch of trajectories.

    Args:
        phases: each has `epochs`, `lr` and `S`, and may have: `grow`, to repeat it with S larger
            by that much until S_max; `halve_every`, the epochs after which lr halves; `thinning`.
    """

    def __init__(
        self,
        phases: Sequence[Mapping[str, Any]],
        S_max: int,
        batch_size: int,
        cases: int,
        states: int,
    ) -> None:
        super().__init__(S_max, cases, states)
        batches = math.ceil(cases / require_count("curriculum.batch_size", batch_size))
        self.steps = 0
        self.firsts: list[int] = []
        self.settings: list[Setting] = []
        for phase in phases:
            first, thinning = min(phase["S"], S_max), phase.get("thinning", 1)
            sizes = [*range(first, S_max, phase["grow"]), S_max] if "grow" in phase else [first]
            epochs = phase["epochs"]
            period = phase.get("halve_every", epochs)
            for S in sizes:
                windows = (states - 1) // thinning + 2 - S
                for halvings, epoch in enumerate(range(0, epochs, period)):
                    self.firsts.append(self.steps)
                    lr = require_number("A phase's lr", phase["lr"]) / 2**halvings
                    self.settings.append(Setting(S, lr, batch_size, thinning))
                    self.steps += min(period, epochs - epoch) * batches * windows

    def at(self, step: int) -> Setting:
        return self.settings[bisect_right(self.firsts, step) - 1]
