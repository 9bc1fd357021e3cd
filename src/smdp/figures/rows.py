"""The rows of a report: images for 2-D grids, lines for 1-D grids, points for vectors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from smdp.figures import fields
from smdp.figures.coordinates import Axis, with_units
from smdp.figures.fields import Scale, peak
from smdp.figures.page import (
    FAINT,
    INK,
    MUTED,
    Section,
    finite,
    legend_label,
    mark_diverged,
    padded_range,
)
from smdp.figures.text import shorten

Group = tuple[Scale, list[tuple[str, np.ndarray]]]  # Titled fields that share a colour bar.


@dataclass
class Row:
    """One channel of a case (of many, for vectors). `samples` has one more axis, in front.

    NaN is a cell without data, and infinity one that diverged. For vectors `end` is (cases, time).
    It is None where the measurement lies on no grid. `stations` is (axes, readings).
    """

    name: str
    units: str
    where: str
    plane: list[Axis]
    stations: np.ndarray | None
    end: np.ndarray | None
    truth: np.ndarray | None
    estimates: dict[str, np.ndarray]
    samples: np.ndarray
    solid: np.ndarray
    subject: str = "initial state"

    @property
    def label(self) -> str:
        return f"{with_units(self.name, self.units)}\n{self.where}".strip()

    def references(self) -> list[np.ndarray]:
        """What sets the scale. Never a rival: one that diverges would wash out the rest."""
        if self.truth is not None:
            return [self.truth]
        main = [*list(self.estimates.values())[:1], *self.samples[:3]]
        if self.end is None:
            return main
        # An end state that has far outgrown the start would wash it out too.
        outgrown = main and 0 < 3 * np.abs(finite(*main)).max() < np.abs(finite(self.end)).max()
        return main if outgrown else [self.end, *main]

    def errors(self) -> list[tuple[str, np.ndarray]]:
        """The main estimate's error and its title, if there is one."""
        main = list(self.estimates.items())[:1]
        return [
            (f"{shorten(n, 12)} − truth", x - self.truth) for n, x in main if self.truth is not None
        ]

    def spread(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of the samples that did not diverge."""
        kept = np.ma.masked_invalid(self.samples)
        lost = np.where(np.isinf(self.samples).any(axis=0), np.inf, np.nan)
        return kept.mean(axis=0).filled(np.nan), kept.std(axis=0, ddof=1).filled(lost)


def section_of(rows: Sequence[Row]) -> Section:
    if not rows[0].plane:
        return Section(8.5, 1.8 * len(rows) + 0.3, partial(_draw_points, rows))
    if len(rows[0].plane) == 1:
        columns = 1 + (rows[0].end is not None) + len(rows[0].errors())
        return Section(3.4 * columns + 0.4, 1.7 * len(rows) + 1.1, partial(_draw_lines, rows))
    # Forcing can make the end state far outgrow the start. It then needs a colour bar of its own.
    end_apart = not all(Scale.fit(*row.references()).holds(_end_scale(row)) for row in rows)
    table = [_groups(row, end_apart) for row in rows]
    count = sum(len(titled) for _, titled in table[0])
    width, height, stacked = fields.image_size(rows[0].plane, 1.45)
    draw = partial(_draw_images, rows, table, count)
    if stacked:
        return Section(len(rows) * (width + 1.8), count * (height + 0.45) + 0.6, draw)
    heights = [width * fields.aspect(row.plane) for row in rows]
    x_axes = len(list(groupby(row.plane[0].name for row in rows)))
    height = sum(heights) + 0.15 * len(rows) + 0.5 * x_axes + 0.3
    return Section(count * (width + 0.15) + 0.85 * len(table[0]) + 1.0, height, draw)


def _draw_images(
    rows: Sequence[Row], table: list[list[Group]], count: int, page: SubFigure
) -> None:
    """A line of images for each row, or a column where they are wide."""
    aspects = [fields.aspect(row.plane) for row in rows]
    stacked = fields.image_size(rows[0].plane, 1)[2]
    if stacked:
        panels = page.subplots(count, len(rows), squeeze=False).T
    else:
        panels = page.subplots(len(rows), count, squeeze=False, height_ratios=aspects)
    for i, (row, line) in enumerate(zip(rows, panels, strict=True)):
        x, y = row.plane
        x_ends = row is rows[-1] or rows[i + 1].plane[0] is not x
        images = [
            (scale, *image, image is titled[-1]) for scale, titled in table[i] for image in titled
        ]
        for axes, (scale, title, field, has_bar) in zip(line, images, strict=True):
            fields.draw_image(axes, field, row.plane, scale, row.solid)
            axes.set(box_aspect=aspects[i], xlabel=x.label, ylabel=y.label)
            axes.set_title(title if stacked or i == 0 else "")
            axes.xaxis.set_visible(axes is line[-1] if stacked else x_ends)
            axes.yaxis.set_visible(axes is line[-1] if stacked else axes is line[0])
            if has_bar:
                fields.add_colour_bar(axes, scale, with_units(row.name, row.units))
            if row.stations is not None and not title.startswith("sample"):
                axes.scatter(*row.stations, 9, "white", lw=0.5, edgecolors=INK)
        label = f"{shorten(row.name, 16)}\n{row.where}".strip()
        if stacked:
            line[0].set_title(f"{label}\n{line[0].get_title()}")
        else:
            line[0].set_ylabel(f"{label}\n{y.label}")


def _end_scale(row: Row) -> Scale:
    if row.end is None or np.isnan(row.end).all():
        return Scale.fit(*row.references())
    return Scale.fit(row.end)


def _groups(row: Row, end_apart: bool) -> list[Group]:
    scale, ends = (
        Scale.fit(*row.references()),
        [] if row.end is None else [("measurement", row.end)],
    )
    starts = [] if row.truth is None else [("truth", row.truth)]
    starts += [(shorten(name, 18), estimate) for name, estimate in row.estimates.items()]
    few = row.samples[: 3 if row.truth is None else 2]
    starts += [(f"sample {m + 1}", sample) for m, sample in enumerate(few)]
    groups = [(_end_scale(row), ends), (scale, starts)] if end_apart else [(scale, ends + starts)]
    if len(row.samples) > 1:
        _, std = row.spread()
        groups.append((Scale(0.0, peak(std), "viridis"), [("std of samples", std)]))
    return groups + [
        (Scale(-peak(e), peak(e), "RdBu_r"), [(title, e)]) for title, e in row.errors()
    ]


def _draw_lines(rows: Sequence[Row], page: SubFigure) -> None:
    measured = rows[0].end is not None
    titles = ["measurement"] * measured + [rows[0].subject, *(t for t, _ in rows[0].errors())]
    panels = page.subplots(len(rows), len(titles), squeeze=False)
    for row, line in zip(rows, panels, strict=True):
        (start, *rest), x = line[int(measured) :], row.plane[0].centres
        line[0].set_ylabel(row.label)
        if row.end is not None:
            fields.draw_line(line[0], x, row.end, MUTED)
            if np.isnan(row.end).all():
                line[0].set_yticks([])
        if row.stations is not None:
            at, foot = row.stations[0], start.get_xaxis_transform()
            start.plot(at, 0 * at + 0.03, ".", color=INK, transform=foot, label="stations")
        if len(row.samples) > 1:
            mean, std = row.spread()
            band = (x, mean - 2 * std, mean + 2 * std)
            start.fill_between(*band, color="C0", alpha=0.2, lw=0, label="samples, ±2 std")
        for sample, label in zip(row.samples, ("sample", None, None), strict=False):
            start.plot(x, sample, color="C0", alpha=0.5, lw=0.5, label=label)
        if row.truth is not None:
            start.plot(x, row.truth, color=INK, lw=1.8, label="truth")
        for i, (name, estimate) in enumerate(row.estimates.items()):
            width, layer = (1.4, 3) if i == 0 else (0.9, 1.5)
            start.plot(x, estimate, color=f"C{i}", lw=width, zorder=layer, label=legend_label(name))
        _frame_starts(start, row)
        for axes, (_, error) in zip(rest, row.errors(), strict=True):
            axes.axhline(0, color=FAINT, lw=0.7)
            fields.draw_line(axes, x, error, "C0")
        for axes, title in zip(line, titles, strict=True):
            axes.set_title(title * (row is rows[0]))
            fields.frame_line(axes, row.plane[0], row.solid)
            axes.xaxis.set_visible(row is rows[-1])
    page.legend(*start.get_legend_handles_labels(), loc="outside lower left", ncols=5)


def _draw_points(rows: Sequence[Row], page: SubFigure) -> None:
    """Each case's starts stand in a column. What was measured along the way follows it."""
    panels = page.subplots(len(rows), squeeze=False)[:, 0]
    for row, axes in zip(rows, panels, strict=True):
        end = np.full((len(row.solid), 1), np.nan) if row.end is None else row.end
        count, frames = end.shape
        cases, series = np.arange(count), frames > 1
        if series:
            times = cases + np.linspace(0.2, 0.8, frames)[:, None]
            axes.plot(times, end.T, ".-", color=MUTED, ms=3, lw=0.6)[0].set_label("measured")
        elif row.end is not None:
            axes.plot(end, "x", color=MUTED, ms=4, label="measurement")
        if len(row.samples):
            places = cases + series * np.linspace(-0.09, 0.09, len(row.samples))[:, None]
            axes.scatter(places, row.samples, 9, "C0", alpha=0.3, lw=0, label="samples")
        if row.truth is not None:
            axes.plot(row.truth, "_", color=INK, ms=11, mew=1.8, label="truth")
        for i, (name, estimate) in enumerate(row.estimates.items()):
            axes.plot(estimate, "o", color=f"C{i}", mfc="none", ms=5, label=legend_label(name))
        _frame_starts(axes, row, end)
        axes.set_ylabel(row.label + "\nnot measured" * bool(end is row.end and np.isnan(end).all()))
        axes.set_xlim(-0.5, count - (0.1 if series else 0.5))
        axes.xaxis.set_visible(row is rows[-1])
    axes.set_xlabel("case: its start, then time runs rightward" if series else "case")
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
    page.legend(*axes.get_legend_handles_labels(), loc="outside right center")


def _frame_starts(axes: Axes, row: Row, *others: np.ndarray) -> None:
    """Set the range, and name what diverged, because such a line or point is not drawn."""
    # The samples of another mode lie far from the truth and from the mean, yet they must show.
    if np.isfinite(row.samples).any():
        reach = np.inf if row.truth is None else 2 * peak(row.truth, 100)
        others += (np.percentile(finite(row.samples), [10, 90]).clip(-reach, reach),)
    axes.set_ylim(padded_range(*row.references(), *others))
    starts = [*row.estimates.items(), ("samples", row.samples)]
    if names := [name for name, start in starts if np.isinf(start).any()]:
        mark_diverged(axes, f"diverged: {shorten(', '.join(names), 36)}")
