"""Finding the header and the row labels that pandas and R write around a grid of numbers."""

import re
from collections.abc import Callable

Fits = Callable[[tuple[int, int]], bool]  # Whether the caller can use (rows, columns).

_NUMBER = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_WHOLE = re.compile(r"[+-]?\d+", re.A)


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word))


def is_missing(word: str) -> bool:
    return word.lower() in ("", "nan", "na", "n/a", "#n/a", "<na>", "null")


def find_labels(
    rows: list[list[str]], title: list[str], quoted: bool, fits: Fits
) -> tuple[bool, bool, str]:
    """Whether the first row is a header, whether the first column is labels, and a note.

    `title` has the cells of the line of words above `rows`, if there is one. `quoted` says that
    quotes enclose the first cell of each row and no other, as R writes row names.
    """
    top, side = rows[0], [row[0] for row in rows]
    height, width = len(rows), len(rows[-1])
    if height > 1 and width > 1 and all(side[1:]):
        cornered = len(top) == width and not is_number(top[0]) and all(top[1:])
        short = len(top) == width - 1 and (_counts(top) or _counts(side[1:]))
        if short or (cornered and (not top[0] or all(map(is_number, side[1:])))):
            return True, True, "header and row labels skipped"
    names = height > 1 and len(set(side)) == height and not any(map(is_number, side))
    cornered = len(title) == width and not title[0] and all(title[1:])
    if width > 1 and all(side) and (cornered or quoted or names):
        return False, True, "row labels skipped"

    # What is left could be numbering or values: the model's shape and the spelling decide.
    as_is = fits((height, width))
    if height > 1 and len(top) == width and _counts(top):
        below = [cell for row in rows[1:] for cell in row]
        if _is_numbering(top, below, as_is, fits((height - 1, width))):
            return True, False, "numbered header skipped (write values as 0.0, 1.0 to keep them)"
    if width > 1 and _counts(side):
        beside = [cell for row in rows for cell in row[1:]]
        if _is_numbering(side, beside, as_is, fits((height, width - 1))):
            return False, True, "row numbers skipped (write values as 0.0, 1.0 to keep them)"
        return False, False, "the first column, which counts up, taken as values"
    counting = height > 1 and _counts(top)
    return False, False, "the first row, which could be a header, taken as values" * counting


def _counts(cells: list[str]) -> bool:
    """Whether `cells` are 0, 1, 2, ... as in pandas, or 1, 2, ... as in R."""
    return any(cells == [str(i + first) for i in range(len(cells))] for first in (0, 1))


def _is_numbering(cells: list[str], others: list[str], fits_with: bool, fits_without: bool) -> bool:
    whole = [bool(_WHOLE.fullmatch(cell)) for cell in others if not is_missing(cell)]
    if len(cells) == 1:  # A field that starts with 0 is common, so one digit says little.
        return fits_without and not fits_with and cells == ["0"] and len(set(whole)) == 1
    if fits_with:
        return (len(cells) > 2 or fits_without) and not any(whole)
    return fits_without or len(cells) > 2
