"""Running a model's stages, each under a Lightning Trainer of its own."""

import copy
import inspect
import logging
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import lightning as L
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ProgressBar
from lightning.pytorch.plugins.environments import ClusterEnvironment

from smdp.data.splits import Splits
from smdp.inference.base import chunk_size
from smdp.inference.corrections.base import Correction
from smdp.inference.data import Calibration
from smdp.model.file import MODEL_FILE
from smdp.model.model import Model
from smdp.support.console import say
from smdp.support.errors import Interrupted, SmdpError, require_count
from smdp.support.memory import require_memory
from smdp.training.calibration import calibrate
from smdp.training.checkpoints import (
    CHECKPOINT_FILE,
    Checkpoints,
    SafeCheckpointIO,
    read_checkpoint,
)
from smdp.training.datamodule import WindowData
from smdp.training.module import ReverseModule
from smdp.training.precision import model_type
from smdp.training.progress import Progress
from smdp.training.ranks import StartedDDP, cluster
from smdp.training.signals import handling_stops, keyboard_interrupts
from smdp.training.stage import ScheduledStage
from smdp.training.validation import Validation
from smdp.training.weights import KeptWeights

_DRAWN = "Every step draws fresh windows. Set max_steps, or train on fewer cases."
_VALIDATED = "Set validation.count and validation.cases, or train under a Trainer of your own."
_UNUSED = "smdp does not use that part of Lightning."
# Options that would have no effect: the value that asks for nothing, and what to do instead.
_REFUSED: dict[str, tuple[Any, str]] = {
    "overfit_batches": (0, _DRAWN),
    "limit_train_batches": (None, _DRAWN),
    "reload_dataloaders_every_n_epochs": (0, _DRAWN),
    "use_distributed_sampler": (False, "Ranks draw different windows already."),
    "fast_dev_run": (False, "Set max_steps."),
    "barebones": (False, "Turn enable_progress_bar off."),
    "limit_val_batches": (None, _VALIDATED),
    "val_check_interval": (None, _VALIDATED),
    "check_val_every_n_epoch": (None, _VALIDATED),
    "limit_test_batches": (None, "Set evaluation.cases."),
    "limit_predict_batches": (None, _UNUSED),
    "inference_mode": (False, _UNUSED),
    "enable_autolog_hparams": (False, _UNUSED),
    "model_registry": (None, _UNUSED),
    "min_epochs": (None, "Set min_steps."),
}


def train(
    model: Model,
    data: WindowData,
    stages: Sequence[ScheduledStage],
    validation: Validation,
    options: Mapping[str, Any],
    folder: Path | None = None,
    resume: Path | None = None,
    arguments: Mapping[str, Any] | None = None,
) -> None:
    """Train `model` in place, and leave it frozen.

    Args:
        options: for Lightning's Trainer. A limit applies to each stage.
        folder: where last.ckpt is kept.
        resume: a checkpoint to continue from.
        arguments: those of `smdp.fit` that its checkpoints keep.
    """
    checkpoint = read_checkpoint(resume) if resume else {}
    stored, done = checkpoint.get("smdp", {}), checkpoint.get("global_step", 0)
    first_step, begin = stored.get("first_step", 0), stored.get("stage", 0)
    if begin < len(stages) and done > stages[begin].schedule.steps:
        say(
            f"The checkpoint is at step {done}, and its stage now has only "
            f"{stages[begin].schedule.steps}. It ends there, even if its learning rate had not "
            "decayed. To go on, resume without a shorter length."
        )
    stoppers = [c for c in _listed(options.get("callbacks")) if isinstance(c, EarlyStopping)]
    fresh = [copy.deepcopy(stopper.state_dict()) for stopper in stoppers]
    for stage in stages:
        _require_batch_memory(stage, model)
    if stages and model.device.type != "cpu":
        _say_sizes(stages, model)
    for index, stage in list(enumerate(stages))[begin:]:
        for stopper, state in zip(stoppers, fresh, strict=True):
            stopper.load_state_dict(state)
        stage = replace(stage, index=index, first_step=first_step)
        own = validation.for_stage(stage.task)
        if own.metric != validation.metric:
            say(f"The {stage.task.name} stage draws no samples, so it validates on the MSE.")
        module = ReverseModule.for_stage(model, stage, own)
        module.arguments = dict(arguments or {})
        first_step += _run(module, data, options, folder, resume if index == begin else None)
    model.eval().requires_grad_(False)


def _run(
    module: ReverseModule,
    data: WindowData,
    options: Mapping[str, Any],
    folder: Path | None,
    resume: Path | None,
) -> int:
    """One stage. Returns the steps that it has made."""
    stage = module.stage
    count = module.validation.count * module.model.estimator.inverts
    steps = stage.schedule.steps
    interval = math.ceil(steps / count) if count else 0
    if (epochs := options.get("max_epochs")) not in (None, -1):
        epoch = data.epoch(make_trainer(options), stage, module.model.estimator.stride)
        steps = min(steps, epoch * require_count("trainer.max_epochs", epochs))
    saver = Checkpoints((folder or Path()) / CHECKPOINT_FILE, interval)
    callbacks = [KeptWeights(interval), *([saver] if folder else [])]
    trainer = make_trainer({"default_root_dir": folder, **options}, steps, interval, callbacks)
    module.to(trainer.strategy.root_device)
    with handling_stops(saver.stop) if folder else nullcontext(), keyboard_interrupts():
        trainer.fit(module, datamodule=data, ckpt_path=resume)
    if saver.signal:  # It came after the last step.
        raise Interrupted(saver.signal)
    if not trainer.global_step:
        warnings.warn(
            f"The stage that trains {stage.trains!r} ended before its first step, so its nets are "
            "untrained. Give it more time, or more steps.",
            stacklevel=2,
        )
    return trainer.global_step


