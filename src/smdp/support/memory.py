"""Refusing a request that cannot fit in memory before it starts."""

from pathlib import Path

import psutil

from smdp.support.errors import SmdpError

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """The least of the machine's free memory, the container's limit and `ulimit -v`."""
    process = psutil.Process()
    limits = [psutil.virtual_memory().available]
    for limit in map(Path, _CGROUP_LIMITS):
        if limit.exists() and (text := limit.read_text().strip()).isdigit():
            limits.append(int(text) - process.memory_info().rss)
    if hasattr(psutil, "RLIMIT_AS"):
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            limits.append(address_space - process.memory_info().vms)
    return max(0, min(limits))


def format_bytes(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"


def require_memory(needed: float, what: str, fix: str) -> None:
    """Raise unless `needed` bytes are available. `what` and `fix` go into the message."""
    available = available_bytes()
    if needed > available:
        raise SmdpError(
            f"{what} would take {format_bytes(needed)} of memory, and "
            f"{format_bytes(available)} is available. {fix}"
        )
