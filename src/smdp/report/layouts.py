"""How a report's rows are laid out: images for 2-D grids, lines for 1-D, points for vectors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from smdp.report.arrays import finite_values
from smdp.report.comparison import Comparison
from smdp.report.fields import BAR_ROOM, Scale, draw_colour_bar, draw_field, field_size, set_range
from smdp.report.page import FAINT, INK, MARGIN, MUTED, Page, colour, mark_diverged
from smdp.report.text import for_figure

GAP = 0.07
# Makes the page, once a layout knows the width and height that its rows need.
NewPage = Callable[[float, float], Page]


class Row(NamedTuple):
    label: str
    states: Comparison
    solid: np.ndarray | None = None


class Group(NamedTuple):
    """Titled fields that stand side by side and share a colour bar."""

    scale: Scale
    fields: list[tuple[str, np.ndarray]]


def draw_images(rows: Sequence[Row], new_page: NewPage) -> Page:
    """Rows of (x, y) fields."""
    # Forcing can make the end state far outgrow the start. It then needs a colour bar of its own.
    end_apart = not all(_scale(row.states).holds(Scale.fit(row.states.end)) for row in rows)
    table = [_groups(row.states, end_apart) for row in rows]
    width, height = field_size(rows[0].states.end.shape, 1.3)
    row_width = sum(len(group.fields) * (width + GAP) + BAR_ROOM for group in table[0])
    page = new_page(MARGIN + 0.25 + row_width, len(rows) * (height + GAP))

    for r, (row, groups) in enumerate(zip(rows, table, strict=True)):
        left, top = MARGIN + 0.25, Page.TOP + r * (height + GAP)
        for group in groups:
            for title, field in group.fields:
                axes = page.panel(left, top, width, height, title if r == 0 else "")
                draw_field(axes, field, group.scale, row.solid)
                if field is row.states.end:
                    axes.set_ylabel(row.label, color=INK)
                left += width + GAP
            draw_colour_bar(page, group.scale, left, top, height)
            left += BAR_ROOM
    return page


def _scale(states: Comparison) -> Scale:
    return Scale.fit(*states.references)


def _groups(states: Comparison, end_apart: bool) -> list[Group]:
    ends = [("end state", states.end)]
    starts = [] if states.truth is None else [("true start", states.truth)]
    starts += [(for_figure(name, 18), estimate) for name, estimate in states.estimates.items()]
    if states.samples is not None:
        starts += [(f"sample {m + 1}", sample) for m, sample in enumerate(states.samples[:2])]

    if end_apart:
        groups = [Group(Scale.fit(states.end), ends), Group(_scale(states), starts)]
    else:
        groups = [Group(_scale(states), ends + starts)]
    if (spread := states.spread()) is not None:
        scale = Scale(0.0, _peak(spread[1]) or 1.0, "viridis")
        groups.append(Group(scale, [("std of samples", spread[1])]))
    if (error := states.error) is not None:
        groups.append(Group(Scale.signed(_peak(error)), [(_error_title(states), error)]))
    return groups


def _peak(field: np.ndarray) -> float:
    return float(np.percentile(np.abs(finite_values(field)), 99.8))


def _error_title(states: Comparison) -> str:
    return f"{for_figure(next(iter(states.estimates)), 12)} − truth"


def draw_lines(rows: Sequence[Row], new_page: NewPage) -> Page:
    """Rows of (x,) fields: the end state, all start states together, and the error."""
    width, height, left = 2.9, 1.3, MARGIN + 0.55
    columns = 2 if rows[0].states.error is None else 3
    page = new_page(left + columns * (width + 0.55) - 0.25, len(rows) * (height + 0.3) + 0.45)

    for r, row in enumerate(rows):
        states, top = row.states, Page.TOP + r * (height + 0.3)
        charts = [page.chart(left + c * (width + 0.55), top, width, height) for c in range(columns)]
        end, start = charts[:2]
        draw_line(end, states.end, MUTED)
        end.set_ylabel(row.label, color=INK)
        _draw_start_lines(start, states)
        titles = ["end state", "start state"]
        if (error := states.error) is not None:
            charts[2].axhline(0, color=FAINT, linewidth=0.7)
            draw_line(charts[2], error, colour(0))
            titles.append(_error_title(states))
        for axes, title in zip(charts, titles, strict=True):
            axes.title.set_text(title if r == 0 else "")
            axes.set_xlim(-0.5, len(states.end) - 0.5)
            shade_obstacles(axes, row.solid)
    page.legend(start, left, top + height + 0.25, columns=2 * columns)
    return page


def draw_line(axes: Axes, values: np.ndarray, ink: str) -> None:
    axes.plot(values, color=ink, linewidth=1.4)
    if np.isnan(values).any():
        mark_diverged(axes)


def shade_obstacles(axes: Axes, solid: np.ndarray | None) -> None:
    """A grey band over each run of solid cells of a 1-D grid."""
    if solid is not None:
        edges = np.flatnonzero(np.diff(solid.astype(int), prepend=0, append=0)) - 0.5
        for first, last in edges.reshape(-1, 2):
            axes.axvspan(first, last, color=FAINT, linewidth=0, zorder=0)


def _draw_start_lines(axes: Axes, states: Comparison) -> None:
    if (spread := states.spread()) is not None:
        mean, std = spread
        x, low, high = np.arange(len(mean)), mean - 2 * std, mean + 2 * std
        axes.fill_between(x, low, high, color=colour(0), alpha=0.2, lw=0, label="samples, ±2 std")
    if states.samples is not None:
        for sample, label in zip(states.samples, ("sample", "_nolegend_"), strict=False):
            axes.plot(sample, color=colour(0), alpha=0.5, linewidth=0.5, label=label)
    if states.truth is not None:
        axes.plot(states.truth, color=INK, linewidth=1.8, label="true start")
    for i, (name, estimate) in enumerate(states.estimates.items()):
        width, layer = (1.4, 3) if i == 0 else (0.9, 1.5)
        axes.plot(estimate, color=colour(i), lw=width, zorder=layer, label=for_figure(name, 16))
    set_range(axes, *states.references, *_sample_range(states))
    _name_diverged(axes, states)


def draw_points(rows: Sequence[Row], new_page: NewPage) -> Page:
    """Rows of (cases,) values, for states without a grid: a row is one channel of many cases."""
    width, height, left = 6.4, 1.6, MARGIN + 0.55
    page = new_page(left + width + 1.8, len(rows) * (height + 0.3) + 0.25)

    for r, (label, states, _) in enumerate(rows):
        axes = page.chart(left, Page.TOP + r * (height + 0.3), width, height)
        axes.plot(states.end, "x", color=MUTED, markersize=4, label="end state")
        if states.samples is not None:
            cases = np.broadcast_to(np.arange(len(states.end)), states.samples.shape)
            axes.scatter(cases, states.samples, 9, colour(0), alpha=0.3, lw=0, label="samples")
        if states.truth is not None:
            axes.plot(states.truth, "_", color=INK, markersize=11, mew=1.8, label="true start")
        for i, (name, estimate) in enumerate(states.estimates.items()):
            axes.plot(estimate, "o", color=colour(i), mfc="none", ms=5, label=for_figure(name, 16))
        set_range(axes, states.end, *states.references, *_sample_range(states))
        _name_diverged(axes, states)
        axes.set_ylabel(label, color=INK)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set_xlabel("case")
    page.legend(axes, left + width + 0.15, Page.TOP)
    return page


def _sample_range(states: Comparison) -> list[np.ndarray]:
    """Without a truth, the bulk of the samples: the mean of two modes lies far from both."""
    if states.truth is not None or states.samples is None:
        return []
    return [np.percentile(finite_values(states.samples), [10, 90])]


def _name_diverged(axes: Axes, states: Comparison) -> None:
    """A line or point that is NaN is not drawn, so say which are missing."""
    arrays = [*states.estimates.items(), ("samples", states.samples)]
    if names := [name for name, array in arrays if array is not None and np.isnan(array).any()]:
        mark_diverged(axes, f"diverged: {for_figure(', '.join(names), 36)}")
