"""Calling a function in a child process, which is the only sure way to end a call that hangs."""

import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

import cloudpickle

from smdp.support.errors import SmdpError

_GRACE_SECONDS = 2.0
_of_thread = threading.local()


class ChildEnded(Exception):
    """The call crashed its process, or ran out of time. The message says where it was."""


class TimeLimited:
    """The function that `make` returns in a child process, which ends if a call takes `seconds`.

    The programs that the call has started end with it. Each thread keeps one child for all its
    calls, and the time that a child takes to start and to make the function does not count.
    """

    def __init__(self, make: Callable[[], Callable[..., Any]], seconds: float) -> None:
        self.make = make
        self.seconds = seconds

    def __call__(self, *arguments: Any) -> Any:
        child = getattr(_of_thread, "child", None)
        if child is None or child.process.poll() is not None:
            child = _of_thread.child = _Child()
        try:
            if child.serves is not self:
                child.load(self)
            return child.call(arguments, self.seconds)
        except BaseException:
            child.end()
            raise


class _Child:
    # The workers of a Dask cluster are daemons, to which multiprocessing denies children.
    def __init__(self) -> None:
        self.connection, theirs = Pipe()
        self.stack = tempfile.TemporaryFile()  # noqa: SIM115
        files = (theirs.fileno(), self.stack.fileno())
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-c", f"from {__name__} import serve; serve{files}"],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
                stdin=subprocess.DEVNULL,
                pass_fds=files,
                start_new_session=True,
            )
        self.serves: TimeLimited | None = None
        self.end = weakref.finalize(self, _end, self.process, self.connection, self.stack)

    def load(self, limited: TimeLimited) -> None:
        try:
            make = cloudpickle.dumps(limited.make)
            self.connection.send(("load", (make, sys.path, Path.cwd(), dict(os.environ))))
            self.connection.recv()
        except (EOFError, OSError, TypeError, pickle.PicklingError) as error:
            raise SmdpError(
                f"timeout= runs the function in another process, which cannot load it: {error!r}. "
                "Define it in a module that can be imported, or leave timeout= out."
            ) from error
        self.serves = limited

    def call(self, arguments: tuple[Any, ...], seconds: float) -> Any:
        with suppress(EOFError, OSError):
            self.connection.send(("call", (arguments, seconds)))
            if self.connection.poll(seconds + _GRACE_SECONDS):
                return self.connection.recv()
        self.stack.seek(0)
        stack = self.stack.read().decode(errors="replace")
        if stack.startswith("Timeout"):
            raise ChildEnded(f"The run took longer than timeout={seconds:g} seconds.\n{stack}")
        raise ChildEnded(f"The run ended its process.\n{stack}")


def _end(process: subprocess.Popen[bytes], *files: Any) -> None:
    if process.returncode is None:  # Until it is waited for, no other process can take its number.
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    for file in files:
        file.close()


def serve(pipe: int, stack: int) -> None:
    """The child's loop. It keeps the time itself, so that it also ends if its parent is killed."""
    connection = Connection(pipe)
    os.set_inheritable(pipe, False)
    faulthandler.enable(stack)
    with suppress(EOFError, ConnectionError):
        while True:
            order, content = connection.recv()
            if order == "load":
                pickled, sys.path[:], folder, environment = content
                os.chdir(folder)
                os.environ.clear()
                os.environ.update(environment)
                function = pickle.loads(pickled)()
                result = None
            else:
                arguments, seconds = content
                faulthandler.dump_traceback_later(seconds, exit=True, file=stack)
                result = function(*arguments)
                faulthandler.cancel_dump_traceback_later()
                sys.stdout.flush()
            connection.send(result)
