"""Other simulators, set up to do the nearest thing to one of our control steps."""

import importlib.util
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from flockopt.envs.physics.aviary import make_aviary
from flockopt.envs.records import SUBSTEPS
from flockopt.errors import UnavailableError
from flockopt.team import CONTROL_RATE

Call = Callable[[], object]


def velocity_aviary(drones: int, cleanup: ExitStack) -> tuple[Call, Call]:
    """The step and the reset of gym-pybullet-drones' `VelocityAviary`."""
    aviary = make_aviary(np.array([[i % 10, i // 10, 1.0] for i in range(drones)]))
    cleanup.callback(aviary.close)
    action = np.tile([1.0, 0.0, 0.0, 0.4], (drones, 1))
    return lambda: aviary.step(action), aviary.reset


def crazyflow(worlds: int, drones: int, cleanup: ExitStack) -> Call:
    """Its bare simulation under its own state controller, at our rates, with no new command, sensing or reward.

    It must be imported before SciPy, so it runs in a child process, which inherits the caller's cores.
    """
    absent = UnavailableError("crazyflow is not installed, or failed to start; `pip install crazyflow` adds it")
    if importlib.util.find_spec("crazyflow") is None:
        raise absent
    command = [sys.executable, "-m", __name__, str(worlds), str(drones)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    child = cleanup.enter_context(subprocess.Popen(command, env=os.environ | {"SCIPY_ARRAY_API": "1"}, **pipes))
    requests = child.stdin
    replies = child.stdout
    assert requests is not None and replies is not None
    if not replies.read(1):
        raise absent
    return lambda: (requests.write(b"."), replies.read(1))


def _serve_crazyflow(worlds: int, drones: int) -> None:
    replies = os.dup(1)
    os.dup2(2, 1)
    import jax
    from crazyflow.control import Control
    from crazyflow.sim import Sim

    rate = CONTROL_RATE * SUBSTEPS
    rates = {"freq": rate, "state_freq": CONTROL_RATE, "attitude_freq": rate, "force_torque_freq": rate}
    sim = Sim(n_worlds=worlds, n_drones=drones, control=Control.state, device="cpu", **rates)
    while True:
        sim.step(SUBSTEPS)
        jax.block_until_ready(sim.data)
        os.write(replies, b".")
        if not os.read(0, 1):
            break


if __name__ == "__main__":
    _serve_crazyflow(*map(int, sys.argv[1:]))
