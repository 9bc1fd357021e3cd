"""Checking the context and the parameters that a caller gives."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smdp.labels.cases import case_names, for_each_case, is_by_name
from smdp.labels.columns import sorted_order
from smdp.labels.decoding import is_xarray
from smdp.labels.layout import Labels
from smdp.labels.series import aligned_variable
from smdp.labels.units import conversion
from smdp.method.forcing import Forcing
from smdp.model.base import ModelBase
from smdp.model.given_forcing import (
    forcing_planes,
    warn_of_bare_field,
    warn_of_range,
    zero_on_land,
)
from smdp.model.unpacking import Parameters
from smdp.problem.layout import Layout
from smdp.problem.operator import SLACK
from smdp.support.errors import SmdpError, refuse_unknown, warn
from smdp.support.inputs import as_tensor, check_batch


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
    layout = model.layout
    planes = [] if forcing is None else [forcing_planes(forcing, layout, len(x))]
    if is_whole(layout, context, parameters):
        whole = as_tensor(context, "context").detach().to(x)
        whole = whole.expand(len(x), *whole.shape[1:])
        return torch.cat([whole[:, : layout.context_over(0)], *planes], 1) if planes else whole
    parts = _own_context(model, context, parameters, x)
    if parameters and not layout.parameters:
        raise SmdpError("This model was trained without parameters. Leave them out.")
    refuse_unknown(parameters or (), layout.parameters, "parameters.")
    for name, (low, high) in layout.parameters.items():
        given = (parameters or {}).get(name)
        if inverting and name in layout.unknown:
            if given is not None:
                raise SmdpError(f"This model infers {name}. Leave it out of parameters=.")
            parts.append(x.new_full([1] * (2 + len(layout.grid)), (low + high) / 2))
        elif name in layout.fields:
            parts.append(given_field(model, name, given, len(x), labels).to(x)[:, None])
        else:
            values = _number(layout, name, given, len(x))
            parts.append(values.to(x).view(-1, 1, *[1] * len(layout.grid)))
    if layout.land:
        parts.append(model.land.any(0).to(x)[None, None])
    parts = [part.expand(len(x), -1, *layout.grid) for part in parts + planes]
    return torch.cat(parts, 1) if parts else None


def is_whole(layout: Layout, context: Any, parameters: Parameters) -> bool:
    """Whether it is a context as a data set holds it: with parameters, land and forcing."""
    if context is None or parameters is not None or layout.given_context == layout.context_channels:
        return False
    return list(np.shape(context)[1:]) == layout.context_shape


def given_field(model: ModelBase, name: str, given: Any, cases: int, labels: Any) -> Tensor:
    """A known parameter that is a field, as (cases or 1, *grid)."""
    layout = model.layout
    shape = f"({cases} or 1, {', '.join(map(str, layout.grid))})"
    if given is None:
        raise SmdpError(
            f"This model needs the field {name}, of shape {shape}. Pass parameters="
            f"{{{name!r}: values}}, or add it to the input file; in a command, "
            f"+parameters.{name}=FILE."
        )
    if is_xarray(given):
        trained = layout.training_labels()
        attrs = trained["parameters"].get(name, {})
        given = aligned_variable(given, name, attrs, trained, layout.grid)
    else:
        warn_of_bare_field(name, labels)
    values = as_tensor(given, name).detach().to(model.device)
    values = values[None] if list(values.shape) == layout.grid else values
    if list(values.shape[1:]) != layout.grid or len(values) not in (1, cases):
        raise SmdpError(f"{name} is a field of shape {shape}, and not {tuple(np.shape(given))}.")
    values = zero_on_land(model, values)
    if not values.isfinite().all():
        raise SmdpError(f"{name} holds NaN or infinity. Replace those values.")
    warn_of_range(name, values, *layout.parameters[name])
    return values


def by_case(parameters: Mapping[str, Any], labels: Labels, cases: int) -> dict[str, Any]:
    """The parameters, with those that are given by the cases' names in the order of the cases."""
    if (names := case_names(labels, cases)) is None:
        return dict(parameters)
    return {key: for_each_case(values, list(names), key) for key, values in parameters.items()}


def warn_of_order(names: list[Any] | None, given: Mapping[str, Any]) -> None:
    """Values for each case that come without names could as well be meant in sorted order."""
    if not names or sorted_order(names) == list(range(len(names))):
        return
    for key, values in given.items():
        named = is_by_name(values, names) or is_xarray(values)
        if not named and np.shape(values)[:1] == (len(names),):
            warn(
                f"{key} is taken in the order in which the table lists its cases, which is not "
                f"sorted: {', '.join(map(str, names[:8]))}."
            )


def _own_context(model: ModelBase, context: Any, parameters: Parameters, x: Tensor) -> list[Tensor]:
    """The static fields that the caller passes, as a list of one tensor or of none."""
    layout = model.layout
    shape = [layout.given_context, *layout.grid]
    if context is None:
        if layout.given_context:
            names = " and ".join(layout.context_names or ["an array named context"])
            raise SmdpError(
                f"This model needs a context of shape {(len(x), *shape)}. Pass context=, or add "
                f"{names} to the input file."
            )
        return []
    if layout.context_shape is None or (not layout.given_context and parameters is not None):
        raise SmdpError("This model was trained without a context. Leave it out.")
    tensor = as_tensor(context, "context").detach().to(x)
    if tensor.ndim == 1 + len(shape) and list(tensor.shape[2:]) == layout.grid:
        tensor = model.physics.standard_context(tensor)
    check_batch(tensor, shape, "context")
    if len(tensor) not in (1, len(x)):
        raise SmdpError(f"The context has {len(tensor)} cases, and the state has {len(x)}.")
    return [tensor]


def _number(layout: Layout, name: str, given: Any, cases: int) -> Tensor:
    """A known parameter that is no field, as (cases or 1,)."""
    low, high = layout.parameters[name]
    if given is None and low < high:
        raise SmdpError(
            f"This model needs each case's {name}, which lay from {low:.4g} to {high:.4g} in "
            f"training. Pass parameters={{{name!r}: values}}, or add it to a file of states."
        )
    values = as_tensor(low if given is None else given, name).detach().flatten()
    if is_xarray(given):
        trained = layout.training_labels()["parameters"].get(name, {})
        factor, offset = conversion(given.attrs, trained, name)
        values = factor * values.double() + offset
    if len(values) not in (1, cases) or not values.isfinite().all():
        raise SmdpError(f"{name} needs one finite number, or one for each of the {cases} cases.")
    margin = SLACK * (high - low) + 1e-5 * abs(high)
    least = max(low - margin, low * (1 - SLACK)) if low > 0 else low - margin
    if values.min() < least or values.max() > high + margin:
        warn(f"{name} is outside the training range, {low:.4g} to {high:.4g}.")
    if name in layout.integers and (values % 1).any():
        raise SmdpError(
            f"{name} was an integer in the training data, and {values[values % 1 != 0][0]:g} is "
            "none. Train with floats to allow fractions."
        )
    return values
