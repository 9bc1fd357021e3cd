"""Finding out whether a forced system is linear, so that its forcing only adds a response."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from smdp.inference.data import Data
from smdp.nets.scaled import ScaledNet, by_channel

_CASES = 32
_TOLERANCE = 1e-3  # of the departure from the response, which leaves room for rounding


@torch.no_grad()
def fit_superposition(data: Data, score: ScaledNet, others: Sequence[ScaledNet]) -> bool:
    """Whether F is linear in x, but for a constant. If so, `score` is scaled to see x − r.

    The test is that the mean of two runs is the run of the mean of their initial states. If
    x − r is also the same under another case's forcing, the forcing can tell `score` and the
    `others` nothing, and they see it as zero.
    """
    physics = data.physics
    layout = data.operator.layout
    if not (layout.forcing and physics.has_forward and physics.reversible) or physics.diffusion:
        return False
    starts, context = next(data.trajectories("train", _CASES, [0]))
    x = data.space.completed(starts[:, 0], gaps=True)
    dynamics = data.dynamics(context)
    response = dynamics.response()
    frames = range(layout.span + 1)
    departure = dynamics.rollout(x, frames) - response
    halfway = dynamics.rollout((x + response[:, 0]) / 2, frames) - response
    size = _rms(departure)
    if not ((_rms(departure - 2 * halfway) <= _TOLERANCE * size).all() and size.any()):
        return False
    assert dynamics.forcing is not None
    rows = torch.arange(len(x), device=x.device).roll(1)
    swapped = replace(dynamics, whole_forcing=dynamics.forcing.take(rows))
    other = swapped.rollout(x, frames) - swapped.response()
    if len(x) > 1 and (_rms(departure - other) <= _TOLERANCE * size).all():
        for net in (score, *others):
            net.ignore_context(layout.context_over(0))
    if score.normalizes:
        score.mean.zero_()
        score.std.copy_(size.where((size > 0) & score.std.isfinite(), score.std))
    return True


def _rms(runs: Tensor) -> Tensor:
    return by_channel(runs.flatten(0, 1)).square().mean(1).sqrt()
