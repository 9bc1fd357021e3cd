"""Messages and progress for the user, on a terminal or in a batch job's log."""

import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from tqdm import tqdm
from tqdm.auto import tqdm as adaptive_tqdm

_SECONDS_BETWEEN_LINES = 30.0
_MOST_LISTED = 6
_BARS_SHOWN = ContextVar("bars_shown", default=True)


def plain(text: object) -> str:
    """`text` on one line, with control characters spelled out so that no terminal obeys them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def listed(items: Sequence[object]) -> str:
    """The first few, and how many more there are."""
    text = ", ".join(map(str, items[:_MOST_LISTED]))
    rest = len(items) - _MOST_LISTED
    return f"{text} and {rest:,} more" if rest > 0 else text


def say(message: str) -> None:
    """Print one line, from the first process only. Names from users' files stay text."""
    dist = sys.modules.get("torch.distributed")
    if not (dist and dist.is_available() and dist.is_initialized() and dist.get_rank()):
        print(plain(message), flush=True)


class _Lines(tqdm):
    """A bar for a log file: whole lines, and no carriage returns."""

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None:
            print(self, file=self.fp, flush=True)
        return False

    def close(self) -> None:
        self.last_print_t = -math.inf  # tqdm then takes the bar as never shown, and clears nothing.
        super().close()


@contextmanager
def showing_bars(shown: bool) -> Iterator[None]:
    """Within this block, progress bars appear only if `shown`."""
    token = _BARS_SHOWN.set(shown)
    try:
        yield
    finally:
        _BARS_SHOWN.reset(token)


def progress_bar(description: str, total: int, shown: bool = True, **options: Any) -> tqdm:
    """A bar on a terminal or in a notebook, and elsewhere a plain line twice a minute."""
    silenced = os.environ.get("TQDM_DISABLE", "").lower() not in ("", "0", "false")
    shown = shown and _BARS_SHOWN.get()
    options |= {"desc": description, "total": total, "disable": silenced or not shown}
    if sys.stderr.isatty() or "ipykernel" in sys.modules:
        return adaptive_tqdm(**{"delay": 1, "leave": False} | options)
    pauses = dict.fromkeys(("delay", "mininterval", "maxinterval"), _SECONDS_BETWEEN_LINES)
    line = "{desc}: {n}/{total} [{elapsed}<{remaining}{postfix}]"
    return _Lines(**options | pauses, bar_format=line, miniters=1, position=0)
