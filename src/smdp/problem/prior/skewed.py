"""Normal scores for the channels of a field that are skewed or bounded, as a concentration is."""

import torch
from torch import Generator, Tensor

from smdp.problem.prior.marginals import Marginals

_POOLED_VALUES = 2**17  # of a channel, from which its distribution is fitted
_PATCHES = 4  # independent ones that a field is taken to have, at least
_WORTHWHILE = 0.01  # nats a value


def skewed_channels(x: Tensor, rng: Generator) -> Tensor:
    """The channels of x (cases, channels, *grid) whose cells are likelier after normal scores.

    Each cell counts as a Gaussian with its own mean and variance, so a trend is no skew.
    """
    cells = x.reshape(*x.shape[:2], -1)
    some = torch.randperm(cells.shape[2], generator=rng)[: _POOLED_VALUES // len(x) + 1]
    cells = cells[..., some]
    cells = cells.where((cells != cells[0]).any(0), torch.nan)
    deviations = cells.std(0, correction=0)
    # The skewness and the kurtosis tell about what there is to gain, and spare most channels a fit.
    standard = (cells - cells.mean(0)) / deviations
    skewness, kurtosis = (standard.pow(power).nanmean((0, 2)) for power in (3, 4))
    gain = skewness.square() / 12 + (kurtosis - 3).square() / 48
    channels = (gain > _WORTHWHILE / 2 + 5 / cells[:, 0].numel()).nonzero()[:, 0]
    if not len(channels):
        return channels

    marginals = pooled_marginals(x[:, channels], rng)
    values = cells[:, channels].mT
    z = marginals.encode(values.flatten(0, 1).nan_to_num(0))
    slopes = marginals.log_slope(z).view(values.shape).mean(0)
    spread = z.reshape(values.shape).std(0, correction=0).clamp(min=1e-12)
    gain = ((deviations[channels].T / spread).log() - slopes).nanmean(0)
    return channels[gain > _WORTHWHILE + 1 / len(x)]


def pooled_marginals(x: Tensor, rng: Generator) -> Marginals:
    """Of each channel of x (cases, channels, *grid), over all cells."""
    values = x.movedim(1, -1).flatten(0, -2)
    if len(values) > _POOLED_VALUES:
        some = values[torch.randint(len(values), (_POOLED_VALUES,), generator=rng)]
        values = torch.cat([some, *values.aminmax(dim=0, keepdim=True)])
    return Marginals.fit(values, rng, draws=min(len(values), _PATCHES * len(x)))
