"""Tasks for the launcher. They import no torch, so that their processes start at once."""

import os
import signal
import threading
from pathlib import Path

from smdp.support.errors import Interrupted, SmdpError
from smdp.training.signals import handling_stops


def rank():
    return int(os.environ["LOCAL_RANK"])


def fail(how):
    """Rank 1 fails, and rank 0 waits for it for ever."""
    if rank() == 0:
        threading.Event().wait()
    if how == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    raise SmdpError("Bad input.") if how == "input" else KeyError("a bug")


def wait_for_signal():
    def stop(number):
        Path(f"stopped-{rank()}").touch()
        raise Interrupted(number)

    with handling_stops(stop):
        Path(f"running-{os.getpid()}").touch()
        while True:
            threading.Event().wait(0.05)
