"""Sharing one piece of work among threads.

Internal: shared by flockopt's packages.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any


class Threads:
    """A pool that belongs to one object in one process: a copy, or a forked child, starts its own."""

    def __init__(self) -> None:
        self._pool: ThreadPoolExecutor | None = None
        self._process = 0

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Threads, ()

    def run(self, work: Callable[..., None], shares: Sequence[tuple[Any, ...]]) -> None:
        """Call `work(*share)` for all shares at once, the first of them on this thread."""
        if len(shares) == 1:
            return work(*shares[0])
        if self._pool is None or self._process != os.getpid():
            self._pool = ThreadPoolExecutor(len(shares) - 1)
            self._process = os.getpid()
        others = [self._pool.submit(work, *share) for share in shares[1:]]
        try:
            work(*shares[0])
        finally:
            wait(others)
        for other in others:
            other.result()

    def close(self) -> None:
        if self._pool and self._process == os.getpid():
            self._pool.shutdown()
        self._pool = None
