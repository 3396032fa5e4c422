"""The link model: it paces messages, delivers them late, loses some, and counts them all.

Internal: `controllers` may use the names in `__all__`.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.kernel import by_address, inlined, kernel, uniform
from flockopt.optim.network.coding import FLOAT_BYTES
from flockopt.optim.network.transmitter import Transmitter

__all__ = ["Inbox", "Network", "patience", "unreliability"]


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
        unreliability: on links that are not `reliable`, from 0 for all but perfect ones to 1 for bad ones.
        resolution: how far a number in `said` may be from the one that `send` returned; 0 on plain links.
        listeners: (M,) how many agents hear this one, on links whose weight is not 0.
        said: (M, 1, F) or (M, D, F) the agent's own last message as its neighbours read it: rounded, or an earlier
            one that still stands. A method that conserves a sum compares this with `values`.
        values: (M, D, F) the last message in each entry.
        fresh: (M, D) whether that message arrived since the last call of `receive`. Under a threshold
            silence means "as before", so a message that is held counts as fresh.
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
    resolution: float = 0.0
    unreliability: float = 1.0
    listeners: Array = field(init=False)
    said: Array = field(init=False)
    values: Array = field(init=False)
    fresh: Array = field(init=False)
    heard: Array = field(init=False)
    changed: Array = field(init=False)

    def __post_init__(self) -> None:
        self.listeners = np.zeros(len(self.sender), np.int64)
        self.said = np.zeros((len(self.sender), 1, 0))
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


def unreliability(delay: float, loss: float) -> float:
    """From 0 on perfect links to 1 on those that are a round late, or lose one message in twenty."""
    return min(delay + loss / 0.05, 1.0)


def patience(delay: int, loss: float) -> int:
    """How many rounds a message must be repeated to have arrived, with odds of a million to one."""
    return delay + (min(math.ceil(math.log(1e-6) / math.log(loss)), 1000) if 0 < loss < 1 else 1)


@by_address
class _Wiring(NamedTuple):
    """Each is (M, D), on the receiver's row, unless it says otherwise."""

    source: Array  # the sender's row, while the link is up; else -1
    back: Array  # the sender's slot for this link
    loss: Array
    listeners: Array  # (M,) on the sender's row
    keys: Array  # (M,) what a row's losses are drawn from
    born: Array  # (M,) the round in which the row started
    due: Array  # (delay + 1, M, D) whether a message is in transit
    sent: Array  # (2, M)
    aired: Array  # (M,) on the sender's row


