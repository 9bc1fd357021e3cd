"""How far samples of the buoyancy flow break its physical constraints. The truth is ignored."""

import torch
from torch import Tensor

from smdp.metrics.base import EnsembleMetric, total_and_count
from smdp.support.errors import SmdpError

BOX_SIZE = 100.0


class Divergence(EnsembleMetric):
    """The root mean square of ∇·(u, v) over the fluid cells of all samples.

        ∇·(u, v)[i, j] = (u[i, j] − u[i − 1, j]) / Δx + (v[i, j] − v[i, j − 1]) / Δy

    States are (smoke, u, v) on a staggered grid in a closed box of side 100.
    """

    uses_truth = False

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        if samples.shape[2] != 3:
            raise SmdpError(
                f"Divergence needs the three channels smoke, u and v, not {samples.shape[2]}. "
                "Pass whole buoyancy states, and select no channel."
            )
        fluid = _fluid_cells(samples, context)
        _, u, v = samples.unbind(2)
        divergence = _derivative(u, axis=-2) + _derivative(v, axis=-1)
        return total_and_count(divergence[:, fluid].square())

    def finish(self, sums: Tensor) -> Tensor:
        return super().finish(sums).sqrt()


class SmokeInObstacles(EnsembleMetric):
    """The mean of |smoke| over the solid cells of all samples. Zero if no cell is solid."""

    uses_truth = False

    def __init__(self, channel: int | None = 0) -> None:
        super().__init__(channel)

    def tally(self, samples: Tensor, truth: Tensor, context: Tensor | None) -> Tensor:
        solid = ~_fluid_cells(samples, context)
        return total_and_count(samples[:, :, 0][:, solid].abs())

    def finish(self, sums: Tensor) -> Tensor:
        total, count = sums
        return total / count.clamp(min=1)


def _derivative(faces: Tensor, axis: int) -> Tensor:
    """From each cell's far face to its centre. The first cell's near face is a closed wall."""
    wall = torch.zeros_like(faces.narrow(axis, 0, 1))
    return faces.diff(dim=axis, prepend=wall) * faces.shape[axis] / BOX_SIZE


def _fluid_cells(samples: Tensor, context: Tensor | None) -> Tensor:
    """The first channel of the context, as booleans (cases, x, y)."""
    _, cases, _, *grid = samples.shape
    shape = None if context is None else tuple(context.shape)
    if context is None or len(grid) != 2 or (len(context), *context.shape[2:]) != (cases, *grid):
        raise SmdpError(
            f"This metric needs 2-D states and their obstacles, but got samples "
            f"{tuple(samples.shape)} and context {shape}. Pass a context (cases, channels, x, y) "
            "whose first channel is 1 in the fluid and 0 in obstacles."
        )
    return context[:, 0].to(samples) > 0.5
