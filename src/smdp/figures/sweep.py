"""Gathering a Hydra multirun into a table, a CSV file and a figure."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from smdp.figures import page, text
from smdp.figures.jobs import Job, read_jobs
from smdp.support.errors import SmdpError, unknown_name
from smdp.support.files import write_text

# Jobs that differ only in these are repeats of one setting.
REPEAT_KEYS = ["seed", "output_dir", "resume"]
MARKERS = "osD^vPX"  # One fewer than the colours, so that pairs of the two repeat late.


def gather(
    sweeps: Sequence[Path],
    output: Path,
    *,
    metrics: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    x: str | None = None,
) -> str:
    """Write summary.md, summary.csv and summary.png into `output`, and return the Markdown.

    Jobs are grouped by the overrides that vary, apart from the seed. `metrics` and `methods`
    narrow the summary, and `x` names the override on the figure's x axis.
    """
    jobs = read_jobs(sweeps)
    failed = [job for job in jobs if job.problem]
    if len(failed) == len(jobs):
        raise SmdpError(
            f"None of the {len(jobs)} jobs has metrics; the first: {text.plain(jobs[0].problem)}. "
            "Wait for the sweep to finish, or look in the jobs' logs."
        )
    overrides = pd.DataFrame([job.overrides for job in jobs], dtype=object)
    keys = [k for k in overrides if k not in REPEAT_KEYS and overrides[k].nunique(dropna=False) > 1]
    summary = _summarise(jobs, keys, metrics, methods)
    if x is not None and x not in keys:
        if not keys:
            raise SmdpError("Nothing but the seed varies in this sweep. Leave out --x.")
        raise unknown_name("x key", x, map(text.plain, keys))

    count = f"{len(jobs) - len(failed)} of {len(jobs)} jobs have metrics"
    markdown = _markdown(summary, keys, jobs, count)
    write_text(output / "summary.md", markdown)
    settings = pd.DataFrame(list(summary.setting), columns=keys)
    table = pd.concat([settings, summary.drop(columns="setting")], axis=1).rename(
        columns=text.for_csv
    )
    table = table.map(lambda cell: text.for_csv(cell) if isinstance(cell, str) else cell)
    write_text(output / "summary.csv", table.to_csv(index=False, lineterminator="\n"))
    _draw(output / "summary.png", summary, keys, x, count)
    return markdown


def _summarise(
    jobs: Sequence[Job],
    keys: list[str],
    metrics: Sequence[str] | None,
    methods: Sequence[str] | None,
) -> pd.DataFrame:
    """A row for each metric, method and setting (a value for each key). Each job counts once."""
    pairs = [
        (method, name) for job in jobs for method in job.metrics for name in job.metrics[method]
    ]
    methods = _choose("method", methods, (method for method, _ in pairs))
    metrics = _choose("metric", metrics, (name for method, name in pairs if method in methods))
    runs = [(tuple(job.overrides.get(key, "default") for key in keys), job.metrics) for job in jobs]
    runs.sort(key=lambda run: [(text.as_number(value), value) for value in run[0]])
    rows = [
        (setting, method, metric, *_reading(values.get(method, {}).get(metric, "")))
        for metric in metrics
        for method in methods
        if (method, metric) in pairs
        for setting, values in runs
    ]
    readings = pd.DataFrame(
        rows, columns=["setting", "method", "metric", "value", "non_finite", "missing"]
    )
    cells = readings.groupby(["setting", "method", "metric"], sort=False)
    statistics = cells.value.agg(mean="mean", std="std", n="count")
    return statistics.join(cells[["non_finite", "missing"]].sum()).reset_index()


def _choose(kind: str, wanted: Sequence[str] | None, found: Iterable[str]) -> list[str]:
    known = list(dict.fromkeys(found))
    for name in wanted or ():
        if name not in known:
            raise unknown_name(kind, name, map(text.plain, known))
    return list(dict.fromkeys(wanted or known))


def _reading(value: object) -> tuple[float, bool, bool]:
    """The finite number or NaN, whether it is non-finite, and whether it is missing."""
    if isinstance(value, float) and math.isfinite(value):
        return value, False, False
    non_finite = value is None or isinstance(value, float)  # Strict JSON writes null for NaN.
    return math.nan, non_finite, not non_finite


def _markdown(summary: pd.DataFrame, keys: list[str], jobs: Sequence[Job], count: str) -> str:
    parts = ["# Sweep", f"{count}. A cell is one value, or the mean ± deviation of n finite ones."]
    for metric, cells in summary.groupby("metric", sort=False):
        methods = list(cells.method.unique())
        body = [
            [*setting, *map(_describe, line.itertuples())]
            for setting, line in cells.groupby("setting", sort=False)
        ]
        parts += [
            f"## {text.for_markdown(metric)}",
            text.markdown_table(keys + methods, body, len(keys)),
        ]
        values = [job.metrics.get(method, {}).get(metric) for job in jobs for method in methods]
        if reasons := [value for value in values if isinstance(value, str)]:
            parts.append(text.markdown_list(reasons))
    problems = [
        f"{job.folder} ({' '.join(map('='.join, job.overrides.items()))}): {job.problem}"
        for job in jobs
        if job.problem
    ]
    if problems:
        parts += ["## Jobs without metrics", text.markdown_list(problems)]
    return "\n\n".join(parts) + "\n"


def _describe(cell: Any) -> str:
    """Such as "0.120 ± 0.0100 (n=2, 1 non-finite)"."""
    value = " ± ".join(text.format_value(v) for v in (cell.mean, cell.std) if not math.isnan(v))
    gaps = {"non-finite": cell.non_finite, "missing": cell.missing}
    counts = [f"n={cell.n}", *(f"{n} {what}" for what, n in gaps.items() if n)]
    return value if counts == ["n=1"] else f"{value} ({', '.join(counts)})".lstrip()


@page.styled
def _draw(path: Path, summary: pd.DataFrame, keys: list[str], x: str | None, note: str) -> None:
    """Plot against the key `x`: by default a numeric key, else any key, else the method."""
    settings = pd.DataFrame(list(summary.setting), columns=keys)
    numeric = [key for key in keys if np.isfinite(settings[key].map(text.as_number)).all()]
    x = x or next(iter(numeric + keys), None)
    # One line joins the cells of a method that agree in all the other keys.
    line = sum((f", {key}=" + settings[key] for key in keys if key != x), summary.method)
    summary = summary.assign(line=line, tick=settings[x] if x else summary.method)
    names, ticks = list(line.unique()), list(summary.tick.unique())
    if x:
        ticks.sort(key=lambda tick: (text.as_number(tick), tick))

    metrics = summary.groupby("metric", sort=False)
    rows, columns = -(-len(metrics) // 3), min(len(metrics), 3)
    width = 3.6 * columns + bool(x) * (0.8 + 0.07 * min(48, max(map(len, names))))
    height = max(2.7 * rows, 0.2 * len(names) + 0.3)
    sheet = page.new_page(width, height, "Sweep", ["mean ± standard deviation", note])
    places = sheet.add_gridspec(rows, columns)
    handles: dict[object, Any] = {}
    for i, (metric, cells) in enumerate(metrics):
        axes = sheet.add_subplot(places[i], title=text.shorten(metric, 40))
        axes.set_xlabel(text.shorten(x or "method", 40))
        _draw_panel(axes, cells, names, ticks)
        handles |= {bars.get_label(): bars for bars in axes.containers}
    if x:
        labels = [page.legend_label(str(name), 48) for name in handles]
        sheet.legend(handles.values(), labels, loc="outside right center")
    page.save(sheet, path)


def _draw_panel(axes: Axes, cells: pd.DataFrame, names: list[str], ticks: list[str]) -> None:
    numbers = pd.Series(map(text.as_number, ticks), index=ticks)
    numeric = np.isfinite(numbers).all()
    places = numbers if numeric else pd.Series(range(len(ticks)), index=ticks)
    lines = cells.groupby("line", sort=False)
    dodge = 0.5 * (not numeric and len(lines) < len(cells))
    for slot, (name, line) in enumerate(lines):
        means, stds = page.drawable("the metrics", line[["mean", "std"]].to_numpy(), "cells", 2).T
        xs, i = places[line.tick] + dodge * ((slot + 0.5) / len(lines) - 0.5), names.index(name)
        style = f"C{i}{MARKERS[i % len(MARKERS)]}{'-' if numeric else ''}"
        axes.errorbar(xs, means, stds, fmt=style, ms=4, lw=1.2, capsize=2, label=name)

    drawn = np.isfinite(page.drawable("the metrics", cells["mean"].to_numpy(), "cells"))
    if not drawn.any():
        axes.text(0.5, 0.5, "no values", transform=axes.transAxes, ha="center", color=page.MUTED)
        axes.set_yticks([])
    if left_out := cells.non_finite.sum() + cells.n[~drawn].sum():
        page.mark_diverged(axes, f"{left_out} diverged, not drawn")
    # Points without a value do not count in matplotlib's limits, yet their place must show.
    axes.update_datalim(np.column_stack([places, places]), updatey=False)
    for axis, values in (("x", places), ("y", cells["mean"][drawn])):
        if 0 < 10 * values.min() <= values.max():
            page.use_log_scale(axes, axis)
    axes.grid(axis="y", lw=0.5)
    if not numeric:
        axes.set_xlim(-0.5, len(ticks) - 0.5)
    if not numeric or len(ticks) <= 8:
        labels = [text.shorten(tick, 18) for tick in ticks]
        crowded = len(labels) * max(map(len, labels)) > 48
        axes.set_xticks(places, labels, rotation=25 * crowded, ha="right" if crowded else "center")
