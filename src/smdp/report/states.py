"""The report of a run: recovered start states beside the truth."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from smdp.report.arrays import channel_labels, middle_slice, omissions, require_shape
from smdp.report.comparison import Comparison
from smdp.report.diagnostics import STRIP_HEIGHT, draw_diagnostics
from smdp.report.layouts import Row, draw_images, draw_lines, draw_points
from smdp.report.page import Page

MAX_CASES = 3
MAX_VECTOR_CASES = 32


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
    states = Comparison(end, truth, estimates, samples)
    states.check()
    cases, channels, *grid = end.shape
    require_shape("the obstacles", solid, (cases, *grid))
    labels = channel_labels(channel_names, channels)

    shown = min(cases, MAX_CASES if grid else MAX_VECTOR_CASES)
    notes = [f"first {shown} of {cases} cases"] if shown < cases else []
    notes += omissions(channels, grid)
    if samples is not None and (diverged := states.diverged_samples()):
        notes.append(f"{diverged} of {len(samples) * cases} samples diverged")
    strip = STRIP_HEIGHT if rank_histogram is not None or spectra else 0.0

    def new_page(width: float, height: float) -> Page:
        return Page(
            max(width, 8.5 if strip else 6), Page.TOP + height + (strip or 0.2), title, notes
        )

    if grid:
        draw = draw_lines if len(grid) == 1 else draw_images
        page = draw(_rows(states, solid, labels, shown), new_page)
    else:
        rows = [Row(label, states.select(slice(shown), c)) for c, label in enumerate(labels)]
        page = draw_points(rows, new_page)
    draw_diagnostics(page, page.height - strip, rank_histogram, spectra, list(estimates))
    page.save(path)


def _rows(states: Comparison, solid: np.ndarray | None, labels: list[str], cases: int) -> list[Row]:
    picks = [(case, 0) for case in range(cases)] + [(0, c) for c in range(1, len(labels))]
    return [
        Row(
            f"{labels[channel]}\ncase {case}".lstrip(),
            states.select(case, channel),
            None if solid is None else middle_slice(solid, leading=1)[case],
        )
        for case, channel in picks
    ]
