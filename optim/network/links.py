"""The link model: it paces messages, delivers them late, loses some, and counts them all.

Internal: `controllers` may use the names in `__all__`.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import kernel, uniform

__all__ = ["Inbox", "Network", "patience"]


@dataclass
class Inbox:
    """What each of M agents knows of its links. Row i belongs to agent i alone.

    Every agent has D entries, one for each neighbour that it can have. A message has F numbers.

    Attributes:
        agent: (M,) the agent's own number.
        sender: (M, D) the neighbour in each entry; -1 where the entry is empty.
        weight: (M, D) the link's weight; 0 where the entry is empty or its link is down.
        size: how many agents the team has.
        rounds: how many exchanges this step has. Under a bandwidth it varies, and may be 0.
        reliable: whether every message arrives in the round in which it was sent.
        steady: whether, besides, every step has a round and no neighbour ever leaves its entry.
        values: (M, D, F) the last message in each entry.
        fresh: (M, D) whether that message arrived since the last call of `receive`.
        heard: (M, D) whether the entry's neighbour has been heard at all. If not, ignore `values`.
        changed: (M, D) whether the entry lost or gained its neighbour just before this step.
    """

    agent: Array
    sender: Array
    weight: Array
    size: int
    rounds: int = 1
    reliable: bool = True
    steady: bool = True
    values: Array = field(init=False)
    fresh: Array = field(init=False)
    heard: Array = field(init=False)
    changed: Array = field(init=False)

    def __post_init__(self) -> None:
        self.values = np.zeros((*self.sender.shape, 0))
        self.fresh, self.heard, self.changed = np.zeros((3, *self.sender.shape), bool)

    @property
    def max_links(self) -> int:
        """D, which no agent's number of neighbours exceeds."""
        return self.sender.shape[1]

    def differences(self, own: Array, column: int = 0) -> Array:
        """`own` (M, d) minus each neighbour's message from `column` on, (M, D, d); 0 where none counts."""
        counts = self.heard & (self.weight > 0)
        return (own[:, None] - self.values[..., column : column + own.shape[1]]) * counts[..., None]

    def total(self, per_link: Array) -> Array:
        """The sum of `per_link` (M, D, d) over an agent's links, each times its weight, (M, d)."""
        return np.einsum("ms,msd->md", self.weight, per_link)

    def disagreement(self, own: Array, column: int = 0) -> Array:
        """The weighted sum of `differences`, (M, d): the graph's Laplacian applied to the agents' values."""
        return self.total(self.differences(own, column))


def patience(delay: int, loss: float) -> int:
    """How many rounds a message must be repeated to have arrived, with odds of a million to one."""
    return delay + (min(math.ceil(math.log(1e-6) / math.log(loss)), 1000) if 0 < loss < 1 else 1)


