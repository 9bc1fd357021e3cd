"""From data, physics and a design to an untrained model."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

from smdp.data.simulation import checked_step
from smdp.data.splits import Splits
from smdp.inference.analysis import AnalysisNet
from smdp.inference.posterior_samplers import FieldSampler, FlowSampler
from smdp.method.physics import Physics
from smdp.method.surrogate import Surrogate
from smdp.model.description import Description, check_update
from smdp.model.file import migrated, read_model
from smdp.model.model import Model
from smdp.model.storage import NetMaker, assemble, find
from smdp.nets.scaled import per_channel
from smdp.problem.grid import GridOperator
from smdp.problem.layout import Layout
from smdp.problem.observation import Observation
from smdp.support.console import say
from smdp.support.errors import SmdpError, require_count
from smdp.support.solvers import frozen_copy
from smdp.support.specs import LIVE, Spec, accepts, describe
from smdp.training.datamodule import AUTO, WindowData
from smdp.training.scales import fit_fill, fit_ranges, step_nets


@dataclass(frozen=True)
class Design:
    """How a model is built. `Description` explains what is not listed here.

    `Plan.sized` chooses each net that is AUTO.

    Attributes:
        net, surrogate: make the score net, and the net of learned reverse physics.
        learned: the other arguments of the `Surrogate`.
        observation: None is the whole end state. Any other needs a net to `fill` in.
        correction, deviations: make the nets of the later passes, and of the learned noise.
        stride: None is the whole span.
        normalize: the nets see channels of zero mean and unit variance.
        output_scale: s = output_scale × net. None sizes it like the error of the physics.
        start_from: a stored model with the same nets, whose weights and scales it takes.
        skipped: those of "physics", "fill" and "score" whose stage has 0 steps.
    """

    net: NetMaker
    surrogate: NetMaker | None = AUTO
    learned: Mapping[str, Any] = field(default_factory=dict)
    update: str = "joint"
    sees_before: bool = False
    context_channels: int | None = None
    log_channels: list[int] = field(default_factory=list)
    project: bool = False
    stride: int | None = 1
    normalize: bool = True
    output_scale: float | None = None
    time_unit: float | None = None
    start_from: str | None = None
    observation: Observation | None = None
    fill: NetMaker | None = AUTO
    correction: NetMaker | None = AUTO
    deviations: NetMaker | None = AUTO
    mirrors: bool = False
    lead: int = 0
    skipped: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_update(self.update)

    def stride_in(self, splits: Splits) -> int:
        stride = splits.span if self.stride is None else require_count("model.stride", self.stride)
        if stride % splits.every:
            raise SmdpError(
                f"model.stride={stride} needs frames that the data does not keep. Set "
                f"dataset.every, which is {splits.every}, to a divisor of it."
            )
        if splits.span % stride:
            raise SmdpError(f"model.stride={stride} must divide the {splits.span} frames.")
        return stride


def new_model(
    data: WindowData,
    physics: Physics | None,
    design: Design,
    seed: int,
    dtype: torch.dtype,
    **described: Any,
) -> Model:
    """A model with the data's scales. `described` are further fields of its `Description`."""
    if not isinstance(physics, Physics | None):
        raise SmdpError(f"physics must be an instance of an smdp.Physics, not {physics!r}.")
    if design.lead and (physics is None or physics.diffusion):
        raise SmdpError("finish.lead needs a forward solver without diffusion. Set it to 0.")
    data.adopt_dt(physics)
    splits = data.splits
    description = _describe(data, physics, design, described)
    torch.manual_seed(require_count("seed", seed, minimum=0))
    solver = None if physics is None else frozen_copy(physics)
    model = assemble(description, True, solver, design.net if LIVE in description.net else None)
    if dtype == torch.float64:
        model.double()
    for line in fit_ranges(model, splits, design.normalize):
        say(line)
    for net in model.scaled_nets():
        # Zero is yet to be measured by the net's stage, once the stages before have trained.
        net.scale.fill_((design.output_scale or 0) if net in step_nets(model) else 0)
    if physics is not None and not splits.simulation:
        _try_solver(model, splits)
    if design.mirrors:
        _try_mirror(model, splits)
    if model.fill:
        model.operator.require_room(model.space.land)
        fit_fill(model, splits)
    adopted = _adopt_weights(model, str(design.start_from)) if design.start_from else []
    _refuse_untrained([part for part in design.skipped if f"{part}." not in adopted], design)
    return model


def _refuse_untrained(parts: list[str], design: Design) -> None:
    for part in parts:
        key = {"physics": "surrogate.", "fill": "fill.", "score": ""}[part] + "curriculum.steps"
        message = (
            f"{key}=0 skips the stage of a net that has no weights yet. Raise it, or set "
            "model.start_from to a model with the same net, grid and observation."
        )
        if part != "fill" or "score" in design.skipped:
            raise SmdpError(message)
        warnings.warn(f"{message} It now trains only beside the score net.", stacklevel=2)


