"""The report of a run: recovered start states beside the truth."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import SubFigure

from smdp.evaluation.figures.diagnostics import draw_ranks, draw_spectra
from smdp.evaluation.figures.fields import describe, middle_slice
from smdp.evaluation.figures.page import drawable, new_page, save, styled
from smdp.evaluation.figures.rows import Row, draw_images, draw_lines, draw_points

MAX_CASES, MAX_VECTOR_CASES = 3, 32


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
) -> None:
    """Draw the first channel of a few cases, then the other channels of the first case.

    Args:
        end, truth: the end states and the true start states, (cases, channels, *grid).
        estimates: start states of that shape. The first is the main one, the others its rivals.
        samples: (M, cases, channels, *grid).
        solid: true inside obstacles, (cases, *grid).
        rank_histogram: how often the truth has each rank among the samples, (M + 1,).
        spectra: power by wavenumber, (rings,). The one named "truth" is drawn in black.
    """
    end = drawable("the end state", end, "cases", "channels", *end.shape[2:])
    cases, _, *grid = shape = end.shape
    truth = None if truth is None else drawable("the truth", truth, *shape)
    estimates = {n: drawable(f"the estimate {n!r}", x, *shape) for n, x in estimates.items()}
    samples = (
        end[None][:0] if samples is None else drawable("the samples", samples, "samples", *shape)
    )
    solid = np.zeros((cases, *grid)) if solid is None else solid
    solid = drawable("the obstacles", solid, cases, *grid) != 0
    labels, notes = describe(channel_names, shape[1:])
    if (shown := min(cases, MAX_CASES if grid else MAX_VECTOR_CASES)) < cases:
        notes.insert(0, f"first {shown} of {cases} cases")
    if diverged := np.isnan(samples).any(axis=tuple(range(2, samples.ndim))).sum():
        notes.append(f"{diverged} of {len(samples) * cases} samples diverged")

    def row(case: int | slice, channel: int) -> Row:
        at = (case, channel, *middle_slice(grid))
        return Row(
            f"{labels[channel]}\ncase {case}".lstrip() if grid else labels[channel],
            end[at].astype(float),
            None if truth is None else truth[at].astype(float),
            {name: estimate[at].astype(float) for name, estimate in estimates.items()},
            samples[:, *at].astype(float),
            solid[case, *at[2:]],
        )

    rows = [row(case, 0) for case in range(shown)] if grid else [row(slice(shown), 0)]
    rows += [row(0 if grid else slice(shown), channel) for channel in range(1, len(labels))]

    def room(width: float, height: float) -> SubFigure:
        """The page's part for the rows, above that for the diagnostics."""
        if rank_histogram is None and not spectra:
            return new_page(width, height, title, notes)
        page = new_page(max(width, 8.5), height + 2.4, title, notes)
        above, below = page.subfigures(2, height_ratios=[height, 2.4], squeeze=False)[:, 0]
        places = iter(below.add_gridspec(1, max(2, int(width / 4.5))))
        if rank_histogram is not None:
            draw_ranks(below.add_subplot(next(places)), rank_histogram)
        if spectra:
            draw_spectra(below.add_subplot(next(places)), spectra, list(estimates))
        return above

    save((draw_points, draw_lines, draw_images)[min(len(grid), 2)](rows, room), path)
