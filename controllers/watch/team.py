"""Watching as a team. With a view all round a leader divides the targets; with cameras drones choose in turns."""

import math
from functools import cached_property

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.sharing.roster import Roster
from flockopt.controllers.tracking.search import SearchGrid, grid_bytes
from flockopt.controllers.watch.claims import Claims
from flockopt.controllers.watch.framing import SEARCHING, Framing, framing_bytes
from flockopt.controllers.watch.orders import Knowledge, plan, read_orders
from flockopt.controllers.watch.pursuit import Pursuer
from flockopt.controllers.watch.set_cover import SetCover
from flockopt.controllers.watch.viewpoints import GROUP, choose_sidesteps, follow_groups

PLAN_RATE = 4.0  # Hz
ROSTER_SHARE = 0.3  # of a limited bandwidth
CLAIMS_SHARE = 0.4  # instead, with cameras


class TeamWatcher(Pursuer):
    """Divides the targets and searches for missing ones, on whatever estimates a subclass has."""

    _roster_bytes = Roster.BYTES
    _chooses_yaw = _hears = True

    def _bytes_per_row(self) -> float:
        team = self.team
        if team.camera:
            return super()._bytes_per_row() + Claims.BYTES * team.num_drones + framing_bytes(team)
        return super()._bytes_per_row() + self._roster_bytes * team.num_drones + grid_bytes(team)

    @cached_property
    def _period(self) -> int:
        return max(round(1 / (PLAN_RATE * self.team.dt)), 1)

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        (self._start_poses if self.team.camera else self._start_groups)(obs, rows)

    def _start_poses(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            count = len(obs["time"])
            self._claims = self._make_claims(obs)
            self._framing = Framing(self.team, self._tracker, self._claims.size)
            self._choices = np.tile(SEARCHING, (count, 1))
            self._turn = drone_indices(self.team, count) * self._period // min(self.team.num_drones, self._period)
        else:
            self._claims.restart(rows)
            self._framing.restart(rows)
            self._choices[rows] = SEARCHING

    def _start_groups(self, obs: Observation, rows: Array | None) -> None:
        team = self.team
        (count, targets) = self._estimates.age.shape
        if rows is None:
            self._roster = self._make_roster(obs)
            self._knowledge = Knowledge(
                members=self._roster.members,
                estimates=self._estimates,
                belief=np.zeros((count, targets)),
                grid=SearchGrid.unseen(team, count, targets),
                sight=self._sight,
                speed=float(team.max_speed),
                hears=self._hears,
                team_size=team.num_drones,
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

    def _make_claims(self, obs: Observation) -> Claims:
        return Claims(self._channel("roster", CLAIMS_SHARE), obs, self._period)

    def _estimate(self, obs: Observation, now: Array) -> None:
        """Update `_estimates`."""
        self._tracker.fuse(obs, now)

    def _choose_goals(self, obs: Observation, now: Array) -> None:
        self._estimate(obs, now)
        (self._choose_poses if self.team.camera else self._choose_groups)(obs, now)

    def _choose_poses(self, obs: Observation, now: Array) -> None:
        """In turns, so that two drones do not leave a target to each other."""
        if len(rows := np.flatnonzero((now - 1 - self._turn) % self._period == 0)):
            others, terms = self._claims.read(obs, now, rows, self._estimates)
            self._framing.review(obs, KnownMap.of(self.team, self.known_obstacles(obs)), rows, others, terms)
            self._choices[rows], own = self._framing.best_response(self._choices[rows], terms)
            self._claims.write(obs, now, rows, own)
        self._claims.spread(obs, now)
        self._framing.steer(obs, self._choices, self._goal, self._drift, self._yaw)

    def _choose_groups(self, obs: Observation, now: Array) -> None:
        self._roster.update(obs)
        knowledge = self._knowledge
        period = self._period
        (deciding,) = ((now - 1) % period == 0).nonzero()
        if len(deciding):
            known = KnownMap.of(self.team, self.known_obstacles(obs))
            knowledge.grid.cover(self.team, obs)
            self._plan(known, self._roster.due(period))
        read_orders(knowledge, obs["position"], self._groups, self._goal, self._drift)
        if len(deciding):
            choose_sidesteps(self._sight, known, self._estimates, self._groups, self._sidesteps, deciding)
        follow_groups(self._sight, self._estimates, self._groups, self._sidesteps, self._goal, self._drift)

    def _plan(self, known: KnownMap, leaders: Array) -> None:
        """The scratch space holds a cost for each pair of drones, so only a leader has it, and only while it plans."""
        if len(leaders):
            targets = self._knowledge.belief.shape[1]
            work = SetCover.empty(self._roster.size, targets)
            plan(self._knowledge, known, work, np.empty(targets), leaders)
