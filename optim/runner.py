"""The loop that runs an algorithm over a network.

Internal: `controllers` may use the names in `__all__`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.contract import Algorithm, State, Step
from flockopt.optim.network.links import Network

__all__ = ["Runner", "copy_rows"]


class Runner:
    """Steps an algorithm, with every message going through the network.

    An iteration is one `send` and one `receive`. It takes one round, unless the algorithm is
    synchronous and the links are bad: its message is then repeated until it has surely arrived.
    """

    def __init__(self, algorithm: Algorithm, network: Network, x: Array, local: Any, dt: float) -> None:
        self.algorithm = algorithm
        self.network = network
        self.dt = dt
        self.period = network.patience if algorithm.synchronous else 1
        network.repeats = self.period
        self.state = self._start(x, local)
        self._message = np.zeros((0, 0, 0))
        self._width = -1
        self._arrived = np.zeros_like(network.inbox.fresh)
        self._restarted = np.zeros(len(x), bool)
        self._rewired = True

    def _start(self, x: Array, local: Any) -> State:
        state = self.algorithm.start(x.copy(), Step(local, self.network.inbox, self.dt))
        if getattr(getattr(state, "x", None), "shape", None) != x.shape:
            raise ProblemError(f"{self.algorithm.name}.start must return a State whose x has shape {x.shape}")
        return state

    def connect(self, senders: Array, weights: Array | None = None, link_loss: Array | None = None) -> None:
        """A link that comes up in the middle of an iteration counts from the next, at both of its ends."""
        self.network.connect(senders, weights, self.network.round % self.period == 0, link_loss)
        self._rewired = True

    def step(self, local: Any) -> Array:
        algorithm = self.algorithm
        state = self.state
        network = self.network
        rounds = network.pace()
        step = Step(local, network.inbox, self.dt)
        self._call(algorithm.begin, step)
        for _ in range(rounds):
            if self.period == 1:
                network.exchange(self.message(step))
                self._call(algorithm.receive, step)
            else:
                self._patient_round(step)
        self._call(algorithm.finish, step)
        if self._rewired:
            step.inbox.changed[:] = False
            self._rewired = False
        return state.x

    def _call(self, method: Callable[[State, Step], Any], step: Step) -> None:
        if (result := method(self.state, step)) is not None and result is not self.state:
            raise ProblemError(
                f"{self.algorithm.name}.{method.__name__} returned a value, which would be lost; "
                "change the state in place, as in state.x = ..."
            )

    def _patient_round(self, step: Step) -> None:
        network = self.network
        inbox = step.inbox
        if network.round % self.period == 0 or not len(self._message):
            self._message = self.message(step).copy()
            self._arrived[:] = self._restarted[:] = False
        elif self._restarted.any():
            self._message[self._restarted] = self.message(step)[self._restarted]
            self._restarted[:] = False
        network.exchange(self._message)
        self._arrived |= inbox.fresh
        if network.round % self.period == 0:
            inbox.fresh[:] = self._arrived & inbox.heard
            self._call(self.algorithm.receive, step)
            network.admit()

    def message(self, step: Step) -> Array:
        """What the algorithm sends now, as (M, 1, F) or (M, D, F)."""
        sent = np.ascontiguousarray(self.algorithm.send(self.state, step), float)
        message = sent[:, None] if sent.ndim == 2 else sent
        rows, slots = step.inbox.sender.shape
        if message.ndim != 3 or len(message) != rows or message.shape[1] not in (1, slots):
            raise ProblemError(
                f"{self.algorithm.name}.send must return shape ({rows}, F), or ({rows}, {slots}, F) for a message "
                f"to each neighbour, not {sent.shape}"
            )
        if self._width not in (-1, message.shape[2]):
            raise ProblemError(f"{self.algorithm.name}.send must return equally many numbers in every round")
        self._width = message.shape[2]
        return message

    def restart(self, rows: Array, x: Array, local: Any) -> None:
        """Start `rows` afresh and leave the others as they are."""
        self.network.restart(rows)
        copy_rows(self.state, self._start(x, local), rows)
        self._restarted[rows] = True
        if self.network.round % self.period:
            self.network.suspend(rows)


def copy_rows(into: object, source: object, rows: Array) -> None:
    """Copy `rows` of every array that `source` holds, at any depth."""
    for name, value in vars(source).items():
        if isinstance(value, np.ndarray):
            merged = getattr(into, name).copy()  # the old array may be shared with a caller
            merged[rows] = value[rows]
            setattr(into, name, merged)
        elif hasattr(value, "__dict__"):
            copy_rows(getattr(into, name), value, rows)
