"""The `orca` baseline: optimal reciprocal collision avoidance, by van den Berg, Guy, Lin and Manocha."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.assembly.guided import Guided
from flockopt.controllers.baselines.velocity_obstacles import OrcaConstraints, OrcaRows, Rules, choose_velocities
from flockopt.controllers.contract import Seed, command_of
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles
from flockopt.controllers.motion.stopping import for_each_row, room_corners, stopping_lag
from flockopt.team import Team


class ORCAController(Guided):
    """Baseline: each drone takes the velocity nearest to its preferred one that is free for a while.

    Each sensed drone rules out the relative velocities that lead to contact within `time_horizon` (s),
    and each of the two makes half of the least change that avoids those. Against an obstacle, the floor and
    the geofence a drone makes the whole change, over `obstacle_horizon` (s). If no velocity is left, it takes
    the one that intrudes least on other drones, and `infeasible` marks it.

    As published, the method takes a commanded velocity to be reached at once. A quadrotor lags, so without
    the safety filter it may touch. `margin` (m) is added to the hulls, and `optimizer` names the controller
    whose command is the preferred velocity.
    """

    gain_ranges: ClassVar[Mapping[str, Any]] = {"time_horizon": 3, "obstacle_horizon": 3}

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **gains)
        self._require_positive("time_horizon", "obstacle_horizon")
        self.infeasible = np.zeros(0, bool)
        self.infeasible_count = 0

    def _rules_of(self, team: Team) -> Rules:
        low, high = room_corners(team)
        return Rules(
            dt=team.dt,
            planar=team.planar,
            max_speed=float(team.max_speed),
            radius=float(team.radius),
            margin=float(self.gains["margin"]),
            time_horizon=float(self.gains["time_horizon"]),
            obstacle_horizon=float(self.gains["obstacle_horizon"]),
            low=low,
            high=high,
        )

    def default_gains(self) -> dict[str, Any]:
        response = stopping_lag(self.team)
        return super().default_gains() | {"time_horizon": 5 * response, "obstacle_horizon": 2.5 * response}

    def reset(self, seed: Seed = None) -> None:
        super().reset(seed)
        self.infeasible_count = 0

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
            self._rules = for_each_row(self.team, self._rows, self._rules_of)
        count = obs["neighbor_mask"].shape[1] + obs["obstacle_mask"].shape[1] + 6
        self._halfspaces = OrcaConstraints(np.zeros((count, 3)), np.zeros(count), np.zeros(count))

    def command(self, obs: Observation) -> Array:
        obs = self._mapper.observe(obs)
        preferred = self._take_off.lift(obs, command_of(self.guide, obs).velocity)
        commands = preferred.copy()
        self.infeasible = np.empty(len(commands), bool)
        landing = self._landing(obs)
        rows = OrcaRows(self._rules, obs["position"], obs["velocity"], landing, commands, self.infeasible)
        neighbors = Neighbors.of(obs, self.team.radius)
        choose_velocities(rows, neighbors, Obstacles.of(obs).denoised(self.team), self._halfspaces)
        self._take_off.watch(preferred, commands)
        self.infeasible &= obs["active"] > 0
        self.infeasible_count += int(np.count_nonzero(self.infeasible))
        return self._mapper.keep_in_sight(obs, commands)
