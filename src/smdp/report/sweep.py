"""Gathering a Hydra multirun into a table, a CSV file and a figure."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path

from smdp.errors import SmdpError, unknown_name
from smdp.files import write_text
from smdp.report.jobs import Job, read_jobs
from smdp.report.summary import Cell, Summary, summarise
from smdp.report.sweep_figure import draw_sweep
from smdp.report.table import format_number, markdown_list, markdown_table
from smdp.report.text import for_csv, for_markdown, plain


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
            f"None of the {len(jobs)} jobs has metrics; the first: {plain(jobs[0].problem)}. "
            "Wait for the sweep to finish, or look in the jobs' logs."
        )
    summary = summarise(jobs, metrics, methods)
    if x is not None and x not in summary.keys:
        if not summary.keys:
            raise SmdpError("Nothing but the seed varies in this sweep. Leave out --x.")
        raise unknown_name("x key", x, map(plain, summary.keys))

    count = f"{len(jobs) - len(failed)} of {len(jobs)} jobs have metrics"
    markdown = _markdown(summary, jobs, count)
    write_text(output / "summary.md", markdown)
    write_text(output / "summary.csv", _csv(summary))
    draw_sweep(output / "summary.png", summary, x, [count])
    return markdown


def _markdown(summary: Summary, jobs: Sequence[Job], count: str) -> str:
    parts = ["# Sweep", f"{count}. A cell is one value, or the mean ± deviation of n finite ones."]
    for metric, by_method in summary.cells.items():
        body = [
            [*setting, *(_describe(cells[setting]) for cells in by_method.values())]
            for setting in summary.settings
        ]
        parts.append(f"## {for_markdown(metric)}")
        parts.append(markdown_table([*summary.keys, *by_method], body, labels=len(summary.keys)))
        values = [job.metrics.get(method, {}).get(metric) for job in jobs for method in by_method]
        if reasons := [value for value in values if isinstance(value, str)]:
            parts.append(markdown_list(reasons))

    problems = [
        f"{job.folder} ({' '.join(map('='.join, job.overrides.items()))}): {job.problem}"
        for job in jobs
        if job.problem
    ]
    if problems:
        parts += ["## Jobs without metrics", markdown_list(problems)]
    return "\n\n".join(parts) + "\n"


def _describe(cell: Cell) -> str:
    """Such as "0.120 ± 0.0100 (n=2, 1 non-finite)"."""
    value = " ± ".join(format_number(v) for v in (cell.mean, cell.std) if v is not None)
    gaps = {"non-finite": cell.non_finite, "missing": cell.missing}
    counts = [f"n={len(cell.values)}", *(f"{n} {what}" for what, n in gaps.items() if n)]
    return value if counts == ["n=1"] else f"{value} ({', '.join(counts)})".lstrip()


def _csv(summary: Summary) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    columns = ["method", "metric", "mean", "std", "n", "non_finite", "missing"]
    writer.writerow([*map(for_csv, summary.keys), *columns])
    for metric, by_method in summary.cells.items():
        for method, cells in by_method.items():
            for setting, cell in cells.items():
                numbers = (cell.mean, cell.std, len(cell.values), cell.non_finite, cell.missing)
                writer.writerow([*map(for_csv, (*setting, method, metric)), *numbers])
    return text.getvalue()
