"""The loop that runs an algorithm over a network.

Internal: `controllers` may use the names in `__all__`.
"""

from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.contract import Algorithm, Step
from flockopt.optim.network.links import Network

__all__ = ["Runner"]


class Runner:
    """Steps an algorithm, with every message going through the network."""

    def __init__(self, algorithm: Algorithm, network: Network, x: Array, local: Any, dt: float) -> None:
        self.algorithm, self.network, self.dt = algorithm, network, dt
        self.state = algorithm.start(x, Step(local, network.inbox, dt))

    def step(self, local: Any) -> Array:
        algorithm, state, step = self.algorithm, self.state, Step(local, self.network.inbox, self.dt)
        algorithm.begin(state, step)
        network, period = self.network, self.network.patience if algorithm.synchronous else 1
        for _ in range(step.inbox.rounds):
            network.exchange(algorithm.send(state, step))
            if network.round % period == 0:
                algorithm.receive(state, step)
        algorithm.finish(state, step)
        return state.x

    def restart(self, rows: Array, x: Array, local: Any) -> None:
        """Start `rows` afresh and leave the others as they are."""
        self.network.restart(rows)
        copy_rows(self.state, self.algorithm.start(x, Step(local, self.network.inbox, self.dt)), rows)


def copy_rows(into: object, source: object, rows: Array) -> None:
    """Copy `rows` of every array that `source` holds, at any depth."""
    for name, value in vars(source).items():
        if isinstance(value, np.ndarray):
            merged = getattr(into, name).copy()  # the old array may be shared with a caller
            merged[rows] = value[rows]
            setattr(into, name, merged)
        elif hasattr(value, "__dict__"):
            copy_rows(getattr(into, name), value, rows)
