"""How much memory is left, so that what would not fit is refused before it is allocated.

Internal: shared by flockopt's packages.
"""

from contextlib import suppress
from pathlib import Path

from flockopt.errors import InputError

ALWAYS_FITS = 2**27  # bytes
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Bytes that this process can still take, within its own limit and its container's."""
    import psutil

    process = psutil.Process()
    free = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(path).read_text()) - process.memory_info().rss)
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
        free = min(free, limit - process.memory_info().vms)
    return max(free, 0)


def require_free(needed: float, what: str, advice: str) -> None:
    """Refuse `what`, which needs so many bytes, unless they are free."""
    if needed > ALWAYS_FITS and needed > (free := available_memory()):
        raise InputError(
            f"{what} needs about {needed / 2**30:.1f} GiB of memory, and {free / 2**30:.1f} GiB is free; {advice}"
        )
