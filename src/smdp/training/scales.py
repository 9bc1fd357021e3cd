"""The constants that bring a model's inputs and outputs to unit size."""

import torch
from torch import Tensor

from smdp.data.noise_channels import noise_channels
from smdp.data.splits import Splits
from smdp.model.model import Model
from smdp.nets.scaled import ScaledNet, by_channel, per_channel
from smdp.problem.layout import Layout
from smdp.support.errors import SmdpError

_CASES = 64
_CONTEXTS = 1024
_CASES_FOR_QUANTILES = 20_000
_VALUES_FOR_QUANTILES = 2**22
_STEPS = 8
_VALUES_TO_COMPARE = 2**21


class _Moments:
    """The range, mean and standard deviation of each channel, gathered in float64."""

    def __init__(self) -> None:
        self.rows: list[Tensor] = []

    def add(self, x: Tensor) -> None:
        values = by_channel(x).double()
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
def fit_ranges(model: Model, splits: Splits) -> list[str]:
    """Measure each channel's range and give the nets that normalise its mean and std.

    Returns a line for each channel that is left out, because it holds nothing to recover.
    """
    moments = _Moments()
    pairs: list[Tensor] = []
    host = torch.empty(0, dtype=model.dtype)
    vanishes = torch.zeros(model.layout.channels, dtype=torch.bool)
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
    model.vanishes.copy_(vanishes)
    if splits.land is not None:
        model.land.copy_(torch.from_numpy(splits.land))
    if model.layout.known_start:
        start = next(splits.end_points("train", 1, model.middle))[0]
        model.start.copy_(start[0].where(~start[0].isnan(), per_channel(mean.to(start), start)))
    nets = [net for net in model.scaled_nets() if net.normalizes]
    normalize = len(nets) == len(model.scaled_nets())
    scaled: list[Model | ScaledNet] = [model] if normalize else []
    for part in (*scaled, *nets):
        part.mean.copy_(mean)
        part.std.copy_(torch.where(blank, torch.inf, std))
    if model.layout.context_shape and nets:
        _fit_context(nets, splits, model.layout)
    if not normalize:
        return []
    model.layout.blanks = bool(found) or model.layout.land
    model.blank.copy_(model.land | per_channel(blank.to(model.device), model.land[None]))
    names = model.layout.channel_names or range(len(mean))
    return [
        f"Channel {names[c]} holds {kind}, so training leaves it out, and it comes back as its "
        f"mean, {mean[c]:.3g}."
        for c, kind in found.items()
    ]


@torch.no_grad()
def fit_unknowns(model: Model, splits: Splits) -> None:
    """Take the distribution of each unknown parameter from the training cases."""
    if not (names := model.unknowns.names):
        return
    source = splits.get("train")
    most = min(_CASES_FOR_QUANTILES, max(_CASES, _VALUES_FOR_QUANTILES // model.unknowns.size))
    rows = []
    for case in splits.some("train", most).tolist():
        parameters = model.dynamics(torch.from_numpy(source.contexts_of([case]))).parameters
        rows.append(torch.cat([parameters[name].flatten() for name in names]))
    model.unknowns.fit(torch.stack(rows))


def _fit_context(nets: list[ScaledNet], splits: Splits, layout: Layout) -> None:
    """All frames of a forcing share their constants, since a net may see any in any place."""
    moments, source = _Moments(), splits.get("train")
    for case in splits.some("train", _CONTEXTS).tolist():
        moments.add(torch.from_numpy(source.contexts_of([case])))
    low, high, mean, std = moments.result()
    if layout.forcing:
        frames = [
            x[layout.context_over(0) :].view(layout.span + 1, -1) for x in (low, high, mean, std)
        ]
        variance = frames[3].square().mean(0) + frames[2].var(0, correction=0)
        pooled = (frames[0].amin(0), frames[1].amax(0), frames[2].mean(0), variance.sqrt())
        for values, shared in zip(frames, pooled, strict=True):
            values.copy_(shared)
    mask = (low == 0) & (high == 1)  # It has unit size already, and its zero means a wall.
    std = torch.where(low < high, std, mean.abs() + (mean == 0))
    for net in nets:
        net.context_mean.copy_(torch.where(mask, 0, mean))
        net.context_std.copy_(torch.where(mask, 1, std))
