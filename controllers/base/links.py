"""Which drone each row belongs to, and what carries its messages.

In a batch the rows are whole teams and the links are a model. In an agent the `Team` is a `OneDrone`: there is one
row, and the links carry packets. A controller that asks here, and its radio, need not know which.
"""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.network.links import Network
from flockopt.optim.network.packets import PacketLinks
from flockopt.team import Team

Links = Network | PacketLinks


class Transport(Protocol):
    """Opens an agent's links. Every drone's controller must open them in the same order."""

    def open_network(self, slots: int, rounds: float, delay: int, threshold: float) -> Network: ...

    def open_packet_links(self, slots: int, width: int) -> PacketLinks: ...


@dataclass(frozen=True, kw_only=True)
class OneDrone(Team):
    """A team of which the controller flies drone `index` alone."""

    index: int
    transport: Transport = field(compare=False, repr=False)


def count_worlds(team: Team, rows: int) -> int:
    """How many worlds lie end to end in so many rows."""
    return rows if isinstance(team, OneDrone) else rows // team.num_drones


def drone_indices(team: Team, rows: int) -> Array:
    """Each row's drone, numbered within its world."""
    return np.full(rows, team.index) if isinstance(team, OneDrone) else np.arange(rows) % team.num_drones
