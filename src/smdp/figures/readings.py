"""Charts of one case's measurement: against time, as an array, and against its prediction."""

from collections.abc import Mapping
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from smdp.figures.coordinates import MAX_CHANNELS, Axis, Coordinates, with_units
from smdp.figures.fields import Scale, add_colour_bar, draw_image
from smdp.figures.page import INK, MUTED, Chart, drawable, mark_diverged, padded_range
from smdp.labels.results import lies_on_grid

MAX_POINTS = 5000
MARKERS = "os^"  # one for each outlier that is named
FALSE_ALARMS = 0.01  # the share of ordinary cases in which a reading is marked


class Readings(NamedTuple):
    """Those of one channel. `where` has each one's coordinates, by name. All are (readings,)."""

    label: str
    where: dict[str, np.ndarray]
    values: np.ndarray
    sigma: np.ndarray
    residuals: np.ndarray


def measurement_charts(
    arrays: Mapping[str, np.ndarray], case: int, coordinates: Coordinates
) -> list[Chart]:
    """`arrays` are a result's. A measurement on a grid is drawn beside the fields, not here."""
    y = arrays["measurement"]
    sigma = arrays.get("sigma", 0.0)
    if "normal_scores" in arrays:  # With this σ, Gaussian noise would make each residual as rare.
        sigma = np.abs(arrays["residuals"]) / np.abs(arrays["normal_scores"]).clip(1e-6, 1e6)
    parts = (y, sigma, arrays.get("residuals", np.nan))
    table = np.stack([np.broadcast_to(part, y.shape)[case] for part in parts]).astype(float)
    on_grid, along = lies_on_grid(arrays), y.ndim > len(coordinates.shape) + 1
    times = arrays.get("frame_times")
    clock = Axis("t", coordinates.time_units, np.arange(table.size) if times is None else times)

    charts: list[Chart] = []
    if "places" in arrays:
        channels = _of_stations(table, arrays["places"][case], coordinates, clock)
    elif on_grid:
        table = np.stack([coordinates.arranged(x, spread=i > 0) for i, x in enumerate(table)])
        channels = _of_grid(table, coordinates, [clock] * along)
    if "places" in arrays or (on_grid and along and not coordinates.axes):
        charts += [partial(_draw_series, readings, clock) for readings in channels]
    elif not (on_grid and coordinates.axes):
        names = [*map(coordinates.label, range(y.shape[1]))] if on_grid else None
        charts.append(partial(_draw_array, table[0], names))
        table = table.reshape(3, *(table.shape[1:] or [1]))
        seen = ~np.isnan(table[0])
        where = {
            f"axis {a}" if seen.ndim > 1 else "reading": i for a, i in enumerate(seen.nonzero())
        }
        channels = [Readings("", where, *table[:, seen])]
    if "residuals" in arrays:
        count = int(np.isfinite(table[0]).sum())
        suspect = "suspect" in arrays and bool(arrays["suspect"][case])
        charts += [partial(_draw_fit, readings, count, suspect) for readings in channels]
    return charts


def _of_stations(
    table: np.ndarray, places: np.ndarray, coordinates: Coordinates, clock: Axis
) -> list[Readings]:
    channels, seen = [], ~np.isnan(table[0])
    for channel in np.unique(places[seen, 0]).astype(int)[:MAX_CHANNELS]:
        own = seen & (places[:, 0] == channel)
        positions = coordinates.stations(places[own]).T
        where = {axis.name: x for axis, x in zip(coordinates.axes, positions, strict=True)}
        where["t"] = clock.at(places[own, 1])
        channels.append(Readings(coordinates.label(channel), where, *table[:, own]))
    return channels


def _of_grid(table: np.ndarray, coordinates: Coordinates, clocks: list[Axis]) -> list[Readings]:
    channels, axes = [], [*clocks, *coordinates.axes]
    for channel, own in enumerate(np.moveaxis(table, 1 + len(clocks), 0)):
        if (seen := ~np.isnan(own[0])).any():
            where = {a.name: a.centres[i] for a, i in zip(axes, np.argwhere(seen).T, strict=True)}
            channels.append(Readings(coordinates.label(channel), where, *own[:, seen]))
    return channels[:MAX_CHANNELS]


