"""A controller's radio: named channels, each with its own lost messages and its share of the bandwidth.

Internal: `bench` may use the names in `__all__`.
"""

import math
import zlib
from typing import TypeVar

from flockopt.arrays import Array
from flockopt.controllers.base.links import Links, OneDrone, PeerNetwork, PeerPacketLinks
from flockopt.optim.network.links import Network
from flockopt.optim.network.packets import PacketLinks
from flockopt.team import BYTES_PER_FLOAT, Team

__all__ = ["Radio"]

_Links = TypeVar("_Links", Network, PacketLinks)

# What a channel adds to a world's seed to draw its losses. Any other name adds its checksum; these are fixed so that a
# seed loses the same messages in every release.
_LOSS_OFFSETS = {
    "main": 0,
    "schedules": 2**35,
    "traffic": 2**36,
    "tracks": 2**37,
    "roster": 2**38,
    "bids": 2**38,
    "plans": 2**39,
}


class Radio:
    """The channels of one layer of a controller.

    `seeds` has one for each world. `bandwidth` is the bytes a second that the layer may send, by default the
    controller's part of the team's. A channel joins only the drones that run a `layer` of this name. In a batch,
    `peers` marks those if they are not all; an agent learns it from their packets.
    """

    def __init__(
        self, team: Team, seeds: Array, bandwidth: float | None = None, layer: str = "", peers: Array | None = None
    ) -> None:
        self.team = team
        self._layer = layer
        self._peers = None if peers is None or peers.all() else peers
        self.seeds = seeds
        self.bandwidth = team.controller_bandwidth if bandwidth is None else bandwidth
        self._channels: dict[str, Channel] = {}

    def channel(self, name: str, share: float = 1.0) -> "Channel":
        """A channel with this `share` of the bandwidth. It takes the place of any earlier one of that name."""
        offset = _LOSS_OFFSETS.get(name, zlib.crc32(name.encode()) << 8)
        allowance = math.inf if self.bandwidth is None else share * self.bandwidth * self.team.dt / BYTES_PER_FLOAT
        self._channels[name] = Channel(self.team, self.seeds + offset, allowance, (self._layer, name), self._peers)
        return self._channels[name]

    @property
    def opened(self) -> dict[str, Links]:
        """The links of all channels that have been opened, which count their traffic."""
        return {name: channel.links for name, channel in self._channels.items() if channel.links is not None}


class Channel:
    """Carries one kind of message. `allowance` is the floats that a drone may send on it in a step."""

    def __init__(self, team: Team, seeds: Array, allowance: float, name: tuple[str, str], peers: Array | None) -> None:
        self.team = team
        self.allowance = allowance
        self.links: Links | None = None
        self._seeds = seeds
        self._name = name
        self._peers = peers

    def open_network(self, slots: int, rounds: float, delay: int, threshold: float = 0.0) -> Network:
        """Links for messages of one size, exchanged `rounds` times a step and `delay` rounds late.

        With a `threshold`, a message is sent only when one of its numbers has changed by more than that.
        """
        team = self.team
        if isinstance(team, OneDrone):
            links = team.transport.open_network(self._name, slots, rounds, delay, threshold)
        else:
            faults = {"quantization": team.quantization, "wall_loss": team.wall_loss}
            kind = Network if self._peers is None else PeerNetwork
            links = kind(team.num_drones, slots, self._seeds, rounds, delay, team.loss, threshold=threshold, **faults)
        return self._opened(links)

    def open_packet_links(self, slots: int, width: int) -> PacketLinks:
        """Links for at most one broadcast a step, of up to `width` floats."""
        team = self.team
        if isinstance(team, OneDrone):
            links = team.transport.open_packet_links(self._name, slots, width)
        else:
            delay = round(team.delay / team.dt)
            kind = PacketLinks if self._peers is None else PeerPacketLinks
            links = kind(team.num_drones, slots, width, self._seeds, delay, team.loss, quantization=team.quantization)
        return self._opened(links)

    def _opened(self, links: _Links) -> _Links:
        if self._peers is not None and isinstance(links, PeerNetwork | PeerPacketLinks):
            links.peers = self._peers
        self.links = links
        return links
