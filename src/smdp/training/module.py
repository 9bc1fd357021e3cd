"""The LightningModule."""

from typing import Any

import lightning as L
import torch
from torch import Tensor

from smdp.data.windows import Batch
from smdp.inference.model import Model
from smdp.inference.storage import migrated
from smdp.training.precision import net_precision, net_type
from smdp.training.stage import Stage


class ReverseModule(L.LightningModule):
    """Wraps a model's physics step and score net for one stage of training.

    Attributes:
        S: the window size, which the curriculum sets.
        record: the values that the callbacks want in the next line of the log.
    """

    def __init__(self, model: Model, stage: Stage) -> None:
        super().__init__()
        self.model, self.stage = model.train(), stage
        self.S = 2
        self.record: dict[str, float] = {}
        model.requires_grad_(False)
        model.physics.requires_grad_(stage.trains != "score")
        model.score.requires_grad_(stage.trains != "physics")

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        part = batch_index % self.trainer.accumulate_grad_batches
        seed = self.stage.rng(self.global_step, part, self.global_rank).integers(2**62)
        _seed_device(self.device, int(seed))
        step = self.model.reverse_step(batch.context, corrected=self.stage.trains != "physics")
        low = net_type(self.trainer.precision, self.stage.bfloat16, self.device)
        with torch.autocast(self.device.type, enabled=False), net_precision(self.model, low):
            return self.stage.objective.loss(step, batch, self.S, self.model.score.std)

    def transfer_batch_to_device(self, batch: Batch, *_: Any) -> Batch:
        return batch.to(self.model.middle)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"] = migrated(checkpoint["state_dict"], self)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return self.stage.optimizer.create(self.model)

    def trained_weights(self) -> dict[str, Tensor]:
        return {name: p for name, p in self.model.named_parameters() if p.requires_grad}


def _seed_device(device: torch.device, seed: int) -> None:
    # Without CUDA, torch.manual_seed queues a call with a stack trace, which costs milliseconds.
    if device.type == "cpu":
        torch.default_generator.manual_seed(seed)
    else:
        torch.manual_seed(seed)
