"""From data, physics and settings to an untrained model."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import nn

from smdp.data.splits import Splits
from smdp.inference.builder import Builder, require_maker
from smdp.inference.stage import Stage
from smdp.method.physics import Physics, TimeNotSet, checked_step
from smdp.model.file import migrated, read_model
from smdp.model.model import Model
from smdp.model.parts import Parts
from smdp.model.storage import find
from smdp.model.translation import stored_specs
from smdp.nets.scaled import per_channel
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.problem.replay import record
from smdp.support.console import say
from smdp.support.devices import seed_generators
from smdp.support.errors import SmdpError, require_count, warn
from smdp.support.solvers import call_step, frozen_copy
from smdp.support.specs import describe
from smdp.training.choosing import choose_parts
from smdp.training.curricula import Curricula
from smdp.training.datamodule import WindowData
from smdp.training.model_data import ModelData
from smdp.training.posing import require_exact_problem, settled_for
from smdp.training.scales import fit_ranges, fit_unknowns
from smdp.training.sizing import Sizes
from smdp.training.stage import ScheduledStage

# Settings of the whole model, with their defaults.
_SETTINGS: dict[str, Any] = {
    "project": False,
    "context_channels": None,
    "log_channels": [],
    "recipe": {},
}


class Untrained(NamedTuple):
    """A new model, the stages that are to train it, and their curricula without any AUTO."""

    model: Model
    stages: list[ScheduledStage]
    curricula: Curricula


def new_model(
    data: WindowData,
    physics: Physics | None,
    observation: Observation | ObservationOperator | None,
    unknown: Sequence[str],
    keys: Mapping[str, Any],
    curricula: Curricula,
    like: torch.Tensor,
    resumed: Mapping[str, Any] | None = None,
) -> Untrained:
    """A model with the scales of the data, and with the type and the device of `like`.

    Args:
        observation: None is the whole end state.
        keys: the released settings; see `choose_parts`. "start_from" names a stored model whose
            weights it takes, and "learned" has further arguments of learned physics.
        resumed: the description in the checkpoint from which the run goes on.
    """
    if not isinstance(physics, Physics | None):
        raise SmdpError(f"physics must be an instance of an smdp.Physics, not {physics!r}.")
    require_maker(keys.get("net"))
    seed = require_count("seed", curricula.seed, minimum=0)
    data.adopt_dt(physics)
    operator = settled_for(data, physics, observation, unknown)
    source = keys.get("start_from")
    stored, tensors = read_model(find(str(source))) if source else (None, {})

    def sizes_for(parts: Parts) -> Sizes:
        return Sizes(data, physics, parts.estimator, operator, like.device, stored)

    def built(parts: Parts) -> ModelData:
        seed_generators(seed, like.device)
        model = _assembled(data, physics, observation, operator, parts, keys, sizes_for(parts))
        return _fitted(model.to(like), data.splits, solves=physics is not None)

    parts = choose_parts(keys, operator, physics, resumed or stored, built)
    if parts.estimator.averages:
        require_exact_problem(operator, physics)
    sizes = sizes_for(parts)
    fitted = built(parts)
    model = fitted.model
    adopted = _adopt_weights(model, stored, tensors, str(source)) if stored else []
    starts, _, context = next(data.splits.end_points("train", 2, model.middle))
    model.replay = record(model.dynamics(context), model.operator, starts)

    stages = stages_of(fitted)
    curricula.refuse_untrained(stages, adopted)
    curricula = curricula.sized(stages, sizes)
    return Untrained(model, curricula.scheduled(stages, sizes), curricula)


def stages_of(data: ModelData) -> list[Stage]:
    parts = [data.model.estimator, *data.model.samplers.values()]
    return [stage for part in parts for stage in part.stages(data)]


def _assembled(
    data: WindowData,
    physics: Physics | None,
    observation: Observation | ObservationOperator | None,
    operator: ObservationOperator,
    parts: Parts,
    keys: Mapping[str, Any],
    sizes: Sizes,
) -> Model:
    layout = operator.layout
    description = asdict(layout) | {key: keys.get(key, usual) for key, usual in _SETTINGS.items()}
    seen = min(layout.context_channels, description["context_channels"] or layout.context_channels)
    if seen < layout.context_channels and layout.given_context < layout.context_channels:
        raise SmdpError(
            "model.context_channels would hide the parameters or the land from the net, or the "
            "forcing."
        )
    if physics is None:
        builder = Builder(operator, None, choose=sizes.net_for)
        description["physics"] = parts.estimator.stand_in(builder, keys.get("learned", {}))
    else:
        description["physics"] = describe(physics)
    description["observation"] = None if observation is None else operator.spec()
    return Model(
        description | {"parts": parts},
        physics=None if physics is None else frozen_copy(physics),
        observation=observation,
        choose=sizes.net_for,
        cases=data.splits.train_cases,
        clouds=data.splits.clouds,
    )


def _fitted(model: Model, splits: Splits, solves: bool) -> ModelData:
    """The model's data, once the model has taken its constants from that."""
    if (stride := model.estimator.stride) % splits.every:
        raise SmdpError(
            f"model.stride={stride} needs frames that the data does not keep. Set "
            f"dataset.every, which is {splits.every}, to a divisor of it."
        )
    for line in fit_ranges(model, splits):
        say(line)
    fit_unknowns(model, splits)
    if solves:
        _settle_time(model, splits)
    model.operator.require_room(model.space.land)
    for net in model.scaled_nets():
        net.scale.zero_()  # It is yet to be measured, by the net's part or by its stage.
    data = ModelData(model, splits)
    for part in (model.estimator, *model.samplers.values()):
        part.fit(data)
    return data