class Network:
    """Links within each of several teams of equal size. Rows run over teams, then agents.

    `rounds` is the mean number of exchanges a step, and need not be whole. `delay` is in rounds.
    """

    def __init__(self, size: int, slots: int, keys: Array, rounds: float, delay: int = 0, loss: float = 0.0) -> None:
        rows = size * len(keys)
        agent, empty = np.tile(np.arange(size), len(keys)), np.full((rows, slots), -1)
        reliable = not (delay or loss)
        self.inbox = Inbox(agent, empty, np.zeros((rows, slots)), size, math.ceil(rounds), reliable, reliable)
        self.patience, self.round, self._rounds, self._steps = patience(delay, loss), 0, rounds, 0
        self._loss, self._keys = float(loss), np.repeat(keys, size).astype(np.int64) % 2**40 * 2**20 + agent
        self._source = np.full((rows, slots), -1)  # the sender's row, while the link is up
        self._back = np.zeros((rows, slots), np.int64)  # the sender's slot for this link
        self._transit = np.zeros((delay + 1, rows, slots, 0))
        self._due = np.zeros((delay + 1, rows, slots), bool)
        self._born, self._weight = np.zeros(rows, np.int64), np.zeros((rows, slots))
        self.sent = np.zeros((2, rows), np.int64)
        """Messages and floats so far, booked on the receiver's row."""

    @property
    def messages(self) -> int:
        return int(self.sent[0].sum())

    @property
    def floats(self) -> int:
        return int(self.sent[1].sum())

    def connect(self, senders: Array, weights: Array | None = None, admit: bool = True) -> None:
        """Set whom each agent hears. A slot whose sender changes forgets its messages.

        A link of weight 0 is down, but keeps its slot. Without `admit`, links that come up carry
        messages but have weight 0 in the inbox until `admit()`.
        """
        inbox = self.inbox
        self._weight[:] = (senders >= 0) & (senders < inbox.size) if weights is None else weights
        state = (inbox.sender, inbox.heard, inbox.changed, self._source, self._back, self._due)
        _connect(senders, self._weight, inbox.size, *state)
        if admit:
            self.admit()
        else:
            inbox.weight *= (self._weight == inbox.weight) & ~inbox.changed

    def admit(self) -> None:
        self.inbox.weight[:] = self._weight

    def restart(self, rows: Array) -> None:
        """Drop everything in transit to `rows`, and draw their losses anew."""
        self.inbox.heard[rows] = self._due[:, rows] = False
        self._born[rows] = self.round
        self._keys[rows] += 2**50

    def pace(self) -> int:
        """Begin a step, and return its number of rounds. The first step has one, if any step has."""
        self._steps += 1
        self.inbox.rounds = math.ceil(self._steps * self._rounds) - math.ceil((self._steps - 1) * self._rounds)
        return self.inbox.rounds

    def exchange(self, message: Array) -> None:
        """One round. `message` is (M, 1, F) for all neighbours alike, or (M, D, F) for each its own."""
        inbox, width = self.inbox, message.shape[2]
        if inbox.values.shape[2] != width:
            inbox.values = np.zeros((*inbox.sender.shape, width))
            self._transit = np.zeros((*self._due.shape, width))
        if len(self._due) == 1 and not self._loss:
            _hand_over(message, self._source, self._back, inbox.values, inbox.fresh, inbox.heard, self.sent)
        else:
            luck = (self._loss, self._keys, self._born, self.round)
            _post(message, self._source, self._back, *luck, self._transit, self._due, self.sent)
            _deliver(self.round % len(self._due), self._transit, self._due, inbox.values, inbox.fresh, inbox.heard)
        self.round += 1


@kernel
def _connect(
    senders: Array,
    weight: Array,
    size: int,
    known: Array,
    heard: Array,
    changed: Array,
    source: Array,
    back: Array,
    due: Array,
) -> None:
    for row in range(len(senders)):
        for slot, j in enumerate(senders[row]):
            sender = j if 0 <= j < size else -1
            if sender != known[row, slot]:
                known[row, slot], heard[row, slot], changed[row, slot] = sender, False, True
                due[:, row, slot] = False
            source[row, slot], back[row, slot] = -1, 0
            if sender >= 0 and weight[row, slot] > 0:
                source[row, slot] = row - row % size + sender
                for other, i in enumerate(senders[source[row, slot]]):
                    if i == row % size:
                        back[row, slot] = other
            else:
                due[:, row, slot] = False


@kernel
def _hand_over(
    message: Array, source: Array, back: Array, values: Array, fresh: Array, heard: Array, sent: Array
) -> None:
    width = message.shape[2]
    for row in range(len(source)):
        count = 0
        for slot in range(source.shape[1]):
            sender = source[row, slot]
            fresh[row, slot] = sender >= 0
            if sender >= 0:
                theirs, into = message[sender, back[row, slot] if message.shape[1] > 1 else 0], values[row, slot]
                heard[row, slot], count = True, count + 1
                for k in range(width):
                    into[k] = theirs[k]
        sent[0, row], sent[1, row] = sent[0, row] + count, sent[1, row] + count * width


@kernel
def _post(
    message: Array,
    source: Array,
    back: Array,
    loss: float,
    keys: Array,
    born: Array,
    now: int,
    transit: Array,
    due: Array,
    sent: Array,
) -> None:
    leaving, width = (now - 1) % len(due), message.shape[2]
    for row in range(len(source)):
        for slot, sender in enumerate(source[row]):
            kept = sender >= 0 and (loss == 0 or uniform(keys[row], now - born[row], sender - row, 0) > loss)
            due[leaving, row, slot] = kept
            if sender >= 0:
                sent[0, row], sent[1, row] = sent[0, row] + 1, sent[1, row] + width
            for k in range(width if kept else 0):
                transit[leaving, row, slot, k] = message[sender, back[row, slot] if message.shape[1] > 1 else 0, k]


@kernel
def _deliver(arriving: int, transit: Array, due: Array, values: Array, fresh: Array, heard: Array) -> None:
    for row in range(len(values)):
        for slot in range(values.shape[1]):
            fresh[row, slot] = due[arriving, row, slot]
            if fresh[row, slot]:
                heard[row, slot] = True
                for k in range(values.shape[2]):
                    values[row, slot, k] = transit[arriving, row, slot, k]
