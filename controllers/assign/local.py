"""The `local` baseline in `assign`."""

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array, Observation
from flockopt.controllers.assign.ways import Assigner
from flockopt.controllers.sharing.known_map import KnownMap

_RESTING = 0.3  # m; a drone that is this near a goal, and as slow in m/s, has taken it
_MOVED = 0.3  # m; after which a goal may be free again


class LocalAssignController(Assigner):
    """Baseline: each drone matches itself and the drones that it senses to the goals, and sends nothing.

    It remembers the goals on which it has seen a drone at rest, and goes to those last.
    """

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
            self._taken_at = np.zeros(obs["goal_position"].shape)
        self._taken_at[slice(None) if rows is None else rows] = np.inf

    def _choose(self, obs: Observation, now: Array) -> Array:
        goals = self.goals.copy()
        if len(rows := np.flatnonzero(self._is_time_to_plan(now))):
            known = KnownMap.of(self.team, self.known_obstacles(obs))
            goals[rows] = [self._match(obs, known, row) for row in rows.tolist()]
        return goals

    def _match(self, obs: Observation, known: KnownMap, row: int) -> int:
        dim = self.team.dim
        sensed = obs["neighbor_mask"][row] > 0
        drones = np.vstack([obs["position"][row], obs["neighbor_position"][row, sensed]]).astype(float)
        places = obs["goal_position"][row]
        apart = np.linalg.norm((drones[:, None] - places)[..., :dim], axis=2)
        resting = np.append(False, np.linalg.norm(obs["neighbor_velocity"][row, sensed], axis=1) < _RESTING)
        has_taken = resting & (apart.min(axis=1) < _RESTING) & (apart.argmin(axis=0)[apart.argmin(axis=1)] > 0)
        taken_at = self._taken_at[row]
        taken_at[apart[0] < _RESTING] = np.inf
        taken_at[apart[has_taken].argmin(axis=1)] = places[apart[has_taken].argmin(axis=1)]
        free = np.flatnonzero(self._open_goals(obs, row) & ~(np.linalg.norm(taken_at - places, axis=1) < _MOVED))
        cost = self._way_lengths(obs, known, row, drones[~has_taken])[:, free] ** 2
        matched, chosen = scipy.optimize.linear_sum_assignment(cost)
        return int(free[chosen[0]]) if len(matched) and matched[0] == 0 else -1
