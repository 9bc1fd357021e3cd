"""Checking the forcing that a caller gives, with or without labels."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smdp.labels.cases import case_names, for_each_case
from smdp.labels.decoding import is_xarray
from smdp.labels.forcing_tables import columns_of, with_labels
from smdp.labels.inputs import alignment_of
from smdp.labels.layout import Labels
from smdp.labels.moments import Clock, Frames, Moment, calendar_for
from smdp.labels.readings import Readings, read_table
from smdp.labels.series import aligned_forcing, time_of
from smdp.method.forcing import Forcing, checked_series, require_no_gaps
from smdp.model.base import ModelBase
from smdp.model.result import Inversion
from smdp.problem.layout import Layout
from smdp.problem.operator import SLACK
from smdp.support.errors import SmdpError, refuse_unknown, warn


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
        forcing: a mapping by name; or a Dataset, a DataFrame or a text file, which may hold more.
        labels: of the states, to whose cases and moment a labelled one is matched.
        first: the model's frame at which it begins.
    """
    layout = model.layout
    if isinstance(forcing, Forcing):  # A command has checked it.
        return forcing
    moment = (labels or {}).get("moment")
    calendar = calendar_for(moment, layout.domain(along=True).clock)
    given = _by_name(layout, forcing, calendar)
    if not layout.forcing:
        return None
    names = case_names(labels, len(like))
    series = {}
    for name in layout.forcing:
        if name not in given:
            raise SmdpError(
                f"This model needs the forcing {name}, with a value for each of {frames + 1} "
                f"frames from the initial state on. Pass forcing={{{name!r}: values}}, or a table "
                "with such a column; in a command, forcing=FILE."
            )
        values = with_labels(name, given[name], calendar)
        if names is not None:
            values = for_each_case(values, list(names), f"The forcing {name}")
        if is_xarray(values):
            values = _in_frames(layout, name, values, frames + 1, moment)
        elif name in layout.fields:
            warn_of_bare_field(f"the forcing {name}", labels)
        series[name] = _checked(model, name, values, like, frames + 1)
    return Forcing(series, layout.dt, layout.timed, first)


def forecast_forcing(
    model: ModelBase, result: Inversion, forcing: Any, like: Tensor, ahead: int
) -> Forcing | None:
    """The forcing up to `ahead` frames past the end: the one given, or else that of the result."""
    layout = model.layout
    first = layout.first_forcing_frame(result.span or layout.span)
    reach = layout.span - first
    if forcing is None:  # It is in the model's order already.
        return given_forcing(model, result.forcing, like, reach + ahead, None, first)
    whole = given_forcing(model, forcing, like, reach + ahead, result.labels, first)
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


def forcing_index(model: ModelBase, states: Any, back: int) -> int:
    """Where the forcing begins on the time axis of labelled states, to go back so many frames.

    A record along the way counts from its first frame. Of any other only the last one is used.
    """
    layout = model.layout
    first = layout.first_forcing_frame(back)
    if len(model.operator.frames) > 1 and frames_in(layout, states) == layout.span + 1:
        return max(0, first)
    return first - layout.span - 1


def frames_in(layout: Layout, states: Any) -> int:
    """The frames that labelled states have. A forcing beside them may have more."""
    if not is_xarray(states):
        return 1
    arrays = getattr(states, "data_vars", {None: states})
    own = [x for name, x in arrays.items() if name not in layout.forcing]
    return max((x.sizes[time] for x in own if (time := time_of(x))), default=1)


def inputs_beside(
    layout: Layout, states: Any, parameters: Any, forcing: Any, begin: int | None
) -> tuple[Any, Any, Any]:
    """Take the forcing and the known fields out of a Dataset of states, unless they are given.

    `begin` is the index at which the forcing begins on a time axis that the states share. It is
    None for states that are run forward, since their last frame is the one that counts.
    """
    if hasattr(parameters, "columns"):
        parameters = dict(parameters.items())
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