def make_trainer(
    options: Mapping[str, Any],
    steps: int = 1,
    interval: int = 0,
    callbacks: Sequence[L.Callback] = (),
) -> L.Trainer:
    """A Trainer with the user's `options` and ours. It validates every `interval` steps."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    harmless = "resuming from a checkpoint that ended|LeafSpec|number of training batches"
    warnings.filterwarnings("ignore", f".*({harmless}|in eval mode at the start).*")
    _check(options)
    if (limit := options.get("max_steps")) not in (None, -1):
        steps = min(steps, require_count("trainer.max_steps", limit))
    theirs = _listed(options.get("callbacks"))
    their_bar = any(isinstance(callback, ProgressBar) for callback in theirs)
    bar = [Progress()] if options.get("enable_progress_bar", True) and not their_bar else []
    plugins = _listed(options.get("plugins"))
    plugins += [] if any(isinstance(p, ClusterEnvironment) for p in plugins) else [cluster()]
    settings: dict[str, Any] = {
        "logger": False,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in theirs),
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        **options,
        "max_steps": steps,
        "max_epochs": -1,
        "callbacks": [*bar, *callbacks, *theirs],
        "plugins": [SafeCheckpointIO(), *plugins],
        "enable_progress_bar": their_bar,
        "use_distributed_sampler": False,
        "check_val_every_n_epoch": None,
        "val_check_interval": max(1, interval) * options.get("accumulate_grad_batches", 1),
        "limit_val_batches": None if interval else 0,
    }
    try:
        if re.fullmatch(r"auto|ddp(_\w+)?", str(settings.get("strategy", "auto"))):
            settings["strategy"] = "auto"
            if L.Trainer(**settings).world_size > 1:
                # With this flag, DDP never regroups its gradients. That would change the rounding
                # of their sum, so that a resumed run would differ from an unbroken one.
                settings["strategy"] = StartedDDP(find_unused_parameters=True)
        trainer = L.Trainer(**settings)
    except (ValueError, TypeError, L.fabric.utilities.exceptions.MisconfigurationException) as e:
        raise SmdpError(f"Lightning refuses the trainer options: {e}") from e
    model_type(trainer.precision)
    if str(options.get("precision")) in ("16", "16-mixed") and trainer.precision != "16-mixed":
        raise SmdpError("trainer.precision=16-mixed needs a GPU. On a CPU, choose bf16-mixed.")
    # Lightning's own handler would end the run on SIGTERM unsaved, and with exit status 0.
    vars(trainer._signal_connector)["register_signal_handlers"] = lambda: None
    return trainer


def save_and_calibrate(
    model: Model,
    splits: Splits,
    validation: Validation,
    settings: Calibration,
    folder: Path | None,
    correct: Correction | bool | None = None,
) -> None:
    """The model is saved before its calibration too, so that no failure there loses it."""
    saved = folder is not None and model.sampler.informed  # Else it has nothing to lose.
    if folder and saved:
        model.save(folder / MODEL_FILE)
    try:
        calibrate(model, splits, validation, settings, correct)
    except Exception as error:
        if folder and saved:
            error.add_note(f"{folder / MODEL_FILE} is trained, and its spread is not calibrated.")
        raise
    if folder:
        model.save(folder / MODEL_FILE)


def _check(options: Mapping[str, Any]) -> None:
    if unknown := options.keys() - inspect.signature(L.Trainer).parameters.keys():
        raise SmdpError(f"Lightning's Trainer has no option {', '.join(sorted(unknown))}.")
    for name, (neutral, fix) in _REFUSED.items():
        if options.get(name, neutral) != neutral:
            raise SmdpError(f"trainer.{name}={options[name]} would have no effect. {fix}")


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


def _say_sizes(stages: Sequence[ScheduledStage], model: Model) -> None:
    """They follow the memory of a GPU, so the log has to hold them."""
    batches = ", ".join(f"{s.schedule.at(0).batch_size} ({s.task.name})" for s in stages)
    chunk = chunk_size(math.prod(model.layout.state_shape), model.device)
    say(f"Sizes on {model.device}: batches of {batches}; inference in chunks of {chunk:,} states.")


def _require_batch_memory(stage: ScheduledStage, model: Model) -> None:
    """Counts the states alone, in a few copies. A net's activations come on top."""
    size = stage.schedule.at(0).batch_size
    whole = model.layout.span // model.estimator.stride + 1
    states = min(stage.objective.states_needed(stage.schedule.S_max), whole)
    require_memory(
        16 * size * states * math.prod(model.layout.state_shape),
        f"A batch of {size} windows of {states} states",
        "Lower curriculum.batch_size.",
        model.device,
    )
