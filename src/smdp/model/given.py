"""Checking what a caller says of the cases: the measurement, the context and the parameters."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from smdp.labels.cases import case_names, for_each_case, is_by_name, with_cases
from smdp.labels.columns import sorted_order
from smdp.labels.decoding import is_xarray
from smdp.labels.domain import Domain
from smdp.labels.inputs import static_fields
from smdp.labels.layout import Labels
from smdp.labels.readings import Readings, read_readings
from smdp.labels.series import moment_of, moment_of_table
from smdp.method.forcing import Forcing
from smdp.model.base import ModelBase
from smdp.model.given_forcing import (
    forcing_index,
    forcing_planes,
    given_field,
    given_forcing,
    inputs_beside,
)
from smdp.model.unpacking import Parameters, point_out_unit_of_sigma, unpacked
from smdp.problem.dynamics import Dynamics
from smdp.problem.operator import SLACK, Measurement, ObservationOperator
from smdp.problem.problem import Problem
from smdp.problem.solver_runs import SolverRuns
from smdp.problem.unknowns import SIGMA
from smdp.support.errors import SmdpError, refuse_unknown, warn
from smdp.support.inputs import as_tensor, check_batch

_UNFAMILIAR = 3.0  # half-widths of the training range, from its middle
_FEWER, _MORE = 0.5, 4.0  # times the points of any training case


class Labelled(NamedTuple):
    """A measurement that is in the model's order and units already, with its input's labels."""

    values: Tensor
    labels: Labels


def is_table(y: Any) -> bool:
    """Whether y is a DataFrame with named columns, a text file's path, or the readings of one."""
    named = any(isinstance(name, str | tuple) for name in getattr(y, "columns", ()))
    return named or isinstance(y, str | os.PathLike | Readings)


def table_domain(model: ModelBase) -> Domain | None:
    """What the model's tables are read by, with the range of the training data."""
    if (domain := model.operator.table_domain()) is None:
        return None
    middle, half_range = model.space.middle, model.space.half_range
    bounds = torch.stack([middle - half_range, middle + half_range])
    if not model.operator.likelihood.gaussian:  # A count of 999 is then no fill value.
        bounds[1] = torch.inf
    return replace(domain, bounds=bounds.numpy(force=True))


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
    operator, labels = model.operator, model.layout.training_labels()
    device = torch.device("cpu")
    first = model.layout.first_forcing_frame(span)
    reach = model.layout.span - first
    begin = forcing_index(model, span)
    moment = moment_of(y, begin)
    y, parameters, forcing = inputs_beside(model.layout, y, parameters, forcing, begin)
    domain = table_domain(model) if is_table(y) else None
    if start is not None and domain is None:
        raise SmdpError("start= dates the initial state for a table of readings. Leave it out.")
    if isinstance(y, Measurement):
        device = y.values.device
    elif is_table(y):
        if domain is not None:
            y = read_readings(y, domain, start, noise=reads_noise(model, sigma))
            labels = with_cases(labels, y.names)
            warn_of_order(y.names, context, sigma if np.ndim(sigma) > 1 else None, parameters)
    elif isinstance(y, Labelled):
        y, labels = y
        device = y.device
    else:
        if operator.reads_cells:
            frames = model.layout.span + 1 if len(operator.frames) > 1 else 1
            y, context, parameters, labels = unpacked(
                model.layout, y, context, parameters, frames=frames, inverting=True
            )
        y = as_tensor(y, "measurement")
        device = y.device
    point_out_unit_of_sigma(labels, sigma)
    if is_xarray(context):
        context = static_fields(context, model.layout.grid, labels, labels)[0]
    measurement = _measurement(model, y, sigma)
    named = case_names(labels, len(measurement.values))
    names = () if named is None else tuple(map(str, named))
    parameters = parameters and by_case(parameters, labels)
    # Autograd cannot save a tensor that was made in inference mode, but it can save a clone.
    measurement = _checked(model, measurement, names).map(torch.clone)
    moment = moment if domain is None else moment_of_table(domain, start, first)
    if moment is not None and model.layout.forcing:
        labels = labels | {"moment": moment}
    x = measurement.values
    whole = None
    if forcing is not None or not _is_whole(model, context, parameters) or first < 0:
        whole = given_forcing(model, forcing, x, reach, labels, first)
    context = checked_context(model, context, parameters, x, forcing=whole, labels=labels)
    problem = model.posed(measurement, None if context is None else context.clone())
    dynamics = replace(problem.dynamics, whole_forcing=whole, frame=model.layout.span - span)
    runs = SolverRuns.none_yet(len(problem), model.device)
    problem = replace(problem, dynamics=dynamics, span=span, runs=runs, names=names).reaching()
    if problem.trained is not None:
        _check_later(model, problem)
    return problem, _with_inputs(labels, model.layout.training_labels()), device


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
    whole = None
    if forcing is not None or not _is_whole(model, context, parameters):
        whole = given_forcing(model, forcing, x, frames, labels)
    context = checked_context(model, context, parameters, x, False, whole, labels)
    return replace(model.dynamics(context), whole_forcing=whole)


