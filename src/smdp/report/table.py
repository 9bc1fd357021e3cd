"""Tables that line up in a terminal and are valid Markdown."""

from collections.abc import Mapping, Sequence
from numbers import Integral

from smdp.report.text import for_markdown, shorten

LONGEST_CELL = 16


def format_table(rows: Mapping[str, Mapping[str, float | int | str | None]]) -> str:
    """`{method: {metric: value}}` as a table with a row a metric and a column a method.

    A value such as "unavailable: reason" shows as "unavailable", and in full once below. None
    stands for a value that is not finite, and a metric that a method lacks stays blank.
    """
    metrics = dict.fromkeys(metric for values in rows.values() for metric in values)
    body, notes = [], []
    for metric in metrics:
        values = [by_metric.get(metric, "") for by_metric in rows.values()]
        cells = [_cell(value) for value in values]
        body.append([metric, *cells])
        notes += [
            f"{metric}: {value}"
            for value, cell in zip(values, cells, strict=True)
            if isinstance(value, str) and value != cell
        ]
    table = markdown_table(["metric", *rows], body)
    return f"{table}\n\n{markdown_list(notes)}" if notes else table


def _cell(value: float | int | str | None) -> str:
    if value is None:
        return "not finite"
    if isinstance(value, str):
        return shorten(value.partition(": ")[0], LONGEST_CELL)
    return format_number(value)


def format_number(value: float) -> str:
    """Three significant digits; a count in full."""
    return str(value) if isinstance(value, Integral) else f"{value:#.3g}".rstrip(".")


def markdown_table(header: Sequence[str], body: Sequence[Sequence[str]], labels: int = 1) -> str:
    """The first `labels` columns are aligned left and the others right."""
    rows = [[for_markdown(cell) for cell in row] for row in (header, *body)]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rule = [":".ljust(w, "-") if i < labels else ":".rjust(w, "-") for i, w in enumerate(widths)]

    def line(row: Sequence[str]) -> str:
        cells = (
            c.ljust(widths[i]) if i < labels else c.rjust(widths[i]) for i, c in enumerate(row)
        )
        return f"| {' | '.join(cells)} |"

    return "\n".join(map(line, (rows[0], rule, *rows[1:])))


def markdown_list(items: Sequence[str]) -> str:
    """A bullet for each distinct item."""
    return "\n".join(f"- {for_markdown(item)}" for item in dict.fromkeys(items))
