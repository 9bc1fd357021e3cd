"""A pair plot: the histogram of each unknown number, and each against each other."""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from matplotlib.figure import SubFigure

from smdp.figures.page import Section, drawable, finite, mark_diverged, padded_range

MAX_VARIABLES = 8


def pair_plot(variables: Sequence[tuple[str, np.ndarray]]) -> Section:
    """Each variable has a label and its samples (samples,). The mean is orange."""
    labels = [label for label, _ in variables[:MAX_VARIABLES]]
    columns = [drawable(label, x, "samples").astype(float) for label, x in variables[: len(labels)]]
    limits, count = [padded_range(x) for x in columns], len(labels)

    def draw(page: SubFigure) -> None:
        places = page.add_gridspec(count, count)
        for j, i in combinations_with_replacement(range(count), 2):
            axes, x, y = page.add_subplot(places[i, j], xlim=limits[j]), columns[j], columns[i]
            if i == j:
                known, bins = finite(x), int(np.clip(2 * np.sqrt(len(x)), 15, 60))
                varies = np.ptp(known) > 1e-9 * np.abs(known).max()
                span = (known.min(), known.max()) if varies else limits[j]
                axes.stairs(*np.histogram(x, bins, span), fill=True, alpha=0.6)
                axes.axvline(x.mean(), color="C1", lw=1)
                axes.set_yticks([])
                if np.isnan(x).any():
                    mark_diverged(axes)
            else:
                axes.plot(x, y, ".", ms=3, mew=0, alpha=min(1, 8 / np.sqrt(len(x))))
                axes.plot(x.mean(), y.mean(), "+", color="C1", ms=7)
                axes.set(ylim=limits[i], ylabel=labels[i] if j == 0 else "")
            axes.set_xlabel(labels[j] if i == count - 1 else "")
            axes.tick_params(labelbottom=i == count - 1, labelleft=j == 0)

    notes = [f"first {count} of {len(variables)} variables"] * (count < len(variables))
    side = max(2.6, 1.35 * count + 0.7)
    return Section(side + 0.4, side, draw, ["orange: the mean of the samples", *notes])
