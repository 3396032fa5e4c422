"""The planner's part for people. docs/people.md is its manual."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.motion.dodging import Dynamics
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles
from flockopt.controllers.motion.stopping import for_each_row
from flockopt.controllers.navigation.people.evasion import EvasionRows, evade
from flockopt.controllers.navigation.people.lanes import notice_lanes
from flockopt.controllers.navigation.people.schedules import PrioritizedPlanner
from flockopt.controllers.navigation.records import PlannerState
from flockopt.controllers.navigation.routing.lattice import workspace
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.team import Team

_SCHEDULE_SHARE = 0.5  # of the planner's bandwidth


class PeopleAvoider:
    """Evades people in the open, and schedules the drones among those in lanes. It is idle until something moves."""

    def __init__(
        self, team: Team, obs: Observation, margin: float, settings_of: Callable[[Team], PlannerSettings]
    ) -> None:
        rows = len(obs["time"])
        self._team = team
        self._settings_of = settings_of
        self._is_idle = True
        self._lanes_until = np.full(rows, -np.inf)
        dynamics = for_each_row(team, rows, lambda own: Dynamics.of(own, margin))
        sensed = obs["neighbor_mask"].shape[1] + obs["obstacle_mask"].shape[1]
        self.evasion = EvasionRows.empty(dynamics, sensed, team.standoff)
        self.is_dodging = self.evasion.is_dodging
        self.scheduler: PrioritizedPlanner | None = None

    def restart(self, rows: Array) -> None:
        self._lanes_until[rows] = -np.inf
        self.evasion.evaders[rows] = self.is_dodging[rows] = 0
        if self.scheduler:
            self.scheduler.restart(rows)

    def schedule(
        self,
        state: PlannerState,
        obs: Observation,
        neighbors: Neighbors,
        obstacles: Obstacles,
        channel: Callable[[str, float], Channel],
    ) -> None:
        """Set the mode and the route ASIDE of each drone that flies by a schedule.

        Most flights need no schedules, so their links are opened at the first need. Agents must open links in the same
        order. They do, since a lane in which to meet people is in the map first.
        """
        self._is_idle = self._is_idle and not np.count_nonzero(state.drones["track_count"])
        if self._is_idle or self._team.standoff:  # whoever keeps a standoff has no need to squeeze past anybody
            return
        notice_lanes(state, workspace(state.maps.patches.shape[1]), self._lanes_until)
        active = obs["time"] < self._lanes_until
        if self.scheduler is None and active.any():
            slowest = replace(self._team, per_drone={}, max_speed=float(self._team.drones.max_speed.min()))
            self.scheduler = PrioritizedPlanner(channel("schedules", _SCHEDULE_SHARE), self._settings_of(slowest), obs)
        if self.scheduler:
            self.scheduler.step(state, active, obs, neighbors, obstacles)

    def evade(
        self, state: PlannerState, neighbors: Neighbors, obstacles: Obstacles, commands: Array, changed: Array
    ) -> None:
        """Replace the commands that lead too near to people, and mark those drones in `changed`."""
        if not self._is_idle:
            evade(state, self.evasion, neighbors, obstacles, commands, changed)
