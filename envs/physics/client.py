"""A quiet PyBullet connection that closes exactly once.

Internal: `bench` may use the names in `__all__`.
"""

import ctypes
import os
import sys
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from io import StringIO
from pathlib import Path

from flockopt import assets
from flockopt.errors import InputError

__all__ = ["pybullet"]


def _for_c(path: Path) -> str:
    """On Windows, C opens files by names in the local code page, so an accent in a user's name needs the 8.3 form."""
    if sys.platform == "win32" and not str(path).isascii():
        short = ctypes.create_unicode_buffer(2**15)
        if ctypes.windll.kernel32.GetShortPathNameW(str(path.parent), short, len(short)):
            return str(Path(short.value, path.name))
    return str(path)


URDF = _for_c(assets.ROOT / "crazyflie.urdf")


@contextmanager
def silenced() -> Iterator[None]:
    """Discard what C and Python code print. A program without a console may have neither stream."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    with Path(os.devnull).open("w") as sink, redirect_stdout(StringIO()), ExitStack() as restore:
        for descriptor in (1, 2):
            with suppress(OSError):
                copy = os.dup(descriptor)
                restore.callback(os.close, copy)
                restore.callback(os.dup2, copy, descriptor)
                os.dup2(sink.fileno(), descriptor)
        restore.callback(ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None).fflush, None)
        yield


with silenced():
    import pybullet


def _disconnect(client: int) -> None:
    with silenced():
        if pybullet.isConnected(client):
            pybullet.disconnect(client)


class Client:
    """PyBullet reuses ids, so a second disconnect could end someone else's connection."""

    def __init__(self, gui_options: str | None = None) -> None:
        if gui_options is None:
            try:
                self.id = pybullet.connect(pybullet.DIRECT)
            except pybullet.error:
                self.id = -1
            if self.id < 0:
                raise InputError(
                    "PyBullet allows 1,024 worlds in a process; close some environments, or use physics='fast'"
                )
        else:
            with silenced():
                self.id = pybullet.connect(pybullet.GUI, options=gui_options)
                # Drawing waits for the window's threads, which print as they start.
                pybullet.addUserDebugLine((0, 0, 0), (0, 0, -1), physicsClientId=self.id)
        self.close = weakref.finalize(self, _disconnect, self.id)
