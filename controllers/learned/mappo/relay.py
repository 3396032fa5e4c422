"""The messages of `mappo`. They are flooded, as the tracks of `watch` and the bids of `assign` are."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.sharing.flooding import STAMP, Flood, stamps

_LIFETIME = 2.0  # s; beyond the time to cross the team, after which a message is forgotten


class Heard(NamedTuple):
    """The last message of each of S drones, the hearer's own among them. An empty slot is zero."""

    senders: Array  # (M, S) their numbers in the team, or -1
    age: Array  # (M, S) in seconds
    numbers: Array  # (M, S, width)


class Relay:
    """Each drone keeps the newest `width` numbers of every drone, and passes on what was news to it."""

    def __init__(self, channel: Channel, obs: Observation, width: int, period: float) -> None:
        self._team = team = channel.team
        self._flood = Flood(channel, obs, (team.num_drones, 1 + width))
        self.drone = drone_indices(team, len(obs["time"]))
        carrying = self._flood.period_for(team.num_drones, 1) * team.dt
        self._lifetime = _LIFETIME + period + team.num_drones * (team.dt + team.delay) / 2 + 2 * carrying

    def restart(self, rows: Array) -> None:
        self._flood.restart(rows)

    def write(self, obs: Observation, numbers: Array, due: Array) -> None:
        rows = np.flatnonzero(due & (obs["active"] > 0))
        self._flood.write(rows, self.drone[rows], np.column_stack([stamps(self._team, obs), numbers])[rows])

    def carry(self, obs: Observation) -> None:
        """One control step, in which a message crosses one link."""
        self._flood.spread(obs, stamps(self._team, obs), 1)

    def read(self, obs: Observation, slots: int) -> Heard:
        """If there are more drones than `slots`, those whose first three numbers are nearest to the hearer's own."""
        records = self._flood.table.records
        age = (stamps(self._team, obs)[:, None] - records[..., STAMP]) * self._team.dt
        is_there = (records[..., STAMP] > 0) & (age < self._lifetime)
        senders = np.where(is_there, np.arange(records.shape[1]), -1)
        heard = Heard(senders, np.maximum(age, 0.0) * is_there, records[..., 1:] * is_there[..., None])
        rows, drones = age.shape
        if drones > slots:
            apart = records[..., 1:4] - records[np.arange(rows), self.drone, None, 1:4]
            order = np.argsort(np.where(is_there, (apart**2).sum(axis=2), np.inf), axis=1, kind="stable")
            return Heard(*(part[np.arange(rows)[:, None], order[:, :slots]] for part in heard))
        if drones < slots:
            return Heard(padded(heard.senders, slots, -1), padded(heard.age, slots), padded(heard.numbers, slots))
        return heard


def padded(entries: Array, slots: int, value: float = 0) -> Array:
    """With so many entries on the second axis."""
    spare = np.full((len(entries), slots - entries.shape[1], *entries.shape[2:]), value, entries.dtype)
    return np.concatenate([entries, spare], axis=1)
