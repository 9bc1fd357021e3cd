"""The report of a run: recovered start states beside the truth."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from smdp.figures.diagnostics import draw_ranks, draw_spectra, draw_spread
from smdp.figures.fields import describe, find_land, flag_divergence, planes
from smdp.figures.page import drawable, new_page, save, styled
from smdp.figures.rows import Row, draw_images, draw_lines, draw_points

# The most cases to show: of fields, of vectors, and of vectors that were measured along the way.
MAX_FIELDS, MAX_VECTORS, MAX_SERIES = 3, 32, 5


@styled
def draw_report(
    path: str | Path,
    *,
    title: str,
    end: np.ndarray,
    truth: np.ndarray | None,
    estimates: Mapping[str, np.ndarray],
    samples: np.ndarray | None,
    solid: np.ndarray | None,
    channel_names: Sequence[str] | None,
    rank_histogram: np.ndarray | None = None,
    spectra: Mapping[str, np.ndarray] | None = None,
    spread_and_error: tuple[np.ndarray, np.ndarray] | None = None,
) -> None:
    """Draw the first channel of a few cases, then the other channels of the first case.

    A 3D grid shows three slices of the first row, and one of the others. A cell that is NaN in the
    truth, the estimates and the samples alike is land, and is drawn as an obstacle.

    Args:
        end: what was measured, with NaN elsewhere: (cases, channels, *grid) at the end, or
            (cases, time, channels, *grid) along the way, of which fields show the last frame.
        truth: the true start states, (cases, channels, *grid).
        estimates: start states of that shape. The first is the main one, the others its rivals.
        samples: (M, cases, channels, *grid).
        solid: true inside obstacles, (cases, *grid).
        rank_histogram: how often the truth has each rank among the samples, (M + 1,).
        spectra: power by wavenumber, (rings,). The one named "truth" is drawn in black.
        spread_and_error: of each case, both (cases,) and in the same units.
    """
    starts = [*([] if truth is None else [truth]), *estimates.values()]
    starts += [] if samples is None else list(samples)
    along_the_way = {start.ndim for start in starts} == {end.ndim - 1} and end.shape[1:2] != (1,)
    words = ("cases", "time", "channels") if along_the_way else ("cases", "channels")
    measured = drawable("the end state", end, *words, *end.shape[len(words) :])
    end = flag_divergence(measured, gaps=np.isnan(end))
    series = end if along_the_way else end[:, None]
    cases, _, *grid = shape = series[:, -1].shape
    truth = None if truth is None else drawable("the truth", truth, *shape)
    estimates = {n: drawable(f"the estimate {n!r}", x, *shape) for n, x in estimates.items()}
    none = np.empty((0, *shape))
    samples = none if samples is None else drawable("the samples", samples, "samples", *shape)

    land = find_land(*starts, dims=len(grid)) if starts else np.zeros(shape, bool)
    gaps = land if truth is None else np.isnan(truth)
    estimates = {name: flag_divergence(estimate, gaps) for name, estimate in estimates.items()}
    samples = flag_divergence(samples, gaps)
    if solid is not None:
        land = land | (drawable("the obstacles", solid, cases, *grid)[:, None] != 0)

    labels, notes = describe(channel_names, shape[1:])
    shown = min(cases, MAX_FIELDS if grid else MAX_SERIES if along_the_way else MAX_VECTORS)
    notes += [f"first {shown} of {cases} cases"] * (shown < cases)
    if along_the_way and grid:
        notes.append(f"end state: the last of {series.shape[1]} frames of measurements")
    if diverged := np.isinf(samples).any(axis=tuple(range(2, samples.ndim))).sum():
        notes.append(f"{diverged} of {len(samples) * cases} samples diverged")

    def row(label: str, *at: int | slice) -> Row:
        return Row(
            label,
            (series[:, -1][at] if grid else series[at[0], :, at[1]]).astype(float),
            None if truth is None else truth[at].astype(float),
            {name: estimate[at].astype(float) for name, estimate in estimates.items()},
            samples[:, *at].astype(float),
            land[at],
        )

    if grid:
        picks = [(case, 0) for case in range(shown)] + [(0, c) for c in range(1, len(labels))]
        rows = [
            row(f"{labels[c]}\ncase {case}  {plane}".strip(), case, c, *cut)
            for case, c in picks
            for plane, cut in planes(np.isfinite(series[case, -1]).any(0))[: 1 if case or c else 3]
        ]
    else:
        rows = [row(label, slice(shown), c) for c, label in enumerate(labels)]

    charts: list[Callable[[Axes], None]] = []
    if rank_histogram is not None:
        charts.append(lambda axes: draw_ranks(axes, rank_histogram))
    if spread_and_error is not None:
        charts.append(lambda axes: draw_spread(axes, *spread_and_error))
    if spectra:
        charts.append(lambda axes: draw_spectra(axes, spectra, list(estimates)))

    def room(width: float, height: float) -> SubFigure:
        """The page's part for the rows, above that for the charts."""
        if not charts:
            return new_page(width, height, title, notes)
        page = new_page(max(width, 3.4 * len(charts) + 1.2), height + 2.4, title, notes)
        above, below = page.subfigures(2, height_ratios=[height, 2.4], squeeze=False)[:, 0]
        places = below.add_gridspec(1, max(len(charts), round(width / 4.5)))
        for i, chart in enumerate(charts):
            chart(below.add_subplot(places[i]))
        return above

    save((draw_points, draw_lines, draw_images)[min(len(grid), 2)](rows, room), path)