def _is_whole(model: ModelBase, context: Any, parameters: Parameters) -> bool:
    """Whether it is a context as a data set holds it: with parameters, land and forcing."""
    layout = model.layout
    if context is None or parameters is not None or layout.given_context == layout.context_channels:
        return False
    return list(np.shape(context)[1:]) == layout.context_shape


def _with_inputs(labels: Labels, trained: Labels) -> Labels:
    """With the training data's units for the forcing and the fields, as a result holds them."""
    fields = {
        name: x for name, x in trained["parameters"].items() if name not in labels["parameters"]
    }
    forcing = {"forcing": trained["forcing"]} if "forcing" in trained else {}
    return labels | forcing | {"parameters": labels["parameters"] | fields}


def by_case(parameters: Mapping[str, Any], labels: Labels) -> dict[str, Any]:
    """The parameters, with those that are given by the cases' names in the order of the cases."""
    if (names := case_names(labels)) is None:
        return dict(parameters)
    return {key: for_each_case(values, list(names), key) for key, values in parameters.items()}


def reads_noise(model: ModelBase, sigma: Any) -> bool:
    """Whether a table's own noise counts. It does not where `sigma` is given, or inferred."""
    return sigma is None and SIGMA not in model.layout.unknown


def warn_of_order(
    names: list[Any] | None, context: Any, sigma: Any, parameters: Parameters
) -> None:
    """Values for each case that come without names could as well be meant in sorted order."""
    if not names or sorted_order(names) == list(range(len(names))):
        return
    given = {"context": context, "sigma": sigma, **(parameters or {})}
    for key, values in given.items():
        named = is_by_name(values, names) or is_xarray(values)
        if not named and np.shape(values)[:1] == (len(names),):
            warn(
                f"{key} is taken in the order in which the table lists its cases, which is not "
                f"sorted: {', '.join(map(str, names[:8]))}."
            )


def _measurement(model: ModelBase, y: Any, sigma: Any) -> Measurement:
    operator, like = model.operator, model.middle.to(model.dtype)
    if SIGMA in model.layout.unknown:
        if sigma is not None:
            raise SmdpError("This model infers the noise level. Leave sigma out.")
        sigma = operator.sigma_bounds.mean(0)  # only to begin with
    if isinstance(y, Measurement):
        measurement = y.map(lambda x: x.to(like))
    else:
        measurement = (operator.read_table if is_table(y) else operator.read)(y, sigma, like)
    if SIGMA in model.layout.unknown:
        return measurement._replace(sigma=sigma.to(like)[operator.channel_of(measurement)])
    return measurement


