"""The rows of a report: images for 2-D grids, lines for 1-D grids, points for vectors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import SubFigure
from matplotlib.ticker import MaxNLocator

from smdp.figures import fields
from smdp.figures.fields import Scale, Tiles, peak
from smdp.figures.page import FAINT, INK, MUTED, finite, legend_label, mark_diverged
from smdp.figures.text import shorten

# Makes the page, once the rows know the inches that they need.
Room = Callable[[float, float], SubFigure]


@dataclass
class Row:
    """One channel of a case (of many, for vectors). `samples` has one more axis, in front.

    NaN is a cell without data, and infinity one that diverged. For vectors `end` is (cases, time).
    """

    label: str
    end: np.ndarray
    truth: np.ndarray | None
    estimates: dict[str, np.ndarray]
    samples: np.ndarray
    solid: np.ndarray

    def references(self) -> list[np.ndarray]:
        """What sets the scale. Never a rival: one that diverges would wash out the rest."""
        if self.truth is not None:
            return [self.truth]
        main = next(iter(self.estimates.values()), self.end)
        # An end state that has far outgrown the start would wash it out too.
        outgrown = 0 < 3 * np.abs(finite(main)).max() < np.abs(finite(self.end)).max()
        return [main] if outgrown else [self.end, main]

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


def draw_images(rows: Sequence[Row], room: Room) -> SubFigure:
    # Forcing can make the end state far outgrow the start. It then needs a colour bar of its own.
    end_apart = not all(Scale.fit(*row.references()).holds(_end_scale(row)) for row in rows)
    table = [_groups(row, end_apart) for row in rows]
    counts = [len(titled) for _, titled in table[0]]
    width, height, stacked = tiles = Tiles.fit(rows[0].end.shape, 1.35)
    if stacked:  # The table is transposed.
        page = room(
            len(rows) * (width + 0.75) + 1.2, sum(counts) * height + 0.14 * len(counts) + 0.3
        )
        panels = page.subplots(len(counts), len(rows), height_ratios=counts, squeeze=False).T
    else:
        page = room(
            sum(counts) * width + 0.68 * len(counts) + 0.5, len(rows) * (height + 0.14) + 0.2
        )
        panels = page.subplots(len(rows), len(counts), width_ratios=counts, squeeze=False)
    for row, groups, line in zip(rows, table, panels, strict=True):
        if stacked:
            line[0].set_title(row.label.replace("\n", ", "))
        else:
            line[0].text(-0.03, 0.5, row.label, rotation=90, ha="right", va="center", ma="center")
        for axes, (scale, titled) in zip(line, groups, strict=True):
            tiles.frame(axes, [title * (row is rows[0]) for title, _ in titled], scale)
            tiles.draw(axes, [field for _, field in titled], scale, row.solid)
    return page


def _end_scale(row: Row) -> Scale:
    return Scale.fit(*row.references()) if np.isnan(row.end).all() else Scale.fit(row.end)


def _groups(row: Row, end_apart: bool) -> list[tuple[Scale, list[tuple[str, np.ndarray]]]]:
    """The titled fields of a row, grouped by the colour bar that they share."""
    scale, ends = Scale.fit(*row.references()), [("end state", row.end)]
    starts = [] if row.truth is None else [("true start", row.truth)]
    starts += [(shorten(name, 18), estimate) for name, estimate in row.estimates.items()]
    starts += [(f"sample {m + 1}", sample) for m, sample in enumerate(row.samples[:2])]
    groups = [(_end_scale(row), ends), (scale, starts)] if end_apart else [(scale, ends + starts)]
    if len(row.samples) > 1:
        _, std = row.spread()
        groups.append((Scale(0.0, peak(std), "viridis"), [("std of samples", std)]))
    return groups + [
        (Scale(-peak(e), peak(e), "RdBu_r"), [(title, e)]) for title, e in row.errors()
    ]


def draw_lines(rows: Sequence[Row], room: Room) -> SubFigure:
    titles = ["end state", "start state", *(title for title, _ in rows[0].errors())]
    page = room(3.4 * len(titles) + 0.4, 1.55 * len(rows) + 0.5)
    panels = page.subplots(len(rows), len(titles), squeeze=False)
    for row, (end, start, *rest) in zip(rows, panels, strict=True):
        fields.draw_line(end, row.end, MUTED)
        end.set_ylabel(row.label)
        if np.isnan(row.end).all():
            end.set_yticks([])
        if len(row.samples) > 1:
            mean, std = row.spread()
            band = (np.arange(len(mean)), mean - 2 * std, mean + 2 * std)
            start.fill_between(*band, color="C0", alpha=0.2, lw=0, label="samples, ±2 std")
        for sample, label in zip(row.samples, ("sample", None), strict=False):
            start.plot(sample, color="C0", alpha=0.5, lw=0.5, label=label)
        if row.truth is not None:
            start.plot(row.truth, color=INK, lw=1.8, label="true start")
        for i, (name, estimate) in enumerate(row.estimates.items()):
            width, layer = (1.4, 3) if i == 0 else (0.9, 1.5)
            start.plot(estimate, color=f"C{i}", lw=width, zorder=layer, label=legend_label(name))
        _frame_starts(start, row)
        for axes, (_, error) in zip(rest, row.errors(), strict=True):
            axes.axhline(0, color=FAINT, lw=0.7)
            fields.draw_line(axes, error, "C0")
        for axes, title in zip((end, start, *rest), titles, strict=True):
            axes.set_title(title * (row is rows[0]))
            fields.frame_line(axes, row.solid)
            axes.xaxis.set_visible(row is rows[-1])
    page.legend(*start.get_legend_handles_labels(), loc="outside lower left", ncols=2 * len(titles))
    return page


def draw_points(rows: Sequence[Row], room: Room) -> SubFigure:
    """Each case's starts stand in a column. What was measured along the way follows it."""
    page = room(8.5, 1.8 * len(rows) + 0.3)
    panels = page.subplots(len(rows), squeeze=False)[:, 0]
    count, frames = rows[0].end.shape
    cases, series = np.arange(count), frames > 1
    for row, axes in zip(rows, panels, strict=True):
        if series:
            times = cases + np.linspace(0.2, 0.8, frames)[:, None]
            axes.plot(times, row.end.T, ".-", color=MUTED, ms=3, lw=0.6)[0].set_label("measured")
        else:
            axes.plot(row.end, "x", color=MUTED, ms=4, label="end state")
        if len(row.samples):
            places = cases + series * np.linspace(-0.09, 0.09, len(row.samples))[:, None]
            axes.scatter(places, row.samples, 9, "C0", alpha=0.3, lw=0, label="samples")
        if row.truth is not None:
            axes.plot(row.truth, "_", color=INK, ms=11, mew=1.8, label="true start")
        for i, (name, estimate) in enumerate(row.estimates.items()):
            axes.plot(estimate, "o", color=f"C{i}", mfc="none", ms=5, label=legend_label(name))
        _frame_starts(axes, row, row.end)
        axes.set_ylabel(row.label + "\nnot measured" * bool(np.isnan(row.end).all()))
        axes.set_xlim(-0.5, count - (0.1 if series else 0.5))
        axes.xaxis.set_visible(row is rows[-1])
    axes.set_xlabel("case: its start, then time runs rightward" if series else "case")
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=True, min_n_ticks=1))
    page.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return page


def _frame_starts(axes: Axes, row: Row, *others: np.ndarray) -> None:
    """Set the range, and name what diverged, because such a line or point is not drawn."""
    # The samples of another mode lie far from the truth and from the mean, yet they must show.
    if np.isfinite(row.samples).any():
        reach = np.inf if row.truth is None else 2 * peak(row.truth, 100)
        others += (np.percentile(finite(row.samples), [10, 90]).clip(-reach, reach),)
    fields.set_range(axes, *row.references(), *others)
    starts = [*row.estimates.items(), ("samples", row.samples)]
    if names := [name for name, start in starts if np.isinf(start).any()]:
        mark_diverged(axes, f"diverged: {shorten(', '.join(names), 36)}")
