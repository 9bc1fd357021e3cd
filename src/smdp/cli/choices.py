"""Telling the user what a run has made of the recipe: each `auto`, and what it cannot use."""

from typing import Any

from smdp.cli.recipe import NETS, Recipe, Settings
from smdp.inference.builder import AUTO
from smdp.model.description import Description
from smdp.support import defaults
from smdp.support.console import say
from smdp.support.errors import warn
from smdp.training.building import Untrained
from smdp.training.curricula import CONFIG_KEYS
from smdp.training.datamodule import WindowData

_SIZES = ("in_channels", "out_channels", "time")  # of a net, which follow from the data

# The settings of reverse steps, with the values that ask for nothing.
_OF_REVERSE_STEPS: dict[str, tuple[Any, ...]] = {
    "model.stride": (1,),
    "model.normalize": (True,),
    "model.log_channels": ([],),
    "model.output_scale": (),
    "model.time_unit": (),
    "fill.net": (),
    "fill.curriculum.steps": (),
    "fill.curriculum.batch_size": (),
    "fill.curriculum.lr": (defaults.SIDE_LR,),
    "finish.passes": (defaults.PASSES,),
    "finish.mirror": (False,),
    "finish.share": (1.0,),
    "finish.lead": (0,),
    "finish.pass_net": (),
    "finish.sampler_net": (),
    "finish.curriculum.steps": (0,),
    "finish.curriculum.batch_size": (),
    "finish.curriculum.lr": (defaults.SIDE_LR,),
    "objective._target_": ("smdp.method.losses.MultiStep",),
    "objective.bidirectional": (False,),
    "objective.noise": (0,),
    "objective.drift": (0,),
    "objective.channel_weights": (),
    "objective.root": (False,),
    "objective.resimulation": (0,),
    "objective.gradient_checkpointing": (False,),
    "calibration.noise": ("learned",),
    "calibration.local": (False,),
}
_EITHER_WAY = ("objective.balance", "objective.C")  # Experiments differ in these.


def warn_of_unused(recipe: Recipe, overridden: list[str]) -> None:
    """For a model without reverse steps, before `record_choices`."""
    unused = [
        key for key, idle in _OF_REVERSE_STEPS.items() if recipe[key] not in (None, AUTO, *idle)
    ]
    unused += [key for key in overridden if key.startswith(_EITHER_WAY)]
    if unused:
        warn(
            f"This model has no reverse steps, so it does not use {', '.join(unused)}. To have "
            "them, set model.estimator=reverse_steps."
        )


def record_choices(recipe: Recipe, made: Untrained, data: WindowData) -> None:
    """Replace every `auto` by what has been chosen, and print it."""
    chosen = Description.of(made.model.stored())
    curricula = made.curricula
    nets = {name: getattr(chosen, name) for name in NETS}
    nets["surrogate"] = (
        (chosen.surrogate or chosen.physics).get("net") if recipe["surrogate"] else None
    )
    values: Settings = {
        NETS[name]: {key: value for key, value in net.items() if key not in _SIZES}
        for name, net in nets.items()
        if isinstance(net, dict) and net
    }
    values["windows.shifts"] = data.shifts if recipe["windows.shifts"] == AUTO else AUTO
    values["model.bfloat16"] = curricula.bfloat16
    if made.model.estimator.has_net:
        values["objective.drift"] = curricula.objective.get("drift")
        values["finish.mirror"] = chosen.mirrors
    for stage in made.stages:
        name = stage.task.curriculum
        values |= {f"{CONFIG_KEYS[name]}.{k}": v for k, v in curricula.schedules[name].items()}
    for name, value in values.items():
        prefix, _, key = name.rpartition(".")
        unset = recipe[name] == AUTO or (recipe[name] is None and key == "steps" and value)
        if unset and value != AUTO:
            recipe[prefix][key] = value
            say(f"Chose {name}={value}")
