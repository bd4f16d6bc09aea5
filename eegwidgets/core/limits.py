"""Refusing work that cannot fit in memory, before it starts."""

import contextlib
from pathlib import Path

import psutil

from eegwidgets.core.errors import InputError

_ALWAYS_FITS = 32e6
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> float:
    """Bytes that this process can still take, under the caps of a container or of `ulimit`."""
    process = psutil.Process()
    used = process.memory_info()
    room = [float(psutil.virtual_memory().available)]
    if hasattr(psutil, "RLIMIT_AS"):
        cap = process.rlimit(psutil.RLIMIT_AS)[0]
        if cap != psutil.RLIM_INFINITY:
            room.append(cap - used.vms)
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            room.append(int(Path(path).read_text()) - used.rss)
    return max(min(room), 0.0)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more memory than is free; `remedy` says what to crop or lower."""
    if n_bytes > _ALWAYS_FITS and n_bytes > (room := available_memory()):
        raise InputError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB of memory, and {room / 1e9:,.1f} GB "
            f"is free. {remedy}"
        )
