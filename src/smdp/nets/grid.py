"""The paper's GRID: a table of values over time and one scalar state."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from smdp.nets.inputs import case_times, check_input
from smdp.support.errors import SmdpError, require_count


class Grid(nn.Module):
    """Values at the cell centres of [0, 1] × `x_range`, interpolated linearly. They start at 0.

    A cell learns only from the data that passes through it. Beyond `x_range` the value is zero,
    and before the first centre in t, or after the last, it is that centre's.

    Args:
        t_cells: the cells along t, which arrives divided by the end time.
        x_cells: the cells along x.
        x_range: the lowest and highest x.
        time: whether t is an input. Without it the table has one row.
    """

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        t_cells: int = 500,
        x_cells: int = 250,
        x_range: Sequence[float] = (-1.25, 1.25),
        time: bool = True,
    ) -> None:
        super().__init__()
        if in_channels != 1:
            raise SmdpError(
                f"Grid tabulates a scalar state, not one of {in_channels} channels. Use an MLP."
            )
        if len(x_range) != 2 or not x_range[0] < x_range[1]:
            raise SmdpError(f"x_range must be [lowest, highest], not {x_range!r}.")
        self.x_min, self.x_max = x_range
        self.time = time
        rows = require_count("t_cells", t_cells) if time else 1
        columns = require_count("x_cells", x_cells)
        channels = require_count("out_channels", out_channels)
        self.values = nn.Parameter(torch.zeros(rows, columns, channels))

    def forward(self, x: Tensor, t: Tensor | None = None) -> Tensor:
        """(cases, 1) and (cases,) to (cases, out_channels)."""
        check_input(self, x, channels=1, dims=0)
        rows, columns, _ = self.values.shape
        t = case_times(x, t).to(x) if self.time else x.new_zeros(len(x))
        row = (t * rows - 0.5).clamp(0, rows - 1)
        column = (x[:, 0] - self.x_min) / (self.x_max - self.x_min) * columns - 0.5
        # Not grid_sample: score matching differentiates twice, which that does not allow.
        table = self.values.flatten(0, 1)
        terms = [
            (row_weight * column_weight)[:, None] * table.index_select(0, i * columns + j)
            for i, row_weight in _neighbours(row, rows)
            for j, column_weight in _neighbours(column, columns)
        ]
        return torch.stack(terms).sum(0)


def _neighbours(position: Tensor, cells: int) -> Iterator[tuple[Tensor, Tensor]]:
    """The index and weight of the cell on either side. A cell outside the table weighs nothing."""
    left = position.detach().floor()
    for index, weight in ((left, left + 1 - position), (left + 1, position - left)):
        inside = (index >= 0) & (index < cells)
        yield torch.where(inside, index, 0).long(), weight * inside
