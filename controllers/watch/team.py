"""Watching as a team: the roster, the leader's plan, and flying to one's viewpoint."""

import math
from abc import abstractmethod

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.sharing.roster import Roster
from flockopt.controllers.watch.orders import Knowledge, plan, read_orders
from flockopt.controllers.watch.pursuit import Pursuer
from flockopt.controllers.watch.search import SearchGrid, grid_bytes
from flockopt.controllers.watch.set_cover import SetCover
from flockopt.controllers.watch.viewpoints import GROUP, choose_sidesteps, follow_groups

PLAN_RATE = 4.0  # Hz
ROSTER_SHARE = 0.3  # of a limited bandwidth


class TeamWatcher(Pursuer):
    """Divides the targets and searches for missing ones, on whatever estimates a subclass has."""

    _roster_bytes = Roster.BYTES

    def _bytes_per_row(self) -> float:
        return super()._bytes_per_row() + self._roster_bytes * self.team.num_drones + grid_bytes(self.team)

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        team = self.team
        (count, targets) = obs["sighting_mask"].shape
        if rows is None:
            self._roster = self._make_roster(obs)
            self._knowledge = Knowledge(
                members=self._roster.members,
                estimates=self._estimates,
                belief=np.zeros((count, targets)),
                grid=SearchGrid.unseen(team, count),
                sight=self._sight,
                speed=float(team.max_speed),
                dt=team.dt,
            )
            self._groups = np.zeros((count, GROUP), np.int64)
            self._sidesteps = np.zeros((count, 3))
        else:
            self._roster.restart(obs, rows)
            self._knowledge.belief[rows] = self._sidesteps[rows] = 0.0
            self._knowledge.grid.seen_at[rows] = -math.inf

    def _make_roster(self, obs: Observation) -> Roster:
        return Roster(self._channel("roster", ROSTER_SHARE), obs)

    @abstractmethod
    def _estimate(self, obs: Observation, now: Array) -> None:
        """Update `_estimates`."""

    def _choose_goals(self, obs: Observation, now: Array) -> None:
        self._estimate(obs, now)
        self._roster.update(obs)
        knowledge = self._knowledge
        period = max(round(1 / (PLAN_RATE * self.team.dt)), 1)
        deciding = (now - 1) % period == 0
        if deciding.any():
            known = KnownMap.of(self.team, self.known_obstacles(obs))
            knowledge.grid.cover(self.team, obs)
            self._plan(known, self._roster.due(period))
        read_orders(knowledge, obs["position"], self._groups, self._goal, self._drift)
        if deciding.any():
            choose_sidesteps(
                self._sight, known, self._estimates, self._groups, self._sidesteps, np.flatnonzero(deciding)
            )
        follow_groups(self._sight, self._estimates, self._groups, self._sidesteps, self._goal, self._drift)

    def _plan(self, known: KnownMap, leaders: Array) -> None:
        """The scratch space holds a cost for each pair of drones, so only a leader has it, and only while it plans."""
        if len(leaders):
            targets = self._knowledge.belief.shape[1]
            work = SetCover.empty(self._roster.size, targets)
            plan(self._knowledge, known, work, np.empty(targets), leaders)
