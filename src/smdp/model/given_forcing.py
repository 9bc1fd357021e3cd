"""Checking the forcing and the field parameters that a caller gives, with or without labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smdp.labels.decoding import is_xarray
from smdp.labels.layout import Labels
from smdp.labels.series import Moment, aligned_variable, as_labelled, from_moment, time_of
from smdp.method.forcing import Forcing, checked_series, require_no_gaps
from smdp.model.base import ModelBase
from smdp.model.result import Inversion
from smdp.problem.layout import Layout
from smdp.problem.operator import SLACK
from smdp.support.errors import SmdpError, refuse_unknown, warn
from smdp.support.inputs import as_tensor


def given_forcing(
    model: ModelBase,
    forcing: Any,
    like: Tensor,
    frames: int,
    labels: Labels | None = None,
    first: int = 0,
) -> Forcing | None:
    """The forcing for the cases of `like`, which has to reach `frames` frames on.

    Args:
        forcing: a mapping by name; or a Dataset or a DataFrame, which may hold more.
        labels: of the states, to whose cases and moment a labelled one is matched.
        first: the model's frame at which it begins.
    """
    layout = model.layout
    if isinstance(forcing, Forcing):  # A command has checked it.
        return forcing
    if forcing is not None and not hasattr(forcing, "keys"):
        raise SmdpError("forcing must map names to arrays, as a dict does.")
    if not layout.forcing:
        if forcing is not None and len(forcing):
            raise SmdpError("This model was trained without a forcing. Leave it out.")
        return None
    if isinstance(forcing, Mapping) and not is_xarray(forcing):
        refuse_unknown(forcing, layout.forcing, "forcing.")
    series = {}
    for name, bounds in layout.forcing.items():
        if forcing is None or name not in forcing:
            raise SmdpError(
                f"This model needs the forcing {name}, with a value for each of {frames + 1} "
                f"frames from the initial state on. Pass forcing={{{name!r}: values}}, or in a "
                "command forcing=FILE."
            )
        values = _series(layout, name, as_labelled(forcing, name), labels)
        values = checked_series(name, values, len(like), frames + 1, layout.grid).to(like)
        if (values.ndim > 2) != (name in layout.fields):
            trained = "a field (cases, frames, *grid)" if values.ndim == 2 else "(cases, frames)"
            raise SmdpError(
                f"The forcing {name} has shape {tuple(values.shape)}, and in training it was "
                f"{trained}. Give it in that form."
            )
        values = _with_land(model, values) if name in layout.fields else values
        require_no_gaps(name, values)
        _warn_of_range(f"The forcing {name}", values[:, : frames + 1], *bounds)
        cells = values.shape[2:] or [1] * len(layout.grid)
        series[name] = values.reshape(*values.shape[:2], *cells).clone()
    return Forcing(series, layout.dt, layout.timed, first)


def forecast_forcing(
    model: ModelBase, result: Inversion, forcing: Any, like: Tensor, ahead: int
) -> Forcing | None:
    """The forcing up to `ahead` frames past the end: the one given, or else that of the result."""
    layout = model.layout
    first = layout.first_forcing_frame(result.span or layout.span)
    reach = layout.span - first
    own = result.forcing if forcing is None else forcing
    whole = given_forcing(model, own, like, reach + ahead, result.labels, first)
    for name, series in whole.series.items() if whole else ():
        before = result.forcing[name][:, : reach + 1].to(series)
        change = series[:, : reach + 1] - before.reshape(len(before), reach + 1, *series.shape[2:])
        low, high = layout.forcing[name]
        if change.abs().max() > 1e-3 * (high - low) + 1e-6 * abs(high):
            warn(
                f"The forcing {name} differs from that of invert before the end. A forecast's "
                "forcing begins at the initial state too."
            )
    return whole


def forcing_planes(forcing: Forcing, layout: Layout, cases: int) -> Tensor:
    """The last channels of the context. Only the nets see what pads a shorter forcing."""
    planes = []
    for values in forcing.series.values():
        frames = torch.arange(layout.span + 1, device=values.device) - forcing.first
        own = values[:, frames.clamp(0, values.shape[1] - 1)]
        planes.append(own.expand(cases, -1, *layout.grid))
    return torch.stack(planes, dim=2).flatten(1, 2)


def given_field(model: ModelBase, name: str, given: Any, cases: int, labels: Any) -> Tensor:
    """A known parameter that is a field, as (cases or 1, *grid)."""
    layout = model.layout
    shape = f"({cases} or 1, {', '.join(map(str, layout.grid))})"
    if given is None:
        raise SmdpError(
            f"This model needs the field {name}, of shape {shape}. Pass parameters="
            f"{{{name!r}: values}}, or add it to the input file."
        )
    if is_xarray(given):
        trained = layout.training_labels()
        attrs = trained["parameters"].get(name, {})
        given = aligned_variable(given, name, attrs, trained, layout.grid, labels)
    values = as_tensor(given, name).detach().to(model.device)
    values = values[None] if list(values.shape) == layout.grid else values
    if list(values.shape[1:]) != layout.grid or len(values) not in (1, cases):
        raise SmdpError(f"{name} is a field of shape {shape}, and not {tuple(np.shape(given))}.")
    values = _with_land(model, values)
    if not values.isfinite().all():
        raise SmdpError(f"{name} holds NaN or infinity. Replace those values.")
    _warn_of_range(name, values, *layout.parameters[name])
    return values


def forcing_index(model: ModelBase, back: int) -> int:
    """Where the forcing begins on the time axis of a measurement, to go back so many frames."""
    first = model.layout.first_forcing_frame(back)
    along_the_way = len(model.operator.frames) > 1
    return max(0, first) if along_the_way else first - model.layout.span - 1


def inputs_beside(
    layout: Layout, states: Any, parameters: Any, forcing: Any, begin: int | None
) -> tuple[Any, Any, Any]:
    """Take the forcing and the known fields out of a Dataset of states, unless they are given.

    `begin` is the index at which the forcing begins on a time axis that the states share. It is
    None for states that are run forward, since their last frame is the one that counts.
    """
    if not (is_xarray(states) and hasattr(states, "data_vars")):
        return states, parameters, forcing
    found = {name: states[name] for name in (*layout.fields, *layout.forcing) if name in states}
    states = states.drop_vars(found)
    unknown = () if begin is None else layout.unknown
    fields = {n: x for n, x in found.items() if n in layout.parameters and n not in unknown}
    series = {}
    for name in found.keys() & layout.forcing.keys():
        time = time_of(found[name])
        shared = any(time in variable.dims for variable in states.data_vars.values())
        if time is not None and not shared:
            series[name] = found[name]
        elif time is not None and begin is not None:
            in_order = found[name].sortby(time)
            series[name] = in_order.isel({time: slice(begin, None)})
    parameters = fields | dict(parameters or {}) if fields else parameters
    return states, parameters, (series or None) if forcing is None else forcing


def _series(layout: Layout, name: str, given: Any, labels: Labels | None) -> Any:
    """A labelled forcing in the order and the units of the training data. An array is as it is."""
    if not is_xarray(given):
        return given
    trained = layout.training_labels()
    attrs = trained.get("forcing", {}).get(name, {})
    grid = layout.grid if name in layout.fields else []
    values = aligned_variable(given, name, attrs, trained, grid, labels, timed=True)
    moment: Moment | None = (labels or {}).get("moment")
    return values if moment is None else from_moment(values, given, name, moment, labels)


def _with_land(model: ModelBase, values: Tensor) -> Tensor:
    """Zeros where a field is missing on land, as in training."""
    return values.masked_fill(values.isnan() & model.land.all(0), 0)


def _warn_of_range(what: str, values: Tensor, low: float, high: float) -> None:
    margin = SLACK * (high - low) + 1e-5 * abs(high)
    if values.min() < low - margin or values.max() > high + margin:
        warn(f"{what} is outside the training range, {low:.4g} to {high:.4g}.")
