"""An agent's incoming and outgoing mail: which packets count, and when their messages are due.

Time is counted in control steps of the clock that the team shares.
"""

from dataclasses import dataclass, field

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.agent import packets
from flockopt.controllers.agent.packets import EVERYONE, Packet, Section
from flockopt.optim.network.links import patience
from flockopt.team import Team

_OLDEST = 0.5  # s beyond the team's delay; an older packet is late
_SHORTEST_SILENCE = 0.5  # s; no link is dropped sooner
_UNDECLARED_LOSS = 0.3  # what a link survives even if the team expects none


@dataclass
class PacketCounts:
    """What became of an agent's packets since `reset`.

    Each one that is handed to `step` is `accepted`, or dropped for one of the five reasons that follow.
    """

    sent: int = 0
    sent_bytes: int = 0
    accepted: int = 0
    damaged: int = 0
    """Cut short, altered, or no packet at all."""
    foreign: int = 0
    """From another team, version or clock."""
    unlinked: int = 0
    """Its own, or from a drone that the graph does not let it hear."""
    late: int = 0
    """More than 0.5 s older than the team's `delay`, or from before its sender restarted."""
    repeated: int = 0
    reordered: int = 0
    """Accepted after a later one. Its messages are used only where no newer one has been."""
    unusable: int = 0
    """Messages in accepted packets that did not fit, as when the drones were given different gains."""


@dataclass
class Peer:
    """What has come from one other drone since it last started."""

    first_step: int
    newest: int = -1
    """The highest sequence number."""
    layers: tuple[int, ...] = ()
    """Of its controller, as in `Packet`."""
    seen: set[int] = field(default_factory=set)
    waiting: dict[int, dict[int, Array]] = field(default_factory=dict)
    """Messages by channel, then by sequence number."""
    taken: dict[int, int] = field(default_factory=dict)
    """For each channel, the sequence number of the last message that was handed over."""

    def forget_before(self, sequence: int) -> None:
        self.seen = {each for each in self.seen if each >= sequence}
        for channel, messages in self.waiting.items():
            self.waiting[channel] = {each: numbers for each, numbers in messages.items() if each >= sequence}


class Mailbox:
    """The mail of drone `index`, which hears the drones in `audible`, or any of its team if that is None.

    Attributes:
        fingerprint: what the packets of this flight carry, and no other's.
        layers: those of this drone's controller, as in `Packet`.
        now: the present step, which is also the sequence number of the next packet.
        first_step: the step at which this agent last started.
        delay: the steps for which a message is held after it was sent. That also puts early ones back in order.
        silence: the steps without a packet after which a drone counts as gone.
    """

    def __init__(self, team: Team, index: int, audible: set[int] | None) -> None:
        self.counts = PacketCounts()
        self.peers: dict[int, Peer] = {}
        self.fingerprint = 0
        self.layers: tuple[int, ...] = ()
        self.now = 0
        self.first_step = 0
        self.delay = round(team.delay / team.dt)
        missed_beacons = patience(0, max(team.loss + (1 - team.loss) * team.wall_loss, _UNDECLARED_LOSS))
        self.silence = self.delay + max(round(_SHORTEST_SILENCE / team.dt), missed_beacons * team.beacon_period)
        self._index = index
        self._size = team.num_drones
        self._audible = audible
        self._oldest = self.delay + max(round(_OLDEST / team.dt), 2)
        self._outgoing: dict[tuple[int, int], Array] = {}

    def restart(self, step: int) -> None:
        """Forget all mail, and keep the counts."""
        self.now = self.first_step = step
        self.peers.clear()
        self._outgoing.clear()

    def receive(self, data: bytes, now: int) -> None:
        """Count one packet that has arrived by step `now`, and keep its messages if it is of use."""
        counts = self.counts
        try:
            packet = packets.decode(data)
        except packets.DamagedPacketError:
            counts.damaged += 1
            return
        except packets.OtherVersionError:
            counts.foreign += 1
            return
        peer = self.peers.get(packet.sender) or Peer(packet.first_step)
        if self._is_foreign(packet, now):
            counts.foreign += 1
        elif packet.sender == self._index or (self._audible is not None and packet.sender not in self._audible):
            counts.unlinked += 1
        elif packet.sequence < now - self._oldest or packet.first_step < peer.first_step:
            counts.late += 1
        elif packet.first_step > peer.first_step:
            self._accept(packet, Peer(packet.first_step))
        elif packet.sequence in peer.seen:
            counts.repeated += 1
        else:
            self._accept(packet, peer)

    def _is_foreign(self, packet: Packet, now: int) -> bool:
        from_the_future = packet.sequence > now + self._oldest
        return packet.fingerprint != self.fingerprint or packet.sender >= self._size or from_the_future

    def _accept(self, packet: Packet, peer: Peer) -> None:
        self.peers[packet.sender] = peer
        self.counts.accepted += 1
        self.counts.reordered += packet.sequence < peer.newest
        peer.newest = max(peer.newest, packet.sequence)
        peer.layers = packet.layers
        peer.seen.add(packet.sequence)
        for channel, receiver, numbers in packet.sections:
            if receiver in (EVERYONE, self._index) and packet.sequence > peer.taken.get(channel, -1):
                peer.waiting.setdefault(channel, {})[packet.sequence] = numbers
        if len(peer.seen) > 4 * self._oldest:
            peer.forget_before(peer.newest - 2 * self._oldest)

    def running(self, layer: int, senders: Array) -> Array:
        """`senders`, (1, D), with -1 for each drone whose packets say that it does not run this layer."""
        others = [drone for drone, peer in self.peers.items() if layer not in peer.layers]
        return np.where(np.isin(senders, others), -1, senders).astype(senders.dtype) if others else senders

    def take(self, sender: int, channel: int, first: int, last: int) -> Array | None:
        """The newest message that `sender` sent in the steps from `first` to `last`, if it has not been taken."""
        peer = self.peers.get(sender)
        messages = peer.waiting.get(channel) if peer else None
        if not (peer and messages):
            return None
        due = {sequence: messages.pop(sequence) for sequence in list(messages) if sequence <= last}
        newest = max(due, default=-1)
        if newest < max(first, 0):
            return None
        peer.taken[channel] = newest
        return due[newest]

    def post(self, channel: int, numbers: Array, receiver: int = EVERYONE) -> None:
        """Add a message to the next packet, in place of any earlier one on that channel to that receiver."""
        self._outgoing[channel, receiver] = numbers

    def seal(self) -> bytes:
        """The packet with all that has been posted. It is empty if nothing has."""
        if not self._outgoing:
            return b""
        sections = tuple(Section(channel, receiver, numbers) for (channel, receiver), numbers in self._outgoing.items())
        self._outgoing.clear()
        data = packets.encode(Packet(self.fingerprint, self._index, self.first_step, self.now, sections, self.layers))
        self.counts.sent += 1
        self.counts.sent_bytes += len(data)
        return data
