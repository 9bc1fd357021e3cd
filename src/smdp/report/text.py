"""Keeping names from users' files as text, wherever they are shown."""

import math
import re

# An underscore inside a word is not emphasis, so `start_mse` stays readable in a terminal.
_MARKDOWN_SYNTAX = re.compile(r"[\\`*\[\]<>|$&~]|(?<![^\W_])_|_(?![^\W_])")


def plain(text: object) -> str:
    """`text` on one line, with control characters spelled out so that no terminal obeys them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def shorten(text: str, limit: int) -> str:
    """At most `limit` characters. The middle goes, because long names differ at their ends."""
    if len(text) <= limit:
        return text
    tail = (limit - 1) // 2
    return f"{text[: limit - 1 - tail]}…{text[-tail:]}"


def for_figure(text: str, limit: int = 24) -> str:
    """A label that matplotlib does not read as mathtext."""
    return shorten(plain(text), limit).replace("$", r"\$")


def for_markdown(text: str) -> str:
    """Text that makes no link, tag, emphasis or table column."""
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", plain(text))


def for_csv(text: str) -> str:
    """A cell that a spreadsheet does not run as a formula. Negative numbers stay numbers."""
    text = plain(text)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and as_number(text) is None
    return f"'{text}" if is_formula else text


def as_number(text: str) -> float | None:
    """The finite number that `text` spells, if any."""
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None
