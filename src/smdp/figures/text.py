"""Tables that line up in a terminal, and users' names kept as text wherever they are shown."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral

from smdp.support.console import plain as plain

ERROR = "_se"  # ends the name of a metric's standard error over the cases

# An underscore inside a word is not emphasis, so `start_mse` stays readable in a terminal.
_MARKDOWN_SYNTAX = re.compile(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])")

_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # At the start of a row, \\ would take them.
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def shorten(text: str, limit: int) -> str:
    """At most `limit` plain characters. The middle goes, as long names differ at their ends."""
    text, tail = plain(text), (limit - 1) // 2
    return text if len(text) <= limit else f"{text[: limit - 1 - tail]}…{text[-tail:]}"


def for_markdown(text: str) -> str:
    """Text that makes no link, tag, emphasis or table column."""
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", plain(text))


def for_latex(text: str) -> str:
    """Text that makes no command, comment, table column or dash."""
    return re.sub(r"-(?=-)", "-{}", plain(text).translate(_LATEX))


def for_csv(text: str) -> str:
    """A cell that a spreadsheet does not run as a formula. Negative numbers stay numbers."""
    text = plain(text)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and math.isinf(as_number(text))
    return f"'{text}" if is_formula else text


def as_number(text: str) -> float:
    """The finite number that `text` spells, or else infinity, so that words sort last."""
    try:
        return float(text) if math.isfinite(float(text)) else math.inf
    except ValueError:
        return math.inf


def format_table(rows: Mapping[str, Mapping[str, float | int | str | None]]) -> str:
    """`{method: {metric: value}}` as Markdown, with a row a metric and a column a method.

    A value such as "unavailable: reason" shows as "unavailable", and in full once below. None
    stands for a value that is not finite, and a metric that a method lacks stays blank. METRIC_se
    follows its metric, after +/-.
    """
    body, notes = [], []
    metrics = in_order(rows.values())
    errors = {metric + ERROR for metric in metrics}
    for metric in (metric for metric in metrics if metric not in errors):
        values = [by_metric.get(metric, "") for by_metric in rows.values()]
        body.append([metric, *(_with_error(by_metric, metric) for by_metric in rows.values())])
        notes += [f"{metric}: {v}" for v in values if isinstance(v, str) and v != format_value(v)]
    table = markdown_table(["metric", *rows], body)
    return f"{table}\n\n{markdown_list(notes)}" if notes else table


def in_order(rows: Iterable[Iterable[str]]) -> list[str]:
    """The names in all rows. One that the first rows lack goes before the next that they have."""
    names: list[str] = []
    for row in map(list, rows):
        place = len(names)
        for name in reversed(row):
            if name in names:
                place = names.index(name)
            else:
                names.insert(place, name)
    return names


def _with_error(values: Mapping[str, float | int | str | None], metric: str) -> str:
    shown = format_value(values.get(metric, ""))
    error = values.get(metric + ERROR)
    return shown if error is None else f"{shown} +/- {format_value(error)}"


def format_value(value: float | int | str | None) -> str:
    """Three significant digits, a count in full, or the head of a text."""
    if value is None:
        return "not finite"
    if isinstance(value, str):
        return shorten(value.partition(": ")[0], 16)
    return str(value) if isinstance(value, Integral) else f"{value:#.3g}".rstrip(".")


def markdown_table(header: Sequence[str], body: Sequence[Sequence[str]], labels: int = 1) -> str:
    """The first `labels` columns are aligned left and the others right."""
    columns = []
    for i, column in enumerate(zip(header, *body, strict=True)):
        cells, align = list(map(for_markdown, column)), str.ljust if i < labels else str.rjust
        width = max(3, *map(len, cells))
        cells.insert(1, align(":", width, "-"))
        columns.append([align(cell, width) for cell in cells])
    return "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))


def markdown_list(items: Sequence[str]) -> str:
    """A bullet for each distinct item."""
    return "\n".join(f"- {for_markdown(item)}" for item in dict.fromkeys(items))