def _checked(model: ModelBase, measurement: Measurement, names: Sequence[str]) -> Measurement:
    """The measurement without land, with a warning for all that is unlike training."""
    operator, space = model.operator.reaching(measurement), model.space
    names = names or [str(case) for case in range(len(measurement.values))]
    if not operator.whole:
        _require_points(measurement.values, names)
    _require_possible(operator, measurement, names)
    if not operator.reads_cells:
        _require_water(model, measurement, names)
        return measurement
    values = space.without_land(measurement.values)
    if operator.whole:
        _require_whole(space.completed(values[:, 0]))
    elif (trained := model.estimator.trained_points()) is not None:
        _check_points(values[:, : len(model.operator.frames)], trained, names)
    if not operator.likelihood.gaussian:  # The readings need not resemble states.
        return measurement._replace(values=values)
    if space.outside(space.completed(values.flatten(0, 1), gaps=True), _UNFAMILIAR).any():
        warn("An end state is far outside the training range.")
    if model.layout.grid:
        _check_zeros(model, values[:, len(model.operator.frames) - 1])
    return measurement._replace(values=values)


def checked_context(
    model: ModelBase,
    context: Any,
    parameters: Mapping[str, Any] | None,
    x: Tensor,
    inverting: bool = True,
    forcing: Forcing | None = None,
    labels: Labels | None = None,
) -> Tensor | None:
    """The context as the nets see it, with a row for each of x.

    When `inverting`, an unknown parameter gets a value that only holds its place.
    """
    d, grid = model.layout, model.layout.grid
    shape, parts = [d.given_context, *grid], []
    if context is not None:
        if d.context_shape is None or (not shape[0] and parameters is not None):
            raise SmdpError("This model was trained without a context. Leave it out.")
        tensor = as_tensor(context, "context").detach().to(x)
        if _is_whole(model, tensor, parameters):
            tensor = tensor.expand(len(x), *tensor.shape[1:])
            if forcing is None:
                return tensor
            return torch.cat(
                [tensor[:, : d.context_over(0)], forcing_planes(forcing, d, len(x))], 1
            )
        if tensor.ndim == 1 + len(shape) and list(tensor.shape[2:]) == grid:
            tensor = model.physics.standard_context(tensor)
        check_batch(tensor, shape, "context")
        if len(tensor) not in (1, len(x)):
            raise SmdpError(f"The context has {len(tensor)} cases, and the state has {len(x)}.")
        parts.append(tensor)
    elif shape[0]:
        raise SmdpError(
            f"This model needs a context of shape {(len(x), *shape)}. Pass context=, or add "
            f"{' and '.join(d.context_names or ['an array named context'])} to the input file."
        )
    if parameters and not d.parameters:
        raise SmdpError("This model was trained without parameters. Leave them out.")
    refuse_unknown(parameters or (), d.parameters, "parameters.")
    for name, (low, high) in d.parameters.items():
        given = (parameters or {}).get(name)
        if inverting and name in d.unknown and given is not None:
            raise SmdpError(f"This model infers {name}. Leave it out of parameters=.")
        if name in d.fields and not (inverting and name in d.unknown):
            parts.append(given_field(model, name, given, len(x), labels).to(x)[:, None])
            continue
        given = (low + high) / 2 if inverting and name in d.unknown else given
        values = _parameter(name, given, low, high, len(x))
        if name in d.integers and not (inverting and name in d.unknown) and (values % 1).any():
            raise SmdpError(
                f"{name} was an integer in the training data, and {values[values % 1 != 0][0]:g} "
                "is none. Train with floats to allow fractions."
            )
        parts.append(values.to(x).view(-1, 1, *[1] * len(grid)))
    parts += [model.land.any(0).to(x)[None, None]] if d.land else []
    parts += [] if forcing is None else [forcing_planes(forcing, d, len(x))]
    return torch.cat([part.expand(len(x), -1, *grid) for part in parts], 1) if parts else None


