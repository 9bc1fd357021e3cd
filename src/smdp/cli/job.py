"""A training run, from the data to the report."""

import math
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import lightning as L
import torch
from hydra.utils import instantiate

from smdp.cli.choices import record_choices, warn_of_unused
from smdp.cli.datasets import open_data, own_arguments
from smdp.cli.recipe import Recipe
from smdp.cli.resuming import keep_choices, keep_schedule, require_same
from smdp.cli.tracking import Tracker, tracking
from smdp.evaluation.bench import Bench
from smdp.evaluation.results import REPORT_FILE, write_results
from smdp.model.file import current
from smdp.model.translation import correction_of
from smdp.support.console import say
from smdp.support.errors import SmdpError
from smdp.training.building import new_model
from smdp.training.checkpoints import read_checkpoint, require_same_behaviour
from smdp.training.folder import claim, source_folder, write_config
from smdp.training.launcher import launch
from smdp.training.precision import model_type
from smdp.training.ranks import joined, must_launch, on_first
from smdp.training.signals import orderly_exit
from smdp.training.trainer import make_trainer, save_and_calibrate, train


@dataclass(frozen=True)
class Job:
    """A recipe, with where and how to run it.

    Attributes:
        trainer: options for Lightning's Trainer.
        overrides: the keys that the command line sets. None if the config came from elsewhere.
    """

    recipe: Recipe
    output_dir: Path
    resume: Path | None
    trainer: dict[str, Any]
    logger: dict[str, Any]
    overrides: list[str] | None = None


def start(job: Job) -> float:
    """Run `job` on its ranks, in a folder that no other job can enter. Returns its score."""
    if job.trainer.get("max_steps") == 0:
        job.trainer["max_steps"] = -1
        job.recipe["model"]["estimator"] = "none"
    trainer = make_trainer(_options(job, Tracker()))  # Bad settings fail before any long work.
    job.recipe.settings["solver"] = own_arguments(job.recipe["solver"])
    job.recipe.check()
    if must_launch(trainer):
        return launch(partial(start, job), trainer.num_devices, trainer.num_nodes)
    with joined(trainer), orderly_exit(), ExitStack() as held:
        checkpoint = on_first(
            trainer, lambda: held.enter_context(claim(job.output_dir, job.resume))
        )
        return run(job, checkpoint, trainer, held)


def run(job: Job, checkpoint: Path | None, trainer: L.Trainer, held: ExitStack) -> float:
    """Data, model, training, calibration, evaluation and files. Returns the validation metric."""
    recipe, folder = job.recipe, job.output_dir
    data, physics = open_data(recipe, trainer.strategy.root_device)
    stored = read_checkpoint(checkpoint)["smdp"] if checkpoint else {}
    description = current(stored["description"]) if "description" in stored else None
    resumed = stored.get("description", stored).get("recipe", {})
    keep_choices(recipe.settings, resumed)
    if checkpoint and job.overrides is not None:
        keep_schedule(recipe, Recipe(resumed), job.overrides)
    if checkpoint:
        require_same(recipe.settings, resumed, checkpoint)
    splits = data.splits
    validation = recipe.validation()
    say(f"Run folder: {folder}")
    say(f"Data: {splits.summary}")

    observation = data.observed_by(recipe.observation())
    curricula = recipe.curricula(observation is not None)
    keys = recipe.keys(curricula, data, physics)
    like = torch.empty(0, dtype=model_type(trainer.precision), device=trainer.strategy.root_device)
    unknown = recipe["unknown"] or ()
    made = new_model(data, physics, observation, unknown, keys, curricula, like, description)
    model = made.model
    stages = made.stages
    require_same_behaviour(stored, model)
    if not (model.estimator.has_net or checkpoint):
        warn_of_unused(recipe, job.overrides or [])
    record_choices(recipe, made, data)
    splits.get("validation")

    tracker, settings = Tracker(), recipe.settings | {"trainer": job.trainer, "logger": job.logger}
    if trainer.is_global_zero:
        write_config(folder, settings)
        tracker = held.enter_context(tracking(settings, folder, source_folder(job.resume)))
    train(model, data, stages, validation, _options(job, tracker), folder, checkpoint)

    def finish() -> float:
        correct = correction_of(recipe["correct"])
        save_and_calibrate(model, splits, validation, recipe.calibration(), folder, correct)
        metrics = write_results(folder, recipe["name"], Bench(model, splits, recipe.protocol()))
        # Without a net, each validation case would cost a whole correction.
        score = validation.score(model, splits) if stages else math.nan
        tracker.publish(metrics, score, folder / REPORT_FILE)
        return score

    return on_first(trainer, finish)


def _options(job: Job, tracker: Tracker) -> dict[str, Any]:
    """The user's callbacks, loggers and plugins, given by `_target_`, join ours."""
    options = dict(instantiate(job.trainer, _convert_="all"))
    if not options.pop("enable_checkpointing", True) or options.get("logger") is False:
        raise SmdpError("trainer.enable_checkpointing and trainer.logger cannot be turned off.")
    for key, ours in (("logger", tracker.loggers), ("plugins", []), ("callbacks", [])):
        theirs = options.get(key) if options.get(key) not in (None, True) else []
        theirs = [*theirs.values()] if isinstance(theirs, dict) else theirs
        options[key] = [*ours, *(theirs if isinstance(theirs, list) else [theirs])]
    return options | {"logger": options["logger"] or False}
