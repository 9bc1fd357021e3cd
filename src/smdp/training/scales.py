"""The constants that bring a model's inputs and outputs to unit size."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from smdp.data.noise_channels import noise_channels
from smdp.data.splits import Splits
from smdp.evaluation.cases import cases_of
from smdp.model.model import Model
from smdp.nets.scaled import ScaledNet, per_channel
from smdp.nets.transport_fno import TransportFNO
from smdp.support.errors import SmdpError

_CASES, _SCALE_CASES, _CONTEXTS = 64, 16, 1024
_STEPS = 8
_VALUES_TO_COMPARE, _PRIOR_VALUES = 2**21, 2**23


class _Moments:
    """The range, mean and standard deviation of each channel, gathered in float64."""

    def __init__(self) -> None:
        self.rows: list[Tensor] = []

    def add(self, x: Tensor) -> None:
        values = _by_channel(x).double()
        mean, count = values.nanmean(1), (~values.isnan()).sum(1)
        variance = (values - mean[:, None]).square().nanmean(1)
        low, high = values.nan_to_num(torch.inf).amin(1), values.nan_to_num(-torch.inf).amax(1)
        self.rows.append(torch.stack([low, high, mean.nan_to_num(), variance.nan_to_num(), count]))

    def result(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        low, high, means, variances, counts = torch.stack(self.rows, dim=1)
        shares = counts / counts.sum(0)
        mean = (shares * means).sum(0)
        variance = (shares * (variances + (means - mean) ** 2)).sum(0)
        return low.amin(0), high.amax(0), mean, variance.sqrt()


@torch.no_grad()
def fit_ranges(model: Model, splits: Splits, normalize: bool) -> list[str]:
    """Measure each channel's range and, with `normalize`, give the nets its mean and std.

    Returns a line for each channel that is left out, because it holds nothing to recover.
    """
    moments = _Moments()
    pairs: list[Tensor] = []
    host, vanishes = torch.empty(0, dtype=model.dtype), model.vanishes
    for states, _ in splits.whole_cases("train", splits.every, _CASES, host):
        moments.add(states.flatten(0, 1))
        vanishes |= (states.nan_to_num(0) == 0).reshape(*states.shape[:3], -1).all(3).any(1).any(0)
        successive = states.unfold(1, 2, max(1, states.shape[1] // _STEPS)).movedim(-1, 2)
        if sum(pair.numel() for pair in pairs) < _VALUES_TO_COMPARE:
            pairs.append(successive.flatten(0, 1).double())
    low, high, mean, std = moments.result()
    compared = torch.cat(pairs)
    compared = torch.where(compared.isnan(), per_channel(mean, compared[:, 0]), compared)
    found = noise_channels(compared, low == high, torch.finfo(model.dtype).eps)
    if len(found) == len(mean):
        raise SmdpError(
            f"The data does not vary by more than the rounding of {model.dtype}. Subtract its mean "
            "and rescale it, or train with the Trainer's precision=64-true."
        )
    blank = torch.tensor([channel in found for channel in range(len(mean))])
    model.middle.copy_((high + low) / 2)
    model.half_range.copy_((high - low) / 2 + blank * (mean.abs() + std[~blank].max()))
    model.noise.unit.copy_(torch.where(blank, model.half_range.cpu(), std))
    if splits.land is not None:
        model.land.copy_(torch.from_numpy(splits.land))
    # `normalize` is about the reverse step. The other parts always work at unit size.
    nets = [net for net in model.scaled_nets() if normalize or net not in step_nets(model)]
    for net in nets:
        net.mean.copy_(mean)
        net.std.copy_(torch.where(blank, torch.inf, std))
    if model.layout.context_shape and nets:
        _fit_context(nets, splits)
    if not normalize:
        return []
    model.layout.blanks = bool(found) or model.layout.land
    model.blank.copy_(model.land | per_channel(blank, model.land[None]))
    names = model.layout.channel_names or range(len(mean))
    return [
        f"Channel {names[c]} holds {kind}, so training leaves it out, and it comes back as its "
        f"mean, {mean[c]:.3g}."
        for c, kind in found.items()
    ]


def step_nets(model: Model) -> list[ScaledNet]:
    """The nets of the reverse step."""
    return [
        model.score,
        *(net for net in model.reverse_physics.modules() if isinstance(net, ScaledNet)),
    ]


@torch.no_grad()
def fit_fill(model: Model, splits: Splits) -> None:
    """Take the kriging's prior from training cases, and size the net like the kriging's error."""
    fill, frames = model.fill, model.operator.frames
    assert fill is not None
    gap, values = splits.gap_for(splits.span, frames), len(frames) * model.land.numel()

    def read(cases: int) -> Iterator[tuple[Tensor, Tensor | None]]:
        for states, context in splits.whole_cases("train", gap, cases, model.middle):
            yield states[:, [frame // gap for frame in frames]], context

    cases = max(16, min(2048, _PRIOR_VALUES // values))
    fill.fit_climatology(torch.cat([states for states, _ in read(cases)]))
    errors, points, rng = [], [], np.random.default_rng(0)
    for states, context in read(_CASES):
        measurement = model.operator.measure(states, rng)
        errors.append(
            fill.net.normalize(fill(model.posed(measurement, context)).end)
            - fill.net.normalize(states[:, -1])
        )
        points.append((~measurement.values.isnan()).flatten(1).sum(1))
    size = _by_channel(torch.cat(errors)).square().nanmean(1).sqrt().clamp(min=1e-4)
    fill.net.scale.copy_((size * fill.net.std).nan_to_num(posinf=0))
    fill.points.copy_(torch.stack(torch.cat(points).aminmax()))


def _fit_context(nets: list[ScaledNet], splits: Splits) -> None:
    moments, source = _Moments(), splits.get("train")
    for case in splits.some("train", _CONTEXTS).tolist():
        moments.add(torch.from_numpy(source.contexts_of([case])))
    low, high, mean, std = moments.result()
    mask = (low == 0) & (high == 1)  # It has unit size already, and its zero means a wall.
    std = torch.where(low < high, std, mean.abs() + (mean == 0))
    for net in nets:
        net.context_mean.copy_(torch.where(mask, 0, mean))
        net.context_std.copy_(torch.where(mask, 1, std))


def fit_output_scales(model: Model, trains: str, splits: Splits, cases: int) -> None:
    """Size the outputs of the nets that a stage is about to train, if they have no size yet."""
    nets = [model.score] if trains != "physics" and model.corrects else []
    if trains != "score":
        nets += [net for net in model.reverse_physics.modules() if isinstance(net, ScaledNet)]
    for net in nets:
        if not net.scale.any():
            _fit_output_scale(net, model, splits, min(cases, _SCALE_CASES))


@torch.no_grad()
def _fit_output_scale(net: ScaledNet, model: Model, splits: Splits, cases: int) -> None:
    """Size the output of `net`, as yet untrained, like the error that it has to correct."""
    description = model.description
    if isinstance(net.net, TransportFNO):  # Its output is in the units of its input.
        net.scale.copy_(net.std.nan_to_num(posinf=0) / model.layout.dt)
        return
    squares = []
    from_measurements = model.fill is not None and net is model.score
    for batch in cases_of(model, splits, "train", cases, description.reverse.stride):
        states, analysis = batch.states, batch.analysed.analysed
        step = model.reverse_step(batch.context, net is model.score, analysis.hints)
        for later in range(1, states.shape[1], max(1, states.shape[1] // _STEPS)):
            t = states.new_full((len(states),), model.layout.end_time)
            x = model.space.completed(states[:, later], gaps=splits.clouds)
            x = analysis.end if from_measurements and later == states.shape[1] - 1 else x
            error = (step(x, t, description.reverse.stride) - states[:, later - 1]).cpu().double()
            error = error.masked_fill(states[:, later - 1].isnan().cpu(), 0)
            squares.append(_by_channel(error).square().mean(1))
    size = torch.stack(squares).mean(0).sqrt().to(net.std)
    # Unstable reverse physics must not inflate the scale, nor exact physics shrink it to nothing.
    size = size.nan_to_num(torch.inf).clamp(1e-4 * net.std, 10 * net.std).nan_to_num(posinf=0)
    net.scale.copy_(size / (description.reverse.stride * model.layout.dt))


def _by_channel(x: Tensor) -> Tensor:
    return x.transpose(0, 1).flatten(1)