def _parameter(name: str, given: Any, low: float, high: float, cases: int) -> Tensor:
    if given is None and low < high:
        raise SmdpError(
            f"This model needs each case's {name}, which lay from {low:.4g} to {high:.4g} in "
            f"training. Pass parameters={{{name!r}: values}}, or add it to the input file."
        )
    values = as_tensor(low if given is None else given, name).detach().flatten()
    if len(values) not in (1, cases) or not values.isfinite().all():
        raise SmdpError(f"{name} needs one finite number, or one for each of the {cases} cases.")
    margin = SLACK * (high - low) + 1e-5 * abs(high)
    least = max(low - margin, low * (1 - SLACK)) if low > 0 else low - margin
    if values.min() < least or values.max() > high + margin:
        warn(f"{name} is outside the training range, {low:.4g} to {high:.4g}.")
    return values


def _require_possible(
    operator: ObservationOperator, measurement: Measurement, names: Sequence[str]
) -> None:
    likelihood = operator.likelihood
    for case, *index in likelihood.impossible(operator, measurement).nonzero()[:1].tolist():
        raise SmdpError(
            f"In case {names[case]}, {operator.name_of(measurement, case, tuple(index))} is "
            f"{measurement.values[case][tuple(index)]:g}, which the likelihood "
            f"{likelihood.in_words()} cannot produce. Correct or remove that reading."
        )


def _require_water(model: ModelBase, measurement: Measurement, names: Sequence[str]) -> None:
    operator, land = model.operator.reaching(measurement), model.space.land
    if land is None:
        return
    zeros = measurement.values.new_zeros(len(measurement.values), len(operator.frames), *land.shape)
    predicted = operator.predict(model.space.without_land(zeros), measurement.places)
    for case, *index in (predicted.isnan() & ~measurement.values.isnan()).nonzero()[:1].tolist():
        raise SmdpError(
            f"In case {names[case]}, {operator.name_of(measurement, case, tuple(index))} lies "
            "where the training data has no values. Remove that reading."
        )


def _require_whole(end: Tensor) -> None:
    if (gaps := end.isnan()).any():
        raise SmdpError(
            f"The end state holds nan at index {tuple(gaps.nonzero()[0].tolist())}, or is masked "
            "there, and this model was trained on whole states. To invert measurements, train "
            "with observation=."
        )


def _require_points(values: Tensor, names: Sequence[str]) -> None:
    points = (~values.isnan()).flatten(1).sum(1)
    if not points.all():
        name = names[int(points.argmin())]
        raise SmdpError(f"Case {name} has no measured value. Leave that case out.")


def _check_points(values: Tensor, trained: Tensor, names: Sequence[str]) -> None:
    _require_points(values, names)
    points, (fewest, most) = (~values.isnan()).flatten(1).sum(1), trained.tolist()
    zeros = (values == 0).flatten(1).sum(1)
    if (padded := (points > most) & (points - zeros <= most)).any():
        case = int(padded.int().argmax())
        warn(
            f"Case {names[case]} has {int(points[case])} values, where training had at most "
            f"{most:.0f}, and {int(zeros[case])} of them are zeros. What was not measured must be "
            "NaN, not 0."
        )
    elif points.min() < _FEWER * fewest or points.max() > _MORE * most:
        few = bool(points.min() < _FEWER * fewest)
        warn(
            f"A case has {int(points.min() if few else points.max())} measured points, far "
            f"{'fewer' if few else 'more'} than the {fewest if few else most:.0f} in training. "
            f"The spread will be too {'narrow' if few else 'wide'}."
        )


def _check_zeros(model: ModelBase, end: Tensor) -> None:
    zeros = end.flatten(2) == 0
    suspect = ((zeros | end.flatten(2).isnan()).all(2) & zeros.any(2)).any(0) & ~model.vanishes
    if suspect.any():
        name = (model.layout.channel_names or range(len(suspect)))[int(suspect.int().argmax())]
        warn(
            f"Channel {name} is all zeros, which it never was in training. If it was not "
            "measured, make it NaN, and use a model that was trained with observation=."
        )
