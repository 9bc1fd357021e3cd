"""Turning what a caller hands to a model into tensors in the model's own order and units."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from smdp.labels.decoding import is_xarray
from smdp.labels.inputs import alignment_of, from_xarray, static_fields
from smdp.labels.layout import Labels
from smdp.problem.layout import Layout
from smdp.support.errors import warn
from smdp.support.inputs import as_tensor

Parameters = Mapping[str, Any] | None


def unpacked(
    layout: Layout,
    states: Any,
    context: Any = None,
    parameters: Parameters = None,
    *,
    frames: int = 1,
    needs_context: bool = True,
    inverting: bool = False,
) -> tuple[Tensor, Any, Parameters, Labels]:
    """The states as a tensor, with their context, their parameters and the labels for a result.

    An xarray object is aligned with the training data, and may bring its own context and
    parameters. Of its time axis the latest frame is taken, unless it has exactly `frames` > 1, as
    a measurement along the way has. An array is taken to be in the model's order and units.
    """
    d = layout
    labels = layout.training_labels()
    reference = labels
    if is_xarray(states):
        own_context = needs_context and context is None and d.given_context
        wanted = d.context_names if own_context else ()
        states, static, numbers, labels = from_xarray(
            states, d.state_shape, d.channel_names, wanted, frames=frames, trained=reference
        )
        if context is not None and not is_xarray(context) and alignment_of(labels).reorders:
            warn(
                "The state was reordered to match the training data, but the context is a bare "
                "array, which must be in that order already. Pass it with its coordinates."
            )
        context = static if own_context else context
        numbers = {name: x for name, x in numbers.items() if name in d.parameters}
        numbers = {name: x for name, x in numbers.items() if not (inverting and name in d.unknown)}
        parameters = numbers | dict(parameters or {})
        if not (reference["named"] or reference["coords"]):  # Then only the state has a grid.
            reference = labels | {"context": reference["context"]}
    if is_xarray(context):
        context = static_fields(context, d.state_shape[1:], reference, labels)[0]
    return as_tensor(states, "state"), context, parameters, labels


def point_out_unit_of_sigma(labels: Labels | None, sigma: Any) -> None:
    """A bare number is in the training data's units, which may not be those of the input."""
    if sigma is not None and any(factor != 1 for factor, _ in alignment_of(labels).channels):
        warn("The input was converted to the training data's units, and sigma= is taken in those.")
