"""A training run, from the data to the report."""

import math
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from smdp.data.windows import Windows
from smdp.errors import Interrupted
from smdp.inference.model import Model
from smdp.inference.storage import MODEL_FILE, save
from smdp.memory import require_memory
from smdp.physics import Physics
from smdp.physics.surrogate import Surrogate
from smdp.runs.assembly import adopt_weights, check_recipe, new_model, plan_stages, stride_of
from smdp.runs.console import say
from smdp.runs.datasets import Data, open_data, own_arguments
from smdp.runs.folder import REPORT_FILE, claim, require_same_recipe, source_folder, write_config
from smdp.runs.launcher import launch
from smdp.runs.ranks import joined, must_launch, on_first
from smdp.runs.recipe import Recipe, section
from smdp.runs.results import write_results
from smdp.runs.signals import handling_stops, orderly_exit
from smdp.runs.sizing import fill_in
from smdp.runs.tracking import Tracker, tracking
from smdp.runs.tuning import Validator
from smdp.training.checkpoints import CHECKPOINT_FILE, Checkpoints, read_checkpoint
from smdp.training.fit import fit, make_trainer
from smdp.training.options import check_options
from smdp.training.scales import fit_output_scale, fit_ranges
from smdp.training.stage import Stage
from smdp.training.validation import RolloutValidation

_SCALE_CASES = 16


@dataclass(frozen=True)
class Job:
    """A recipe, with where and how to run it.

    Attributes:
        trainer: options for Lightning's Trainer.
    """

    recipe: Recipe
    output_dir: Path
    resume: Path | None
    trainer: dict[str, Any]
    logger: dict[str, Any]


def train(job: Job) -> float:
    """Train, tune, save and evaluate a model. Returns its validation metric."""
    trainer = make_trainer(job.trainer, 1, [], [])  # Bad options fail here, before any long work.
    check_options(job.trainer, trainer)
    check_recipe(job.recipe)
    if must_launch(trainer):
        return launch(partial(train, job), trainer.num_devices, trainer.num_nodes)
    with joined(trainer), orderly_exit(), ExitStack() as held:
        resume = on_first(lambda: held.enter_context(claim(job.output_dir, job.resume)))
        return _train(job, resume, trainer.is_global_zero, trainer.precision == "64-true")


def _train(job: Job, resume: Path | None, writes: bool, double: bool) -> float:
    """One rank's share of `job`. Only one rank `writes`."""
    folder = job.output_dir
    stored = read_checkpoint(resume)["smdp"] if resume else {}
    recipe = replace(job.recipe, solver=own_arguments(job.recipe.solver))
    data = open_data(recipe)
    recipe = fill_in(recipe, data)
    if resume:
        require_same_recipe(stored["recipe"], recipe.as_dict(), resume)
    splits = data.splits
    stride = stride_of(recipe, splits.span, splits.every)
    stages = plan_stages(recipe, splits.train_cases, splits.span // stride + 1)

    say(f"Run folder: {folder}")
    say(f"Data: {splits.summary}")
    source = {"splits": splits, "stride": stride, "physics": data.physics or Physics()}
    windows = section(Windows, recipe.windows | source, "windows.")
    _require_batch_memory(stages, windows)
    model = new_model(recipe, data, windows, stages[0].objective.noise)
    for line in fit_ranges(model.double() if double else model, splits, recipe.model.normalize):
        say(line)
    if recipe.model.start_from and not resume:
        adopt_weights(model, recipe.model.start_from)
    splits.get("validation")
    validator = Validator(model, recipe, splits)
    settings = recipe.as_dict() | {"trainer": job.trainer, "logger": job.logger}

    with ExitStack() as logs:
        tracker = Tracker()
        if writes:
            write_config(folder, settings)
            tracker = logs.enter_context(tracking(settings, folder, source_folder(job.resume)))
        first_step = stored.get("first_step", 0)
        for stage in stages[stored.get("stage", 0) :]:
            if not (resume or recipe.model.start_from):
                _set_output_scales(model, stage, recipe, windows)
            checkpoints = Checkpoints(folder / CHECKPOINT_FILE, recipe.as_dict())
            with handling_stops(checkpoints.stop):
                trainer = fit(
                    model,
                    replace(stage, first_step=first_step),
                    windows,
                    _validation(validator, stage),
                    checkpoints,
                    job.trainer,
                    tracker.loggers,
                    resume,
                )
            if checkpoints.signal:  # It came after the last step.
                raise Interrupted(checkpoints.signal)
            first_step, resume = first_step + trainer.global_step, None
        return on_first(partial(_finish, folder, data, validator, tracker))


def _require_batch_memory(stages: list[Stage], windows: Windows) -> None:
    """Counts the states alone, in a few copies. A net's activations come on top."""
    for stage in stages:
        size = stage.schedule.at(0).batch_size
        states = min(stage.objective.states_needed(stage.schedule.S_max), windows.states)
        require_memory(
            16 * size * states * math.prod(windows.source.shape[2:]),
            f"A batch of {size} windows of {states} states",
            "Lower curriculum.batch_size.",
        )


def _finish(folder: Path, data: Data, validator: Validator, tracker: Tracker) -> float:
    validator.tune()
    save(validator.model, folder / MODEL_FILE)
    metrics = write_results(folder, validator.model, validator.recipe, data, {})
    score = validator.score()
    tracker.publish(metrics, score, folder / REPORT_FILE)
    return score


def _validation(validator: Validator, stage: Stage) -> RolloutValidation:
    settings = validator.recipe.validation
    score = partial(validator.score, "physics_only" if stage.trains == "physics" else None)
    return RolloutValidation(
        settings.metric, score, validator.higher_is_better, settings.count, settings.keep_best
    )


def _set_output_scales(model: Model, stage: Stage, recipe: Recipe, windows: Windows) -> None:
    nets = [model.score] if stage.trains != "physics" else []
    if stage.trains != "score" and isinstance(model.physics, Surrogate):
        nets.append(model.physics.drift)
    for net in nets:
        net.scale.fill_(recipe.model.output_scale or 0.0)
    if recipe.model.output_scale is None and recipe.model.update != "diffusion_prior":
        cases = min(_SCALE_CASES, recipe.validation.cases)
        for net in nets:
            fit_output_scale(net, model, windows.splits, cases)
