"""The planner around a controller. docs/navigation.md is its manual."""

import math
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.command import Command
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.base.rows import arrays_of
from flockopt.controllers.contract import Controller, Seed, command_of
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles
from flockopt.controllers.motion.stopping import (
    default_margin,
    for_each_row,
)
from flockopt.controllers.navigation.avoidance.steering import Avoider
from flockopt.controllers.navigation.coordination.coordinator import Coordinator
from flockopt.controllers.navigation.deciding import decide
from flockopt.controllers.navigation.goals import infer_goal
from flockopt.controllers.navigation.map_sharing import PointSharing
from flockopt.controllers.navigation.mapping.export import MapCopy, free_voxels, map_keys_of, surface_points
from flockopt.controllers.navigation.mapping.mapper import MappedRows, Mapper
from flockopt.controllers.navigation.messages import PACKET_ENTRIES, PACKET_FLOATS, Messenger
from flockopt.controllers.navigation.people.avoider import PeopleAvoider
from flockopt.controllers.navigation.people.tracking import MOST_TRACKS, ObstacleTrack
from flockopt.controllers.navigation.perceiving import PlannerInput, perceive
from flockopt.controllers.navigation.records import (
    ASIDE,
    DIRECT,
    MAIN,
    ROUTED,
    Drone,
    PlannerState,
    Route,
)
from flockopt.controllers.navigation.routing.lattice import workspace
from flockopt.controllers.navigation.routing.router import Router
from flockopt.controllers.navigation.settings import PlannerSettings, make_settings, maps_points
from flockopt.controllers.navigation.tracing import trace_sightings
from flockopt.observation import blank_rows, map_keys
from flockopt.team import BYTES_PER_FLOAT, Team

_WAYPOINTS = 4
_OWN_STATE = ("time", "position", "velocity")
_MAP_SHARE = 0.5  # of the planner's bandwidth, for surface points


def _floats_per_second(team: Team) -> float:
    share = 1 - _MAP_SHARE * maps_points(team)
    return math.inf if team.planner_bandwidth is None else share * team.planner_bandwidth / BYTES_PER_FLOAT


