"""A figure laid out in inches, and the look that all figures share."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from smdp.files import atomic_path
from smdp.report.text import for_figure

INK, MUTED, FAINT = "#1c2128", "#69727d", "#d3d8de"
DIVERGED = "#e619b5"
PALETTE = ("#1f6fb5", "#e07b1a", "#2a9d6f", "#c8402f", "#7d5bb5", "#8c6244", "#35b0c9", "#a3a01e")
MARGIN = 0.3


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


class Page:
    """A titled figure whose panels are placed in inches from its top left corner.

    A layout engine would take seconds over dozens of panels, and leave uneven gaps between images.
    """

    TOP = 1.05  # The first row of panels starts here, below the heading and their own titles.

    def __init__(self, width: float, height: float, title: str, notes: Sequence[str] = ()) -> None:
        self.width, self.height = width, height
        self.figure = Figure(figsize=(width, height), facecolor="white")
        left, letters = MARGIN / width, int(9 * (width - 2 * MARGIN))
        self.heading = self.figure.text(
            left, 1 - 0.38 / height, for_figure(title, letters), size=13, weight="bold", color=INK
        )
        self.figure.text(left, 1 - 0.6 / height, "  ·  ".join(notes), size=8, color=MUTED)

    def panel(self, left: float, top: float, width: float, height: float, title: str = "") -> Axes:
        """Bare axes, for an image or a colour bar."""
        x, y = left / self.width, 1 - (top + height) / self.height
        axes = self.figure.add_axes((x, y, width / self.width, height / self.height))
        axes.set_title(title, size=9, color=INK, y=1, pad=5)
        axes.spines[:].set(color=FAINT, linewidth=0.7)
        axes.tick_params(which="both", color=FAINT, labelcolor=MUTED, labelsize=7, length=2, pad=2)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set(size=8, color=MUTED)
            axis.get_offset_text().set(size=7, color=MUTED)
        return axes

    def chart(self, left: float, top: float, width: float, height: float, title: str = "") -> Axes:
        """Axes for lines, points or bars."""
        axes = self.panel(left, top, width, height, title)
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(nbins=5)
        return axes

    def legend(self, axes: Axes, left: float, top: float, columns: int = 1) -> None:
        """The legend of `axes`, with its top left corner at the given place."""
        artists = [*axes.lines, *axes.collections, *axes.patches]
        # Matplotlib's own names for unlabelled artists start like this.
        named = [a for a in artists if not str(a.get_label()).startswith(("_child", "_nolegend"))]
        self.figure.legend(
            named,
            [str(artist.get_label()) for artist in named],
            loc="upper left",
            bbox_to_anchor=(left / self.width, 1 - top / self.height),
            ncols=columns,
            borderaxespad=0,
            frameon=False,
            fontsize=8,
            labelcolor=INK,
        )

    def save(self, path: str | Path) -> None:
        with atomic_path(Path(path)) as temporary:
            self.figure.savefig(temporary, dpi=130)


def mark_diverged(axes: Axes, text: str = "diverged") -> None:
    box = {"boxstyle": "round,pad=0.3", "facecolor": "white", "edgecolor": DIVERGED}
    axes.text(0.5, 0.06, text, transform=axes.transAxes, ha="center", size=7, c=DIVERGED, bbox=box)
