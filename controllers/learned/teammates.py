"""Where a policy's teammates are, as relayed from link to link."""

import math

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.base.radio import Channel

_SILENCE = 2.0  # s; beyond the time to cross the graph, after which a drone is taken to have dropped out
_STAMP = 0  # the place of the time in an entry, before the position. It is zero for a drone that has not been heard


class Teammates:
    """Each row's table of every drone's last known position. It is sent to the neighbours once in `period` seconds."""

    def __init__(self, channel: Channel, period: float, obs: Observation) -> None:
        team = channel.team
        rows, slots = obs["link_id"].shape
        self._dim = team.dim
        self._own = (np.arange(rows), drone_indices(team, rows))
        self._table = np.zeros((rows, team.num_drones, 1 + team.dim))
        rounds = min(period / team.dt * team.rounds_per_step(self._table[0].size), 1.0)
        delay = math.ceil(team.delay / period - 1e-9)
        self._lifetime = _SILENCE + team.num_drones * period * (1 + delay) / max(rounds, 1e-3) / 2
        self.network = channel.open_network(slots, rounds, delay)

    def restart(self, rows: Array) -> None:
        self._table[rows] = 0.0
        self.network.restart(rows)

    def update(self, obs: Observation) -> tuple[Array, Array]:
        """Exchange the tables. Returns the positions, (M, N, dim), and which of them are news of another drone."""
        table = self._table
        now = 1.0 + obs["time"]
        flying = obs["active"] > 0
        table[self._own] = np.column_stack([now, obs["position"][:, : self._dim]]) * flying[:, None]
        if self.network.pace():
            self.network.connect(obs["link_id"], link_loss=obs.get("link_loss"))
            self.network.exchange(table.reshape(len(table), 1, -1))
            inbox = self.network.inbox
            for slot in range(inbox.values.shape[1]):
                theirs = inbox.values[:, slot].reshape(table.shape)
                is_newer = inbox.heard[:, slot, None] & (theirs[..., _STAMP] > table[..., _STAMP])
                table[is_newer] = theirs[is_newer]
        known = table[..., _STAMP] > np.maximum(now - self._lifetime, 0.0)[:, None]
        known[self._own] = False
        return table[..., 1:], known
