"""The callback that grows the window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import lightning as L

from smdp.support import defaults


@dataclass(eq=False)
class GrowWindow(L.Callback):
    """Raises a `ReverseModule`'s window size S evenly from 2, the 1-step loss, to `S_max`.

    Args:
        grow: the fractions of the run at which S first grows, and at which it reaches `S_max`.

    Example:
        >>> import lightning as L, smdp
        >>> trainer = L.Trainer(max_steps=300, callbacks=[smdp.GrowWindow(S_max=4)])

    Gradients pass through S − 1 reverse steps. Where the physics is chaotic they explode in long
    windows: lower `S_max`, or set the Trainer's `gradient_clip_val`.
    """

    S_max: int = 4
    grow: Sequence[float] = defaults.GROW

    def on_fit_start(self, trainer: L.Trainer, pl_module: Any) -> None:
        schedule = replace(pl_module.stage.schedule, S_max=self.S_max, grow=self.grow)
        pl_module.stage = replace(pl_module.stage, schedule=schedule)
