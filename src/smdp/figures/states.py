"""Recovered initial states, and the report of a run, which shows them beside the truth."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from smdp.figures.coordinates import MAX_CHANNELS, Axis, Coordinates
from smdp.figures.diagnostics import draw_ranks, draw_spectra, draw_spread
from smdp.figures.fields import find_land, flag_divergence, omissions
from smdp.figures.page import Chart, Section, chart_rows, compose, drawable, save, styled
from smdp.figures.rows import Row, section_of
from smdp.labels import Labels

# The most cases to show: of fields, of vectors, and of vectors that were measured along the way.
MAX_FIELDS, MAX_VECTORS, MAX_SERIES = 3, 32, 5


@styled
def draw_report(
    path: str | Path,
    *,
    title: str,
    end: np.ndarray | None,
    truth: np.ndarray | None,
    estimates: Mapping[str, np.ndarray],
    samples: np.ndarray | None,
    solid: np.ndarray | None,
    channel_names: Sequence[str] | None = None,
    labels: Labels | None = None,
    places: Sequence[np.ndarray] | None = None,
    rank_histogram: np.ndarray | None = None,
    spectra: Mapping[str, np.ndarray] | None = None,
    spread_and_error: tuple[np.ndarray, np.ndarray] | None = None,
) -> None:
    """Draw the states as `state_rows` does, with charts below them.

    Args:
        labels: the names, coordinates and units, in place of `channel_names`.
        rank_histogram: how often the truth has each rank among the samples, (M + 1,).
        spectra: power by wavenumber, (rings,). The one named "truth" is drawn in black.
        spread_and_error: of each case, both (cases,) and in the same units.
    """
    starts = [truth, *estimates.values(), *([] if samples is None else samples), end]
    first = next(start for start in starts if start is not None)
    shape = first.shape[1:]
    if end is not None:
        along_the_way = end.ndim > first.ndim and end.shape[1] > 1
        shape = end.shape[1 + along_the_way :]
    coordinates = Coordinates(labels, shape, channel_names)
    rows = state_rows(coordinates, end, estimates, samples, solid, places, truth)
    charts: list[Chart] = []
    if rank_histogram is not None:
        charts.append(lambda axes: draw_ranks(axes, rank_histogram))
    if spread_and_error is not None:
        charts.append(lambda axes: draw_spread(axes, *spread_and_error))
    if spectra:
        charts.append(lambda axes: draw_spectra(axes, spectra, list(estimates)))
    save(compose(title, [], [rows, *chart_rows(charts)]), path)


def state_rows(
    coordinates: Coordinates,
    end: np.ndarray | None,
    estimates: Mapping[str, np.ndarray],
    samples: np.ndarray | None,
    solid: np.ndarray | None,
    places: Sequence[np.ndarray] | None,
    truth: np.ndarray | None = None,
    subject: str = "initial state",
) -> Section:
    """The first channel of a few cases, then the other channels of the first case.

    A 3D grid shows three slices of the first row, and one of the others. A cell that is NaN in the
    truth, the estimates and the samples alike is land, and is drawn as an obstacle.

    Args:
        end: what was measured, with NaN elsewhere: (cases, channels, *grid) at the end, or
            (cases, time, channels, *grid) along the way, of which fields show the latest frame.
            None is a measurement of another kind.
        estimates: initial states (cases, channels, *grid). The first is the main one.
        samples: (M, cases, channels, *grid).
        solid: true inside obstacles, (cases, *grid).
        places: for each case, the channel, frame and cell of its stations, (readings, 2 + axes).
        truth: the true initial states.
        subject: what the estimates are of.
    """
    starts = [*([] if truth is None else [truth]), *estimates.values()]
    starts += [] if samples is None else list(samples)
    cases = len(starts[0] if end is None else end)
    _, channels, *grid = shape = (cases, *coordinates.shape)

    def arranged(name: str, states: np.ndarray, *leading: int | str) -> np.ndarray:
        return coordinates.arranged(drawable(name, states, *leading, *shape[1:]))

    notes, series = omissions(coordinates), None
    if end is not None:
        end = end if end.ndim > len(shape) else end[:, None]
        gaps = np.isnan(coordinates.arranged(end))
        series = flag_divergence(arranged("the measurement", end, cases, "time"), gaps)
        if grid and end.shape[1] > 1:
            latest = np.flatnonzero(~np.isnan(series).all(axis=(0, *range(2, end.ndim)))).max(
                initial=0
            )
            series = series[:, : latest + 1]
            notes.append(f"measurement: frame {latest}, the latest with readings")
    truth = None if truth is None else arranged("the truth", truth, cases)
    estimates = {n: arranged(f"the estimate {n!r}", x, cases) for n, x in estimates.items()}
    none = np.empty((0, *shape))
    samples = none if samples is None else arranged("the samples", samples, "samples", cases)

    land = find_land(*starts, dims=len(grid)) if starts else np.zeros(shape, bool)
    land = coordinates.arranged(land.astype(np.float32), spread=True) != 0
    gaps = land if truth is None else np.isnan(truth)
    estimates = {name: flag_divergence(estimate, gaps) for name, estimate in estimates.items()}
    samples = flag_divergence(samples, gaps)
    if solid is not None:
        land = land | coordinates.obstacles(drawable("the obstacles", solid, cases, *grid))

    along = series is not None and series.shape[1] > 1
    shown = min(cases, MAX_FIELDS if grid else MAX_SERIES if along else MAX_VECTORS)
    notes += [f"first {shown} of {cases} cases"] * (shown < cases)
    notes += ["dots: the stations"] * (places is not None and len(grid) > 1)
    if diverged := np.isinf(samples).any(axis=tuple(range(2, samples.ndim))).sum():
        notes.append(f"{diverged} of {len(samples) * cases} samples diverged")

    def row(where: str, plane: list[Axis], case: int | slice, c: int, *cut: int | slice) -> Row:
        at, end, stations = (case, c, *cut), None, None
        if series is not None:
            end = (series[:, -1][at] if grid else series[case, :, c]).astype(float)
        if places is not None and isinstance(case, int):
            positions = coordinates.stations(places[case][places[case][:, 0] == c])
            stations = positions.T[[isinstance(index, slice) for index in cut]]
        return Row(
            coordinates.names[c],
            coordinates.units[c],
            where,
            plane,
            stations,
            end,
            None if truth is None else truth[at].astype(float),
            {name: estimate[at].astype(float) for name, estimate in estimates.items()},
            samples[:, *at].astype(float),
            land[at],
            subject,
        )

    drawn = range(min(channels, MAX_CHANNELS))
    if not grid:
        return section_of([row("", [], slice(shown), c) for c in drawn])._replace(notes=notes)
    rows = []
    for case, c in [(case, 0) for case in range(shown)] + [(0, c) for c in drawn[1:]]:
        known = ~land[case, 0] if series is None else np.isfinite(series[case, -1]).any(0)
        for name, cut, plane in coordinates.planes(known)[: 1 if case or c else 3]:
            where = f"{f'case {case}' * (cases > 1)}  {name}".strip()
            rows.append(row(where, plane, case, c, *cut))
    return section_of(rows)._replace(notes=notes)
