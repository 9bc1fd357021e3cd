"""The description of a new model: its layout, and the channels that each of its nets takes."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from smdp.data.splits import Splits
from smdp.inference.analysis import AnalysisNet
from smdp.inference.flow import Flow
from smdp.inference.gridding import Gridding
from smdp.inference.posterior_samplers import FieldSampler, FlowSampler
from smdp.method.physics import Physics
from smdp.method.surrogate import NoSolver, Surrogate
from smdp.model.description import FLOW, Description
from smdp.model.storage import NetMaker
from smdp.problem.grid import GridOperator
from smdp.problem.layout import Layout
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import SmdpError, unknown_name
from smdp.support.specs import LIVE, Spec, accepts, describe
from smdp.training.datamodule import WindowData
from smdp.training.design import Design


def described(
    data: WindowData, physics: Physics | None, design: Design, more: dict[str, Any]
) -> Description:
    """`more` are further values of the description."""
    layout, observation = _layout(data, physics, design), design.observation
    offered = (layout.context_shape or [0])[0]
    seen = min(offered, design.context_channels or offered)
    if seen < offered and (layout.parameters or layout.land):
        raise SmdpError(
            "model.context_channels would hide the parameters or the land from the net."
        )
    if isinstance(observation, ObservationOperator):
        operator = observation.settle(layout)
    else:
        shape, names = layout.state_shape, layout.channel_names
        settled = None if observation is None else observation.settled(shape, layout.span, names)
        operator = GridOperator(settled, layout)
    parts = (_flow if design.flows else _reverse_steps)(data, physics, design, operator, seen)
    return Description(
        **asdict(layout),
        observation=None if observation is None else operator.spec(),
        context_channels=seen,
        log_channels=design.log_channels,
        project=design.project,
        **parts | more,
    )


def _layout(data: WindowData, physics: Physics | None, design: Design) -> Layout:
    source = (splits := data.splits).get("train")
    shape, context = list(source.shape[2:]), source.context(0)
    names = splits.channel_names or (physics.channel_names if physics else None)
    return Layout(
        shape,
        splits.dt,
        splits.span,
        _substeps(physics, splits),
        splits.start_time,
        splits.timeless,
        periodic=data.periodic if design.observation or design.flows else [],
        land=splits.land is not None,
        context_shape=None if context is None else list(context.shape),
        parameters=splits.parameters,
        unknown=list(dict.fromkeys(design.unknown)),
        channel_names=list(names) if names and len(names) == shape[0] else None,
        context_names=list(splits.context_names) if splits.context_names else None,
        coordinates=splits.coordinates,
        labels=splits.labels,
    )


def _reverse_steps(
    data: WindowData, physics: Physics | None, design: Design, operator: Any, context: int
) -> dict[str, Any]:
    layout, splits, observation = operator.layout, data.splits, design.observation
    channels, grid = layout.channels, layout.grid
    hints = AnalysisNet.hint_channels(operator)
    marks = 0 if observation is None else len(operator.channels)
    state, rest = channels + len(design.log_channels), context + hints + marks
    noise, drawn = (FieldSampler if grid else FlowSampler).channels(channels)
    sees_before = design.sees_before and design.update == "separate"

    def optional(maker: NetMaker | None, inputs: int, outputs: int, time: bool) -> Spec | None:
        return None if maker is None else _sized(maker, inputs, outputs, time)

    learned = None
    if physics is None or not physics.reversible:
        if design.surrogate is None:
            raise SmdpError("Learned physics needs a net and a curriculum: add surrogate=fno.")
        net = _sized(design.surrogate, channels + (layout.context_shape or [0])[0], channels, False)
        learned = describe(Surrogate) | dict(design.learned if physics is None else {})
        learned |= {"channels": channels, "net": net, "dt": splits.dt}
    scattered = isinstance(observation, Observation) and bool(
        operator.settled["sensors"] or operator.settled["mask"] or splits.clouds
    )
    inputs = state * (1 + sees_before) + context + hints
    return {
        "physics": learned if physics is None else describe(physics),
        "surrogate": None if physics is None else learned,
        "net": _sized(design.net, inputs, channels, not splits.timeless),
        "fill": optional(design.fill, state + marks + rest, channels, False),
        "correction": optional(design.correction, 2 * (state + channels) + rest, channels, False),
        "deviations": optional(design.deviations, 2 * state + noise + rest, drawn, not grid),
        "probes": bool(grid) and scattered,
        "mirrors": design.mirrors,
        "lead": design.lead,
        "stride": design.stride_in(splits),
        "update": design.update,
        "sees_before": sees_before,
        "time_unit": design.time_unit or layout.end_time,
    }


def _flow(
    data: WindowData,
    physics: Physics | None,
    design: Design,
    operator: ObservationOperator,
    context: int,
) -> dict[str, Any]:
    layout = operator.layout
    _check_unknown(operator, physics)
    if design.lead or design.mirrors or design.update not in ("joint", "separate", FLOW):
        raise SmdpError(
            "Stations, an Operator and unknown= are served by flow matching, which has no reverse "
            "steps. Leave model.update, finish.lead and finish.mirror as they are."
        )
    states = torch.ones(1, len(operator.frames), *layout.state_shape)
    example = operator.measure(states, np.random.default_rng(0))
    readings = example.values.numel()
    # Only readings that are the same in every case can have weights of their own.
    fixed = example.places is None and not isinstance(operator, GridOperator)
    regresses = fixed and Gridding.affords(readings, layout, data.splits.train_cases)
    inputs, outputs = Flow.channels(operator)
    return {
        "physics": describe(NoSolver() if physics is None else physics),
        "net": _sized(design.net, inputs + context, outputs, True),
        "regressed": readings if regresses else 0,
        "update": FLOW,
        "stride": layout.span,
        "noise": "learned",
    }


def _check_unknown(operator: ObservationOperator, physics: Physics | None) -> None:
    layout, (low, high) = operator.layout, operator.sigma_bounds
    for name in layout.unknown:
        if name != SIGMA and name not in layout.parameters:
            raise unknown_name("parameter to infer", name, [*layout.parameters, SIGMA])
        if name != SIGMA and len(set(layout.parameters[name])) == 1:
            raise SmdpError(f"{name} is the same in all training cases, so it has no prior.")
    if SIGMA in layout.unknown:
        if SIGMA in layout.parameters:
            raise SmdpError('"sigma" means the noise level in unknown=. Rename that parameter.')
        if not (low < high).all():
            raise SmdpError('An unknown "sigma" needs its prior: sigma={"low": a, "high": b}.')
        if physics is None or physics.diffusion:
            raise SmdpError('An unknown "sigma" needs a solver without process noise.')


def _sized(maker: NetMaker, inputs: int, outputs: int, time: bool) -> Spec:
    net = describe(maker) | {"in_channels": inputs, "out_channels": outputs}
    untimed = not time and LIVE not in net and accepts(net, "time")
    return net | {"time": False} if untimed else net


def _substeps(physics: Physics | None, splits: Splits) -> int:
    """A solver that states its own dt may need steps that small to be stable."""
    if physics is None or splits.simulation:
        return 1
    states_dt = "dt" in vars(physics) or type(physics).dt != Physics.dt
    return max(1, math.ceil(splits.dt / physics.dt - 1e-4)) if states_dt else 1
