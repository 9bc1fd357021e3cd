"""Drawing fields: as images that share a colour bar, or as lines."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from matplotlib.ticker import MaxNLocator

from smdp.errors import SmdpError
from smdp.evaluation.figures.page import DIVERGED, FAINT, INK, finite, mark_diverged
from smdp.evaluation.figures.text import shorten

MAX_CHANNELS = 4
OBSTACLE = "#8b949e"


class Scale(NamedTuple):
    """The values that a colour map spans."""

    low: float
    high: float
    colours: str

    @classmethod
    def fit(cls, *fields: np.ndarray) -> "Scale":
        """Diverging about zero for a signed field, sequential for one that keeps its sign."""
        values = finite(*fields)
        low, high = map(float, np.percentile(values, [0.2, 99.8]))
        if low == high:  # A sparse field: the few cells that the percentiles cut are all there is.
            low, high = float(values.min()), float(values.max())
        if low < -0.1 * high:  # Advection and noise leave small negative values in a density.
            return cls(-max(-low, high), max(-low, high), "RdBu_r")
        offset = 0.5 * high < low < high  # Such as a temperature in kelvin.
        return cls(low if offset else 0.0, high or 1.0, "magma")

    def holds(self, other: "Scale") -> bool:
        """Whether a field that fits `other` can be read on this scale, with little clipping."""
        slack = 0.25 * (self.high - self.low)
        return self.low - slack <= other.low and other.high <= self.high + slack

    def mappable(self) -> ScalarMappable:
        colours = colormaps[self.colours].with_extremes(bad=DIVERGED)
        return ScalarMappable(Normalize(self.low, self.high), colours)


def peak(field: np.ndarray, percentile: float = 99.8) -> float:
    return float(np.percentile(np.abs(finite(field)), percentile)) or 1.0


def describe(names: Sequence[str] | None, shape: Sequence[int]) -> tuple[list[str], list[str]]:
    """For a state (channels, *grid): a label for each drawn channel, and notes on the rest."""
    channels, *grid = shape
    if names is None:
        names = [f"channel {c}" for c in range(channels)] if channels > 1 else [""]
    if len(names) != channels:
        raise SmdpError(
            f"Got {len(names)} channel names for {channels} channels. Name each one, or none."
        )
    notes = [f"first {MAX_CHANNELS} of {channels} channels"] * (channels > MAX_CHANNELS)
    notes += [f"middle slice of a {'×'.join(map(str, grid))} grid"] * (len(grid) > 2)
    return [shorten(name, 16) for name in names[:MAX_CHANNELS]], notes


def middle_slice(grid: Sequence[int]) -> tuple[int | slice, ...]:
    """The index that cuts a grid down to at most (x, y)."""
    return tuple(slice(None) if axis < 2 else n // 2 for axis, n in enumerate(grid))


def field_size(grid: Sequence[int], inches: float) -> tuple[float, float]:
    """The inches that an (x, y) grid takes: square cells, unless the grid is very thin."""
    aspect = float(np.clip(grid[1] / grid[0], 0.35, 2.0))
    width = inches * max(1.0, aspect**-0.5)
    return width, width * aspect


def frame_fields(axes: Axes, titles: Sequence[str], scale: Scale, size: Sequence[float]) -> None:
    """Make room for titled fields of `size` inches, side by side, and add their colour bar.

    They share one Axes, because a figure's time goes into making and measuring each.
    """
    count, (width, height) = len(titles), size
    axes.set(xlim=(0, count), ylim=(0, 1), box_aspect=height / (width * count))
    axes.set_axis_off()
    for i, title in enumerate(titles):
        axes.text(i + 0.5, 1 + 0.06 / height, title, size=9, color=INK, ha="center")
    bar = axes.inset_axes((1 + 0.04 / (width * count), 0.03, 0.07 / (width * count), 0.94))
    axes.figure.colorbar(scale.mappable(), bar, ticks=MaxNLocator(3), format="{x:.4g}")


def draw_fields(axes: Axes, fields: Sequence[np.ndarray], scale: Scale, solid: np.ndarray) -> None:
    """Fields (x, y), with x rightward and y upward, in the places that `frame_fields` made."""
    for i, field in enumerate(fields):
        pixels = np.where(solid.T[..., None], to_rgba(OBSTACLE), scale.mappable().to_rgba(field.T))
        extent = (i + 0.02, i + 0.98, 0.02, 0.98)
        axes.imshow(pixels, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
        if np.isnan(field).any():
            mark_diverged(axes, x=(i + 0.5) / len(fields))


def draw_line(axes: Axes, values: np.ndarray, colour: str) -> None:
    axes.plot(values, color=colour)
    if np.isnan(values).any():
        mark_diverged(axes)


def frame_line(axes: Axes, solid: np.ndarray) -> None:
    """Span a 1-D grid, with a grey band over each run of solid cells."""
    axes.set_xlim(-0.5, len(solid) - 0.5)
    axes.locator_params(nbins=4)
    edges = np.flatnonzero(np.diff(solid.astype(int), prepend=0, append=0)) - 0.5
    for first, last in edges.reshape(-1, 2):
        axes.axvspan(first, last, color=FAINT, linewidth=0, zorder=0)


def set_range(axes: Axes, *references: np.ndarray) -> None:
    """Fit the y axis to `references`, so that a diverging line leaves the panel instead."""
    low, high = np.percentile(finite(*references), [0, 100])
    pad = max(0.2 * (high - low), 1e-6 * abs(high)) or 1.0
    axes.set_ylim(low - pad, high + pad)
