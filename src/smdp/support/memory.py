"""Sizing work by the memory that there is, and refusing what cannot fit before it starts."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from smdp.support.errors import SmdpError

if TYPE_CHECKING:
    import torch

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# A heuristic: the memory that is set aside for as much work as a CPU gets at a time.
_BYTES_PER_SHARE = 3 * 10**9


def scaled_to(device: torch.device, size: int) -> int:
    """The size of a batch or a chunk on `device`, given the one that suits a CPU.

    It grows with a GPU's total memory and not with the free part, so that a run repeats.
    """
    memory = _device_memory(device)
    return size if memory is None else size * max(1, memory[1] // _BYTES_PER_SHARE)


def _device_memory(device: torch.device) -> tuple[int, int] | None:
    """The free and the total bytes of a GPU. What torch holds in its cache counts as free."""
    import torch  # Imported here, because the readers of files load without it.

    if device.type == "mps":  # It shares the host's memory.
        total = torch.mps.recommended_max_memory()
        return max(0, total - torch.mps.current_allocated_memory()), total
    backend = getattr(torch, device.type, None)
    if backend is None or not hasattr(backend, "mem_get_info"):
        return None
    free, total = backend.mem_get_info(device)
    return free + backend.memory_reserved(device) - backend.memory_allocated(device), total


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


def require_memory(needed: float, what: str, fix: str, device: torch.device | None = None) -> None:
    """Raise unless `needed` bytes are free on `device`. `what` and `fix` go into the message."""
    memory = None if device is None else _device_memory(device)
    available = available_bytes() if memory is None else memory[0]
    if needed > available:
        where = "" if memory is None else f" on {device}"
        raise SmdpError(
            f"{what} would take {format_bytes(needed)} of memory, and "
            f"{format_bytes(available)} is available{where}. {fix}"
        )
