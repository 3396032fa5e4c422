"""`assign` with no leader, as an aggregative problem with a capacity: each goal has room for one drone."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.aggregative.leaderless import Leaderless
from flockopt.controllers.assign.ways import Assigner
from flockopt.controllers.sharing.known_map import KnownMap

_UNCHANGED = 1e-3  # m


class Matching:
    """The problem, in the hooks of an aggregative `Task`.

    A drone's variable is the number of its goal, or the number of goals if it stays idle. Its row also has
    `way_length`, which is infinite for a goal that is not to be had.
    """

    vectorized = True

    def options(self, row: Observation) -> Array:
        return np.arange(row["way_length"].shape[1] + 1.0)

    def contribution(self, row: Observation) -> Callable[[Array], Array]:
        return lambda x: x == self.options(row)

    def capacity(self, row: Observation) -> Array:
        """As many may stay idle as there are drones to spare."""
        return np.column_stack([np.ones(row["way_length"].shape), self._spare(row)])

    def cost(self, row: Observation) -> Callable[[Array], Array]:
        costs = np.column_stack([row["way_length"] ** 2, np.where(self._spare(row) > 0, 0.0, np.inf)])
        return lambda x: costs[np.arange(len(costs)), x[..., 0].astype(int)]

    def _spare(self, row: Observation) -> Array:
        return np.maximum(row["group_size"] - np.isfinite(row["way_length"]).sum(axis=1), 0)


class LeaderlessAssignController(Leaderless, Assigner):
    """Each drone picks its own goal, from its estimates of the goals' prices and of how many drones want each.

    Ways count from where a drone was when the goals, its map or its group last changed, so that the problem stands
    still while the drones solve it.
    """

    def _bytes_per_row(self) -> float:
        """With the contributions of all options, which the first step holds several times over."""
        options = self.team.num_targets + 1
        return super()._bytes_per_row() + self._tracking_bytes(3 * options + 1) + 48 * options**2

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
            self._origin = np.zeros(obs["position"].shape)
            self._lengths = np.zeros(obs["goal_mask"].shape)
            self._group_size = np.zeros(len(self._origin), int)
        self._group_size[slice(None) if rows is None else rows] = 0

    def _objective(self) -> Any:
        return Matching()

    def _first_choice(self, obs: Observation) -> Array:
        return np.full((len(obs["time"]), 1), float(obs["goal_mask"].shape[1]))

    def _perceive(self, obs: Observation, rows: Array) -> Observation:
        known = KnownMap.of(self.team, self.known_obstacles(obs))
        size = self._headcount.size
        for row in (rows[self._starting[rows]] if self._starting.any() else rows).tolist():
            is_open = self._open_goals(obs, row, self._headcount.silent_positions(row))
            if size[row] == self._group_size[row]:
                lengths = self._lengths_from_origin(obs, known, row, is_open)
                if np.allclose(lengths, self._lengths[row], rtol=0.0, atol=_UNCHANGED):
                    continue
            self._origin[row] = obs["position"][row]
            self._lengths[row] = self._lengths_from_origin(obs, known, row, is_open)
            self._group_size[row] = size[row]
        return {"way_length": self._lengths[rows]}

    def _lengths_from_origin(self, obs: Observation, known: KnownMap, row: int, is_open: Array) -> Array:
        return np.where(is_open, self._way_lengths(obs, known, row, self._origin[row, None])[0], np.inf)

    def _choose(self, obs: Observation, now: Array) -> Array:
        chosen = self._choices(obs)[:, 0].astype(int)
        return np.where(chosen < obs["goal_mask"].shape[1], chosen, -1)
