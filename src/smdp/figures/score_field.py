"""The report of a scalar SDE: the learned score, and the paths that follow it."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from smdp.figures.diagnostics import draw_ranks
from smdp.figures.fields import peak
from smdp.figures.page import (
    DIVERGED,
    INK,
    MUTED,
    drawable,
    mark_diverged,
    new_page,
    save,
    styled,
)
from smdp.figures.text import shorten
from smdp.support.errors import SmdpError

MAX_PATHS = 40


@styled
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
        if not (np.diff(drawable(f"the {name}", axis, name)) > 0).all() or len(axis) < 2:
            raise SmdpError(f"Cannot draw these {name}. Pass two or more, finite and increasing.")
    score = drawable("the score", score, len(times), len(positions))
    panels = [("training data", data_paths)]
    panels += [(f"{shorten(name, 24)}, backward", lines) for name, lines in paths.items()]
    # The score is unbounded near t = 0 and far from the data, so most of its range says nothing.
    limit = peak(score, 90)

    count = len(panels) + (rank_histogram is not None)
    columns = 2 if count in (1, 2, 4) else 3
    rows = -(-count // columns)
    notes = ["colour: the learned score, clipped", f"bars: the paths at t = {times[0]:.3g}"]
    page = new_page(4.2 * columns + 0.9, 3.2 * rows, title, notes)
    places = page.add_gridspec(rows, columns)
    for i, (name, lines) in enumerate(panels):
        axes = page.add_subplot(places[i], title=name, xlabel="t")
        mesh = axes.pcolormesh(times, positions, score.T, cmap="coolwarm", vmin=-limit, vmax=limit)
        mesh.set_cmap(mesh.cmap.with_extremes(bad=DIVERGED))
        axes.set(xlim=times[[0, -1]], ylim=positions[[0, -1]], yticks=[])
        _draw_paths(axes, times, drawable(f"the paths of {name!r}", lines, "paths", len(times)))
        if i == min(len(panels), columns) - 1:
            page.colorbar(
                mesh, axes.inset_axes((1.03, 0, 0.025, 1)), format="{x:.4g}", label="score"
            )
    if rank_histogram is not None:
        draw_ranks(page.add_subplot(places[count - 1]), rank_histogram)
    save(page, path)


def _draw_paths(axes: Axes, times: np.ndarray, lines: np.ndarray) -> None:
    # Paths often come sorted or alternating, so neither the first few nor every n-th would do.
    chosen = np.random.default_rng(0).permutation(len(lines))[:MAX_PATHS]
    segments = [np.column_stack([times, line]) for line in lines[chosen]]
    axes.add_collection(LineCollection(segments, colors=INK, lw=0.5, alpha=0.55), autolim=False)

    (low, high), starts = axes.get_ylim(), lines[:, 0]
    landing = axes.inset_axes((-0.16, 0, 0.15, 1), ylabel="x", frameon=False)
    counts, edges = np.histogram(starts[np.isfinite(starts)], bins=45, range=(low, high))
    landing.stairs(counts, edges, orientation="horizontal", fill=True, color=MUTED)
    landing.set(xlim=(1.05 * max(counts.max(), 1), 0), ylim=(low, high), xticks=[])
    landing.locator_params(axis="y", nbins=4)

    diverged = np.isnan(lines).any(axis=1)
    lost = {"diverged": diverged, "land outside": ~diverged & ((starts < low) | (starts > high))}
    if notes := [f"{mask.sum()} of {len(lines)} {how}" for how, mask in lost.items() if mask.any()]:
        mark_diverged(axes, ", ".join(notes))
