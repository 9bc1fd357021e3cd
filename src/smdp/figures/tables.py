"""A summary as Markdown, LaTeX or CSV."""

import math
import re
from collections.abc import Callable
from typing import Any

import pandas as pd

from smdp.figures import text
from smdp.figures.summary import Summary

CSV_COLUMNS = ["method", "metric", "mean", "std", "n", "non_finite", "missing"]


def as_markdown(summary: Summary, width: float = math.inf) -> str:
    """Metrics that do not fit into `width` characters go on in further tables."""
    header, body = _table(summary, " ± ".join, str)
    parts = [
        *_side_by_side(header, body, 1 + len(summary.keys), width),
        "; ".join(summary.notes()) + ".",
    ]
    if remarks := _remarks(summary):
        parts.append(text.markdown_list(remarks))
    return "\n\n".join(parts) + "\n"


def _side_by_side(header: list[str], body: list[list[str]], labels: int, width: float) -> list[str]:
    def table(columns: list[int]) -> str:
        first, *rows = ([row[i] for i in (*range(labels), *columns)] for row in (header, *body))
        return text.markdown_table(first, rows, labels)

    groups: list[list[int]] = [[]]
    for column in range(labels, len(header)):
        if groups[-1] and table([*groups[-1], column]).index("\n") > width:
            groups.append([])
        groups[-1].append(column)
    return [table(columns) for columns in groups]


def as_latex(summary: Summary) -> str:
    """A tabular for \\input. Its notes are comments, from which to write a caption."""
    header, body = _table(summary, _latex_numbers, text.for_latex)
    labels = 1 + len(summary.keys)
    notes = [r"needs \usepackage{booktabs}", *summary.notes(), *_remarks(summary)]
    lines = [
        *(f"% {text.plain(note)}" for note in notes),
        rf"\begin{{tabular}}{{{'l' * labels}{'r' * (len(header) - labels)}}}",
        r"\toprule",
        " & ".join(header) + r" \\",
        r"\midrule",
        *(" & ".join(row) + r" \\" for row in body),
        r"\bottomrule",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def as_csv(summary: Summary) -> str:
    """A row for each setting, method and metric, at full precision."""
    settings = pd.DataFrame(list(summary.cells.setting), columns=summary.keys)
    table = pd.concat([settings, summary.cells[CSV_COLUMNS]], axis=1).rename(columns=text.for_csv)
    table = table.map(lambda cell: text.for_csv(cell) if isinstance(cell, str) else cell)
    return table.to_csv(index=False, lineterminator="\n")


def _table(
    summary: Summary, numbers: Callable[[list[str]], str], escape: Callable[[str], str]
) -> tuple[list[str], list[list[str]]]:
    """A row for each method and setting in which it was scored, and a column for each metric."""
    scores = summary.scores()
    metrics = list(scores.metric.unique())
    body = []
    for method in summary.methods:
        for setting, row in scores[scores.method == method].groupby("setting", sort=False):
            cells = {cell.metric: _describe(cell, numbers, escape) for cell in row.itertuples()}
            if any(cells.values()):
                names = [escape(name) for name in (method, *setting)]
                body.append(names + [cells.get(metric, "") for metric in metrics])
    return [escape(name) for name in ("method", *summary.keys, *metrics)], body


def _describe(cell: Any, numbers: Callable[[list[str]], str], escape: Callable[[str], str]) -> str:
    """Such as "0.120 ± 0.0100 (n=2, 1 non-finite)"."""
    if cell.exact and not (cell.n == 1 and cell.error > 0):
        return escape(text.format_value(cell.exact))
    if not cell.n and not cell.non_finite:
        return ""
    values = [_number(value) for value in (cell.mean, cell.error) if not math.isnan(value)]
    gaps = {"non-finite": cell.non_finite, "missing": cell.missing}
    counts = [f"n={cell.n}", *(f"{n} {what}" for what, n in gaps.items() if n)]
    shown = numbers(values) if values else ""
    return shown if counts == ["n=1"] else f"{shown} ({', '.join(counts)})".lstrip()


def _number(value: float) -> str:
    """Three digits. A mean of counts, such as 1440 solver runs, needs no exponent."""
    return f"{value:.0f}" if 999.5 <= abs(value) < 1e6 else text.format_value(value)


def _latex_numbers(values: list[str]) -> str:
    joined = r" \pm ".join(values)
    return "$" + re.sub(r"e([+-]\d+)", lambda e: rf" \times 10^{{{int(e[1])}}}", joined) + "$"


def _remarks(summary: Summary) -> list[str]:
    """The texts that the table does not show in full, and the jobs that have no metrics."""
    remarks = []
    for cell in summary.scores().itertuples():
        for job in summary.jobs:
            value = job.metrics.get(cell.method, {}).get(cell.metric)
            if isinstance(value, str) and value != text.format_value(cell.exact):
                remarks.append(f"{value} ({cell.metric})")
    for job in summary.jobs:
        if job.problem:
            overrides = " ".join(map("=".join, job.overrides.items()))
            remarks.append(f"{job.folder} ({overrides}): {job.problem}")
    return list(dict.fromkeys(remarks))
