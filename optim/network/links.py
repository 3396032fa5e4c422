"""The link model: it delivers messages late, loses some, and counts them all.

Internal: `controllers` may use the names in `__all__`.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import kernel, uniform

__all__ = ["Network", "patience"]


@dataclass
class Inbox:
    """What each of M agents knows of its D link slots. Row i belongs to agent i alone."""

    agent: Array  # (M,) its own number
    sender: Array  # (M, D) whom it hears; -1 where the slot is empty
    weight: Array  # (M, D) 0 where the slot is empty
    size: int  # agents in the team
    rounds: int = 1  # exchanges a step
    reliable: bool = True  # whether every message arrives in the round in which it was sent
    values: Array = field(init=False)  # (M, D, F) the last message in each slot
    fresh: Array = field(init=False)  # (M, D) it arrived in this round
    heard: Array = field(init=False)  # (M, D) a message has arrived since the link came up

    def __post_init__(self) -> None:
        self.values = np.zeros((*self.sender.shape, 0))
        self.fresh = np.zeros(self.sender.shape, bool)
        self.heard = np.zeros(self.sender.shape, bool)


def patience(delay: int, loss: float) -> int:
    """How many rounds a message must be repeated to have arrived, with odds of a million to one."""
    return delay + (min(math.ceil(math.log(1e-6) / math.log(loss)), 1000) if 0 < loss < 1 else 1)


class Network:
    """Links within each of several teams of equal size. Rows run over teams, then agents."""

    def __init__(self, size: int, slots: int, keys: Array, rounds: int, delay: int = 0, loss: float = 0.0) -> None:
        rows = size * len(keys)
        agent, empty = np.tile(np.arange(size), len(keys)), np.full((rows, slots), -1)
        self.inbox = Inbox(agent, empty, np.zeros((rows, slots)), size, rounds, not (delay or loss))
        self.messages, self.floats, self.patience = 0, 0, patience(delay, loss)
        self._loss, self._keys = float(loss), np.repeat(keys, size).astype(np.int64) % 2**40 * 2**20 + agent
        self._routes = np.zeros((rows, slots, 2), np.int64)  # the sender's row, and its slot for this link
        self._transit = np.zeros((delay + 1, rows, slots, 0))
        self._due = np.zeros((delay + 1, rows, slots), bool)
        self.round, self._born = 0, np.zeros(rows, np.int64)
        self._links = 0

    def connect(self, senders: Array, weights: Array | None = None) -> None:
        """Set whom each agent hears. A slot whose sender changes forgets its messages."""
        inbox = self.inbox
        self._links = _connect(senders, inbox.size, inbox.sender, self._routes, inbox.heard, self._due)
        inbox.weight[:] = inbox.sender >= 0 if weights is None else weights

    def restart(self, rows: Array) -> None:
        """Drop everything in transit to `rows`, and draw their losses anew."""
        self.inbox.heard[rows] = self._due[:, rows] = False
        self._born[rows] = self.round
        self._keys[rows] += 2**50

    def exchange(self, message: Array) -> None:
        """One round. `message` is (M, 1, F) for all neighbours alike, or (M, D, F) for each its own."""
        inbox, width = self.inbox, message.shape[2]
        if inbox.values.shape[2] != width:
            inbox.values = np.zeros((*inbox.sender.shape, width))
            self._transit = np.zeros((*self._due.shape, width))
        luck = (self._loss, self._keys, self._born, self.round)
        _deliver(message, self._routes, *luck, self._transit, self._due, inbox.values, inbox.fresh, inbox.heard)
        self.round += 1
        self.messages += self._links
        self.floats += self._links * width


@kernel
def _connect(senders: Array, size: int, known: Array, routes: Array, heard: Array, due: Array) -> int:
    links = 0
    for row in range(len(senders)):
        for slot, j in enumerate(senders[row]):
            sender = j if 0 <= j < size else -1
            if sender != known[row, slot]:
                known[row, slot], heard[row, slot] = sender, False
                due[:, row, slot] = False
            source, back = row - row % size + sender, 0
            if sender >= 0:
                links += 1
                for other, i in enumerate(senders[source]):
                    back = other if i == row % size else back
            routes[row, slot, 0], routes[row, slot, 1] = source if sender >= 0 else -1, back
    return links


@kernel
def _deliver(
    message: Array,
    routes: Array,
    loss: float,
    keys: Array,
    born: Array,
    now: int,
    transit: Array,
    due: Array,
    values: Array,
    fresh: Array,
    heard: Array,
) -> None:
    arriving, leaving = now % len(due), (now - 1) % len(due)
    for row in range(len(routes)):
        for slot in range(routes.shape[1]):
            source, back = routes[row, slot, 0], routes[row, slot, 1] if message.shape[1] > 1 else 0
            sent = source >= 0 and (loss == 0 or uniform(keys[row], now - born[row], source - row, 0) > loss)
            due[leaving, row, slot] = sent
            for k in range(message.shape[2] if sent else 0):
                transit[leaving, row, slot, k] = message[source, back, k]
            fresh[row, slot] = due[arriving, row, slot]
            if fresh[row, slot]:
                heard[row, slot] = True
                for k in range(message.shape[2]):
                    values[row, slot, k] = transit[arriving, row, slot, k]
