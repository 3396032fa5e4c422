"""Other simulators, set up to do the nearest thing to one of our control steps."""

import importlib.util
import os
import subprocess
import sys
import time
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


class _StepInChild:
    """The child takes a step for each byte that it reads, and answers with the processor time that it has used."""

    def __init__(self, child: Any) -> None:
        self._child = child
        self.reply = child.stdout.readline()

    def __call__(self) -> None:
        self._child.stdin.write(b".")
        self._child.stdin.flush()
        self.reply = self._child.stdout.readline()

    def process_time(self) -> float:
        return float(self.reply)


def crazyflow(worlds: int, drones: int, cleanup: ExitStack) -> Call:
    """Its bare simulation under its own state controller, at our rates, with no new command, sensing or reward.

    It must be imported before SciPy, so it runs in a child process, which inherits the caller's cores.
    """
    absent = UnavailableError("crazyflow is not installed, or failed to start; `pip install crazyflow` adds it")
    if importlib.util.find_spec("crazyflow") is None:
        raise absent
    command = [sys.executable, "-m", __name__, str(worlds), str(drones)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    child = cleanup.enter_context(subprocess.Popen(command, env=os.environ | {"SCIPY_ARRAY_API": "1"}, **pipes))
    step = _StepInChild(child)
    if not step.reply:
        raise absent
    return step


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
        os.write(replies, f"{time.process_time()}\n".encode())
        if not os.read(0, 1):
            break


if __name__ == "__main__":
    _serve_crazyflow(*map(int, sys.argv[1:]))
