"""Running one task in a process for each device of this machine.

Lightning's launcher would run the command line again in each process, and with it a whole sweep
or script. A notebook has no command line to run.
"""

import os
import signal
import socket
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, TypeVar, cast

import cloudpickle

from smdp.support.errors import SmdpError
from smdp.training.signals import handling_stops

T = TypeVar("T")
Ranks = dict[Connection, subprocess.Popen[bytes]]

# Once one rank has failed, the others have this long to close their logs.
_GRACE_SECONDS = 30.0


def launch(task: Callable[[], T], count: int, nodes: int = 1) -> T:
    """What `task` returns in the first of `count` processes, or the first error of any."""
    ranks: Ranks = {}

    def forward(number: int) -> None:
        for process in ranks.values():
            process.send_signal(number)

    with handling_stops(forward), _running(task, range(count), _meeting_point(nodes), ranks):
        return cast(T, _collect(ranks))


@contextmanager
def beside(task: Callable[[], object], count: int, nodes: int = 1) -> Iterator[None]:
    """Within the block this process is the first of `count`, and the others run `task`."""

    def without_result() -> None:
        task()

    ranks: Ranks = {}
    meeting = _meeting_point(nodes)
    earlier = {name: os.environ[name] for name in meeting if name in os.environ}
    try:
        with _running(without_result, range(1, count), meeting, ranks):
            os.environ.update(meeting, LOCAL_RANK="0")
            try:
                yield
            except SmdpError as error:
                for channel in [channel for channel in ranks if channel.poll()]:
                    if (theirs := _receive(channel, ranks)) and str(theirs) != str(error):
                        error.add_note(str(theirs))
                raise
            for channel in ranks:
                _receive(channel, ranks)
    finally:
        for name in (*meeting, "LOCAL_RANK"):
            os.environ.pop(name, None)
        os.environ.update(earlier)


@contextmanager
def _running(
    task: Callable[[], object], numbers: range, meeting: dict[str, str], ranks: Ranks
) -> Iterator[None]:
    """Add to `ranks` a process for each number. All have the task when the block begins."""
    try:
        message = cloudpickle.dumps(task)  # It sends classes that a notebook defines, too.
    except Exception as error:
        raise SmdpError(
            f"Several devices need a copy of the data, the physics and the options each, and one "
            f"cannot be copied ({error}). Give the data as a path, or start a script with torchrun."
        ) from error
    try:
        ranks.update(_start(meeting | {"LOCAL_RANK": str(number)}) for number in numbers)
        for channel in ranks:
            with suppress(ConnectionError):  # The answer then tells how the process died.
                channel.send_bytes(message)
        for channel in ranks:
            if failure := _receive(channel, ranks):
                raise failure
        yield
    finally:
        for channel, process in ranks.items():
            process.kill()
            process.wait()
            channel.close()


def _meeting_point(nodes: int) -> dict[str, str]:
    """A port of this job's own, because other jobs of a sweep may share the machine."""
    if nodes > 1:
        return {}  # The environment names it.
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "NODE_RANK": "0"}


def _start(variables: dict[str, str]) -> tuple[Connection, subprocess.Popen[bytes]]:
    ours, theirs = Pipe()
    path = {"PYTHONPATH": os.pathsep.join(sys.path)}
    with theirs:
        process = subprocess.Popen(
            [sys.executable, "-m", "smdp.training.launcher", str(theirs.fileno())],
            env={"TORCH_CPP_LOG_LEVEL": "ERROR", **os.environ, **path, **variables},
            stdin=subprocess.DEVNULL,
            pass_fds=[theirs.fileno()],
            start_new_session=True,  # Ctrl-C reaches the ranks once, through this process.
        )
    return ours, process


def _collect(ranks: Ranks) -> Any:
    outcomes: dict[Connection, Any] = {}
    failure = None
    while waiting := [channel for channel in ranks if channel not in outcomes]:
        ready = wait(waiting, _GRACE_SECONDS if failure else None)
        if not ready:
            break
        for channel in cast(list[Connection], ready):
            outcomes[channel] = _receive(channel, ranks)
            # Later errors are the other ranks noticing the first.
            if failure is None and isinstance(outcomes[channel], BaseException):
                failure = outcomes[channel]
    for channel in outcomes:
        with suppress(subprocess.TimeoutExpired):
            ranks[channel].wait(_GRACE_SECONDS)
    if failure:
        raise failure
    return outcomes[next(iter(ranks))]


def _receive(channel: Connection, ranks: Ranks) -> Any:
    """A process's next message, or the exception that stands for its death."""
    try:
        return channel.recv()
    except (EOFError, ConnectionError):
        status = ranks[channel].wait()
    if -status in (signal.SIGINT, signal.SIGTERM):
        return SystemExit(128 - status)
    return SmdpError(
        f"A training process died with status {status}; -9 usually means that memory ran out. "
        "Continue with resume=FOLDER."
    )


def _serve(channel: Connection) -> None:
    """A rank's life: take the task, confirm it, and send back its result or its error."""
    outcome: Any
    if "SUBMITIT_EXECUTOR" in os.environ:
        # Like its parent, a rank outlives the SIGTERM that comes before a requeue.
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        task = channel.recv()
        channel.send(None)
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
