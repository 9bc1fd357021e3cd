"""The forcing of one case of a result, in time."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from smdp.figures.coordinates import MAX_CHANNELS, units_of, with_units
from smdp.figures.page import MUTED, Chart
from smdp.labels import Labels
from smdp.labels.results import forcing_series


def forcing_charts(arrays: Mapping[str, Any], labels: Labels | None, case: int) -> list[Chart]:
    """A field shows its mean over the cells, and their range."""
    time = with_units("time", units_of((labels or {}).get("time")))

    def draw(label: str, values: np.ndarray, axes: Axes) -> None:
        values = values[: 2 * len(arrays["frame_times"])]  # A log may go on for years.
        cells = values.reshape(len(values), -1)
        times = arrays["forcing_times"][: len(values)]
        axes.plot(times, cells.mean(1), ".-", ms=3)
        if values.ndim > 1:
            axes.fill_between(times, cells.min(1), cells.max(1), alpha=0.2, lw=0, label="all cells")
        if times[-1] > arrays["frame_times"][-1]:
            axes.axvline(arrays["frame_times"][-1], color=MUTED, ls=":", label="last frame used")
        if axes.get_legend_handles_labels()[0]:
            axes.legend()
        axes.set(title="forcing", xlabel=time, ylabel=label)

    shown = forcing_series(labels, arrays)[:MAX_CHANNELS]
    return [partial(draw, with_units(name, units_of(attrs)), x[case]) for name, attrs, x in shown]
