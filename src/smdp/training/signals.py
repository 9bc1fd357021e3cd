"""SIGTERM and Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext


@contextmanager
def handling_stops(handler: Callable[[int], object]) -> Iterator[None]:
    """Within the block, either signal only calls `handler` with its number."""
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            previous[number] = signal.signal(number, lambda received, _: handler(received))
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, earlier)


@contextmanager
def keyboard_interrupts() -> Iterator[None]:
    """Undo Lightning's answer to Ctrl-C, which is to ignore that signal for good and to exit."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, handler)
        raise stop.__context__ from None


def orderly_exit() -> AbstractContextManager[None]:
    """Either signal exits by an exception, so that temporary files and logs are seen to."""
    # A launcher such as submitit has its own plans for SIGTERM.
    taken = signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL
    return nullcontext() if taken else handling_stops(_exit)


def _exit(number: int) -> None:
    raise SystemExit(128 + number)
