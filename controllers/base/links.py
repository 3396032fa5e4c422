"""Where controllers get their links, and learn which drone each row belongs to.

In a batch the rows are whole teams and the links are a model. In an agent the `Team` is a `OneDrone`: there is one
row, and the links carry packets. A controller that asks here need not know which.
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


def open_network(team: Team, slots: int, keys: Array, rounds: float, delay: int, threshold: float = 0.0) -> Network:
    """Links for messages of one size, exchanged `rounds` times a step and `delay` rounds late. A key for each world.

    With a `threshold`, a message is sent only when one of its numbers has changed by more than that.
    """
    if isinstance(team, OneDrone):
        return team.transport.open_network(slots, rounds, delay, threshold)
    faults = {"quantization": team.quantization, "wall_loss": team.wall_loss}
    return Network(team.num_drones, slots, keys, rounds, delay, team.loss, threshold=threshold, **faults)


def open_packet_links(team: Team, slots: int, width: int, keys: Array) -> PacketLinks:
    """Links for at most one broadcast a step, of up to `width` floats. A key for each world."""
    if isinstance(team, OneDrone):
        return team.transport.open_packet_links(slots, width)
    delay = round(team.delay / team.dt)
    return PacketLinks(team.num_drones, slots, width, keys, delay, team.loss, quantization=team.quantization)
