"""The figure of a sweep: a panel a metric, with error bars."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from smdp.report.arrays import drawable
from smdp.report.page import FAINT, MARGIN, MUTED, Page, colour, mark_diverged
from smdp.report.summary import Cell, Summary, natural_order
from smdp.report.text import as_number, for_figure

MAX_COLUMNS = 3
WIDTH, HEIGHT = 2.9, 1.9
MARKERS = "osD^vPX"  # One fewer than the colours, so that pairs of the two repeat late.

# The cells that one line joins, by their value on the x axis.
Series = dict[str, Cell]


def draw_sweep(path: Path, summary: Summary, x: str | None, notes: Sequence[str]) -> None:
    """Plot against the key `x`: by default a numeric key, else any key, else the method."""
    x = x or _default_key(summary)
    panels = {metric: _series(summary, metric, x) for metric in summary.cells}
    names = list(dict.fromkeys(name for panel in panels.values() for name in panel))
    ticks = list(dict.fromkeys(t for panel in panels.values() for s in panel.values() for t in s))
    if x is not None:
        ticks.sort(key=natural_order)

    columns = min(len(panels), MAX_COLUMNS)
    across, down = WIDTH + 0.75, HEIGHT + 1.05
    right = MARGIN + 0.5 + columns * across - 0.55
    legend_width = 0.8 + 0.07 * min(48, max(map(len, names)))
    height = max(-(-len(panels) // columns) * down - 0.25, 0.2 * len(names) + 0.3)
    notes = ["mean ± standard deviation", *notes]
    page = Page(max(right + legend_width, 5.5), Page.TOP + height, "Sweep", notes)

    for i, (metric, panel) in enumerate(panels.items()):
        left, top = MARGIN + 0.5 + i % columns * across, Page.TOP + i // columns * down
        axes = page.chart(left, top, WIDTH, HEIGHT, for_figure(metric, 40))
        axes.set_xlabel(for_figure(x or "method", 40))
        _draw_panel(axes, panel, names, ticks)
    if x is not None:
        # Not every panel has every series, so the legend gets its own empty lines.
        for i, name in enumerate(names):
            axes.plot([], [], color=colour(i), marker=_marker(i), ms=4, label=for_figure(name, 48))
        page.legend(axes, right + 0.1, Page.TOP)
    page.save(path)


def _default_key(summary: Summary) -> str | None:
    for k, key in enumerate(summary.keys):
        if all(as_number(setting[k]) is not None for setting in summary.settings):
            return key
    return next(iter(summary.keys), None)


def _series(summary: Summary, metric: str, x: str | None) -> dict[str, Series]:
    """A series for each method and each value of the keys other than `x`."""
    series: dict[str, Series] = {}
    for method, cells in summary.cells[metric].items():
        for setting, cell in cells.items():
            values = dict(zip(summary.keys, setting, strict=True))
            tick = method if x is None else values.pop(x)
            name = ", ".join([method, *(f"{key}={value}" for key, value in values.items())])
            series.setdefault(name, {})[tick] = cell
    return series


def _draw_panel(axes: Axes, panel: dict[str, Series], names: list[str], ticks: list[str]) -> None:
    numbers = np.array([as_number(tick) for tick in ticks], dtype=float)
    numeric = not np.isnan(numbers).any()
    places = numbers if numeric else np.arange(len(ticks), dtype=float)
    side_by_side = not numeric and any(len(series) > 1 for series in panel.values())

    all_means, left_out = [], 0
    for slot, (name, series) in enumerate(panel.items()):
        cells = [series[tick] for tick in ticks if tick in series]
        xs = places[[tick in series for tick in ticks]]
        if side_by_side:
            xs = xs + 0.5 * ((slot + 0.5) / len(panel) - 0.5)
        means, stds = drawable(np.array([(cell.mean, cell.std) for cell in cells], dtype=float)).T
        style, i = "-" if numeric else "", names.index(name)
        axes.errorbar(xs, means, stds, fmt=_marker(i) + style, c=colour(i), ms=4, lw=1.2, capsize=2)
        all_means += list(means[np.isfinite(means)])
        for cell, mean in zip(cells, means, strict=True):
            left_out += cell.non_finite + (len(cell.values) if np.isnan(mean) else 0)

    if not all_means:
        axes.text(0.5, 0.5, "no values", transform=axes.transAxes, ha="center", color=MUTED)
        axes.set_yticks([])
    elif _spans_decades(all_means):
        axes.set_yscale("log")
    if left_out:
        mark_diverged(axes, f"{left_out} diverged, not drawn")
    axes.grid(axis="y", color=FAINT, linewidth=0.5)
    _label_x_axis(axes, ticks, places, numeric)


def _label_x_axis(axes: Axes, ticks: list[str], places: np.ndarray, numeric: bool) -> None:
    # Points without a value do not count in matplotlib's limits, yet their place must show.
    axes.update_datalim(np.column_stack([places, places]), updatey=False)
    if not numeric:
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    elif _spans_decades(list(places)):
        axes.set_xscale("log")
    if not numeric or len(ticks) <= 8:
        labels = [for_figure(tick, 18) for tick in ticks]
        axes.set_xticks(places, labels)
        axes.set_xticks([], minor=True)
        if len(labels) * max(map(len, labels)) > 48:
            for label in axes.get_xticklabels():
                label.set(rotation=25, ha="right", rotation_mode="anchor")


def _spans_decades(values: Sequence[float]) -> bool:
    return min(values) > 0 and max(values) >= 10 * min(values)


def _marker(index: int) -> str:
    return MARKERS[index % len(MARKERS)]
