"""From the arguments of a call to the problem, or the dynamics, that they describe."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from smdp.labels.cases import case_names, with_cases
from smdp.labels.decoding import is_xarray
from smdp.labels.inputs import static_fields, warn_of_record
from smdp.labels.layout import Labels
from smdp.labels.moments import moment_of
from smdp.labels.readings import Readings, read_readings
from smdp.labels.series import clock_names
from smdp.model.base import ModelBase
from smdp.model.given_context import by_case, checked_context, is_whole, warn_of_order
from smdp.model.given_forcing import (
    forcing_index,
    frames_in,
    given_forcing,
    inputs_beside,
    moment_of_table,
    plain_series,
)
from smdp.model.given_measurement import (
    checked_measurement,
    given_measurement,
    is_table,
    reads_noise,
    table_domain,
)
from smdp.model.unpacking import Parameters, point_out_unit_of_sigma, unpacked
from smdp.problem.dynamics import Dynamics
from smdp.problem.operator import Measurement
from smdp.problem.problem import Problem
from smdp.problem.solver_runs import SolverRuns
from smdp.support.errors import SmdpError
from smdp.support.inputs import as_tensor


class Labelled(NamedTuple):
    """A measurement that is in the model's order and units already, with its input's labels."""

    values: Tensor
    labels: Labels


def given_problem(
    model: ModelBase,
    y: Any,
    context: Any,
    sigma: Any,
    parameters: Parameters,
    start: Any,
    span: int,
    forcing: Any = None,
) -> tuple[Problem, Labels, torch.device]:
    """The problem that a caller poses, with the labels and the device that its result takes."""
    layout = model.layout
    begin = forcing_index(model, y, span)
    states, parameters, forcing = inputs_beside(layout, y, parameters, forcing, begin)
    moment = moment_of(y, begin, clock_names(forcing))
    y, context, parameters, labels = _unlabelled(model, states, context, sigma, parameters, start)
    if isinstance(y, Readings):
        moment = moment_of_table(layout, y, span)
    if moment is not None and layout.forcing:
        labels = labels | {"moment": moment}
    values = y.values if isinstance(y, Measurement) else y
    device = values.device if isinstance(values, Tensor) else torch.device("cpu")

    measurement = given_measurement(model, y, sigma)
    named = case_names(labels, len(measurement.values))
    names = () if named is None else tuple(map(str, named))
    parameters = parameters and by_case(parameters, labels, len(measurement.values))
    # Autograd cannot save a tensor that was made in inference mode, but it can save a clone.
    measurement = checked_measurement(model, measurement, names).map(torch.clone)

    x, whole = measurement.values, None
    first = layout.first_forcing_frame(span)
    if forcing is not None or not is_whole(layout, context, parameters) or first < 0:
        whole = given_forcing(
            model, forcing, x, _last_frame(model, measurement) - first, labels, first
        )
    if isinstance(y, Readings):
        warn_of_order(y.names, plain_series(forcing))
    context = checked_context(model, context, parameters, x, forcing=whole, labels=labels)
    problem = model.posed(measurement, None if context is None else context.clone())
    dynamics = replace(problem.dynamics, whole_forcing=whole, frame=layout.span - span)
    runs = SolverRuns.none_yet(len(problem), model.device)
    problem = replace(problem, dynamics=dynamics, span=span, runs=runs, names=names).reaching()
    if problem.trained is not None:
        _check_later(model, problem)
    return problem, _with_inputs(labels, layout.training_labels()), device


def given_dynamics(
    model: ModelBase,
    x: Tensor,
    context: Any,
    parameters: Parameters,
    forcing: Any,
    frames: int,
    labels: Labels,
) -> Dynamics:
    """For running the states x forward by so many frames."""
    parameters = parameters and by_case(parameters, labels, len(x))
    whole = None
    if forcing is not None or not is_whole(model.layout, context, parameters):
        whole = given_forcing(model, forcing, x, frames, labels)
    context = checked_context(model, context, parameters, x, False, whole, labels)
    return replace(model.dynamics(context), whole_forcing=whole)


def _unlabelled(
    model: ModelBase, y: Any, context: Any, sigma: Any, parameters: Parameters, start: Any
) -> tuple[Any, Any, Parameters, Labels]:
    """The inputs in the model's order and units, and their labels. A table becomes `Readings`."""
    layout, operator = model.layout, model.operator
    labels = layout.training_labels()
    domain = table_domain(model) if is_table(y) else None
    if start is not None and domain is None:
        raise SmdpError("start= dates the initial state for a table of readings. Leave it out.")
    if domain is not None:
        y = read_readings(y, domain, start, noise=reads_noise(model, sigma))
        labels = with_cases(labels, y.names)
        # A whole context comes from a command, which has matched it to the cases.
        own = None if is_whole(layout, context, parameters) else context
        each = {"context": own, "sigma": sigma if np.ndim(sigma) > 1 else None}
        warn_of_order(y.names, each | dict(parameters or {}))
    elif isinstance(y, Labelled):
        y, labels = y
    elif not (isinstance(y, Measurement) or is_table(y)):
        if operator.reads_cells:
            frames = layout.span + 1 if len(operator.frames) > 1 else 1
            warn_of_record(frames_in(layout, y), frames)
            y, context, parameters, labels = unpacked(
                layout, y, context, parameters, frames=frames, inverting=True
            )
        y = as_tensor(y, "measurement")
    point_out_unit_of_sigma(labels, sigma)
    if is_xarray(context):
        context = static_fields(context, layout.grid, labels, labels)[0]
    return y, context, parameters, labels


def _last_frame(model: ModelBase, measurement: Measurement) -> int:
    """To which the solver runs: the end, or the frame of the last reading after it."""
    frames = model.operator.reaching(measurement).frames if model.physics.has_forward else []
    return max([model.layout.span, *frames])


def _check_later(model: ModelBase, problem: Problem) -> None:
    """For readings after the end."""
    dynamics = problem.dynamics
    if dynamics.forcing is not None and model.physics.has_forward:
        dynamics.forcing.require(dynamics.frame + max(problem.frames))
    counts = problem.until_end().counts.sum(1)
    if model.sampler.informed and not counts.all():
        raise SmdpError(
            f"All readings of case {problem.name_of(int(counts.argmin()))} lie after the end, and "
            "the net needs one up to the end. Check the times and their unit, or start=."
        )


def _with_inputs(labels: Labels, trained: Labels) -> Labels:
    """With the training data's units for the forcing and the fields, as a result holds them."""
    fields = {
        name: x for name, x in trained["parameters"].items() if name not in labels["parameters"]
    }
    forcing = {"forcing": trained["forcing"]} if "forcing" in trained else {}
    return labels | forcing | {"parameters": labels["parameters"] | fields}
