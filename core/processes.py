"""Setting up a process that flockopt itself has started. This module imports nothing heavy.

Internal: shared by flockopt's packages.
"""

import atexit
import gc
import signal


def collect_garbage_seldom() -> None:
    """Imports leave many objects and no garbage. Looking through them, then and at exit, adds 0.9 s to a process."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def start_worker() -> None:
    """Ctrl-C is left to the process that started this one."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    collect_garbage_seldom()