def _describe(
    data: WindowData, physics: Physics | None, design: Design, described: dict[str, Any]
) -> Description:
    source = (splits := data.splits).get("train")
    _, _, channels, *grid = source.shape
    context = source.context(0)
    offered = 0 if context is None else len(context)
    seen = min(offered, design.context_channels or offered)
    sees_before = design.sees_before and design.update == "separate"
    if seen < offered and (splits.parameters or splits.land is not None):
        raise SmdpError(
            "model.context_channels would hide the parameters or the land from the net."
        )
    names = splits.channel_names or (physics.channel_names if physics else None)
    names = list(names) if names and len(names) == channels else None
    observation, hints, marks = None, 0, 0
    if design.observation is not None:
        observation = dict(design.observation.settled([channels, *grid], splits.span, names))
        operator = GridOperator(observation, Layout([channels, *grid], splits.dt, splits.span))
        hints, marks = AnalysisNet.hint_channels(operator), len(operator.channels)
    state, rest = channels + len(design.log_channels), seen + hints + marks
    noise, drawn = (FieldSampler if grid else FlowSampler).channels(channels)

    def sized(maker: NetMaker, inputs: int, time: bool, outputs: int = channels) -> Spec:
        net = describe(maker) | {"in_channels": inputs, "out_channels": outputs}
        untimed = not time and LIVE not in net and accepts(net, "time")
        return net | {"time": False} if untimed else net

    if physics is not None:
        system = describe(physics)
    elif design.surrogate is not None:
        system = describe(Surrogate) | dict(design.learned) | {"channels": channels}
        system |= {"net": sized(design.surrogate, channels + offered, time=False), "dt": splits.dt}
    else:
        raise SmdpError("Learned physics needs a net and a curriculum: add surrogate=fno.")
    fill, correction, deviations = design.fill, design.correction, design.deviations
    return Description(
        physics=system,
        net=sized(design.net, state * (1 + sees_before) + seen + hints, not splits.timeless),
        fill=None if fill is None else sized(fill, state + marks + rest, False),
        correction=None
        if correction is None
        else sized(correction, 2 * (state + channels) + rest, False),
        deviations=None
        if deviations is None
        else sized(deviations, 2 * state + noise + rest, not grid, drawn),
        observation=observation,
        periodic=data.periodic if observation else [],
        mirrors=design.mirrors,
        lead=design.lead,
        probes=bool(
            grid
            and observation
            and (observation["sensors"] or observation["mask"] or splits.clouds)
        ),
        land=splits.land is not None,
        parameters=splits.parameters,
        context_names=list(splits.context_names) if splits.context_names else None,
        coordinates=splits.coordinates,
        labels=splits.labels,
        state_shape=[channels, *grid],
        context_shape=None if context is None else list(context.shape),
        channel_names=names,
        dt=splits.dt,
        span=splits.span,
        stride=design.stride_in(splits),
        substeps=_substeps(physics, splits),
        start_time=splits.start_time,
        update=design.update,
        sees_before=sees_before,
        context_channels=seen,
        log_channels=design.log_channels,
        project=design.project,
        time_unit=design.time_unit or splits.start_time + splits.span * splits.dt,
        timeless=splits.timeless,
        **described,
    )


def _substeps(physics: Physics | None, splits: Splits) -> int:
    """A solver that states its own dt may need steps that small to be stable."""
    if physics is None or splits.simulation:
        return 1
    states_dt = "dt" in vars(physics) or type(physics).dt != Physics.dt
    return max(1, math.ceil(splits.dt / physics.dt - 1e-4)) if states_dt else 1


def _try_solver(model: Model, splits: Splits) -> None:
    """One step on one case, so that a solver that does not fit the data fails at once."""
    starts, _, context = next(splits.end_points("train", 1, model.cpu().middle))
    physics, starts = model.physics, model.space.completed(starts, gaps=True)
    with torch.enable_grad():
        moved = checked_step(model.dynamics(context).physics, starts.requires_grad_(), physics.dt)
    if not moved.requires_grad:
        raise SmdpError(
            f"{type(physics).__name__}.step passes no gradient. Write it with torch operations, "
            "without NumPy or detach()."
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


def _try_mirror(model: Model, splits: Splits) -> None:
    d, mirror = model.description, model.physics.mirror
    starts = next(splits.end_points("train", 1, model.middle))[0]
    plain = not (d.land or d.parameters or len(model.operator.frames) > 1)
    if not (plain and model.physics.has_forward and torch.equal(mirror(mirror(starts)), starts)):
        raise SmdpError(
            "finish.mirror needs a solver, a mirror that undoes itself, and no land, "
            "parameters or measurements along the way. Turn it off."
        )


def _adopt_weights(model: Model, source: str) -> list[str]:
    """Give `model` the weights and scales of a stored one, and return their names' prefixes.

    Its noise and its range stay its own.
    """
    description, tensors = read_model(find(source))
    own, stored = model.state_dict(), migrated(tensors, model)
    parts, new = ["score.", "physics."], model.description
    # The other parts know one instrument, and one grid.
    if (description.observation, description.state_shape) == (new.observation, new.state_shape):
        others = ("fill", "correction", "deviations")
        parts += [
            f"{p}."
            for p in others
            if getattr(new, p) and getattr(new, p) == getattr(description, p)
        ]
    for name in sorted(own.keys() | stored.keys()):
        if not name.startswith(tuple(parts)):
            continue
        theirs, ours = (tuple(w[name].shape) if name in w else "absent" for w in (stored, own))
        if theirs != ours:
            raise SmdpError(
                f"model.start_from={source} has another net: {name} is {theirs} there and {ours} "
                "here. Choose the experiment and the model settings that trained it."
            )
        own[name] = stored[name]
    model.load_state_dict(own)
    model.blank.copy_(model.land | per_channel(model.score.std.isinf(), model.land[None]))
    new.blanks = bool(model.blank.any())
    return parts
