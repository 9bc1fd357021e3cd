"""Proper scores of samples, by which calibration chooses. Lower is better."""

import torch
from torch import Tensor

from smdp.problem.covariance import correlation_root
from smdp.problem.layout import Layout


def members_to_score(layout: Layout) -> int:
    """The many cells of a field make up for few samples."""
    return 4 if layout.grid else 16


def joint_scores(samples: Tensor, truth: Tensor, errors: Tensor) -> Tensor:
    """The fair energy score (cases,) of each cell's channels and their steps to the next cells.

    Unlike each value's CRPS, it sees the correlations between channels and between neighbours.
    The numbers are first whitened by the covariance that they have in `errors`.

    Args:
        samples: (members, cases, channels, *grid).
        truth, errors: (cases, channels, *grid), with NaN at gaps.
    """
    usual = _with_steps(errors.nan_to_num(0, 0, 0))
    size = usual.abs().amax((0, 2), keepdim=True)  # in two steps, or the squares may overflow
    size = size * (usual / size).square().mean((0, 2), keepdim=True).sqrt()
    whitening = correlation_root((usual / size).nan_to_num(0)).inverse()
    off = [_with_steps((x - truth).where(~truth.isnan(), 0)) for x in samples]
    off = [whitening @ (x / size).where(size > 0, 0) for x in off]
    apart = sum((a - b).norm(dim=1).mean(1) for i, a in enumerate(off) for b in off[:i])
    return torch.stack(off).norm(dim=2).mean((0, 2)) - apart / (len(off) * (len(off) - 1))


def fair_crps(errors: Tensor) -> Tensor:
    """The score of each value, from the errors (members, ...) of its samples."""
    members = len(errors)
    apart = sum((errors - one).abs().sum(0) for one in errors)
    return errors.abs().mean(0) - apart / (2 * members * (members - 1))


def _with_steps(x: Tensor) -> Tensor:
    """(cases, channels × (1 + axes), cells)."""
    steps = [x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in range(2, x.ndim)]
    return torch.cat([x, *steps], dim=1).reshape(len(x), x.shape[1] * (x.ndim - 1), -1)
