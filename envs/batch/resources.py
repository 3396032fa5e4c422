"""What the machine has to offer a batch: cores and memory.

Internal: `bench` may use the names in `__all__`.
"""

import os
import sys
from contextlib import suppress
from pathlib import Path

from flockopt.errors import InputError

__all__ = ["available_cores"]


_ALWAYS_FITS = 2**27  # bytes
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def available_memory() -> int:
    """Bytes that this process can still take, within its container's limit if there is one."""
    import psutil

    free = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
    return max(free, 0)


def require_memory(physics: str, worlds: int, bytes_per_world: int) -> None:
    if (needed := worlds * bytes_per_world) > _ALWAYS_FITS and needed > (free := available_memory()):
        raise InputError(
            f"{worlds:,} worlds on physics {physics!r} need about {needed / 2**30:.1f} GiB of memory, and "
            f"{free / 2**30:.1f} GiB is free; use physics='fast', or at most {free // bytes_per_world:,} worlds"
        )
