"""Counting the drones that one can reach, with no leader and at a cost that does not grow with the team."""

import math

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.sharing.flooding import STAMP, Flood, hops_for, stamps

_FLOATS = 4  # the stamp and a position
_STEPS = 2  # from one drone's heartbeat to the next drone's, at the least
_HOPS = 2


class Headcount:
    """The drones take turns to flood a heartbeat, and count those whose heartbeats keep coming.

    A consensus method finds a mean, so a sum needs that count. Each drone relays one heartbeat in two steps however
    large the team is. A larger team therefore takes longer to notice a loss, which also matters less to it.

    Attributes:
        heard: (M, N) whose heartbeats each row counts.
        size: (M,) how many drones are in its group, itself included.
    """

    def __init__(self, channel: Channel, obs: Observation) -> None:
        team = self._team = channel.team
        rows = len(obs["time"])
        self._drone = drone_indices(team, rows)
        self._flood = Flood(channel, obs, (team.num_drones, _FLOATS))
        self._hops = hops_for(team, _HOPS)
        self._period = max(_STEPS * team.num_drones, self._flood.period_for(team.num_drones, self._hops))
        hop = team.delay / team.dt + 1 / (self._hops * max(1 - team.loss, 0.1))
        beats = 3.5 if team.loss or team.wall_loss else 1.5
        self._timeout = beats * self._period + 2 * hop
        self._oldest = self._timeout + math.ceil(team.num_drones * hop)
        self._started = stamps(team, obs)
        self.heard = np.zeros((rows, team.num_drones), bool)
        self.size = np.full(rows, team.num_drones)

    def restart(self, obs: Observation, rows: Array) -> None:
        self._flood.restart(rows)
        self._started[rows] = stamps(self._team, obs)[rows]
        self.heard[rows] = False
        self.size[rows] = self._team.num_drones

    def update(self, obs: Observation) -> None:
        team = self._team
        now = stamps(team, obs)
        due = np.flatnonzero((now + self._drone * self._period // team.num_drones) % self._period == 0)
        self._flood.write(due, self._drone[due], np.column_stack([now[due], obs["position"][due]]))
        self._flood.spread(obs, now, self._hops)
        table = self._flood.table
        sent = table.records[..., STAMP]
        recent = table.arrived >= (now - self._timeout)[:, None]
        self.heard = recent & (sent > np.maximum(now - self._oldest, 0)[:, None])
        self.heard[np.arange(len(now)), self._drone] = False
        linked = (obs["link_id"] >= 0).sum(axis=1)
        counted = np.maximum(self.heard.sum(axis=1), linked)
        if team.edges is not None:  # all are taken to be there until their heartbeats could have come
            counted[now - self._started <= self._oldest] = team.num_drones - 1
        self.size = 1 + counted * (linked > 0)

    def positions(self, rows: Array) -> Array:
        """Where the drones that these rows hear last were, (R, N, 3); NaN for the others."""
        return np.where(self.heard[rows, :, None], self._flood.table.records[rows, :, 1:], np.nan)

    def silent_positions(self, row: int) -> Array:
        """Where the drones that a row no longer hears last were."""
        records = self._flood.table.records[row]
        silent = (records[:, STAMP] > 0) & ~self.heard[row]
        silent[self._drone[row]] = False
        return records[silent, 1:]
