"""A pair plot: the histogram of each unknown number, and each against each other."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure

from smdp.figures.page import INK, Section, drawable, finite, mark_diverged, padded_range

MAX_VARIABLES = 8


class Variable(NamedTuple):
    """An unknown number, with its samples (samples,) and perhaps its true value."""

    label: str
    samples: np.ndarray
    truth: float | None = None

    @property
    def limits(self) -> tuple[float, float]:
        return padded_range(self.samples, np.array([self.truth], float))


def pair_plot(variables: Sequence[Variable]) -> Section:
    """The mean is orange, and the truth is black."""
    shown = [
        v._replace(samples=drawable(v.label, v.samples, "samples").astype(float))
        for v in variables[:MAX_VARIABLES]
    ]
    count = len(shown)

    def draw(page: SubFigure) -> None:
        places = page.add_gridspec(count, count)
        for j, i in combinations_with_replacement(range(count), 2):
            axes = page.add_subplot(places[i, j], xlim=shown[j].limits)
            if i == j:
                _draw_histogram(axes, shown[j])
            else:
                _draw_pair(axes, shown[j], shown[i])
            if j == 0:
                axes.set_ylabel(shown[i].label if i else "samples")
            axes.set_xlabel(shown[j].label if i == count - 1 else "")
            axes.tick_params(labelbottom=i == count - 1, labelleft=j == 0)
            axes.tick_params("x", labelrotation=45 if count > 1 else 0)

    notes = ["orange: the mean of the samples"]
    if any(v.truth is not None for v in shown):
        notes.append("black: the truth")
    if count < len(variables):
        notes.append(f"first {count} of {len(variables)} variables")
    side = max(2.8, 1.5 * count + 1)
    return Section(side + 0.4, side, draw, notes)


def _draw_histogram(axes: Axes, variable: Variable) -> None:
    x = variable.samples
    known = finite(x)
    bins = int(np.clip(2 * np.sqrt(len(x)), 15, 60))
    varies = np.ptp(known) > 1e-9 * np.abs(known).max()
    span = (known.min(), known.max()) if varies else padded_range(x)
    axes.stairs(*np.histogram(x, bins, span), fill=True, alpha=0.6)
    axes.axvline(x.mean(), color="C1", lw=1)
    if variable.truth is not None:
        axes.axvline(variable.truth, color=INK, linestyle="--", label="truth")
    axes.set_yticks([])
    if np.isnan(x).any():
        mark_diverged(axes)


def _draw_pair(axes: Axes, across: Variable, upward: Variable) -> None:
    alpha = min(1, 8 / np.sqrt(len(across.samples)))
    axes.plot(across.samples, upward.samples, ".", ms=4, mew=0, alpha=alpha)
    axes.plot(across.samples.mean(), upward.samples.mean(), "+", color="C1", ms=9, mew=1.5)
    if across.truth is not None and upward.truth is not None:
        axes.plot(across.truth, upward.truth, "x", color=INK, ms=7, mew=1.5, label="truth")
    axes.set_ylim(upward.limits)
