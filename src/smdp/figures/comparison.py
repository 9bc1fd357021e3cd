"""The plot of a summary: a panel for each metric."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from smdp.figures import page, text
from smdp.figures.summary import Summary

MARKERS = "osD^vPX"  # One fewer than the colours, so that pairs of the two repeat late.


@page.styled
def draw_comparison(path: Path, summary: Summary, x: str | None) -> None:
    """Plot against the key `x`: by default a numeric key, else any key, else the method."""
    cells = summary.scores()
    keys = summary.keys
    settings = pd.DataFrame(list(cells.setting), columns=keys, index=cells.index)
    numeric = [key for key in keys if np.isfinite(settings[key].map(text.as_number)).all()]
    x = x or next(iter(numeric + keys), None)
    # One line joins the cells of a method that agree in all the other keys.
    line = sum((f", {key}=" + settings[key] for key in keys if key != x), cells.method)
    cells = cells.assign(line=line, tick=settings[x] if x else cells.method)
    names = list(line.unique())
    ticks = list(cells.tick.unique())
    if x:
        ticks.sort(key=lambda tick: (text.as_number(tick), tick))

    metrics = cells.groupby("metric", sort=False)
    rows = -(-len(metrics) // 3)
    columns = min(len(metrics), 3)
    legend = 0.8 + 0.08 * min(48, max(map(len, names))) if x else 0
    height = max(2.9 * rows, 0.25 * len(names) + 0.3)
    sheet = page.new_page(3.8 * columns + legend, height, "Scores", summary.notes())
    places = sheet.add_gridspec(rows, columns)
    handles: dict[object, Any] = {}
    for i, (metric, own) in enumerate(metrics):
        axes = sheet.add_subplot(places[i], ylabel=text.shorten(metric, 30))
        axes.set_xlabel(text.shorten(x or "method", 40))
        _draw_panel(axes, own, names, ticks)
        handles |= {bars.get_label(): bars for bars in axes.containers}
    if x:
        labels = [text.shorten(str(name), 48) for name in handles]
        sheet.legend(handles.values(), labels, loc="outside right center")
    page.save(sheet, path)


def _draw_panel(axes: Axes, cells: pd.DataFrame, names: list[str], ticks: list[str]) -> None:
    numbers = pd.Series(map(text.as_number, ticks), index=ticks)
    numeric = np.isfinite(numbers).all()
    places = numbers if numeric else pd.Series(range(len(ticks)), index=ticks)
    lines = cells.groupby("line", sort=False)
    dodge = 0.5 * (not numeric and len(lines) < len(cells))
    for slot, (name, line) in enumerate(lines):
        means, errors = page.drawable(
            "the metrics", line[["mean", "error"]].to_numpy(), "cells", 2
        ).T
        xs = places[line.tick] + dodge * ((slot + 0.5) / len(lines) - 0.5)
        i = names.index(name)
        style = f"C{i}{MARKERS[i % len(MARKERS)]}{'-' if numeric else ''}"
        axes.errorbar(xs, means, errors, fmt=style, ms=5, lw=1.2, capsize=2, label=f" {name}")

    drawn = np.isfinite(page.drawable("the metrics", cells["mean"].to_numpy(), "cells"))
    if not drawn.any():
        axes.text(0.5, 0.5, "no values", transform=axes.transAxes, ha="center", color=page.MUTED)
        axes.set_yticks([])
    if left_out := cells.non_finite.sum() + cells.n[~drawn].sum():
        page.mark_diverged(axes, f"{left_out} diverged, not drawn")
    # Points without a value do not count in matplotlib's limits, yet their place must show.
    axes.update_datalim(np.column_stack([places, places]), updatey=False)
    for axis, values in (("x", places), ("y", cells["mean"][drawn])):
        if 0 < 10 * values.min() <= values.max():
            page.use_log_scale(axes, axis)
    axes.grid(axis="y", lw=0.5)
    if not numeric:
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    if not numeric or len(ticks) <= 8:
        labels = [text.shorten(tick, 18) for tick in ticks]
        crowded = len(labels) * max(map(len, labels)) > 36
        axes.set_xticks(places, labels, rotation=30 * crowded, ha="right" if crowded else "center")
