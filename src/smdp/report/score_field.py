"""The report of a scalar SDE: the learned score, and the paths that follow it."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from smdp.errors import SmdpError
from smdp.report.arrays import drawable, finite_values, require_shape
from smdp.report.diagnostics import draw_ranks
from smdp.report.fields import BAR_ROOM, Scale, draw_colour_bar
from smdp.report.page import INK, MARGIN, MUTED, Page, mark_diverged
from smdp.report.text import for_figure

MAX_PATHS = 40
WIDTH, HEIGHT, HISTOGRAM = 2.9, 2.5, 0.45


def draw_score_field(
    path: str | Path,
    *,
    title: str,
    times: np.ndarray,
    positions: np.ndarray,
    score: np.ndarray,
    data_paths: np.ndarray,
    paths: Mapping[str, np.ndarray],
    rank_histogram: np.ndarray | None = None,
) -> None:
    """Draw the score under the training paths, and under each method's reverse paths.

    Args:
        times, positions: the increasing axes (T,) and (X,) of `score`, (T, X).
        data_paths, paths: (K, T), in increasing time; K may differ between them. A few are
            drawn, and all count in the histogram of where they are at the first time.
        rank_histogram: how often the truth has each rank among M samples, (M + 1,).
    """
    for name, axis in (("times", times), ("positions", positions)):
        require_shape(f"the {name}", axis, (name,))
        if len(axis) < 2 or not (np.diff(drawable(axis)) > 0).all():
            raise SmdpError(f"Cannot draw these {name}. Pass two or more, finite and increasing.")
    require_shape("the score", score, (len(times), len(positions)))
    panels = [("training data", data_paths)]
    panels += [(f"{for_figure(name)}, backward", lines) for name, lines in paths.items()]
    for name, lines in panels:
        require_shape(f"the paths of {name!r}", lines, ("paths", len(times)))

    score = drawable(score)
    # The score is unbounded near t = 0 and far from the data, so most of its range says nothing.
    limit = float(np.percentile(np.abs(finite_values(score)), 90)) or 1.0
    scale = Scale(-limit, limit, "coolwarm")  # Its ends are light enough for dark paths to show.
    count = len(panels) + (rank_histogram is not None)
    columns = 2 if count in (1, 2, 4) else 3
    across, down = HISTOGRAM + WIDTH + 0.3, HEIGHT + 0.8
    corners = [
        (MARGIN + 0.5 + i % columns * across, Page.TOP + i // columns * down) for i in range(count)
    ]
    right = MARGIN + 0.5 + columns * across - 0.2
    page = Page(
        right + BAR_ROOM,
        corners[-1][1] + HEIGHT + 0.55,
        title,
        ["colour: the learned score, clipped", f"bars: where the paths are at t = {times[0]:.3g}"],
    )

    for i, (name, lines) in enumerate(panels):
        left, top = corners[i]
        landing = page.chart(left, top, HISTOGRAM - 0.04, HEIGHT)
        field = page.panel(left + HISTOGRAM, top, WIDTH, HEIGHT, name)
        field.pcolormesh(times, positions, score.T, cmap=scale.cmap, norm=scale.norm)
        field.set(xlim=times[[0, -1]], ylim=positions[[0, -1]], xlabel="t", yticks=[])
        _draw_paths(field, times, drawable(lines))
        _draw_landing(landing, drawable(lines[:, 0]), positions[0], positions[-1])
        if i % columns == 0:
            landing.set_ylabel("x")
        else:
            landing.set_yticks([])
    draw_colour_bar(page, scale, right, Page.TOP, HEIGHT)
    if rank_histogram is not None:
        left, top = corners[-1]
        draw_ranks(
            page.chart(left + HISTOGRAM, top, WIDTH, HEIGHT, "rank histogram"), rank_histogram
        )
    page.save(path)


def _draw_paths(axes: Axes, times: np.ndarray, lines: np.ndarray) -> None:
    # Paths often come sorted or alternating, so neither the first few nor every n-th would do.
    chosen = np.random.default_rng(0).permutation(len(lines))[:MAX_PATHS]
    segments = [np.column_stack([times, line]) for line in lines[chosen]]
    axes.add_collection(LineCollection(segments, colors=INK, lw=0.5, alpha=0.55), autolim=False)
    low, high = axes.get_ylim()
    diverged = np.isnan(lines).any(axis=1)
    outside = ~diverged & ((lines[:, 0] < low) | (lines[:, 0] > high))
    counts = {"diverged": diverged.sum(), "land outside": outside.sum()}
    if lost := [f"{count} of {len(lines)} {what}" for what, count in counts.items() if count]:
        mark_diverged(axes, ", ".join(lost))


def _draw_landing(axes: Axes, starts: np.ndarray, low: float, high: float) -> None:
    counts, edges = np.histogram(starts[np.isfinite(starts)], bins=45, range=(low, high))
    axes.stairs(counts, edges, orientation="horizontal", fill=True, color=MUTED)
    axes.set(xlim=(1.05 * max(counts.max(), 1), 0), ylim=(low, high), xticks=[])
    axes.spines[:].set_visible(False)
