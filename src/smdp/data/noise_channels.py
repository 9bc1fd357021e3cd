"""Finding the channels of a data set that hold nothing to recover."""

import torch
from torch import Tensor

_ROUNDING_STEPS = 8
_FAINT = 1e-5  # of the largest channel's size
_ROUGH = 0.8  # Half the mean squared step between cells, over the variance: 1 for white noise.


def noise_channels(pairs: Tensor, constant: Tensor, eps: float) -> dict[int, str]:
    """What each such channel holds, by its number.

    Size alone cannot tell: a true field may be 1e-8 of its neighbour. Nor can a lack of
    correlation in time, which a fast wave or a chaotic map shows too. So a channel that varies by
    more than rounding counts only if it is white in space, and no channel one frame later is
    coherent with it. A vector has no space, and has to be faint instead.

    Args:
        pairs: successive states (pairs, 2, channels, *grid), in float64.
        constant: (channels,), true where a channel has one value throughout.
        eps: the relative rounding of the type that the model computes in.
    """
    values = pairs.movedim(2, 0).flatten(1)
    std, mean = torch.std_mean(values, dim=1)
    rounding = std <= _ROUNDING_STEPS * eps * mean.abs() / 4
    shape = (-1, *[1] * (pairs.ndim - 3))
    x = ((pairs - mean.view(shape)) / std.view(shape)).nan_to_num(0, 0, 0)
    white = _coherence(x) < 0.05 + 4 / len(x)
    axes = [axis for axis in range(3, x.ndim) if x.shape[axis] > 1]
    for axis in axes:
        white &= x.diff(dim=axis).movedim(2, 0).flatten(1).square().mean(1) / 2 > _ROUGH
    if not axes:
        white &= std < _FAINT * std.max()
    kinds = {"white noise": white, "only round-off": rounding, "one value": constant}
    found = {int(c): kind for kind, where in kinds.items() for c in where.nonzero()}
    # With nothing else to protect, the nets may as well try.
    return found if len(found) < len(std) else {c: k for c, k in found.items() if not white[c]}


def _coherence(x: Tensor) -> Tensor:
    """The share (channels,) of the variance that one later channel explains, mode by mode."""
    modes = torch.fft.fftn(x, dim=tuple(range(3, x.ndim))) if x.ndim > 3 else x
    earlier, later = modes.reshape(*x.shape[:3], -1).unbind(1)
    cross = torch.einsum("pck,pdk->cdk", earlier, later.conj()).abs().square()
    explained = (cross / later.abs().square().sum(0)).nan_to_num(0, 0).sum(2).amax(1)
    return explained / earlier.abs().square().sum((0, 2))