class Network:
    """Links within each of several teams of equal size. Rows run over teams, then agents.

    A subclass that carries the messages elsewhere overrides `_wire` and `_carry`.

    Args:
        size: agents in a team.
        slots: the most neighbours that an agent can hear.
        keys: a seed for each team's losses.
        rounds: the mean number of exchanges a step, which need not be whole.
        delay: in rounds.
        loss: the chance that a message is lost.
        quantization: the step to which every number is rounded, as `coding` describes; 0 for none.
        threshold: a message is sent only if one of its numbers has changed by more than this; 0 to send always.
        wall_loss: the extra loss to expect of a link in `connect`. Repeats are sized for it.

    Attributes:
        rounds: as given.
        sent: (2, M) messages and floats so far, counted for each link and booked on the receiver's row.
        aired: (M,) the bytes that each row has put on the air. A broadcast counts once, if anyone is linked to it.
        repeats: in how many rounds in a row news is sent under a `threshold`, where it may be lost.
    """

    def __init__(
        self,
        size: int,
        slots: int,
        keys: Array,
        rounds: float,
        delay: int = 0,
        loss: float = 0.0,
        *,
        quantization: float = 0.0,
        threshold: float = 0.0,
        wall_loss: float = 0.0,
    ) -> None:
        rows = size * len(keys)
        agent = np.tile(np.arange(size), len(keys))
        reliable = not (delay or loss or wall_loss)
        self.inbox = Inbox(
            agent,
            sender=np.full((rows, slots), -1),
            weight=np.zeros((rows, slots)),
            size=size,
            rounds=math.ceil(rounds),
            reliable=reliable,
            steady=reliable,
            resolution=quantization / 2 + threshold,
            unreliability=unreliability(delay, loss + wall_loss),
        )
        self.patience = max(patience(delay, loss), patience(delay, loss + (1 - loss) * wall_loss))
        self.quantization = float(quantization)
        self.threshold = float(threshold)
        self.repeats = 1
        self.round = 0
        self.sent = np.zeros((2, rows), np.int64)
        self.aired = np.zeros(rows, np.int64)
        self.rounds = rounds
        self._steps = 0
        self._loss = float(loss)
        self._lossy = bool(loss or wall_loss)
        self._weight = np.zeros((rows, slots))
        self._transit = np.zeros((delay + 1, rows, slots, 0))
        self._transmitter: Transmitter | None = None
        self._on_air: Array = np.ones((rows, 1), np.int64)
        self._has_new_listener = np.zeros(rows, bool)
        self._wiring = _Wiring(
            source=np.full((rows, slots), -1),
            back=np.zeros((rows, slots), np.int64),
            loss=np.full((rows, slots), self._loss),
            listeners=np.zeros(rows, np.int64),
            keys=np.repeat(keys, size).astype(np.int64) % 2**40 * 2**20 + agent,
            born=np.zeros(rows, np.int64),
            due=np.zeros((delay + 1, rows, slots), bool),
            sent=self.sent,
            aired=self.aired,
        )

    @property
    def messages(self) -> int:
        return int(self.sent[0].sum())

    @property
    def floats(self) -> int:
        return int(self.sent[1].sum())

    def connect(
        self, senders: Array, weights: Array | None = None, admit: bool = True, link_loss: Array | None = None
    ) -> None:
        """Set whom each agent hears. A slot whose sender changes forgets its messages.

        A link of weight 0 is down, but keeps its slot. Without `admit`, links that come up carry
        messages but have weight 0 in the inbox until `admit()`. `link_loss`, (M, D), is each link's
        extra chance to lose a message.
        """
        inbox = self.inbox
        self._set_loss(link_loss)
        self._weight[:] = (senders >= 0) & (senders < inbox.size) if weights is None else weights
        _seat(senders, inbox.size, inbox.sender, inbox.heard, inbox.changed, self._wiring.due)
        self._wire()
        if self._transmitter:
            self._transmitter.forget(self._has_new_listener)
        if admit:
            self.admit()
        else:
            inbox.weight *= (self._weight == inbox.weight) & ~inbox.changed
            self._count_listeners()

    def _wire(self) -> None:
        """Set the wiring's `source`, `back` and `listeners`, and `_has_new_listener`."""
        _find_ends(self.inbox.sender, self._weight, self.inbox.size, self._wiring, self._has_new_listener)

    def _set_loss(self, link_loss: Array | None) -> None:
        if self._lossy:
            self._wiring.loss[:] = self._loss if link_loss is None else self._loss + (1 - self._loss) * link_loss
        elif link_loss is not None and link_loss.any():
            raise ProblemError("these links were opened as lossless; open them with wall_loss to give them link_loss")

    def admit(self) -> None:
        """Let every link that is up count in the inbox."""
        self.inbox.weight[:] = self._weight
        self.inbox.listeners[:] = self._wiring.listeners

    def suspend(self, rows: Array) -> None:
        """Let no link of `rows` count until `admit()`."""
        self.inbox.weight[rows] = 0.0
        self._count_listeners()

    def _count_listeners(self) -> None:
        source = self._wiring.source
        listeners = self._wiring.listeners
        waiting = source[(source >= 0) & (self.inbox.weight == 0)]
        self.inbox.listeners[:] = np.maximum(listeners - np.bincount(waiting, minlength=len(listeners)), 0)

    def restart(self, rows: Array) -> None:
        """Drop everything in transit to `rows`, and draw their losses anew."""
        wiring = self._wiring
        self.inbox.heard[rows] = False
        wiring.due[:, rows] = False
        wiring.born[rows] = self.round
        wiring.keys[rows] += 2**50
        if self._transmitter:
            self._transmitter.forget(rows)

    def skip(self, steps: int) -> None:
        """Begin as if `steps` steps had passed, for an agent that joins a team under way."""
        self._steps = steps
        self.round = math.ceil(steps * self.rounds)

    def pace(self) -> int:
        """Begin a step, and return its number of rounds. The first step has one, if any step has."""
        self._steps += 1
        self.inbox.rounds = math.ceil(self._steps * self.rounds) - math.ceil((self._steps - 1) * self.rounds)
        return self.inbox.rounds

    def exchange(self, message: Array) -> None:
        """One round. `message` is (M, 1, F) for all neighbours alike, or (M, D, F) for each its own."""
        inbox = self.inbox
        if message.shape != inbox.said.shape:
            self._resize(message.shape)
        if self._transmitter:
            self._transmitter.offer(message, self.repeats)
            inbox.said = self._transmitter.said
        else:
            inbox.said = message
        self._carry(inbox.said, self._on_air)
        if self.threshold:
            inbox.fresh[:] = inbox.heard & (self._wiring.source >= 0)
        self.round += 1

    def _resize(self, shape: tuple[int, ...]) -> None:
        inbox = self.inbox
        width = shape[2]
        if inbox.values.shape[2] != width:
            inbox.values = np.zeros((*inbox.sender.shape, width))
            self._transit = np.zeros((*self._wiring.due.shape, width))
        if self.quantization or self.threshold:
            self._transmitter = Transmitter(shape, self.quantization, self.threshold, self._lossy)
            self._on_air = self._transmitter.on_air
        else:
            self._on_air = np.full(shape[:2], max(FLOAT_BYTES * width, 1))

    def _carry(self, said: Array, on_air: Array) -> None:
        """Count and send the channels whose `on_air`, in bytes, is not 0. Put what arrives into the inbox."""
        inbox = self.inbox
        wiring = self._wiring
        if len(wiring.due) == 1 and not self._lossy:
            _hand_over(said, on_air, wiring, inbox.values, inbox.fresh, inbox.heard)
        else:
            _post(said, on_air, wiring, self.round, self._transit)
            _deliver(self.round % len(wiring.due), self._transit, wiring.due, inbox.values, inbox.fresh, inbox.heard)


