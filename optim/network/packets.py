"""The link model for agents that speak only when they have something to say.

Internal: `controllers` may use the names in `__all__`.
"""

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import kernel, uniform

__all__ = ["PacketLinks"]


class PacketLinks:
    """Broadcasts of any length up to `width` floats, one a round, which arrive `delay` rounds late or are lost.

    Rows run over teams of `size`, then agents; `keys` holds a seed for each team. An agent writes into
    its row of `outbox` and `out_length`. After `exchange` it finds what arrived in `inbox` and `in_length`.
    """

    def __init__(self, size: int, slots: int, width: int, keys: Array, delay: int, loss: float) -> None:
        rows = size * len(keys)
        self.outbox, self.out_length = np.zeros((rows, width), np.float32), np.zeros(rows, np.int64)
        self.inbox, self.in_length = np.zeros((rows, slots, width), np.float32), np.zeros((rows, slots), np.int64)
        self.messages, self.floats = np.zeros((2, rows), np.int64)
        """Sent so far. A packet to two neighbours counts twice, on their rows."""
        self._size, self._loss = size, float(loss)
        self._keys = np.repeat(keys, size).astype(np.int64) % 2**40 * 2**20 + np.arange(rows) % size
        self._transit = np.zeros((delay + 1, rows, width), np.float32)
        self._lengths = np.zeros((delay + 1, rows), np.int64)
        self._round, self._born = 0, np.zeros(rows, np.int64)

    @property
    def sent(self) -> Array:
        """Messages and floats so far, (2, M), booked on the receiver's row."""
        return np.stack([self.messages, self.floats])

    def restart(self, rows: Array) -> None:
        """Drop everything that `rows` have in transit, and draw their losses anew."""
        self._lengths[:, rows] = self.out_length[rows] = self.in_length[rows] = 0
        self._born[rows] = self._round
        self._keys[rows] += 2**50

    def exchange(self, senders: Array) -> bool:
        """One round, in which each row hears the agents in its row of `senders`. Says whether anything arrived."""
        leaving, arriving = self._round % len(self._lengths), (self._round + 1) % len(self._lengths)
        self._round += 1
        self._lengths[leaving] = self.out_length
        if not self._lengths.any():
            return False
        speaking = np.flatnonzero(self.out_length)
        self._transit[leaving, speaking], self.out_length[:] = self.outbox[speaking], 0
        due, rounds = (self._transit[arriving], self._lengths[arriving]), self._round - self._born
        ends = (self.inbox, self.in_length, self.messages, self.floats)
        return _deliver(senders, self._size, *due, self._loss, self._keys, rounds, *ends)


@kernel
def _deliver(
    senders: Array,
    size: int,
    packets: Array,
    lengths: Array,
    loss: float,
    keys: Array,
    rounds: Array,
    inbox: Array,
    in_length: Array,
    messages: Array,
    floats: Array,
) -> bool:
    arrived = False
    for row in range(len(senders)):
        for slot in range(senders.shape[1]):
            sender, in_length[row, slot] = senders[row, slot], 0
            source = row - row % size + sender
            if 0 <= sender < size and lengths[source]:
                messages[row], floats[row] = messages[row] + 1, floats[row] + lengths[source]
                if loss == 0 or uniform(keys[row], rounds[row], sender, 1) > loss:
                    in_length[row, slot], arrived = lengths[source], True
                    for k in range(lengths[source]):
                        inbox[row, slot, k] = packets[source, k]
    return arrived
