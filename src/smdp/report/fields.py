"""Drawing one field: its colour scale, its obstacles and its colour bar."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize
from matplotlib.ticker import MaxNLocator

from smdp.report.arrays import finite_values
from smdp.report.page import DIVERGED, Page, mark_diverged

OBSTACLE = "#8b949e"
BAR_ROOM = 0.62  # Inches that a colour bar and its numbers take.


@dataclass(frozen=True)
class Scale:
    """The values that a colour map spans."""

    low: float
    high: float
    colours: str

    @classmethod
    def fit(cls, *fields: np.ndarray) -> "Scale":
        """Diverging about zero for a signed field, sequential for one that keeps its sign."""
        values = finite_values(*fields)
        low, high = map(float, np.percentile(values, [0.2, 99.8]))
        if low == high:  # A sparse field: the few cells that the percentiles cut are all there is.
            low, high = float(values.min()), float(values.max())
        # Advection and noise leave small negative values in a density.
        if low >= -0.1 * high:
            offset = 0.5 * high < low < high  # Such as a temperature in kelvin.
            return cls(low if offset else 0.0, high or 1.0, "magma")
        return cls.signed(max(-low, high))

    @classmethod
    def signed(cls, limit: float) -> "Scale":
        limit = limit or 1.0
        return cls(-limit, limit, "RdBu_r")

    def holds(self, other: "Scale") -> bool:
        """Whether a field that fits `other` can be read on this scale, with little clipping."""
        slack = 0.25 * (self.high - self.low)
        return self.low - slack <= other.low and other.high <= self.high + slack

    @property
    def cmap(self) -> Colormap:
        return colormaps[self.colours].with_extremes(bad=DIVERGED)

    @property
    def norm(self) -> Normalize:
        return Normalize(self.low, self.high)


def field_size(grid: tuple[int, ...], width: float) -> tuple[float, float]:
    """The inches that an (x, y) grid takes: square cells, unless the grid is very thin."""
    aspect = float(np.clip(grid[1] / grid[0], 0.35, 2.0))
    width *= max(1.0, aspect**-0.5)
    return width, width * aspect


def draw_field(axes: Axes, field: np.ndarray, scale: Scale, solid: np.ndarray | None) -> None:
    """An (x, y) field with x rightward and y upward, under its (x, y) obstacles."""
    layers = [(field, scale.cmap, scale.norm)]
    if solid is not None:
        layers.append((np.where(solid, 1.0, np.nan), ListedColormap([OBSTACLE]), Normalize(0, 1)))
    for values, cmap, norm in layers:
        axes.imshow(values.T, cmap, norm, origin="lower", aspect="auto", interpolation="nearest")
    axes.set(xticks=[], yticks=[])
    if np.isnan(field).any():
        mark_diverged(axes)


def draw_colour_bar(page: Page, scale: Scale, left: float, top: float, height: float) -> None:
    axes = page.panel(left, top + 0.04, 0.07, height - 0.08)
    bar = page.figure.colorbar(
        ScalarMappable(scale.norm, scale.cmap), axes, ticks=MaxNLocator(4), format="{x:.4g}"
    )
    bar.ax.spines[:].set_visible(False)


def set_range(axes: Axes, *references: np.ndarray) -> None:
    """Fit the y axis to `references`, so that a diverging line leaves the panel instead."""
    values = finite_values(*references)
    low, high = values.min(), values.max()
    pad = max(0.2 * (high - low), 1e-6 * abs(high)) or 1.0
    axes.set_ylim(low - pad, high + pad)