def _draw_series(readings: Readings, clock: Axis, axes: Axes) -> None:
    """A line joins the readings of one place."""
    times = readings.where["t"]
    places = [np.zeros_like(times), *(x for name, x in readings.where.items() if name != "t")]
    _, stations = np.unique(np.column_stack(places), axis=0, return_inverse=True)
    order = np.argsort(times)
    for station in np.unique(stations):
        own = order[stations.ravel()[order] == station]
        axes.plot(times[own], readings.values[own], ".-", ms=4, lw=0.6)
    axes.set(title="measurement", xlabel=clock.label, ylabel=readings.label)


def _draw_array(y: np.ndarray, names: list[str] | None, axes: Axes) -> None:
    """An image, or a line. Of an array with more than two axes, the first image is drawn."""
    y = np.atleast_1d(y if y.ndim > 1 and min(y.shape[-2:]) > 1 else y.squeeze())
    first = (0,) * (y.ndim - 2)
    axes.set_title(f"measurement{list(first) if first else ''}")
    if y.ndim == 1:
        axes.plot(y, "o" if names else ".-", color=MUTED, ms=4, lw=0.8)
        axes.set_ylabel("value")
        if names and len(names) <= 8:
            axes.set_xticks(range(len(names)), names, rotation=30 * (len(names) > 3))
        else:
            axes.set_xlabel("reading")
    else:
        plane = [Axis(f"axis {a}", "", np.arange(y.shape[a])) for a in (y.ndim - 2, y.ndim - 1)]
        draw_image(axes, y[first], plane, scale := Scale.fit(y[first]))
        add_colour_bar(axes, scale, "value")
        axes.set(xlabel=plane[0].label, ylabel=plane[1].label)


def _draw_fit(readings: Readings, count: int, suspect: bool, axes: Axes) -> None:
    label, where, measured, sigma, residuals = readings
    predicted = drawable("the prediction", measured - residuals, "readings")
    errors = np.abs(measured - predicted)
    known = np.flatnonzero(np.isfinite(errors))
    shown = np.random.default_rng(0).permutation(known)[:MAX_POINTS]
    dot = 9 if len(shown) < 200 else 4
    axes.plot(predicted[shown], measured[shown], ".", ms=dot, mew=0, alpha=0.6)
    outliers = known[_outliers(errors[known], sigma[known], count, suspect)]
    for i, marker in zip(outliers, MARKERS, strict=False):
        place = ", ".join(f"{with_units(name, '')} = {x[i]:.5g}" for name, x in where.items())
        size = f"{errors[i] / sigma[i]:.3g} σ" if sigma[i] > 0 else f"{errors[i]:.3g}"
        axes.plot(predicted[i], measured[i], marker, c="C3", mfc="none", label=f"{size} at {place}")
    limits = padded_range(measured, predicted)
    axes.plot(limits, limits, color=INK, lw=0.8, linestyle="--", zorder=1)
    axes.set(title="measured against predicted", xlim=limits, ylim=limits)
    axes.set(xlabel=f"predicted {label}".strip(), ylabel=f"measured {label}".strip())
    if len(outliers):
        title = "outliers"
        if len(outliers) > len(MARKERS):
            title = f"the worst of {len(outliers)} outliers"
        axes.legend(title=title, loc="upper left", bbox_to_anchor=(0, -0.3), labelspacing=0.2)
    if len(known) < len(measured):
        mark_diverged(axes, f"{len(measured) - len(known)} readings have no prediction")


def _outliers(errors: np.ndarray, sigma: np.ndarray, count: int, suspect: bool) -> np.ndarray:
    """The indices of the errors that chance would not produce among `count`, the worst first.

    Gaussian noise exceeds z = Φ⁻¹(1 − α/2n) in any of n readings with a probability of at most α
    (Bonferroni). A reading without noise has no such bound. As a heuristic, it is held against the
    root mean square of the errors, and only in a case that the check finds suspect.
    """
    if not len(errors):
        return np.empty(0, int)
    typical = np.sqrt(np.mean(errors**2)) if suspect and errors.any() else np.inf
    sizes = errors / np.where(sigma > 0, sigma, typical)
    bound = -NormalDist().inv_cdf(FALSE_ALARMS / (2 * count))
    return np.argsort(-sizes)[: (sizes > bound).sum()]
