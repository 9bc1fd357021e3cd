"""Turning what a caller hands to a model into tensors in the model's own order and units."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from smdp.labels.decoding import is_xarray
from smdp.labels.domain import Domain
from smdp.labels.inputs import alignment_of, from_xarray, static_fields
from smdp.labels.layout import Labels, default_labels, with_coordinates
from smdp.model.description import Description
from smdp.support.inputs import as_tensor

Parameters = Mapping[str, Any] | None


def training_labels(description: Description) -> Labels:
    """The labels of a model's training data. Earlier models stored at most the coordinates."""
    d = description
    labels = default_labels(d.channel_names, d.state_shape[0], len(d.state_shape) - 1)
    if d.labels and not d.labels["named"]:  # The physics may have named the channels.
        pairs = zip(labels["channels"], d.labels["channels"], strict=True)
        channels = [named | {"attrs": stored["attrs"]} for named, stored in pairs]
        return d.labels | {"channel": labels["channel"], "channels": channels}
    if d.labels:
        return d.labels
    return with_coordinates(labels, d.coordinates) if d.coordinates else labels


def domain_of(description: Description, along: bool) -> Domain:
    """What a table is read by. `along` says whether the model takes readings before the end."""
    d, labels = description, training_labels(description)
    clock = labels["time"] or {}
    return Domain(
        d.state_shape,
        d.channel_names,
        d.coordinates,
        times=d.start_time + d.dt * np.arange(d.span + 1) if along else None,
        # An index beyond the grid is more often counted from 1 than meant to wrap.
        periodic=d.periodic if d.coordinates else (),
        labels=labels,
        time_unit=clock.get("units") or "",
        start_date=None if d.timeless else clock.get("origin"),
    )


def unpacked(
    description: Description,
    states: Any,
    context: Any = None,
    parameters: Parameters = None,
    *,
    frames: int = 1,
    needs_context: bool = True,
) -> tuple[Tensor, Any, Parameters, Labels]:
    """The states as a tensor, with their context, their parameters and the labels for a result.

    An xarray object is aligned with the training data, and may bring its own context and
    parameters. Of its time axis the latest frame is taken, unless it has exactly `frames` > 1, as
    a measurement along the way has. An array is taken to be in the model's order and units.
    """
    d, labels = description, training_labels(description)
    reference = labels
    if is_xarray(states):
        own_context = needs_context and context is None and d.given_context
        wanted = d.context_names if own_context else ()
        states, static, numbers, labels = from_xarray(
            states, d.state_shape, d.channel_names, wanted, frames=frames, trained=reference
        )
        if context is not None and not is_xarray(context) and alignment_of(labels).reorders:
            warnings.warn(
                "The state was reordered to match the training data, but the context is a bare "
                "array, which must be in that order already. Pass it with its coordinates.",
                stacklevel=4,
            )
        context = static if own_context else context
        numbers = {name: x for name, x in numbers.items() if name in d.parameters}
        parameters = numbers | dict(parameters or {})
        if not (reference["named"] or reference["coords"]):  # Then only the state has a grid.
            reference = labels | {"context": reference["context"]}
    if is_xarray(context):
        context = static_fields(context, d.state_shape[1:], reference, labels)[0]
    return as_tensor(states, "state"), context, parameters, labels
