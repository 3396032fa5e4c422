"""Where controllers get their links, and learn which drone each row belongs to."""

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.network.links import Network
from flockopt.optim.network.packets import PacketLinks
from flockopt.team import Team

Links = Network | PacketLinks


def count_worlds(team: Team, rows: int) -> int:
    """How many worlds lie end to end in so many rows."""
    return rows // team.num_drones


def drone_indices(team: Team, rows: int) -> Array:
    """Each row's drone, numbered within its world."""
    return np.arange(rows) % team.num_drones


def open_network(team: Team, slots: int, keys: Array, rounds: float, delay: int) -> Network:
    """Links for messages of one size, exchanged `rounds` times a step and `delay` rounds late. A key for each world."""
    return Network(team.num_drones, slots, keys, rounds, delay, team.loss)


def open_packet_links(team: Team, slots: int, width: int, keys: Array) -> PacketLinks:
    """Links for at most one broadcast a step, of up to `width` floats. A key for each world."""
    return PacketLinks(team.num_drones, slots, width, keys, round(team.delay / team.dt), team.loss)
