"""Which drone each row belongs to, and what carries its messages.

In a batch the rows are whole teams and the links are a model. In an agent the `Team` is a `OneDrone`: there is one
row, and the links carry packets. A controller that asks here, and its radio, need not know which.
"""

from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.network.links import Network
from flockopt.optim.network.packets import PacketLinks
from flockopt.team import Team

Links = Network | PacketLinks


class Transport(Protocol):
    """Opens an agent's links. Each is named by the layer that opens it and its channel."""

    def open_network(
        self, name: tuple[str, str], slots: int, rounds: float, delay: int, threshold: float
    ) -> Network: ...

    def open_packet_links(self, name: tuple[str, str], slots: int, width: int) -> PacketLinks: ...


@dataclass(frozen=True, kw_only=True)
class OneDrone(Team):
    """A team of which the controller flies drone `index` alone."""

    index: int
    transport: Transport = field(compare=False, repr=False)


def among(peers: Array, senders: Array) -> Array:
    """`senders`, (M, D), with only the links between two drones that are marked in `peers`, (N,)."""
    return np.where(peers[senders] & np.resize(peers, len(senders))[:, None], senders, -1).astype(senders.dtype)


class PeerNetwork(Network):
    """The links among the drones that run one layer, in a team where others do not."""

    peers: Array

    def connect(self, senders: Array, *arguments: Any, **keywords: Any) -> None:
        super().connect(among(self.peers, senders), *arguments, **keywords)


class PeerPacketLinks(PacketLinks):
    """Likewise."""

    peers: Array

    def exchange(self, senders: Array, link_loss: Array | None = None) -> bool:
        self.out_length[~np.resize(self.peers, len(senders))] = 0
        return super().exchange(among(self.peers, senders), link_loss)


def count_worlds(team: Team, rows: int) -> int:
    """How many worlds lie end to end in so many rows."""
    return rows if isinstance(team, OneDrone) else rows // team.num_drones


def drone_indices(team: Team, rows: int) -> Array:
    """Each row's drone, numbered within its world."""
    return np.full(rows, team.index) if isinstance(team, OneDrone) else np.arange(rows) % team.num_drones
