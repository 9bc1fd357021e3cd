"""The callback that grows the window."""

from typing import Any, cast

import lightning as L

from smdp.training.module import ReverseModule


class Curriculum(L.Callback):
    """Sets S and the learning rate from the stage's schedule, and logs each change of S."""

    def on_train_batch_start(
        self, trainer: L.Trainer, pl_module: L.LightningModule, *_: Any
    ) -> None:
        module = cast(ReverseModule, pl_module)
        setting = module.stage.schedule.at(trainer.global_step)
        for group in trainer.optimizers[0].param_groups:
            group["lr"] = setting.lr
        S = module.stage.objective.window(setting.S)
        if S != module.S:
            module.S = module.record["S"] = S
