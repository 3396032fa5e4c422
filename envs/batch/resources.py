"""What the machine has to offer a batch: cores and memory.

Internal: `bench` may use the names in `__all__`.
"""

import os
import sys

from flockopt.errors import InputError
from flockopt.memory import ALWAYS_FITS, available_memory

__all__ = ["available_cores"]


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def require_memory(physics: str, worlds: int, bytes_per_world: int) -> None:
    if (needed := worlds * bytes_per_world) > ALWAYS_FITS and needed > (free := available_memory()):
        raise InputError(
            f"{worlds:,} worlds on physics {physics!r} need about {needed / 2**30:.1f} GiB of memory, and "
            f"{free / 2**30:.1f} GiB is free; use physics='fast', or at most {free // bytes_per_world:,} worlds"
        )
