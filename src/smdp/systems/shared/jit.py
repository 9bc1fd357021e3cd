"""How the CPU kernels are compiled, and spread over threads."""

import os
import zlib
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any

import numba
import torch

# Below this many cells a thread, waking it costs more than it saves.
CELLS_PER_THREAD = 8 * 64 * 64


def kernel(function: Callable[..., Any], reorder: bool = False) -> Callable[..., Any]:
    """Compile on first use. `reorder` lets sums vectorise; NaN keeps its meaning either way."""
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract"} if reorder else False,
    }
    # Numba notices changes to the kernel's own file only, and compiles in what that calls. It
    # names the cache after the function, so a checksum in the name covers the other files.
    function.__qualname__ += f"_{_checksum(Path(function.__code__.co_filename).parent)}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder for the cache is writable.
        return numba.njit(**options)(function)


@cache
def _checksum(folder: Path) -> str:
    """Of the source files in `folder`, and of this one, which has the compiler's options."""
    files = [*sorted(folder.glob("*.py")), Path(__file__)]
    return f"{zlib.crc32(b''.join(file.read_bytes() for file in files)):08x}"


def algebra_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel of dense linear algebra."""
    return kernel(function, reorder=True)


def for_each_case(work: Callable[..., None], cases: Iterable[tuple], cells: int) -> None:
    """Call `work(*case)` for independent cases of `cells` cells, on up to torch's thread count."""
    todo = list(cases)
    threads = max(1, min(torch.get_num_threads(), len(todo), len(todo) * cells // CELLS_PER_THREAD))

    def run(first: int) -> None:
        for case in todo[first::threads]:
            work(*case)

    others = [_pool(os.getpid()).submit(run, first) for first in range(1, threads)]
    run(0)
    for other in others:
        other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool a process, because a forked child inherits no threads."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="smdp-buoyancy")
