"""What the controllers of `assign` share: the cost of a goal, and flying to the chosen one."""

from abc import abstractmethod
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.motion.following import Follower
from flockopt.controllers.sharing.flooding import stamps
from flockopt.controllers.sharing.footprint import require_room
from flockopt.controllers.sharing.known_map import KnownMap, WayLengths
from flockopt.errors import PairingError
from flockopt.team import Team

_PLAN_RATE = 4.0  # Hz
_NO_WAY = 1.0  # m
_OCCUPIED = 0.1  # m; between the hull of a drone that has dropped out and that of one on a goal


class Assigner(Follower):
    """A goal costs the square of the length of the way to it, round the walls that the drone knows."""

    problems = ("assignment",)
    row_results = ("goals",)

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        if not team.num_targets:
            raise PairingError("it needs a Team with num_targets, the number of goals")
        self._period = max(round(1 / (_PLAN_RATE * team.dt)), 1)
        self.goals = np.zeros(0, int)
        """The goal that each row is flying to, or -1."""

    def _bytes_per_row(self) -> float:
        """For the distances to all goals, and what it keeps of each."""
        return 64 * self.team.num_targets

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
            require_room(self.team, len(obs["time"]), self._bytes_per_row())
            self.goals = np.full(len(obs["time"]), -1)
            self._resting = obs["position"].astype(float)
            self._ways = WayLengths(self.team)
        else:
            self.goals[rows] = -1
            self._resting[rows] = obs["position"][rows]

    @abstractmethod
    def _choose(self, obs: Observation, now: Array) -> Array:
        """Each row's goal, or -1."""

    def reference(self, obs: Observation, target: Array, target_velocity: Array) -> Array:
        """A drone with no goal stays where it lost its last."""
        self.goals = self._choose(obs, stamps(self.team, obs))
        busy = self.goals >= 0
        self._resting[busy] = obs["position"][busy]
        places = np.where(busy[:, None], obs["goal_position"][np.arange(len(busy)), self.goals], self._resting)
        return places[:, : self.team.dim]

    def _is_time_to_plan(self, now: Array) -> Array:
        return (now - 1) % self._period == 0

    def _way_lengths(self, obs: Observation, known: KnownMap, row: int, starts: Array) -> Array:
        """From each of `starts` to each goal, as far as `row` knows.

        Where it knows of no level way, the goal counts as farther than all others, but not as out of reach: there may
        be a way over the wall.
        """
        dim = self.team.dim
        starts = starts[:, :dim]
        goals = obs["goal_position"][row, :, :dim].astype(float)
        ways = self._ways.between(known, row, starts, goals, float(obs["position"][row, 2]))
        if (found := np.isfinite(ways)).all():
            return ways
        lengths = np.where(found, ways, np.linalg.norm(starts[:, None] - goals, axis=2))
        return lengths + ~found * (lengths.max(axis=1, keepdims=True) + _NO_WAY)

    def _open_goals(self, obs: Observation, row: int, stranded: Array | None = None) -> Array:
        """Which goals are there, inside the geofence, and not under the position of a `stranded` drone."""
        team = self.team
        goals = obs["goal_position"][row, :, : team.dim]
        is_open = obs["goal_mask"][row] > 0
        if team.geofence:
            low, high = np.array(team.geofence, np.float32)[:, : team.dim]
            is_open &= ((low <= goals) & (goals <= high)).all(axis=1)
        if stranded is not None and len(stranded):
            apart = np.linalg.norm(stranded[:, None, : team.dim] - goals, axis=2)
            is_open &= (apart >= 2 * team.radius + _OCCUPIED).all(axis=0)
        return is_open


class NearestGoalController(Assigner):
    """Baseline: each drone flies to the goal that is nearest, and sends nothing."""

    def _choose(self, obs: Observation, now: Array) -> Array:
        distance = np.linalg.norm((obs["goal_position"] - obs["position"][:, None])[..., : self.team.dim], axis=2)
        there = obs["goal_mask"] > 0
        return np.where(there.any(axis=1), np.where(there, distance, np.inf).argmin(axis=1), -1)
