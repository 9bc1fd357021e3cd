"""From data, physics and a design to an untrained model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch

from smdp.console import say
from smdp.data.simulation import checked_step
from smdp.data.splits import Splits
from smdp.errors import SmdpError, require_count
from smdp.method.description import Description, check_update
from smdp.method.file import migrated, read_model
from smdp.method.model import Model
from smdp.method.physics import Physics
from smdp.method.specs import LIVE, Spec, accepts, describe
from smdp.method.storage import NetMaker, assemble, find
from smdp.method.surrogate import Surrogate
from smdp.training.datamodule import WindowData
from smdp.training.scales import fit_ranges


@dataclass(frozen=True)
class Design:
    """How a model is built. `Description` explains what is not listed here.

    Attributes:
        net, surrogate: make the score net, and the net of learned reverse physics.
        learned: the other arguments of the `Surrogate`.
        stride: None is the whole span.
        normalize: the nets see channels of zero mean and unit variance.
        output_scale: s = output_scale × net. None sizes it like the error of the physics.
        start_from: a stored model with the same nets, whose weights and scales it takes.
    """

    net: NetMaker
    surrogate: NetMaker | None = None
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
    data.adopt_dt(physics)
    splits = data.splits
    if physics is not None and not splits.simulation:
        _try_solver(physics, splits, dtype)
    description = _describe(splits, physics, design, described)
    torch.manual_seed(require_count("seed", seed, minimum=0))
    model = assemble(description, True, physics, design.net if LIVE in description.net else None)
    if dtype == torch.float64:
        model.double()
    for line in fit_ranges(model, splits, design.normalize):
        say(line)
    if design.start_from:
        _adopt_weights(model, str(design.start_from))
    elif design.output_scale is not None:
        for net in model.scaled_nets():
            net.scale.fill_(design.output_scale)
    else:
        for net in model.scaled_nets():
            net.scale.zero_()  # Its stage measures it, once the stages before have trained.
    return model


def _describe(
    splits: Splits, physics: Physics | None, design: Design, described: dict[str, Any]
) -> Description:
    source = splits.get("train")
    _, _, channels, *grid = source.shape
    context = source.context(0)
    offered = 0 if context is None else len(context)
    seen = min(offered, design.context_channels or offered)
    sees_before = design.sees_before and design.update == "separate"
    inputs = (channels + len(design.log_channels)) * (1 + sees_before) + seen

    def sized(maker: NetMaker, inputs: int, time: bool) -> Spec:
        net = describe(maker) | {"in_channels": inputs, "out_channels": channels}
        untimed = not time and LIVE not in net and accepts(net, "time")
        return net | {"time": False} if untimed else net

    if physics is not None:
        system = describe(physics)
    elif design.surrogate is not None:
        system = describe(Surrogate) | dict(design.learned) | {"channels": channels}
        system |= {"net": sized(design.surrogate, channels + offered, time=False), "dt": splits.dt}
    else:
        raise SmdpError("Learned physics needs a net and a curriculum: add surrogate=fno.")
    names = splits.channel_names or (physics.channel_names if physics else None)
    return Description(
        physics=system,
        net=sized(design.net, inputs, time=not splits.timeless),
        state_shape=[channels, *grid],
        context_shape=None if context is None else list(context.shape),
        channel_names=list(names) if names and len(names) == channels else None,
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


def _try_solver(physics: Physics, splits: Splits, dtype: torch.dtype) -> None:
    """One step on one case, so that a solver that does not fit the data fails at once."""
    starts, _, context = next(splits.end_points("train", 1, torch.empty(0, dtype=dtype)))
    physics = physics.cpu().double() if dtype == torch.float64 else physics.cpu()
    with torch.enable_grad():
        moved = checked_step(physics.with_context(context), starts.requires_grad_(), physics.dt)
    if not moved.requires_grad:
        raise SmdpError(
            f"{type(physics).__name__}.step passes no gradient. Write it with torch operations, "
            "without NumPy or detach()."
        )


def _adopt_weights(model: Model, source: str) -> None:
    """Give `model` the weights and scales of a stored one. Its noise and its range stay its own."""
    description, tensors = read_model(find(source))
    own, stored = model.state_dict(), migrated(tensors, model)
    for name in sorted(own.keys() | stored.keys()):
        if not name.startswith(("score.", "physics.", "blank")):
            continue
        theirs, ours = (tuple(w[name].shape) if name in w else "absent" for w in (stored, own))
        if theirs != ours:
            raise SmdpError(
                f"model.start_from={source} has another net: {name} is {theirs} there and {ours} "
                "here. Choose the experiment and the model settings that trained it."
            )
        own[name] = stored[name]
    model.load_state_dict(own)
    model.description.blanks = description.blanks
