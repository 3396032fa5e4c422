"""The link model for agents that speak only when they have something to say.

Internal: `controllers` may use the names in `__all__`.
"""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import by_address, inlined, kernel, uniform
from flockopt.optim.network.coding import quantize

__all__ = ["PacketArrays", "PacketLinks"]


@by_address
class PacketArrays(NamedTuple):
    """The arrays of `PacketLinks` that an agent reads and writes, for kernels."""

    inbox: Array
    in_length: Array
    outbox: Array
    out_length: Array


@by_address
class _Receivers(NamedTuple):
    inbox: Array
    in_length: Array
    messages: Array
    floats: Array
    loss: Array  # (M, D)
    keys: Array  # (M,) what a row's losses are drawn from
    born: Array  # (M,) the round in which the row started


class PacketLinks:
    """Broadcasts of any length up to `width` floats, one a round, which arrive `delay` rounds late or are lost.

    Rows run over teams of `size`, then agents; `keys` holds a seed for each team. An agent writes into
    its row of `outbox` and `out_length`. After `exchange` it finds what arrived in `inbox` and `in_length`.
    With `quantization`, every number that is not whole is rounded to that step, as `coding` describes.

    Attributes:
        messages, floats: (M,) sent so far. A packet to two neighbours counts twice, on their rows.
        aired: (M,) the bytes that each row has put on the air. A packet counts once, whoever hears it.
    """

    def __init__(
        self, size: int, slots: int, width: int, keys: Array, delay: int, loss: float, *, quantization: float = 0.0
    ) -> None:
        rows = size * len(keys)
        self.outbox = np.zeros((rows, width), np.float32)
        self.out_length = np.zeros(rows, np.int64)
        self.inbox = np.zeros((rows, slots, width), np.float32)
        self.in_length = np.zeros((rows, slots), np.int64)
        self.arrays = PacketArrays(self.inbox, self.in_length, self.outbox, self.out_length)
        self.messages, self.floats, self.aired = np.zeros((3, rows), np.int64)
        self.quantization = float(quantization)
        self._size = size
        self._loss = float(loss)
        self._is_direct = not (delay or quantization)  # packets are delivered straight from the outbox
        self._transit = np.zeros((0 if self._is_direct else delay + 1, rows, width), np.float32)
        self._lengths = np.zeros((delay + 1, rows), np.int64)
        self._round = 0
        self._receivers = _Receivers(
            self.inbox,
            self.in_length,
            self.messages,
            self.floats,
            loss=np.zeros((rows, slots)),
            keys=np.repeat(keys, size).astype(np.int64) % 2**40 * 2**20 + np.arange(rows) % size,
            born=np.zeros(rows, np.int64),
        )

    @property
    def sent(self) -> Array:
        """Messages and floats so far, (2, M), booked on the receiver's row."""
        return np.stack([self.messages, self.floats])

    def restart(self, rows: Array) -> None:
        """Drop everything that `rows` have in transit, and draw their losses anew."""
        self._lengths[:, rows] = self.out_length[rows] = self.in_length[rows] = 0
        self._receivers.born[rows] = self._round
        self._receivers.keys[rows] += 2**50

    def exchange(self, senders: Array, link_loss: Array | None = None) -> bool:
        """One round, in which each row hears the agents in its row of `senders`. Says whether anything arrived.

        `link_loss`, (M, D), is each link's extra chance to lose the packet that is due.
        """
        self._round += 1
        if self._is_direct and not np.count_nonzero(self.out_length):
            return False
        leaving, arriving = (self._round - 1) % len(self._lengths), self._round % len(self._lengths)
        self._lengths[leaving] = self.out_length
        if not (self._is_direct or np.count_nonzero(self._lengths)):
            return False
        sent, due = (self.outbox,) * 2 if self._is_direct else (self._transit[leaving], self._transit[arriving])
        _post(self.outbox, self.out_length, self.quantization, sent, self.aired, not self._is_direct)
        self._receivers.loss[:] = self._loss if link_loss is None else self._loss + (1 - self._loss) * link_loss
        return _deliver(senders, self._size, due, self._lengths[arriving], self._round, self._receivers)


@inlined
def _copy(source: Array, target: Array, count: int) -> None:
    for k in range(count):
        target[k] = source[k]


@kernel
def _post(outbox: Array, lengths: Array, step: float, packets: Array, aired: Array, copies: bool) -> None:
    for row in range(len(outbox)):
        if copies:
            _copy(outbox[row], packets[row], lengths[row])
        aired[row] += quantize(packets[row, : lengths[row]], step)
        lengths[row] = 0


@kernel
def _deliver(senders: Array, size: int, packets: Array, lengths: Array, now: int, receivers: _Receivers) -> bool:
    arrived = False
    for row in range(len(senders)):
        first = row - row % size
        for slot, sender in enumerate(senders[row]):
            receivers.in_length[row, slot] = 0
            source = first + sender
            if not (0 <= sender < size and lengths[source]):
                continue
            receivers.messages[row] += 1
            receivers.floats[row] += lengths[source]
            loss = receivers.loss[row, slot]
            if loss == 0 or uniform(receivers.keys[row], now - receivers.born[row], sender, 1) > loss:
                arrived = True
                receivers.in_length[row, slot] = lengths[source]
                _copy(packets[source], receivers.inbox[row, slot], lengths[source])
    return arrived
