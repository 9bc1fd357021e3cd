"""Drawing fields: as images that share a colour bar, or as lines.

In what is drawn here, NaN is a cell without data, and infinity is one that diverged.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from matplotlib.ticker import MaxNLocator

from smdp.figures.page import DIVERGED, FAINT, INK, MUTED, finite, mark_diverged
from smdp.figures.text import shorten
from smdp.support.errors import SmdpError

MAX_CHANNELS = 4
ASPECTS = (1 / 7, 2.5)  # A field's height over its width. A thinner grid is stretched.
OBSTACLE, NO_DATA = "#8b949e", "#d9d5ca"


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
        colours = colormaps[self.colours].with_extremes(bad=NO_DATA)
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
    size = "×".join(map(str, grid))
    if len(grid) > 2:
        notes.append(f"slices of a {size} grid")
    elif len(grid) == 2 and not ASPECTS[0] <= grid[1] / grid[0] <= ASPECTS[1]:
        notes.append(f"a {size} grid, not to scale")
    return [shorten(name, 16) for name in names[:MAX_CHANNELS]], notes


def find_land(*states: np.ndarray, dims: int) -> np.ndarray:
    """The cells that are NaN in all `states`, unless the whole grid is: that has diverged."""
    land = reduce(np.logical_and, map(np.isnan, states))
    return land & ~land.all(axis=tuple(range(-dims, 0)), keepdims=True)


def flag_divergence(states: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(states) & ~gaps, np.inf, states)


def planes(known: np.ndarray) -> list[tuple[str, tuple[int | slice, ...]]]:
    """The name and index of each (x, y) slice to show of a grid, or of the grid if it is flat.

    Across each axis, it is the slice nearest the middle of those with the most `known` cells.
    """
    if known.ndim < 3:
        return [("", (slice(None),) * known.ndim)]
    places = []
    for axis, n in enumerate(known.shape):
        counts = np.moveaxis(known, axis, 0).reshape(n, -1).sum(axis=1)
        places.append(int(np.argmax(n * counts - np.abs(np.arange(n) - n // 2))))
    return [
        (
            f"{'xyz'[across]} = {places[across]}",
            tuple(
                at if axis == across or axis > 2 else slice(None) for axis, at in enumerate(places)
            ),
        )
        for across in (2, 1, 0)
    ]


class Tiles(NamedTuple):
    """The inches of each of the fields that share an Axes and a colour bar.

    They share one Axes, because a figure's time goes into making and measuring each.
    """

    width: float
    height: float
    stacked: bool

    @classmethod
    def fit(cls, grid: Sequence[int], inches: float) -> "Tiles":
        """Cells are square unless the grid is very thin. Wide fields lie one below the other."""
        aspect = float(np.clip(grid[1] / grid[0], *ASPECTS))
        width = inches * max(1.0, aspect**-0.5)
        return cls(width, width * aspect, stacked=aspect < 1 / 3)

    def corners(self, count: int) -> list[tuple[int, int]]:
        """Each field fills a unit square of the Axes."""
        return [(0, count - 1 - i) if self.stacked else (i, 0) for i in range(count)]

    def frame(self, axes: Axes, titles: Sequence[str], scale: Scale) -> None:
        """Make room for titled fields, and add their colour bar."""
        nx, ny = (1, len(titles)) if self.stacked else (len(titles), 1)
        axes.set(xlim=(0, nx), ylim=(0, ny), box_aspect=ny * self.height / (nx * self.width))
        axes.set_axis_off()
        for (x, y), title in zip(self.corners(len(titles)), titles, strict=True):
            if self.stacked:
                axes.text(-0.01, y + 0.5, title, size=9, color=INK, ha="right", va="center")
            else:
                axes.text(x + 0.5, 1 + 0.06 / self.height, title, size=9, color=INK, ha="center")
        inch = 1 / (nx * self.width)
        bar = axes.inset_axes((1 + 0.04 * inch, 0.03, 0.07 * inch, 0.94))
        axes.figure.colorbar(scale.mappable(), bar, ticks=MaxNLocator(4), format="{x:.4g}")

    def draw(
        self, axes: Axes, fields: Sequence[np.ndarray], scale: Scale, solid: np.ndarray
    ) -> None:
        """Fields (x, y), with x rightward and y upward, under their obstacles (x, y)."""
        dx, dy = 0.03 / self.width, 0.03 / self.height
        for (x, y), field in zip(self.corners(len(fields)), fields, strict=True):
            pixels = scale.mappable().to_rgba(field)
            pixels[np.isinf(field)], pixels[solid] = to_rgba(DIVERGED), to_rgba(OBSTACLE)
            extent = (x + dx, x + 1 - dx, y + dy, y + 1 - dy)
            image = pixels.swapaxes(0, 1)
            axes.imshow(
                image, origin="lower", extent=extent, aspect="auto", interpolation="nearest"
            )
            known = np.isfinite(field) & ~solid
            if 0 < known.sum() < np.isnan(field[~solid]).sum():
                # A lone cell can be smaller than a pixel, so sensors get a marker each.
                centres = (np.argwhere(known) + 0.5) / field.shape * (1 - 2 * dx, 1 - 2 * dy)
                area = min(16, 0.6 * 72**2 * self.width * self.height / known.sum())
                xs, ys = (centres + extent[::2]).T
                axes.scatter(xs, ys, area, pixels[known], lw=0.3 * (area == 16), edgecolors=INK)
            across, up = axes.transLimits.transform((x + 0.5, y + 0.1))
            mark_gaps(axes, field, across, up)


def mark_gaps(axes: Axes, values: np.ndarray, x: float = 0.5, y: float = 0.06) -> None:
    if np.isinf(values).any():
        mark_diverged(axes, x=x, y=y)
    elif np.isnan(values).all():
        axes.text(x, y, "not measured", transform=axes.transAxes, ha="center", color=MUTED)


def draw_line(axes: Axes, values: np.ndarray, colour: str) -> None:
    # A value between two gaps has no line to show it.
    axes.plot(values, ".-" if np.isnan(values).any() else "-", color=colour, ms=4)
    mark_gaps(axes, values)


def frame_line(axes: Axes, solid: np.ndarray) -> None:
    """Span a 1-D grid, with a grey band over each run of solid cells."""
    axes.set_xlim(-0.5, len(solid) - 0.5)
    edges = np.flatnonzero(np.diff(solid.astype(int), prepend=0, append=0)) - 0.5
    for first, last in edges.reshape(-1, 2):
        axes.axvspan(first, last, color=FAINT, linewidth=0, zorder=0)


def set_range(axes: Axes, *references: np.ndarray) -> None:
    """Fit the y axis to `references`, so that a diverging line leaves the panel instead."""
    low, high = np.percentile(finite(*references), [0, 100])
    pad = max(0.2 * (high - low), 1e-6 * abs(high)) or 1.0
    axes.set_ylim(low - pad, high + pad)
