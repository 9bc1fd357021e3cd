"""The constants that bring a model's inputs and outputs to unit size."""

import torch
from torch import Tensor

from smdp.data.windows import Windows, whole_cases
from smdp.inference.model import Model
from smdp.nets.scaled import ScaledNet
from smdp.nets.transport_fno import TransportFNO

_CASES = 64
_STEPS = 8


@torch.no_grad()
def fit_ranges(model: Model, windows: Windows, normalize: bool) -> None:
    """Measure each channel's range and, with `normalize`, give the nets its mean and std."""
    low, high, sums = [], [], []
    for states, _ in whole_cases(windows.source, 1, _CASES, model.device):
        values = _by_channel(states.flatten(0, 1)).double()
        low.append(values.amin(1))
        high.append(values.amax(1))
        sums.append(torch.stack([(values**power).sum(1) for power in range(3)]))
    lowest, highest = torch.stack(low).amin(0), torch.stack(high).amax(0)
    count, total, squares = torch.stack(sums).sum(0)
    mean = total / count
    varies = highest > lowest
    model.middle.copy_((highest + lowest) / 2)
    model.half_range.copy_(torch.where(varies, (highest - lowest) / 2, mean.abs() + 1))
    if normalize:
        for net in model.modules():
            if isinstance(net, ScaledNet):
                net.mean.copy_(mean)
                net.std.copy_(torch.where(varies, (squares / count - mean**2).sqrt(), 1.0))


@torch.no_grad()
def fit_output_scale(net: ScaledNet, model: Model, windows: Windows, cases: int) -> None:
    """Size the output of `net`, as yet untrained, like the error that it has to correct."""
    description = model.description
    if isinstance(net.net, TransportFNO):  # Its output is in the units of its input.
        net.scale.copy_(net.std / description.dt)
        return
    net.scale.zero_()
    gap = description.stride // windows.splits.every
    squares = []
    for states, context in whole_cases(windows.source, gap, cases, model.device):
        step = model.reverse_step(context, corrected=net is model.score)
        for later in range(1, states.shape[1], max(1, states.shape[1] // _STEPS)):
            t = states.new_full((len(states),), description.end_time)
            error = step(states[:, later], t, description.stride) - states[:, later - 1]
            squares.append(_by_channel(error).double().square().mean(1))
    size = torch.stack(squares).mean(0).sqrt().float()
    # Unstable reverse physics must not inflate the scale, nor exact physics shrink it to nothing.
    size = size.nan_to_num(torch.inf).clamp(1e-4 * net.std, 10 * net.std)
    net.scale.copy_(size / (description.stride * description.dt))


def _by_channel(x: Tensor) -> Tensor:
    return x.transpose(0, 1).flatten(1)
