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

from smdp.figures.coordinates import MAX_CHANNELS, Axis, Coordinates
from smdp.figures.page import DIVERGED, FAINT, INK, MUTED, finite, mark_diverged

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


def omissions(coordinates: Coordinates) -> list[str]:
    """Notes on what a picture of these states leaves out or distorts."""
    channels, *grid = coordinates.shape
    notes = [f"first {MAX_CHANNELS} of {channels} channels"] * (channels > MAX_CHANNELS)
    size = "×".join(map(str, grid))
    if len(grid) > 2:
        notes.append(f"slices of a {size} grid")
    elif len(grid) == 2 and aspect(coordinates.axes) != _true_aspect(coordinates.axes):
        notes.append(f"a {size} grid, not to scale")
    return notes


def find_land(*states: np.ndarray, dims: int) -> np.ndarray:
    """The cells that are NaN in all `states`, unless the whole grid is: that has diverged."""
    land = reduce(np.logical_and, map(np.isnan, states))
    return land & ~land.all(axis=tuple(range(-dims, 0)), keepdims=True)


def flag_divergence(states: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(states) & ~gaps, np.inf, states)


def _true_aspect(plane: Sequence[Axis]) -> float:
    """That of the lengths where both axes have the same units, and else that of the cells."""
    x, y = plane
    return np.ptp(y.edges) / np.ptp(x.edges) if x.units == y.units else len(y.cells) / len(x.cells)


def aspect(plane: Sequence[Axis]) -> float:
    """An image's height over its width. A very thin domain gets square cells, or is stretched."""
    ratio, (x, y) = _true_aspect(plane), plane
    fits = ASPECTS[0] <= ratio <= ASPECTS[1]
    return float(ratio if fits else np.clip(len(y.cells) / len(x.cells), *ASPECTS))


def image_size(plane: Sequence[Axis], inches: float) -> tuple[float, float, bool]:
    """The width and the height of an image, and whether such images lie one below the other."""
    ratio = aspect(plane)
    width = inches * max(1.0, ratio**-0.5)
    return width, width * ratio, ratio < 1 / 3


def draw_image(
    axes: Axes,
    field: np.ndarray,
    plane: Sequence[Axis],
    scale: Scale,
    solid: np.ndarray | bool = False,
) -> None:
    """A field (x, y), with x rightward and y upward, under its obstacles (x, y)."""
    (x, y), solid = plane, np.broadcast_to(solid, field.shape)
    pixels = scale.mappable().to_rgba(field)
    pixels[np.isinf(field)], pixels[solid] = to_rgba(DIVERGED), to_rgba(OBSTACLE)
    axes.pcolorfast(x.edges, y.edges, pixels.swapaxes(0, 1))
    axes.set(xlim=x.edges[[0, -1]], ylim=y.edges[[0, -1]], frame_on=False)
    known = np.isfinite(field) & ~solid
    if 0 < known.sum() < np.isnan(field[~solid]).sum():
        # A lone cell can be smaller than a pixel, so sensors get a marker each.
        (i, j), area = known.nonzero(), min(16, 5000 / known.sum())
        edge = 0.3 * (area == 16)
        axes.scatter(x.centres[i], y.centres[j], area, pixels[known], lw=edge, edgecolors=INK)
    mark_gaps(axes, field)


def add_colour_bar(axes: Axes, scale: Scale, label: str) -> None:
    bar = axes.inset_axes((1.04, 0.03, 0.045, 0.94))
    axes.figure.colorbar(scale.mappable(), bar, ticks=MaxNLocator(4), format="{x:.4g}", label=label)


def mark_gaps(axes: Axes, values: np.ndarray) -> None:
    if np.isinf(values).any():
        mark_diverged(axes)
    elif np.isnan(values).all():
        axes.text(0.5, 0.06, "not measured", transform=axes.transAxes, ha="center", color=MUTED)


def draw_line(axes: Axes, x: np.ndarray, values: np.ndarray, colour: str) -> None:
    # A value between two gaps has no line to show it.
    axes.plot(x, values, ".-" if np.isnan(values).any() else "-", color=colour, ms=4)
    mark_gaps(axes, values)


def frame_line(axes: Axes, axis: Axis, solid: np.ndarray) -> None:
    """Span a 1-D grid, with a grey band over each run of solid cells."""
    axes.set(xlim=axis.edges[[0, -1]], xlabel=axis.label)
    edges = axis.edges[np.flatnonzero(np.diff(solid.astype(int), prepend=0, append=0))]
    for first, last in edges.reshape(-1, 2):
        axes.axvspan(first, last, color=FAINT, linewidth=0, zorder=0)
