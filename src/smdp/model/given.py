"""Checking what a caller says of the cases: the measurement, the context and the parameters."""

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from smdp.problem.observation import Instrument, Measurement, sigma_by_channel
from smdp.support.errors import SmdpError, refuse_unknown
from smdp.support.inputs import as_tensor, check_batch

if TYPE_CHECKING:
    from smdp.model.model import Model

_UNFAMILIAR = 3.0  # half-widths of the training range, from its middle
_FEWER, _MORE = 0.5, 4.0  # times the points of any training case
_SLACK = 0.25  # by which a noise or a parameter may leave its training range


def checked_measurement(model: "Model", y: Tensor, sigma: Any, refines: bool) -> Measurement:
    """y, at the end or along the way, as the model's instrument would have recorded it."""
    d, fill = model.description, model.fill
    along = fill is not None and y.ndim == len(d.state_shape) + 2
    name = "end state" if fill is None else "measurement"
    check_batch(y, [d.span + 1] * along + d.state_shape, name, gaps=True)
    values = model.without_land(y if along else y[:, None])
    if fill is None:
        _require_whole(model, values[:, 0])
        noise = _sigma(0 if sigma is None else sigma, values, None)
        if noise.any() and not refines:
            _warn("This model was trained without noise, so only refine= heeds sigma.")
    else:
        values = _as_trained(fill.instrument, values, along)
        _check_points(values, fill.points)
        noise = _sigma(sigma, values, fill.instrument)
    if model.outside(model.completed(values.flatten(0, 1), gaps=True), _UNFAMILIAR).any():
        _warn("An end state is far outside the training range.")
    if len(d.state_shape) > 1:
        _check_zeros(model, values[:, -1])
    return Measurement(values, noise)


def checked_context(
    model: "Model", context: Any, parameters: Mapping[str, Any] | None, x: Tensor
) -> Tensor | None:
    """The context as the nets see it, with a row for each of the states x."""
    d, grid = model.description, model.description.state_shape[1:]
    shape, parts = [d.given_context, *grid], []
    if context is not None:
        if d.context_shape is None or (not shape[0] and parameters is not None):
            raise SmdpError("This model was trained without a context. Leave it out.")
        tensor = as_tensor(context, "context").detach().to(x)
        if parameters is None and list(tensor.shape[1:]) == d.context_shape != shape:
            return tensor.expand(len(x), *tensor.shape[1:])  # as a data set holds it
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
        values = _parameter(name, (parameters or {}).get(name), low, high, len(x))
        parts.append(values.to(x).view(-1, 1, *[1] * len(grid)))
    parts += [model.land.any(0).to(x)[None, None]] if d.land else []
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
    margin = _SLACK * (high - low) + 1e-5 * abs(high)
    least = max(low - margin, low * (1 - _SLACK)) if low > 0 else low - margin
    if values.min() < least or values.max() > high + margin:
        _warn(f"{name} is outside the training range, {low:.4g} to {high:.4g}.")
    return values


def _require_whole(model: "Model", end: Tensor) -> None:
    if (gaps := model.completed(end).isnan()).any():
        raise SmdpError(
            f"The end state holds nan at index {tuple(gaps.nonzero()[0].tolist())}, or is masked "
            "there, and this model was trained on whole states. To invert measurements, train "
            "with observation=."
        )


def _as_trained(instrument: Instrument, values: Tensor, along: bool) -> Tensor:
    """The frames and the channels that the nets know. Other values are dropped, with a warning."""
    count = int((~values.isnan()).sum())
    if along:
        values = values[:, instrument.frames]
    else:
        earlier = values.new_full(
            (len(values), len(instrument.frames) - 1, *values.shape[2:]), torch.nan
        )
        values = torch.cat([earlier, values], 1)
    if (seen := ~values.isnan()).sum() < count:
        _warn(f"This model knows the frames {instrument.frames} only. It leaves out the others.")
    others = [c for c in range(values.shape[2]) if c not in instrument.channels]
    if seen[:, :, others].any():
        _warn(
            f"This model was trained to measure the channels {instrument.channels} only. It leaves "
            "out the others. Set them to NaN, or train with another observation=."
        )
        values[:, :, others] = torch.nan
    seen = ~values.isnan()
    if (seen & ~instrument.reach().to(seen.device)).any():
        _warn("Some points lie where no training case was measured. The spread may be wrong.")
    missed = ~seen.movedim(2, 1).flatten(2).any(2)[:, instrument.channels]
    if missed.any() and not missed.all(1).any() and values.ndim > 3:
        _warn("A channel that was always measured in training has no value in some case.")
    return values


def _check_points(values: Tensor, trained: Tensor) -> None:
    points, (fewest, most) = (~values.isnan()).flatten(1).sum(1), trained.tolist()
    if not points.all():
        raise SmdpError(f"Case {int(points.argmin())} has no measured value. Leave that case out.")
    if points.min() < _FEWER * fewest or points.max() > _MORE * most:
        few = bool(points.min() < _FEWER * fewest)
        _warn(
            f"A case has {int(points.min() if few else points.max())} measured points, far "
            f"{'fewer' if few else 'more'} than the {fewest if few else most:.0f} in training. "
            f"The spread will be too {'narrow' if few else 'wide'}."
        )


def _sigma(sigma: Any, values: Tensor, instrument: Instrument | None) -> Tensor:
    cases, _, count = values.shape[:3]
    if sigma is None and instrument:
        if instrument.varies[0]:
            low, high = instrument.sigma_range[:, instrument.channels].aminmax()
            raise SmdpError(
                f"This model serves a noise from {low:g} to {high:g}. Say which the data has, "
                "with sigma=."
            )
        sigma = instrument.sigma_range[0]
    noise = sigma_by_channel(sigma, count, instrument.channels if instrument else range(count))
    if noise.shape[:-1] not in ((), (1,), (cases,)):
        raise SmdpError(f"sigma has the shape {tuple(noise.shape)}, for {cases} cases.")
    if instrument:
        low, high = instrument.sigma_range
        if ((noise < (1 - _SLACK) * low) | (noise > (1 + _SLACK) * high)).any():
            _warn("sigma is unlike the noise in training. The spread may be wrong.")
    return noise.to(values).expand(cases, count)


def _check_zeros(model: "Model", end: Tensor) -> None:
    zeros = end.flatten(2) == 0
    suspect = ((zeros | end.flatten(2).isnan()).all(2) & zeros.any(2)).any(0) & ~model.vanishes
    if suspect.any():
        name = (model.description.channel_names or range(len(suspect)))[int(suspect.int().argmax())]
        _warn(
            f"Channel {name} is all zeros, which it never was in training. If it was not "
            "measured, make it NaN, and use a model that was trained with observation=."
        )


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=6)
