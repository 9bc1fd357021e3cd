"""Turning what a caller hands to a model into tensors in the model's own order and units."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from smdp.labels.labelled import Labels, default_labels, from_xarray
from smdp.model.description import Description
from smdp.support.inputs import as_tensor

Parameters = Mapping[str, Any] | None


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

    An xarray object may bring its own context and parameters. Of its time axis the last frame is
    taken, unless it has exactly `frames` > 1, as a measurement along the way has.
    """
    d = description
    if not type(states).__module__.startswith("xarray"):
        labels = default_labels(d.channel_names, d.state_shape[0], len(d.state_shape) - 1)
        return as_tensor(states, "state"), context, parameters, labels
    wanted = d.context_names if needs_context and context is None and d.given_context else None
    values, static, numbers, labels = from_xarray(
        states, d.state_shape, d.channel_names, wanted, frames=frames
    )
    context = static if context is None and d.given_context else context
    numbers = {name: x for name, x in numbers.items() if name in d.parameters}
    return as_tensor(values, "state"), context, numbers | dict(parameters or {}), labels
