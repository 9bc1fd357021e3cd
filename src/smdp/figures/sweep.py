"""Gathering runs, sweeps and evaluations into tables and plots."""

import math
from collections.abc import Sequence
from pathlib import Path

from smdp.figures import tables, text
from smdp.figures.comparison import draw_comparison
from smdp.figures.jobs import read_jobs
from smdp.figures.summary import summarise
from smdp.support.errors import SmdpError, unknown_name
from smdp.support.files import write_text

TABLES = {".md": tables.as_markdown, ".csv": tables.as_csv, ".tex": tables.as_latex}
PLOTS = (".png", ".pdf")


def write_summary(
    folders: Sequence[Path],
    files: Sequence[Path],
    *,
    metrics: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    x: str | None = None,
    width: float = math.inf,
) -> str:
    """Write each file in the format that its suffix names, and return the table as Markdown.

    Jobs are grouped by the overrides that vary, apart from the seed. `metrics` and `methods`
    narrow the summary, and `x` names the override on the plot's x axis. `width` is that of
    the terminal for which the returned table is.
    """
    for file in files:
        if file.suffix.lower() not in (*TABLES, *PLOTS):
            raise SmdpError(
                f"Cannot tell the format of {str(file)!r}. End the name with "
                f"{', '.join(TABLES)} for the table, or {', '.join(PLOTS)} for the plot."
            )
    if x is not None and not any(file.suffix.lower() in PLOTS for file in files):
        raise SmdpError("x is an axis of the plot. Ask for a .png or .pdf file, or leave x out.")
    summary = summarise(read_jobs(folders), metrics, methods)
    if x is not None and x not in summary.keys:
        if not summary.keys:
            raise SmdpError("Nothing but the seed varies among these jobs. Leave out x.")
        raise unknown_name("x key", x, map(text.plain, summary.keys))
    for file in files:
        if file.suffix.lower() in PLOTS:
            draw_comparison(file, summary, x)
        else:
            write_text(file, TABLES[file.suffix.lower()](summary))
    return tables.as_markdown(summary, width)


def gather(
    sweeps: Sequence[Path],
    output: Path,
    *,
    metrics: Sequence[str] | None = None,
    methods: Sequence[str] | None = None,
    x: str | None = None,
) -> str:
    """`write_summary` to summary.md, summary.csv and summary.png in the folder `output`."""
    files = [output / f"summary{suffix}" for suffix in (".md", ".csv", ".png")]
    return write_summary(sweeps, files, metrics=metrics, methods=methods, x=x)
