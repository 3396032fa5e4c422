"""The `cbaa` baseline: the consensus-based auction algorithm of Choi, Brunet and How (2009)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.assign.ways import Assigner
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.contract import refuse_silence
from flockopt.controllers.sharing.flooding import STAMP, Flood, hops_for
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.team import Team

_BID, _WINNER = 1, 2  # in a goal's record, whose stamp is the number of the auction
_HOPS = 2


class CBAAController(Assigner):
    """Baseline: a drone bids for the cheapest goal that it can win, and the highest bids spread by max-consensus.

    That is a greedy matching, and not the cheapest. The published auction is held once. Here a new one begins every
    `auction_time` seconds, so that it heeds goals that move and drones that drop out.
    """

    gain_ranges: ClassVar[Mapping[str, Any]] = {"auction_time": 4}
    _bids: Flood
    _auction: Array

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self._require_positive("auction_time")
        refuse_silence(team)

    def default_gains(self) -> dict[str, Any]:
        team = self.team
        hop = team.delay + team.dt / (hops_for(team, _HOPS) * max(1 - team.loss, 0.1))
        return super().default_gains() | {"auction_time": max(2.0, 5 * team.num_drones * hop)}

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is not None:
            self._bids.restart(rows)
            self._auction[rows] = 0
            return
        count, goals = obs["goal_mask"].shape
        self._bids = Flood(self._channel("bids"), obs, (goals, 3))
        self._worth = np.zeros((count, goals), np.float32)
        self._auction = np.zeros(count)

    def _choose(self, obs: Observation, now: Array) -> Array:
        auction = (now - 1) * self.team.dt // self.gains["auction_time"] + 1
        if len(opening := np.flatnonzero(auction != self._auction)):
            known = KnownMap.of(self.team, self.known_obstacles(obs))
            for row in opening.tolist():
                lengths = self._way_lengths(obs, known, row, obs["position"][row, None].astype(float))[0]
                self._worth[row] = self._open_goals(obs, row) / (1 + lengths**2)
        self._auction = auction
        self._bids.spread(obs, now, hops_for(self.team, _HOPS))
        records = self._bids.table.records
        own = drone_indices(self.team, len(now))
        current = records[..., STAMP] >= auction[:, None]
        won = current & (records[..., _WINNER] == own[:, None])
        open_worth = np.where(self._worth > records[..., _BID] * current, self._worth, 0.0)
        rows = np.flatnonzero(~won.any(axis=1) & open_worth.any(axis=1) & (obs["active"] > 0))
        goals = open_worth[rows].argmax(axis=1)
        self._bids.write(rows, goals, np.column_stack([auction[rows], self._worth[rows, goals], own[rows]]))
        won[rows, goals] = True
        return np.where(won.any(axis=1), won.argmax(axis=1), -1)