@kernel
def _seat(senders: Array, size: int, known: Array, heard: Array, changed: Array, due: Array) -> None:
    """Give each slot its sender."""
    for row in range(len(senders)):
        for slot, j in enumerate(senders[row]):
            sender = j if 0 <= j < size else -1
            if sender != known[row, slot]:
                known[row, slot] = sender
                heard[row, slot] = False
                changed[row, slot] = True
                due[:, row, slot] = False


@kernel
def _find_ends(senders: Array, weight: Array, size: int, wiring: _Wiring, has_new_listener: Array) -> None:
    """Find both ends of every link that is up."""
    wiring.listeners[:] = 0
    has_new_listener[:] = False
    for row in range(len(senders)):
        for slot, sender in enumerate(senders[row]):
            if sender < 0 or not weight[row, slot] > 0:
                wiring.source[row, slot] = -1
                wiring.back[row, slot] = 0
                wiring.due[:, row, slot] = False
                continue
            source = row - row % size + sender
            back = 0
            for other, i in enumerate(senders[source]):
                if i == row % size:
                    back = other
            if source != wiring.source[row, slot] or back != wiring.back[row, slot]:
                has_new_listener[source] = True
            wiring.source[row, slot] = source
            wiring.back[row, slot] = back
            wiring.listeners[source] += 1


@inlined
def _count_broadcasts(on_air: Array, wiring: _Wiring) -> None:
    if on_air.shape[1] == 1:
        for row in range(len(on_air)):
            if wiring.listeners[row]:
                wiring.aired[row] += on_air[row, 0]


@inlined
def _channel(on_air: Array, wiring: _Wiring, row: int, slot: int, width: int) -> int:
    """The channel on which this link's sender speaks in this round, or -1. Counts the message."""
    sender = wiring.source[row, slot]
    channel = wiring.back[row, slot] if on_air.shape[1] > 1 else 0
    if sender < 0 or not on_air[sender, channel]:
        return -1
    wiring.sent[0, row] += 1
    wiring.sent[1, row] += width
    if on_air.shape[1] > 1:
        wiring.aired[sender] += on_air[sender, channel]
    return channel


@kernel
def _hand_over(message: Array, on_air: Array, wiring: _Wiring, values: Array, fresh: Array, heard: Array) -> None:
    """A round on links that neither delay nor lose."""
    width = message.shape[2]
    _count_broadcasts(on_air, wiring)
    for row in range(len(values)):
        for slot in range(values.shape[1]):
            channel = _channel(on_air, wiring, row, slot, width)
            fresh[row, slot] = channel >= 0
            if channel >= 0:
                heard[row, slot] = True
                theirs = message[wiring.source[row, slot], channel]
                into = values[row, slot]
                for k in range(width):
                    into[k] = theirs[k]


@kernel
def _post(message: Array, on_air: Array, wiring: _Wiring, now: int, transit: Array) -> None:
    leaving = (now - 1) % len(wiring.due)
    width = message.shape[2]
    _count_broadcasts(on_air, wiring)
    for row in range(len(wiring.source)):
        for slot, sender in enumerate(wiring.source[row]):
            channel = _channel(on_air, wiring, row, slot, width)
            loss = wiring.loss[row, slot]
            kept = channel >= 0
            if kept and loss > 0:
                kept = uniform(wiring.keys[row], now - wiring.born[row], sender - row, 0) > loss
            wiring.due[leaving, row, slot] = kept
            if kept:
                for k in range(width):
                    transit[leaving, row, slot, k] = message[sender, channel, k]


@kernel
def _deliver(arriving: int, transit: Array, due: Array, values: Array, fresh: Array, heard: Array) -> None:
    for row in range(len(values)):
        for slot in range(values.shape[1]):
            fresh[row, slot] = due[arriving, row, slot]
            if fresh[row, slot]:
                heard[row, slot] = True
                for k in range(values.shape[2]):
                    values[row, slot, k] = transit[arriving, row, slot, k]
