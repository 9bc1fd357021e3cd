"""What all figures share: their look, their heading, and the checks on what they are given."""

import io
import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import AutoLocator, NullLocator

from smdp.figures.text import shorten
from smdp.support.errors import SmdpError
from smdp.support.files import atomic_path

INK = "#1c2128"
MUTED = "#57606a"
FAINT = "#d3d8de"
DIVERGED = "#e619b5"
PALETTE = ("#1f6fb5", "#e07b1a", "#2a9d6f", "#c8402f", "#7d5bb5", "#8c6244", "#35b0c9", "#a3a01e")
STYLE = {
    "text.parse_math": False,  # Users' names stay text.
    "pdf.fonttype": 42,  # Publishers refuse the default, Type 3.
    "font.size": 10,
    "axes.titlesize": 11,
    "legend.fontsize": 9,
    "axes.prop_cycle": f"cycler(color={PALETTE})",
    "axes.titley": 1,  # Searching for a title's place takes longer than drawing its panel.
    "axes.formatter.limits": (-3, 4),
    "image.interpolation": "nearest",
    "lines.linewidth": 1.4,
    **dict.fromkeys(["axes.spines.top", "axes.spines.right", "legend.frameon"], False),
    **dict.fromkeys(["axes.edgecolor", "grid.color", "xtick.color", "ytick.color"], FAINT),
    **dict.fromkeys(["xtick.labelcolor", "ytick.labelcolor"], MUTED),
    **dict.fromkeys(["xtick.labelsize", "ytick.labelsize"], 9),
}
# Decorates a function that draws. The caller's own settings neither apply nor change.
styled = style.context(["default", STYLE])

Chart = Callable[[Axes], None]


class NotebookFigure(Figure):
    """A notebook shows it as a cell's value. pyplot, which would show it again, never knows it."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi="figure")
        return buffer.getvalue()


class Section(NamedTuple):
    """A part of a page: the inches that it needs, how to draw it, and notes for the heading."""

    width: float
    height: float
    draw: Callable[[SubFigure], None]
    notes: Sequence[str] = ()


def chart_rows(charts: Sequence[Chart], height: float = 2.7) -> list[Section]:
    def draw(row: Sequence[Chart], page: SubFigure) -> None:
        for chart, axes in zip(row, page.subplots(1, len(row), squeeze=False)[0], strict=True):
            chart(axes)

    rows = [charts[i : i + 4] for i in range(0, len(charts), 4)]
    return [Section(4.0 * len(row) + 0.4, height, partial(draw, row)) for row in rows]


def chart_column(charts: Sequence[Chart], height: float) -> Section:
    def draw(page: SubFigure) -> None:
        panels = page.subplots(len(charts), squeeze=False)[:, 0]
        for chart, axes in zip(charts, panels, strict=True):
            chart(axes)

    return Section(4.2, height * len(charts), draw)


def beside(left: Section, right: Section) -> Section:
    def draw(page: SubFigure) -> None:
        parts = page.subfigures(1, 2, width_ratios=[left.width, right.width], squeeze=False)[0]
        left.draw(parts[0])
        right.draw(parts[1])

    height = max(left.height, right.height)
    return Section(left.width + right.width, height, draw, [*left.notes, *right.notes])


def compose(title: str, notes: Sequence[str], sections: Sequence[Section]) -> Figure:
    """A figure with the sections one below the other."""
    width, heights = max(6, *(s.width for s in sections)), [s.height for s in sections]
    page = new_page(width, sum(heights), title, [*notes, *(n for s in sections for n in s.notes)])
    parts = page.subfigures(len(sections), height_ratios=heights, squeeze=False)[:, 0]
    for section, part in zip(sections, parts, strict=True):
        spare = width - 1.2 * section.width
        if spare > 0:  # A narrow section is not stretched across the page.
            part = part.subfigures(1, 2, width_ratios=[width - spare, spare], squeeze=False)[0, 0]
        section.draw(part)
    lay_out(page)
    return page.figure


def new_page(width: float, height: float, title: str, notes: Sequence[str]) -> SubFigure:
    """The room, of about this many inches, below a title and a line of notes."""
    figure = NotebookFigure((max(width, 6), height + 0.7), dpi=130)
    title = shorten(title, int(8 * figure.get_figwidth()))
    figure.suptitle(title, x=0.01, ha="left", size=13, weight="bold")
    page = figure.add_subfigure(figure.add_gridspec()[0], frameon=False)
    lines = textwrap.fill("  ·  ".join(notes), int(13 * figure.get_figwidth()))
    page.suptitle(lines, x=0.01, ha="left", size=9, color=MUTED)
    return page


def lay_out(page: SubFigure) -> None:
    """Place the panels once: a figure that owns its layout engine is drawn twice when saved."""
    # Making and measuring ticks takes most of a chart's time.
    for axes in page.figure.axes:
        for axis in (axes.xaxis, axes.yaxis):
            if isinstance(locator := axis.get_major_locator(), AutoLocator):
                locator.set_params(nbins=4)
    ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.07, wspace=0, hspace=0).execute(page.figure)


def save(page: SubFigure | Figure, path: str | Path) -> None:
    """A page is laid out first. A whole figure, from `compose`, has been."""
    if isinstance(page, SubFigure):
        lay_out(page)
    with atomic_path(Path(path)) as temporary:
        page.figure.savefig(temporary)


def legend_label(name: str, limit: int = 16) -> str:
    """The space keeps matplotlib from hiding a name that starts with an underscore."""
    return f" {shorten(name, limit)}"


def use_log_scale(axes: Axes, axis: str) -> None:
    """With plain numbers on the ticks, where matplotlib would write mathtext."""
    getattr(axes, f"set_{axis}scale")("log")
    getattr(axes, f"{axis}axis").set(major_formatter="{x:g}", minor_locator=NullLocator())


def mark_diverged(axes: Axes, text: str = "diverged") -> None:
    box = {"boxstyle": "round,pad=0.3", "facecolor": "white", "edgecolor": DIVERGED}
    axes.text(0.5, 0.06, text, transform=axes.transAxes, ha="center", size=9, c=DIVERGED, bbox=box)


def drawable(name: str, array: np.ndarray, *shape: int | str) -> np.ndarray:
    """`array` with NaN where it has diverged. A word in `shape` is an axis of any length but 0."""
    sizes = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or not all(n and (isinstance(s, str) or s == n) for s, n in sizes):
        raise SmdpError(
            f"Cannot draw {name} of shape {array.shape}. "
            f"Pass a non-empty array of shape ({', '.join(map(str, shape))})."
        )
    array = array.astype(np.promote_types(array.dtype, np.float32), copy=False)
    # A larger value would overflow when given tick marks, or when squared in float64.
    return np.where(np.abs(array) < 1e30, array, np.nan)


def finite(*arrays: np.ndarray) -> np.ndarray:
    """The finite values of all `arrays`, flat; a lone zero if there are none."""
    values = np.concatenate([array[np.isfinite(array)] for array in arrays], dtype=float)
    return values if values.size else np.zeros(1)


def padded_range(*arrays: np.ndarray) -> tuple[float, float]:
    """The limits of an axis that shows all finite values."""
    low, high = np.percentile(finite(*arrays), [0, 100])
    pad = max(0.15 * (high - low), 1e-6 * abs(high)) if low < high else (0.1 * abs(high) or 1.0)
    return low - pad, high + pad
