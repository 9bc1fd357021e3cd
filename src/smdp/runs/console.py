"""Messages for the user."""

import torch.distributed as dist

from smdp.report.text import plain


def say(message: str) -> None:
    """Print one line, from the first process only. Names from users' files stay text."""
    if not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0:
        print(plain(message), flush=True)
