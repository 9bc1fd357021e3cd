"""Running one task in a process for each device of this machine.

Lightning's launcher would run the command line again in each process, and with it a whole sweep.
"""

import os
import signal
import socket
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, TypeVar, cast

from smdp.support.errors import SmdpError
from smdp.training.signals import handling_stops

T = TypeVar("T")

# Once one rank has failed, the others have this long to close their logs.
_GRACE_SECONDS = 30.0


def launch(task: Callable[[], T], count: int, nodes: int = 1) -> T:
    """What `task` returns in the first of `count` processes, or the first error of any."""
    meeting = {} if nodes > 1 else _local_meeting_point()
    ranks: dict[Connection, subprocess.Popen[bytes]] = {}

    def forward(number: int) -> None:
        for process in ranks.values():
            process.send_signal(number)

    try:
        with handling_stops(forward):
            for rank in range(count):
                channel, process = _start(meeting | {"LOCAL_RANK": str(rank)})
                ranks[channel] = process
                channel.send(task)
            return cast(T, _collect(ranks))
    finally:
        for channel, process in ranks.items():
            process.kill()
            process.wait()
            channel.close()


def _local_meeting_point() -> dict[str, str]:
    """A port of this job's own, because other jobs of a sweep may share the machine."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "NODE_RANK": "0"}


def _start(variables: dict[str, str]) -> tuple[Connection, subprocess.Popen[bytes]]:
    ours, theirs = Pipe()
    path = {"PYTHONPATH": os.pathsep.join(sys.path)}
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-m", "smdp.cli.launcher", str(theirs.fileno())],
            env={"TORCH_CPP_LOG_LEVEL": "ERROR", **os.environ, **path, **variables},
            stdin=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            start_new_session=True,  # Ctrl-C reaches the ranks once, through this process.
        )
    return ours, process


def _collect(ranks: dict[Connection, subprocess.Popen[bytes]]) -> Any:
    outcomes: dict[Connection, Any] = {}
    failure = None
    while waiting := [channel for channel in ranks if channel not in outcomes]:
        ready = wait(waiting, _GRACE_SECONDS if failure else None)
        if not ready:
            break
        for channel in cast(list[Connection], ready):
            try:
                outcomes[channel] = channel.recv()
            except (EOFError, ConnectionError):
                outcomes[channel] = _death(ranks[channel].wait())
            # Later errors are the other ranks noticing the first.
            if failure is None and isinstance(outcomes[channel], BaseException):
                failure = outcomes[channel]
    for channel in outcomes:
        with suppress(subprocess.TimeoutExpired):
            ranks[channel].wait(_GRACE_SECONDS)
    if failure:
        raise failure
    return outcomes[next(iter(ranks))]


def _death(status: int) -> BaseException:
    if -status in (signal.SIGINT, signal.SIGTERM):
        return SystemExit(128 - status)
    return SmdpError(
        f"A training process died with status {status}; -9 usually means that memory ran out. "
        "Continue with resume=FOLDER."
    )


def _serve(channel: Connection) -> None:
    """A rank's life: take the task, and send back its result or its error."""
    outcome: Any
    if "SUBMITIT_EXECUTOR" in os.environ:
        # Like its parent, a rank outlives the SIGTERM that comes before a requeue.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        task = channel.recv()
        threading.Thread(target=_die_with_parent, args=[channel], daemon=True).start()
        outcome = task()
    except (SmdpError, MemoryError, OSError) as error:
        outcome = error
    except Exception:
        # As text, because a traceback does not pickle, nor does every exception.
        outcome = RuntimeError(f"A training process failed.\n{traceback.format_exc()}")
    except BaseException as stop:
        outcome = stop
    channel.send(outcome)


def _die_with_parent(channel: Connection) -> None:
    channel.poll(None)  # The parent sends no more, so this returns when its end closes.
    os._exit(1)


if __name__ == "__main__":
    _serve(Connection(int(sys.argv[1])))
