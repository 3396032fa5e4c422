"""Timing several things side by side, so that a noisy machine slows them all alike."""

import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

PASSES = 7


@contextmanager
def on_cores(count: int) -> Iterator[None]:
    """Keep this thread, and the threads that it starts, on `count` cores, where the system allows it."""
    if sys.platform != "linux":
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def side_by_side(
    calls: Mapping[str, Callable[[], object]], seconds: float, cores: dict[str, int] | None = None
) -> dict[str, float]:
    """Seconds a call: the median over passes, in each of which every call takes its turn for `seconds`.

    They are seconds of the processor, which other programs do not add to, unless `cores` shares calls among several.
    A call that works in another process has a method `process_time`, which gives that one's.
    """
    counts_work = sys.platform == "linux" and not cores  # Windows counts it too coarsely
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(PASSES):
        for name, call in calls.items():
            clock = getattr(call, "process_time", time.process_time) if counts_work else time.perf_counter
            with on_cores((cores or {}).get(name, 1)):
                if not samples[name]:
                    call()  # compiles, and starts any threads
                count = 0
                began = clock()
                end = time.perf_counter() + seconds
                while time.perf_counter() < end or not count:
                    call()
                    count += 1
                samples[name].append((clock() - began) / count)
    return {name: statistics.median(values) for name, values in samples.items()}