def _settle_time(model: Model, splits: Splits) -> None:
    """Try the solver, and note whether it asks for the time. Others are spared a clock."""
    try:
        _try_solver(model, splits)
    except TimeNotSet:
        if model.layout.timeless:
            raise SmdpError(
                f"{type(model.physics).__name__} reads the time, and the cases are excerpts that "
                "begin at different times. Train on whole trajectories, or give the solver what "
                "changes in time as a forcing."
            ) from None
        if first := model.layout.data_times[0]:
            warn(
                f"{type(model.physics).__name__} reads the time, which it gets from 0 at the "
                f"initial state, and the data's times begin at {first:g}. Add that in the solver "
                'if it needs it, and subtract it from data["time"].'
            )
        model.layout.timed = True
        _try_solver(model, splits)


def _try_solver(model: Model, splits: Splits) -> None:
    """One step on one case, so that a solver that does not fit the data fails at once."""
    starts, _, context = next(splits.end_points("train", 1, model.middle))
    physics = model.physics
    starts = model.space.completed(starts, gaps=True)
    bound = model.dynamics(context).for_step(starts)
    with torch.enable_grad():
        moved = checked_step(bound, starts.requires_grad_(), physics.dt)
    if physics.reversible:
        call_step(bound.reverse_step, starts.detach(), physics.dt)
    if splits.simulation or not physics.differentiable:
        return
    if not moved.requires_grad:
        raise SmdpError(
            f"{type(physics).__name__}.step passes no gradient. Write it with torch operations, "
            "without NumPy or detach(), or wrap it in smdp.Simulator."
        )
    try:
        torch.autograd.grad(moved, starts, torch.ones_like(moved))
    except RuntimeError as error:
        if "inplace" not in str(error):
            raise
        raise SmdpError(
            f"{type(physics).__name__}.step overwrites a tensor in place that its gradient needs. "
            "Write x = x + change, and not x += change or x[...] = new."
        ) from error


def _adopt_weights(
    model: Model, stored: Mapping[str, Any], tensors: Mapping[str, torch.Tensor], source: str
) -> list[nn.Parameter]:
    """Give `model` the weights and the scales of a stored one, and return those weights.

    Its range, and the noise of its SDE, stay its own.
    """
    own, specs = model.state_dict(), stored_specs(stored)
    same_problem = stored["state_shape"] == model.layout.state_shape
    same_problem &= stored["observation"] == model.settings["observation"]
    prefixes = ["mean", "std", "physics.", "unknowns."]
    prefixes += [f"estimator.{p}" for p in model.estimator.adopts(specs["estimator"], same_problem)]
    for name, sampler in model.samplers.items():
        adopted = sampler.adopts(specs["samplers"].get(name, {}), same_problem)
        prefixes += [f"samplers.{name}.{prefix}" for prefix in adopted]
    theirs = migrated(tensors, stored, model)
    for name in sorted(n for n in own.keys() | theirs.keys() if n.startswith(tuple(prefixes))):
        there, here = (tuple(w[name].shape) if name in w else "absent" for w in (theirs, own))
        if there != here:
            raise SmdpError(
                f"model.start_from={source} has another net: {name} is {there} there and {here} "
                "here. Choose the experiment and the model settings that trained it."
            )
        own[name] = theirs[name]
    model.load_state_dict(own)
    model.blank.copy_(model.land | per_channel(model.std.isinf(), model.land[None]))
    model.layout.blanks = bool(model.blank.any())
    return [w for name, w in model.named_parameters() if name.startswith(tuple(prefixes))]
