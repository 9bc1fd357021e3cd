"""Trajectories made of stored arrays whose axes have been named."""

import math
from collections.abc import Sequence

import numpy as np

from smdp.data.readers.archive import Archive, Array
from smdp.data.readers.case_major import case_major
from smdp.data.trajectories import Trajectories
from smdp.errors import SmdpError
from smdp.memory import require_memory

_ORDER = "ntcxy"


class Field:
    """A stored array seen as (cases, time, channels, *grid).

    `axes` has a letter for each stored axis; several `c` axes are flattened into one. An axis that
    the array lacks has length 1, and cases and time of length 1 serve every index. `grid` names the
    grid axes where the array lacks some of them.
    """

    def __init__(self, array: Array, axes: str, grid: str | None = None) -> None:
        self.array, self.axes = case_major(array, axes), axes
        self._order = sorted(range(len(axes)), key=lambda i: _ORDER.index(axes[i]))
        letters = "ntc" + ("".join(a for a in "xy" if a in axes) if grid is None else grid)
        cases, frames, channels, *cells = (
            math.prod(n for n, a in zip(array.shape, axes, strict=True) if a == letter)
            for letter in letters
        )
        self.is_complex = np.iscomplexobj(array.read(*[slice(1)] * array.ndim))
        self.shape = (cases, frames, channels * (2 if self.is_complex else 1), *cells)

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        """(time, channels, *grid). A complex channel becomes two: real, then imaginary."""
        case = case if self.shape[0] > 1 else 0
        chosen = {"n": slice(case, case + 1), "t": frames}
        values = self.array.read(*(chosen.get(a, slice(None)) for a in self.axes))
        count = values.shape[self.axes.index("t")] if "t" in self.axes else 1
        values = values.transpose(self._order)
        if self.is_complex:
            values = values.reshape(count, self.shape[2] // 2, *self.shape[3:])
            values = np.stack([values.real, values.imag], axis=2)
        wide = np.promote_types(values.dtype, np.float32).itemsize > 4
        with np.errstate(over="ignore"):  # check_finite says where.
            values = values.astype(np.float64 if wide else np.float32, order="C")
        return values.reshape(count, *self.shape[2:])


class FieldTrajectories(Trajectories):
    """`fields` side by side as channels, with `contexts` likewise as the context."""

    def __init__(
        self,
        fields: Sequence[Field],
        layout: str,
        times: np.ndarray | None = None,
        channel_names: Sequence[str] | None = None,
        contexts: Sequence[Field] = (),
    ) -> None:
        self.fields, self.contexts, self.layout, self.times = fields, contexts, layout, times
        path = fields[0].array.path
        shapes = [(*f.shape[:2], *f.shape[3:]) for f in (*fields, *contexts)]
        cases, frames, *grid = (max(lengths) for lengths in zip(*shapes, strict=True))
        self.shape = (cases, frames, sum(f.shape[2] for f in fields), *grid)
        if any(len(set(lengths) - {1}) > 1 for lengths in zip(*shapes, strict=True)):
            found = ", ".join(str(f.array.shape) for f in (*fields, *contexts))
            raise SmdpError(f"{path}: the fields differ in shape: {found}. Save them on one grid.")
        if times is not None and len(times) != frames:
            raise SmdpError(
                f"{path} has {len(times)} times for {frames} frames. Save one time a frame."
            )
        if channel_names is not None and len(channel_names) == self.shape[2]:
            self.channel_names = tuple(channel_names)
        elif self.shape[2] == 2 and fields[0].is_complex:
            self.channel_names = ("real", "imaginary")
        if (frame_bytes := 8 * math.prod(self.shape[2:])) > 2**26:
            require_memory(frame_bytes, f"{path}: a frame {self.shape[2:]}", "Use a coarser grid.")

    def read(self, case: int, frames: slice = slice(None)) -> np.ndarray:
        return self._joined(self.fields, case, frames)

    def context(self, case: int) -> np.ndarray | None:
        return self._joined(self.contexts, case, slice(1))[0] if self.contexts else None

    def _joined(self, fields: Sequence[Field], case: int, frames: slice) -> np.ndarray:
        case, grid = range(len(self))[case], self.shape[3:]
        parts = [field.read(case, frames) for field in fields]
        if len(parts) == 1 and parts[0].shape[2:] == grid:
            return parts[0]
        return np.concatenate([np.broadcast_to(p, (*p.shape[:2], *grid)) for p in parts], axis=1)


def read_vector(archive: Archive, name: str) -> np.ndarray:
    """A vector, row or column, as float64 (length,)."""
    return archive[name].read().real.astype(np.float64).ravel()


def grid_axes(archive: Archive, dimensions: int) -> str:
    """The letters of a grid with this many dimensions."""
    if not 0 <= dimensions <= 2:
        raise archive.error(
            f"its grid has {dimensions} dimensions", "smdp reads 1D and 2D grids: save a slice."
        )
    return "xy"[:dimensions]
