"""The inverse problem that a new model is for: the layout of the data, and what is measured."""

import math
from collections.abc import Sequence

import numpy as np

from smdp.data.splits import Splits
from smdp.method.physics import Physics
from smdp.problem.declared_noise import likelihood_of
from smdp.problem.grid import GridOperator
from smdp.problem.layout import Layout
from smdp.problem.observation import Observation
from smdp.problem.operator import ObservationOperator
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import SmdpError, unknown_name
from smdp.training.datamodule import WindowData


def settled_for(
    data: WindowData,
    physics: Physics | None,
    observation: Observation | ObservationOperator | None,
    unknown: Sequence[str],
) -> ObservationOperator:
    """The operator for this data, which has its layout. None is the whole end state."""
    if isinstance(unknown, str) or not isinstance(unknown, Sequence):
        raise SmdpError(f"unknown must be a list of names, not {unknown!r}.")
    periodic = data.periodic if observation is not None or unknown else []
    layout = _layout(data.splits, physics, periodic, list(dict.fromkeys(unknown)))
    _check_unknown_fields(data.splits, layout)
    if isinstance(observation, ObservationOperator):
        operator = observation.settle(layout)
    else:
        shape = layout.state_shape
        names = layout.channel_names
        settled = None if observation is None else observation.settled(shape, layout.span, names)
        likelihood = None if observation is None else likelihood_of(observation.likelihood)
        operator = GridOperator(settled, layout, likelihood)
    _check_unknown(operator, physics)
    return operator


def require_exact_problem(operator: ObservationOperator, physics: Physics | None) -> None:
    """For a model without a net, whose correction has to do all the work."""
    needs = "A model without a net (max_steps=0) needs"
    if physics is None or not physics.has_forward:
        raise SmdpError(f"{needs} a solver. Pass physics=, or train a net.")
    if physics.diffusion:
        raise SmdpError(f"{needs} a deterministic solver, and this one has process noise.")
    if not operator.noisy:
        raise SmdpError(f"{needs} noisy readings. Give the observation a sigma above 0.")


def _layout(
    splits: Splits, physics: Physics | None, periodic: list[bool], unknown: list[str]
) -> Layout:
    source = splits.get("train")
    shape = list(source.shape[2:])
    context = source.context(0)
    names = splits.channel_names or (physics.channel_names if physics else None)
    return Layout(
        shape,
        splits.dt,
        splits.span,
        _substeps(physics, splits),
        splits.start_time,
        splits.timeless,
        periodic=periodic,
        land=splits.land is not None,
        context_shape=None if context is None else list(context.shape),
        parameters=splits.parameters,
        integers=list(splits.integers),
        unknown=unknown,
        channel_names=list(names) if names and len(names) == shape[0] else None,
        context_names=list(splits.context_names) if splits.context_names else None,
        coordinates=splits.coordinates,
        labels=splits.labels,
        forcing=splits.forcing,
        fields=splits.fields,
        known_start=bool(set(unknown) & set(splits.parameters)) and _share_a_start(splits),
    )


def _share_a_start(splits: Splits) -> bool:
    source = splits.get("train")
    first = source.read(0, slice(1))
    others = (source.read(case, slice(1)) for case in range(1, len(source)))
    return len(source) > 1 and all(np.array_equal(first, x, equal_nan=True) for x in others)


def _check_unknown_fields(splits: Splits, layout: Layout) -> None:
    source = splits.get("train")
    for name in layout.unknown:
        if name in layout.forcing:
            raise SmdpError(f"{name} is a forcing, which is known. Only a parameter is inferred.")
        if name in layout.fields:
            channel = layout.channel_of(name)
            planes = (source.contexts_of([case])[0, channel] for case in range(len(source)))  # type: ignore[index]
            first = next(planes)
            if all(np.array_equal(first, plane) for plane in planes):
                raise SmdpError(f"{name} is the same in all training cases, so it has no prior.")


def _check_unknown(operator: ObservationOperator, physics: Physics | None) -> None:
    layout = operator.layout
    for name in layout.unknown:
        if name != SIGMA and name not in layout.parameters:
            raise unknown_name("parameter to infer", name, [*layout.parameters, SIGMA])
        if name != SIGMA and len(set(layout.parameters[name])) == 1:
            raise SmdpError(f"{name} is the same in all training cases, so it has no prior.")
    if SIGMA not in layout.unknown:
        return
    if SIGMA in layout.parameters:
        raise SmdpError('"sigma" means the noise level in unknown=. Rename that parameter.')
    low, high = operator.sigma_bounds
    if not (low < high).all():
        raise SmdpError('An unknown "sigma" needs its prior: sigma={"low": a, "high": b}.')
    if physics is None or physics.diffusion:
        raise SmdpError('An unknown "sigma" needs a solver without process noise.')


def _substeps(physics: Physics | None, splits: Splits) -> int:
    """A solver that states its own dt may need steps that small to be stable."""
    if physics is None or splits.simulation:
        return 1
    states_dt = "dt" in vars(physics) or type(physics).dt != Physics.dt
    return max(1, math.ceil(splits.dt / physics.dt - 1e-4)) if states_dt else 1