def moment_of_table(layout: Layout, readings: Readings, back: int) -> Moment | None:
    """That of each case, if the readings have dates."""
    if readings.dates is None:
        return None
    frame = layout.span if readings.frame is None else 0
    return Moment(Clock.of_dates(readings.dates), frame - layout.first_forcing_frame(back))


def plain_series(forcing: Any) -> dict[str, Any]:
    """Those of a checked forcing that have an axis of cases, and no labels."""
    series = forcing.items() if isinstance(forcing, Mapping) else ()
    by_case = {name: x for name, x in series if np.ndim(x) > 1}
    bare = {name: x for name, x in by_case.items() if not is_xarray(with_labels(name, x))}
    return {f"The forcing {name}": x for name, x in bare.items()}


def _by_name(layout: Layout, forcing: Any, calendar: str | None) -> Any:
    """A Dataset or a mapping. It refuses what the model has no use for."""
    is_table = hasattr(forcing, "columns") or isinstance(forcing, str | os.PathLike)
    if forcing is None:
        return {}
    if not (is_table or isinstance(forcing, Mapping)):
        raise SmdpError("forcing must map names to arrays, as a dict or a table does.")
    if not layout.forcing and (is_table or len(forcing)):
        raise SmdpError("This model was trained without a forcing. Leave it out.")
    if is_table:
        return columns_of(read_table(forcing), layout.forcing, calendar)
    if not is_xarray(forcing):
        refuse_unknown(forcing, layout.forcing, "forcing.")
    return forcing


def _in_frames(layout: Layout, name: str, given: Any, count: int, moment: Moment | None) -> Any:
    """A labelled forcing in the order and the units of the training data."""
    trained, domain = layout.training_labels(), layout.domain(along=True)
    start = layout.data_times[0]
    frames = Frames(count, layout.dt, start, domain.time_unit, domain.start_date, domain.clock)
    grid = layout.grid if name in layout.fields else []
    return aligned_forcing(given, name, trained, grid, moment, frames)


def _checked(model: ModelBase, name: str, given: Any, like: Tensor, count: int) -> Tensor:
    """(cases or 1, frames, *grid or ones): at least `count` frames, and all up to the first gap."""
    layout = model.layout
    values = checked_series(name, given, len(like), count, layout.grid).to(like)
    if (values.ndim > 2) != (name in layout.fields):
        trained = "a field (cases, frames, *grid)" if values.ndim == 2 else "(cases, frames)"
        raise SmdpError(
            f"The forcing {name} has shape {tuple(values.shape)}, and in training it was "
            f"{trained}. Give it in that form."
        )
    values = zero_on_land(model, values) if name in layout.fields else values
    require_no_gaps(name, values[:, :count])
    warn_of_range(f"The forcing {name}", values[:, :count], *layout.forcing[name])
    complete = values.isfinite().transpose(0, 1).flatten(1).all(1)
    values = values[:, : int(complete.cumprod(0).sum())]
    cells = values.shape[2:] or [1] * len(layout.grid)
    return values.reshape(*values.shape[:2], *cells).clone()


def zero_on_land(model: ModelBase, values: Tensor) -> Tensor:
    """Zeros where a field is missing on land, as in training."""
    return values.masked_fill(values.isnan() & model.land.all(0), 0)


def warn_of_bare_field(what: str, labels: Labels | None) -> None:
    if alignment_of(labels).reorders:
        warn(
            f"The state was reordered to match the training data, but {what} is a bare array, "
            "which must be in that order already. Pass it with its coordinates."
        )


def warn_of_range(what: str, values: Tensor, low: float, high: float) -> None:
    margin = SLACK * (high - low) + 1e-5 * abs(high)
    if values.min() < low - margin or values.max() > high + margin:
        warn(f"{what} is outside the training range, {low:.4g} to {high:.4g}.")