class Planner(Controller):
    """Wraps a controller, and finds each drone a way to the place that the controller wants.

    Each drone maps the obstacles that it senses, shares its map over the links, routes round what is
    in the way and settles right of way with the others. While its way is clear, its command passes
    unchanged. The gain `margin` (m) is the gap that routes leave; under a filter it is the filter's.
    """

    navigates = thread_safe = True
    row_results = ("detouring", "waypoints")

    def __init__(self, controller: Controller, **gains: Any) -> None:
        super().__init__(controller.team, **gains)
        self._require_positive("margin")
        self.controller = controller
        controller.adopt_filter()
        self.detouring = np.zeros(0, bool)
        """For each row, whether the last command was changed."""
        team = self.team
        self._mapper = Mapper(team, float(self.gains["margin"]))
        self._is_started = False
        controller.adopt_map(self._known)

    def default_gains(self) -> dict[str, Any]:
        return {"margin": default_margin(self.team)}

    def reset(self, seed: Seed = None) -> None:
        super().reset(seed)
        self.controller.reset(seed)
        self._is_started = False

    @property
    def unreachable(self) -> Array:
        return self._state.drones["unreachable"].copy() if self._is_started else np.zeros(0, bool)

    @property
    def waypoints(self) -> Array:
        """The next four corners of the way that each row is flying, (M, 4, 3). The last is repeated."""
        routes = self._flown_routes()
        rows = np.arange(len(routes))
        return routes["points"][rows[:, None], np.minimum(1 + np.arange(_WAYPOINTS), routes["count"][:, None] - 1)]

    @property
    def routes(self) -> list[Array]:
        """For each row, the corners of the way that it is flying, (K, 3). The first is where its present leg begins."""
        return [route["points"][: route["count"]].copy() for route in self._flown_routes()] if self._is_started else []

    def mapped(self) -> Observation:
        """The still obstacles in each row's map, as the keys of a known map. Boxes hold the surface points."""
        return map_keys_of(self._mapper.maps) if self._is_started else blank_rows(map_keys(1), 0)

    def _known(self) -> Observation:
        return self._copy.read(self._mapper.maps) if self._is_started and self._points else self.mapped()

    def occupied(self, row: int) -> Array:
        """The surface points in a row's map, (P, 3). Obstacles that are told exactly are in `mapped` alone."""
        return surface_points(self._mapper.maps, row) if self._is_started else np.zeros((0, 3), np.float32)

    def free(self, row: int) -> Array:
        """The centres of the voxels that a row's range sensor has seen to be free, (F, 3)."""
        if not self._is_started:
            return np.zeros((0, 3), np.float32)
        return free_voxels(self._mapper.maps, row, float(self._state.drones["position"][row, 2]))

    def goal(self, obs: Observation) -> tuple[Array, Array]:
        return self._input.goal.copy(), self._input.goal_velocity.copy()

    def start(self, obs: Observation, rows: Array | None) -> None:
        self._mapper = self._mapper.start(obs, rows if self._is_started else None)
        if rows is None or not self._is_started:
            rows = np.ones(self._rows, bool)
            self._allocate(obs)
        else:
            self._state.drones[rows] = self._state.routes[rows] = 0
            for part in (self._router, self._coordinator, self._avoider, self._people, self._messenger, self._points):
                if part:
                    part.restart(rows)
        self._state.drones["index"] = drone_indices(self.team, self._rows)
        if "map_mask" in obs:
            self._mapper.load_known_map(obs, rows)
            self._largest_map = int(self._mapper.maps.contents["patches"].max())

    def _allocate(self, obs: Observation) -> None:
        team = self.team
        count = len(obs["time"])
        self._is_started = True
        self._router = Router(count)
        self._coordinator = Coordinator(team, count)
        self._avoider = Avoider(count)
        reservations = self._coordinator.reservations
        self._messenger = Messenger(self._channel("main"), obs, reservations, _floats_per_second(team))
        self._points = PointSharing(self._channel("map", _MAP_SHARE), obs) if maps_points(team) else None
        self._copy = MapCopy(count, team.dt)
        self._state = PlannerState(
            settings=for_each_row(team, count, self._settings_of),
            drones=Drone.zeros(count),
            maps=self._mapper.maps,
            tracks=ObstacleTrack.zeros(count, MOST_TRACKS),
            routes=Route.zeros(count, 4),
            doors=self._coordinator.doors,
        )
        self._input = PlannerInput(
            goal=np.zeros((count, 3)),
            goal_velocity=np.zeros((count, 3)),
            lowest=team.drones.radius[drone_indices(team, count)].astype(float),
            is_still=np.zeros(obs["obstacle_mask"].shape, bool),
        )
        self._people = PeopleAvoider(team, obs, float(self.gains["margin"]), self._settings_of)
        self._largest_map = 0

    def _settings_of(self, own: Team) -> PlannerSettings:
        packet_time = PACKET_FLOATS / max(_floats_per_second(self.team), 1e-9)
        return make_settings(own, float(self.gains["margin"]), self.team.radius, packet_time)

    def command(self, obs: Observation) -> Array:
        is_outermost = not isinstance(obs, MappedRows)
        obs = self._mapper.observe(obs)
        obstacles = Obstacles.of(obs).denoised(self.team)
        neighbors = Neighbors.of(obs, self.team.radius)
        if self._points:
            self._copy.step(self._mapper.maps, self._state.drones["step"])
        wanted = command_of(self.controller, obs)
        commands = wanted.velocity.copy()
        state = self._reserve(obstacles.mask.shape[1] + MOST_TRACKS + PACKET_ENTRIES)
        self._take_goal(obs, wanted)
        heard = (self._messenger.post, self._messenger.exchange(obs))
        self._largest_map = perceive(state, self._input, *heard, neighbors, obstacles, *arrays_of(obs, _OWN_STATE))
        if self._points:
            self._map_points(obs, self._points, obstacles)
        memory = (self._router.routings, self._coordinator.progress, self._coordinator.reservations)
        searching = decide(state, *memory, neighbors, workspace(state.maps.patches.shape[1]))
        self._router.search_on(state, searching)
        self._coordinator.share_traffic(state, obs, self._channel)
        self._people.schedule(state, obs, neighbors, obstacles, self._channel)
        self.detouring = self._avoider.steer(state, neighbors, obstacles, commands)
        self._people.evade(state, neighbors, obstacles, commands, self.detouring)
        self._mapper.climb_in_sight(obs, commands)
        self._messenger.send(state)
        return self._mapper.keep_in_sight(obs, commands) if is_outermost else commands

    def _map_points(self, obs: Observation, sharing: PointSharing, obstacles: Obstacles) -> None:
        """Take in the surfaces that the drones are told of and those that they hear of. Scans are in already."""
        state = self._state
        if self.team.told:
            self._mapper.take_in_told_surfaces(obs)
            trace_sightings(state, obstacles, self._input.is_still, self.team.range_sensor is None)
        sharing.step(state, obs)

    @property
    def parts(self) -> tuple[Controller, ...]:
        return (self.controller,)

    def _bandwidth(self) -> float | None:
        return self.team.planner_bandwidth

    def _hand_down(self, command: Command) -> Command:
        """The planner keeps its own distance from people. A margin would drive a drone back along a lane."""
        command = self._mapper.looking(super()._hand_down(command))
        return command._replace(mover_margin=np.zeros(len(command.velocity)), is_dodging=self._people.is_dodging)

    def _flown_routes(self) -> Array:
        modes = self._state.drones["mode"]
        return self._state.routes[np.arange(len(modes)), np.where((modes == DIRECT) | (modes == ROUTED), MAIN, ASIDE)]

    def _take_goal(self, obs: Observation, wanted: Command) -> None:
        goal, drift, _, _ = self._input
        if wanted.goal is None:
            goal[:], drift[:] = infer_goal(self.team, obs, wanted.velocity)
        else:
            goal[:], drift[:] = wanted.goal, wanted.goal_velocity

    def _reserve(self, patches: int) -> PlannerState:
        """The state, with room in every map for so many more patches, and for the points that a step can add."""
        self._mapper.reserve("patches", self._largest_map + patches)
        if self._points:
            self._mapper.reserve_points()
        if self._state.maps is not self._mapper.maps:
            self._state = self._state._replace(maps=self._mapper.maps)
        return self._state


def with_planner(controller: Controller, planner: bool | dict[str, float], **defaults: float) -> Controller:
    """`controller` inside a `Planner` with these gains, unless `planner` is False or it brings its own."""
    gains = None if planner is False else defaults | (planner if isinstance(planner, dict) else {})
    return controller if controller.adopt_planner(gains) or gains is None else Planner(controller, **gains)
