"""What the controllers of `assign` share: the cost of a goal, and flying to the chosen one."""

from abc import abstractmethod
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.motion.following import Follower
from flockopt.controllers.sharing.flooding import stamps
from flockopt.errors import PairingError
from flockopt.roadmap import Roadmap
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
            self._roadmaps: dict[bytes, Roadmap] = {}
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

    def _costs(self, obs: Observation, known: Observation, row: int, starts: Array) -> Array:
        """From each of `starts` to each goal, as far as `row` knows. A goal that is not there costs most of all."""
        dim = self.team.dim
        starts = starts[:, :dim]
        goals = obs["goal_position"][row, :, :dim].astype(float)
        lengths = np.linalg.norm(starts[:, None] - goals, axis=2)
        if (mask := known["map_mask"][row] > 0).any():
            ways = self._roadmap(known, row, mask, float(obs["position"][row, 2])).distances(starts, goals)
            lengths = np.where(np.isfinite(ways), ways, lengths + _NO_WAY)
        return np.where(obs["goal_mask"][row] > 0, lengths, 2 * _NO_WAY) ** 2

    def _own_costs(self, obs: Observation, rows: Array, starts: Array) -> Array:
        """Each of these rows' costs from its own row of `starts`."""
        known = self.known_obstacles(obs)
        return np.array([self._costs(obs, known, row, starts[row : row + 1])[0] for row in rows])

    def _roadmap(self, known: Observation, row: int, mask: Array, height: float) -> Roadmap:
        parts = [known[f"map_{name}"][row, mask] for name in ("shape", "center", "half_size")]
        height = round(2 * height) / 2  # so that hovering does not make a new one
        key = b"".join(array.tobytes() for array in (*parts, np.array(height)))
        if key not in self._roadmaps:
            if len(self._roadmaps) > 2 * len(self.goals):
                self._roadmaps.clear()
            self._roadmaps[key] = Roadmap(parts[0], parts[1], parts[2], self.team.radius, height)
        return self._roadmaps[key]


class NearestGoalController(Assigner):
    """Baseline: each drone flies to the goal that is nearest, and sends nothing."""

    def _choose(self, obs: Observation, now: Array) -> Array:
        distance = np.linalg.norm((obs["goal_position"] - obs["position"][:, None])[..., : self.team.dim], axis=2)
        there = obs["goal_mask"] > 0
        return np.where(there.any(axis=1), np.where(there, distance, np.inf).argmin(axis=1), -1)
