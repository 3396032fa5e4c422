"""Compiling on a second core what a first flight will need last, while the flight compiles what it needs first.

The two processes meet in the cache on disk, where each waits for a kernel that the other has begun.
"""

import gc
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from numba.core import event

from flockopt.arrays import Array, Observation
from flockopt.controllers import Controller, Planner
from flockopt.envs import FlockEnv
from flockopt.envs.batch.resources import available_cores
from flockopt.team import Team


@contextmanager
def second_compiler(physics: str) -> Iterator[None]:
    """Start the other process if a kernel turns out to be missing from the cache, and end it with the block."""

    class Starter(event.Listener):
        waiting = available_cores() > 1

        def on_start(self, _: Any) -> None:
            if self.waiting:
                self.waiting = False
                quiet: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
                child = stack.enter_context(subprocess.Popen([sys.executable, "-P", "-m", __name__, physics], **quiet))
                stack.callback(child.kill)

        def on_end(self, _: Any) -> None:
            gc.freeze()  # the compiler leaves millions of objects, which every later collection would look through

    with ExitStack() as stack, event.install_listener("numba:compile", Starter()):
        yield


class _Hover(Controller):
    def command(self, obs: Observation) -> Array:
        return np.zeros((len(obs["time"]), 3))


def _compile(physics: str) -> None:
    """The planner and then the engine. The flight, which has waited for the first, compiles the filter meanwhile.

    The planner gets two linked drones that see an obstacle, and tell each other of it in their second step.
    """
    team = Team(task="track", num_drones=2, edges=((0, 1),), max_links=1)
    observation = team.blank_observation()
    observation["time"][:] = 1.0
    observation["obstacle_mask"][:, 0] = 1
    observation["obstacle_distance"][:, 0] = 1.0
    policy = Planner(_Hover(team))
    policy.velocity(observation)
    with FlockEnv("open", physics=physics) as env:
        env.reset()
        env.step(np.zeros((env.team.num_drones, 3)))
    policy.velocity(observation)


if __name__ == "__main__":
    _compile(sys.argv[1])
