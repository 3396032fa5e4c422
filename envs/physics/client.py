"""A quiet PyBullet connection that closes exactly once."""

import os
import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from io import StringIO
from pathlib import Path

from flockopt import assets
from flockopt.errors import InputError

URDF = str(assets.ROOT / "crazyflie.urdf")


@contextmanager
def silenced() -> Iterator[None]:
    """Discard what C and Python code print."""
    for stream in (sys.stdout, sys.stderr):
        stream.flush()
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    try:
        with Path(os.devnull).open("w") as sink, redirect_stdout(StringIO()):
            for descriptor in saved:
                os.dup2(sink.fileno(), descriptor)
            yield
    finally:
        if os.name == "posix":
            import ctypes

            ctypes.CDLL(None).fflush(None)
        for descriptor, copy in saved.items():
            os.dup2(copy, descriptor)
            os.close(copy)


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
