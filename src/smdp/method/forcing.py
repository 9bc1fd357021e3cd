"""What a solver is told besides the state, and that changes from step to step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from smdp.support.errors import SmdpError
from smdp.support.inputs import as_tensor

Frame = int | Tensor  # counted from the initial state: one for all cases, or (cases,)


@dataclass(frozen=True)
class Forcing:
    """The known inputs of a batch of cases, which are linear between frames; and their clock.

    Attributes:
        series: by name, (cases or 1, frames, *grid). A number has a grid of single cells.
        dt: the time from one frame to the next.
        timed: whether the solver is told the time.
        first: the frame of each series' first value.
    """

    series: Mapping[str, Tensor]
    dt: float
    timed: bool
    first: int = 0

    def take(self, rows: Tensor | slice) -> Self:
        series = {name: x if len(x) == 1 else x[rows] for name, x in self.series.items()}
        return replace(self, series=series)

    def require(self, frame: int) -> None:
        """Refuse a run to this frame if a series ends before it."""
        for name, values in self.series.items():
            require_length(name, values.shape[1], frame - self.first + 1)

    def at(self, cases: int, frame: Frame, offset: float) -> dict[str, Tensor]:
        """The values (cases, 1, ...) at `offset` frames after `frame`."""
        whole = math.floor(offset)
        below = frame + (whole - self.first)
        found = {}
        for name, series in self.series.items():
            values = _picked(series, cases, below)
            if offset > whole:
                values = torch.lerp(values, _picked(series, cases, below + 1), offset - whole)
            found[name] = values[:, None]
        return found

    def apply(self, physics: Any, x: Tensor, frame: Frame, step: int, substeps: int) -> None:
        """Tell a `Physics` of the step that begins `step` steps after `frame`, for the states x.

        It gets the forcing at that step's middle, and the time at its beginning. A frame has
        `substeps` steps.
        """
        values = self.at(len(x), frame, (step + 0.5) / substeps)
        physics.case_forcing = {name: value.to(x) for name, value in values.items()}
        if self.timed:
            steps = x.new_zeros(len(x)) + (frame * substeps + step)
            physics.case_time = (steps * (self.dt / substeps)).view(-1, *[1] * (x.ndim - 1))


def _picked(series: Tensor, cases: int, index: Frame) -> Tensor:
    series = series.expand(cases, *series.shape[1:])
    if isinstance(index, int):
        return series[:, index]
    return series[torch.arange(cases, device=series.device), index]


def checked_series(name: str, given: Any, cases: int, frames: int, grid: Sequence[int]) -> Tensor:
    """A user's forcing as (cases or 1, time) or (cases or 1, time, *grid), of at least `frames`."""
    values = as_tensor(given, f"forcing {name}").detach()
    shape = tuple(values.shape)
    values = values[None] if values.ndim == 1 else values
    if values.ndim < 2 or len(values) not in (1, cases) or values.shape[2:] not in ((), (*grid,)):
        field = f", or as a field ({cases} or 1, frames, {', '.join(map(str, grid))})"
        raise SmdpError(
            f"The forcing {name} has shape {shape}. Give it as (frames,) or ({cases} or 1, frames)"
            f"{field if grid else ''}."
        )
    require_length(name, values.shape[1], frames)
    return values


def require_length(name: str, given: int, needed: int) -> None:
    if given < needed:
        raise SmdpError(
            f"The forcing {name} is too short: it has {given} values without a gap, and this call "
            f"needs {needed}, one for each frame from the initial state on. Pass a longer forcing=."
        )


def require_no_gaps(name: str, values: Tensor, case: int = 0) -> None:
    """For a series (cases, time, ...) whose first case has this number."""
    bad = ~values.isfinite().reshape(*values.shape[:2], -1).all(2)
    for row, frame in bad.nonzero()[:1].tolist():
        raise SmdpError(
            f"The forcing {name} has a gap (NaN or infinity) in case {case + row}, frame {frame} "
            "(counting from 0). The solver needs every value: fill the gaps, as by interpolation."
        )
