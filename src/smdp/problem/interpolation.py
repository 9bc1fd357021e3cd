"""Reading trajectories between their cells and between their frames."""

from collections.abc import Sequence

import torch
from torch import Tensor


def interpolate(
    states: Tensor,
    places: Tensor,
    periodic: Sequence[bool],
    steps: Sequence[Tensor | None] | None = None,
) -> Tensor:
    """Values (cases, readings) of states (cases, frames, channels, *grid).

    `places` (cases, readings, 2 + axes) has each reading's channel, frame and cell. The
    interpolation is cubic, because a linear one errs by several percent on a feature that is a few
    cells wide. Beside cells that are NaN, it is linear among the others; among such cells, NaN.

    For an uneven axis, `steps` has the distance (cells,) from each cell to the next. The
    polynomials are then in the coordinate, and a fraction of a cell is that part of its step.
    """
    steps = steps or [None] * len(periodic)
    wide, cubic_weights = _stencil(states, places, periodic, steps, points=4)
    narrow, weights = _stencil(states, places, periodic, steps, points=2)
    # One gather for both, because its gradient is as large as the states.
    index = torch.cat([wide, narrow], dim=2)
    gathered = states.flatten(1).gather(1, index.flatten(1)).view(index.shape)
    around, values = gathered.tensor_split([wide.shape[2]], dim=2)
    known = ~around.isnan()
    cubic = (around.where(known, 0) * cubic_weights).sum(2)

    weights = weights * ~values.isnan()
    total = weights.sum(2)
    linear = (values.nan_to_num(0) * weights).sum(2) / total.clamp(min=1e-6)
    return cubic.where(known.all(2), linear.where(total > 1e-6, torch.nan))


def _stencil(
    states: Tensor,
    places: Tensor,
    periodic: Sequence[bool],
    steps: Sequence[Tensor | None],
    points: int,
) -> tuple[Tensor, Tensor]:
    """Flat indices into a case's states, and Lagrange's weights: both (cases, readings, taps)."""
    frames, channels, *grid = states.shape[1:]
    channel, frame, *cells = places.unbind(2)
    index, weights = _along(frame, frames, False, None, points)
    index = index * channels + channel.long()[..., None]
    for position, size, wraps, apart in zip(cells, grid, periodic, steps, strict=True):
        own, factors = _along(position, size, wraps, apart, points)
        index = (index[..., None] * size + own[..., None, :]).flatten(2)
        weights = (weights[..., None] * factors[..., None, :]).flatten(2)
    return index, weights.to(states)


def _along(
    position: Tensor, size: int, wraps: bool, steps: Tensor | None, points: int
) -> tuple[Tensor, Tensor]:
    """The nearest `points` nodes of one axis. At an end that does not wrap, they move inward."""
    points = min(points, size)
    position = position if wraps else position.clamp(0, size - 1)
    first = position.floor() - (points - 1) // 2
    first = first if wraps else first.clamp(0, size - points)
    nodes = torch.arange(points, device=position.device)
    index = (first.long()[..., None] + nodes) % size
    distances = (position - first)[..., None] - nodes
    if steps is not None:  # Both are then lengths, from the first node.
        lengths = steps[index]
        nodes = lengths.cumsum(-1) - lengths
        distances = (distances.clamp(0, 1) * lengths).sum(-1, keepdim=True) - nodes
    weights = []
    for node in range(points):
        weight = torch.ones_like(position)
        for other in set(range(points)) - {node}:
            weight = weight * distances[..., other] / (nodes[..., node] - nodes[..., other])
        weights.append(weight)
    return index, torch.stack(weights, dim=-1)
