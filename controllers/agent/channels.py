"""The two kinds of link that controllers use, for one drone and carried by its mailbox. Each has a channel."""

import zlib
from collections import Counter
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.agent.mailbox import Mailbox
from flockopt.controllers.agent.packets import layer_checksum
from flockopt.optim.network.coding import FLOAT_BYTES, quantize
from flockopt.optim.network.links import Network
from flockopt.optim.network.packets import PacketLinks
from flockopt.team import Team

_NO_KEY = np.zeros(1, np.int64)  # nothing is drawn: what is lost, the real network loses


class Channels:
    """Opens the links of drone `index`'s controller, as `links.Transport`.

    Attributes:
        listeners: on a directed graph, how many drones hear this one. Elsewhere they are the ones that it hears.
    """

    def __init__(self, team: Team, index: int, mailbox: Mailbox) -> None:
        self.team = team
        self.index = index
        self.mailbox = mailbox
        self.listeners = len({receiver for sender, receiver in team.edges or () if sender == index})
        self._openings: Counter[tuple[str, str]] = Counter()

    def close_all(self) -> None:
        self._openings.clear()

    def open_network(self, name: tuple[str, str], slots: int, rounds: float, delay: int, threshold: float) -> Network:
        return MailedNetwork(self, self._address(name), slots, rounds, delay, threshold)

    def open_packet_links(self, name: tuple[str, str], slots: int, width: int) -> PacketLinks:
        return MailedPacketLinks(self, self._address(name), slots, width)

    def _address(self, name: tuple[str, str]) -> tuple[int, int]:
        """The layer's checksum and the channel's. Both are the same on every drone that runs that layer."""
        self._openings[name] += 1
        layer, channel = name
        return layer_checksum(layer), zlib.crc32(f"{layer} {channel} {self._openings[name]}".encode())


class MailedNetwork(Network):
    """A `Network` with one row. Its numbers travel as float64, so that an agent computes what a batch does."""

    def __init__(
        self, channels: Channels, address: tuple[int, int], slots: int, rounds: float, delay: int, threshold: float
    ) -> None:
        team = channels.team
        delay = max(delay, 1)  # no packet arrives in the round in which it was sent
        faults = {"quantization": team.quantization, "wall_loss": team.wall_loss}
        super().__init__(1, slots, _NO_KEY, rounds, delay, team.loss, threshold=threshold, **faults)
        self.inbox.size = team.num_drones
        self.inbox.agent[:] = channels.index
        self.skip(channels.mailbox.first_step)
        self._channels = channels
        self._layer, self._channel = address
        self._up_since = np.zeros(slots, np.int64)

    def connect(self, senders: Array, *arguments: Any, **keywords: Any) -> None:
        super().connect(self._channels.mailbox.running(self._layer, senders), *arguments, **keywords)

    def _wire(self) -> None:
        source = self._wiring.source
        linked = np.where(self._weight > 0, self.inbox.sender, -1)
        new = (linked != source) & (linked >= 0)
        self._up_since[new[0]] = self._channels.mailbox.now
        self._has_new_listener[:] = new.any()
        source[:] = linked
        self._wiring.listeners[:] = self._listeners(linked >= 0)

    def _count_listeners(self) -> None:
        self.inbox.listeners[:] = self._listeners(self.inbox.weight > 0)

    def _listeners(self, heard: Array) -> int:
        return self._channels.listeners if self._channels.team.directed else int(np.count_nonzero(heard))

    def _carry(self, said: Array, on_air: Array) -> None:
        self._send(said[0], on_air[0].tolist())
        inbox = self.inbox
        mailbox = self._channels.mailbox
        inbox.fresh[:] = False
        for slot, sender in enumerate(self._wiring.source[0].tolist()):
            numbers = mailbox.take(sender, self._channel, self._up_since[slot], mailbox.now - mailbox.delay)
            if numbers is None:
                continue
            if len(numbers) != said.shape[2]:
                mailbox.counts.unusable += 1
                continue
            inbox.values[0, slot] = numbers
            inbox.fresh[0, slot] = inbox.heard[0, slot] = True
            self.sent[:, 0] += (1, len(numbers))

    def _send(self, said: Array, on_air: list[int]) -> None:
        mailbox = self._channels.mailbox
        if len(said) == 1:
            if on_air[0] and self._wiring.listeners[0]:
                mailbox.post(self._channel, said[0].astype(float))
                self.aired += on_air[0]
            return
        for slot, receiver in enumerate(self._wiring.source[0].tolist()):
            if on_air[slot] and receiver >= 0:
                mailbox.post(self._channel, said[slot].astype(float), receiver)
                self.aired += on_air[slot]


class MailedPacketLinks(PacketLinks):
    """`PacketLinks` with one row."""

    def __init__(self, channels: Channels, address: tuple[int, int], slots: int, width: int) -> None:
        super().__init__(1, slots, width, _NO_KEY, 0, 0.0, quantization=channels.team.quantization)
        self._mailbox = channels.mailbox
        _, self._channel = address
        self._senders = np.full(slots, -1)
        self._first = np.zeros(slots, np.int64)  # of the steps whose messages count, on each link

    def _post(self) -> None:
        if length := int(self.out_length[0]):
            numbers = self.outbox[0, :length].copy()
            self.aired += quantize(numbers, self.quantization) if self.quantization else FLOAT_BYTES * length
            self._mailbox.post(self._channel, numbers)
            self.out_length[0] = 0

    def exchange(self, senders: Array, link_loss: Array | None = None) -> bool:
        self._post()
        mailbox = self._mailbox
        due = mailbox.now - mailbox.delay
        self._first[senders[0] != self._senders] = due
        self._senders[:] = senders[0]
        self.in_length[:] = 0
        for slot, sender in enumerate(senders[0].tolist()):
            numbers = mailbox.take(sender, self._channel, self._first[slot], due)
            if numbers is None:
                continue
            if len(numbers) > self.inbox.shape[2] or numbers.itemsize != FLOAT_BYTES or np.isnan(numbers).any():
                mailbox.counts.unusable += 1
                continue
            self.inbox[0, slot, : len(numbers)] = numbers
            self.in_length[0, slot] = len(numbers)
            self.messages += 1
            self.floats += len(numbers)
        return bool(self.in_length.any())
