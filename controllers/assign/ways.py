"""What the controllers of `assign` share: the cost of a goal, and flying to the chosen one."""

from abc import abstractmethod
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.motion.following import Follower
from flockopt.controllers.sharing.flooding import stamps
from flockopt.controllers.sharing.known_map import KnownMap, WayLengths
from flockopt.errors import PairingError
from flockopt.team import Team

_PLAN_RATE = 4.0  # Hz
_NO_WAY = 1e3  # m; added to the straight line where the known walls leave no way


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

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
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

    def _costs(self, obs: Observation, known: KnownMap, row: int, starts: Array) -> Array:
        """From each of `starts` to each goal, as far as `row` knows. A goal that is not there costs most of all."""
        dim = self.team.dim
        starts = starts[:, :dim]
        goals = obs["goal_position"][row, :, :dim].astype(float)
        lengths = np.linalg.norm(starts[:, None] - goals, axis=2)
        ways = self._ways.between(known, row, starts, goals, float(obs["position"][row, 2]))
        lengths = np.where(np.isfinite(ways), ways, lengths + _NO_WAY)
        return np.where(obs["goal_mask"][row] > 0, lengths, 2 * _NO_WAY) ** 2

    def _own_costs(self, obs: Observation, rows: Array, starts: Array) -> Array:
        """Each of these rows' costs from its own row of `starts`."""
        known = KnownMap.of(self.known_obstacles(obs))
        return np.array([self._costs(obs, known, row, starts[row : row + 1])[0] for row in rows])


class NearestGoalController(Assigner):
    """Baseline: each drone flies to the goal that is nearest, and sends nothing."""

    def _choose(self, obs: Observation, now: Array) -> Array:
        distance = np.linalg.norm((obs["goal_position"] - obs["position"][:, None])[..., : self.team.dim], axis=2)
        there = obs["goal_mask"] > 0
        return np.where(there.any(axis=1), np.where(there, distance, np.inf).argmin(axis=1), -1)
