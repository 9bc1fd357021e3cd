"""The options of Lightning's Trainer that smdp's own training cannot honour."""

from collections.abc import Mapping
from typing import Any

import lightning as L

from smdp.errors import SmdpError
from smdp.training.precision import net_type

_DRAWN = "Every step draws fresh windows. Set max_steps, or train on fewer cases."
_VALIDATED = "Set validation.count and validation.cases."
_UNUSED = "smdp does not use that part of Lightning."
_OWN = "smdp keeps a run's log and checkpoints in output_dir."

# For each option, the value that changes nothing, and what to do for any other.
_REFUSED: dict[str, tuple[Any, str]] = {
    "overfit_batches": (0, _DRAWN),
    "limit_train_batches": (None, _DRAWN),
    "reload_dataloaders_every_n_epochs": (0, _DRAWN),
    "use_distributed_sampler": (False, "Ranks draw different windows already."),
    "fast_dev_run": (False, "Set max_steps."),
    "barebones": (False, "Set enable_progress_bar=false."),
    "limit_val_batches": (None, _VALIDATED),
    "val_check_interval": (None, _VALIDATED),
    "check_val_every_n_epoch": (None, _VALIDATED),
    "num_sanity_val_steps": (0, _VALIDATED),
    "inference_mode": (False, _UNUSED),
    "limit_test_batches": (None, "Set evaluation.cases."),
    "limit_predict_batches": (None, _UNUSED),
    "model_registry": (None, _UNUSED),
    "enable_autolog_hparams": (False, _UNUSED),
    "default_root_dir": (None, _OWN),
    "enable_checkpointing": (True, _OWN),
    "logger": (True, _OWN),
    "callbacks": (None, _OWN),
    "plugins": (None, _UNUSED),
}


def check_options(options: Mapping[str, Any], trainer: L.Trainer) -> None:
    """Raise for any of the user's `options` that `trainer` would pass over in silence."""
    for name, (neutral, fix) in _REFUSED.items():
        if options.get(name, neutral) != neutral:
            raise SmdpError(f"trainer.{name}={options[name]} would have no effect. {fix}")
    device = trainer.strategy.root_device
    net_type(trainer.precision, False, device)
    if str(options.get("precision")) in ("16", "16-mixed") and device.type == "cpu":
        raise SmdpError("trainer.precision=16-mixed needs a GPU. On a CPU, choose bf16-mixed.")
