"""Messages for the user."""

import os
import sys

from smdp.report.text import plain


def say(message: str) -> None:
    """Print one line, from the first process only. Names from users' files stay text."""
    if all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK")):
        print(plain(message), file=sys.stdout, flush=True)
