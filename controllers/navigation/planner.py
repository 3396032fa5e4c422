"""The planner around a controller. docs/navigation.md is its manual."""

import math
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.command import MOVER_MARGIN, Command
from flockopt.controllers.base.contract import Controller, Seed, command_of
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles
from flockopt.controllers.motion.stopping import (
    WAKE_MARGIN,
    default_margin,
    fence_corners,
    least_spacing,
    stopping_lag,
    top_speed,
)
from flockopt.controllers.navigation import radio
from flockopt.controllers.navigation.deciding import decide
from flockopt.controllers.navigation.goals import infer_goal
from flockopt.controllers.navigation.lattice import workspace
from flockopt.controllers.navigation.long_searches import LongSearches
from flockopt.controllers.navigation.perceiving import PlannerInput, begin_step, perceive
from flockopt.controllers.navigation.records import (
    ALL_AXES,
    ASIDE,
    MAIN,
    MOST_CLAIMS,
    MOST_TRACKS,
    PRESENT,
    WAITING,
    Claim,
    Door,
    Drone,
    MapEntry,
    PlannerState,
    Route,
    Settings,
    Track,
)
from flockopt.controllers.navigation.schedules import Schedules
from flockopt.controllers.navigation.steering import steer
from flockopt.controllers.navigation.traffic import LARGE_TEAM, MOST_DOORS, Traffic
from flockopt.optim.network.packets import PacketLinks
from flockopt.team import BYTES_PER_FLOAT, Team

_DECISION_RATE = 8.0  # Hz
_WAYPOINTS = 4


def _floats_per_second(team: Team) -> float:
    return math.inf if team.planner_bandwidth is None else team.planner_bandwidth / BYTES_PER_FLOAT


def make_settings(team: Team, margin: float) -> Settings:
    clearance = team.radius + margin
    spacing = least_spacing(team, margin)
    low, high = fence_corners(team)
    packet_time = radio.PACKET_FLOATS / max(_floats_per_second(team), 1e-9)
    return Settings(
        dt=team.dt,
        tick=max(round(1 / (_DECISION_RATE * team.dt)), 1),
        planar=team.planar,
        keeps_right=team.planar and team.num_drones > 1 and team.problem != "consensus",  # a formation flies one way
        speed=top_speed(team, margin) or float(team.max_speed),
        lag=stopping_lag(team),
        sensing_range=float(team.sensing_range),
        noise=4.0 * team.position_noise,
        obstacle_noise=float(team.obstacle_noise),
        maps_faces=team.occlusion or team.obstacle_noise > 0,
        clearance=clearance,
        comfort=clearance + max(0.08, clearance / 2),
        wide=clearance + 0.9 * spacing,
        approach=clearance + 2 * spacing,
        detour=3.0 * team.max_speed,
        spacing=spacing,
        wake=team.wake[1] + WAKE_MARGIN if team.wake else 0.0,
        pitch=clearance * (1.4 if team.planar else 2.0),
        claim_life=0.5 + 2 * team.loss + min(2 * packet_time, 5.0),
        fenced=team.geofence is not None,
        low=(low[0], low[1], low[2] if low[2] > 0 else -math.inf),  # a goal on the floor is a landing
        high=high,
    )


def _make_radio(team: Team) -> radio.Radio:
    relays = 3 if team.loss > 0 else 1
    return radio.Radio(0 if team.edges is None else relays, True, _floats_per_second(team) * team.dt)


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
        self._radio = _make_radio(team)
        self._settings = make_settings(team, float(self.gains["margin"]))
        self._lowest = np.array([-math.inf, -math.inf, team.radius])  # where a drone rests on a goal on the floor
        self._links: PacketLinks | None = None
        controller.adopt_map(self.mapped)

    def default_gains(self) -> dict[str, Any]:
        return {"margin": default_margin(self.team)}

    def reset(self, seed: Seed = None) -> None:
        super().reset(seed)
        self.controller.reset(seed)
        self._links = None

    @property
    def unreachable(self) -> Array:
        return self._state.drones["unreachable"].copy() if self._links else np.zeros(0, bool)

    @property
    def waypoints(self) -> Array:
        """The next four corners of the way that each row is flying, (M, 4, 3). The last is repeated."""
        routes = self._flown_routes()
        rows = np.arange(len(routes))
        return routes["points"][rows[:, None], np.minimum(1 + np.arange(_WAYPOINTS), routes["count"][:, None] - 1)]

    @property
    def routes(self) -> list[Array]:
        """For each row, the corners of the way that it is flying, (K, 3). The first is where its present leg begins."""
        return [route["points"][: route["count"]].copy() for route in self._flown_routes()] if self._links else []

    def mapped(self) -> Observation:
        """The still obstacles in each row's map, under the keys and in the form of a known map."""
        maps = self._state.maps if self._links else MapEntry.zeros(0, 1)
        sizes = self._state.drones["map_size"] if self._links else np.zeros(0, int)
        entries = maps[:, : max(sizes.max(initial=0), 1)]
        mask = (np.arange(entries.shape[1]) < sizes[:, None]) & (entries["gone"] == PRESENT)
        return {
            "map_mask": mask.astype(np.int8),
            "map_shape": (entries["shape"] * mask).astype(np.int32),
            "map_center": entries["center"] * mask[..., None],
            "map_half_size": entries["half_size"] * mask[..., None],
        }

    def goal(self, obs: Observation) -> tuple[Array, Array]:
        return self._state.drones["goal"].copy(), self._state.drones["goal_velocity"].copy()

    def start(self, obs: Observation, rows: Array | None) -> None:
        team = self.team
        count, links = obs["link_id"].shape
        if rows is None or self._links is None:
            rows = np.ones(count, bool)
            self._links = self._channel("main").open_packet_links(links, radio.PACKET_FLOATS)
            self._state = PlannerState(
                drones=Drone.zeros(count),
                maps=MapEntry.zeros(count, 1),
                tracks=Track.zeros(count, MOST_TRACKS),
                routes=Route.zeros(count, 4),
                claims=Claim.zeros(count, min(team.num_drones + 1, MOST_CLAIMS)),
                doors=Door.zeros(count, 0),
            )
            self._long_searches = LongSearches(self._settings)
            self._schedules: Schedules | None = None
            self._traffic: Traffic | None = None
            self._largest_map = 0
        else:
            self._links.restart(rows)
            self._state.drones[rows] = self._state.routes[rows] = self._state.claims[rows] = 0
        self._state.drones["index"] = drone_indices(team, count)
        if "map_mask" in obs:
            self._load_known_map(obs, rows)

    def command(self, obs: Observation) -> Array:
        assert self._links is not None
        settings = self._settings
        links = self._links
        obstacles = Obstacles.of(obs).denoised(self.team)
        neighbors = Neighbors.of(obs)
        wanted = command_of(self.controller, obs)
        commands = wanted.velocity.copy()
        begin_step(settings, self._state.drones, self._input(obs, wanted))
        has_heard = links.exchange(obs["link_id"], obs.get("link_loss"))
        sightings = 3 * obstacles.mask.shape[1]  # a box shows up to three faces
        self._reserve(self._largest_map + sightings + MOST_TRACKS + (radio.PACKET_ENTRIES if has_heard else 0))
        state = self._state
        floats = radio.Floats.of(state)
        if has_heard:
            radio.receive(settings, self._radio, state, floats, links.inbox, links.in_length)
        self._largest_map = perceive(settings, state, neighbors, obstacles)
        searching = decide(settings, state, neighbors, workspace(state.maps.shape[1]))
        self._long_searches.advance(state, searching)
        self._coordinate(obs, neighbors)
        self.detouring = np.empty(len(commands), bool)
        steer(settings, state, neighbors, obstacles, commands, self.detouring)
        radio.send(settings, self._radio, state, floats, links.outbox, links.out_length)
        state.drones["step"] += 1
        return commands

    @property
    def parts(self) -> tuple[Controller, ...]:
        return (self.controller,)

    def _bandwidth(self) -> float | None:
        return self.team.planner_bandwidth

    def _hand_down(self, command: Command) -> Command:
        """A margin would drive a drone back along a lane in which it has planned to pass a person."""
        command = super()._hand_down(command)
        if not (self._links and self._schedules):
            return command
        return command._replace(mover_margin=np.where(self._state.drones["is_scheduled"], 0.0, MOVER_MARGIN))

    def _coordinate(self, obs: Observation, neighbors: Neighbors) -> None:
        """Share traffic and schedules. Most flights need neither, so their links are opened at the first need.

        Agents must open links in the same order. They do, since a lane in which to meet people is in the map first.
        """
        team = self.team
        if self._traffic is None and team.num_drones >= LARGE_TEAM and self._largest_map:
            self._traffic = Traffic(self._channel("traffic", 0.5), self._settings, obs)
            self._state = self._state._replace(doors=Door.zeros(len(obs["time"]), MOST_DOORS))
        if self._schedules is None and np.count_nonzero(self._state.drones["among_people"]):
            self._schedules = Schedules(self._channel("schedules", 0.5), self._settings, obs)
        if self._traffic:
            self._traffic.step(self._state, obs)
        if self._schedules:
            self._schedules.step(self._state, obs, neighbors)

    def _flown_routes(self) -> Array:
        modes = self._state.drones["mode"]
        return self._state.routes[np.arange(len(modes)), np.where(modes >= WAITING, ASIDE, MAIN)]

    def _input(self, obs: Observation, wanted: Command) -> PlannerInput:
        goal, drift = np.empty((2, *wanted.velocity.shape))
        if wanted.goal is None:
            goal[:], drift[:] = infer_goal(self.team, obs, wanted.velocity)
        else:
            goal[:], drift[:] = wanted.goal, wanted.goal_velocity
        return PlannerInput(obs["time"], obs["position"], obs["velocity"], np.maximum(goal, self._lowest), drift)

    def _reserve(self, entries: int) -> None:
        """Make room for `entries` obstacles in every map."""
        old = self._state.maps
        if entries > old.shape[1]:
            self._state = self._state._replace(maps=MapEntry.zeros(len(old), entries + entries // 2))
            self._state.maps[:, : old.shape[1]] = old

    def _load_known_map(self, obs: Observation, rows: Array) -> None:
        told = obs["map_mask"][rows] > 0
        entries = MapEntry.zeros(*told.shape)
        for name in ("shape", "center", "half_size"):
            entries[name] = obs[f"map_{name}"][rows]
        entries["exact"] = ALL_AXES
        count = told.shape[1]
        self._reserve(count)
        self._state.maps[rows, :count] = np.take_along_axis(entries, np.argsort(~told, axis=1, kind="stable"), axis=1)
        self._state.drones["map_size"][rows] = self._state.drones["told"][rows] = told.sum(axis=1)
        self._largest_map = max(self._largest_map, count)
        self._radio = self._radio._replace(share_map=False)


def with_planner(controller: Controller, planner: bool | dict[str, float], **defaults: float) -> Controller:
    """`controller` inside a `Planner` with these gains, unless `planner` is False or it brings its own."""
    gains = None if planner is False else defaults | (planner if isinstance(planner, dict) else {})
    return controller if controller.adopt_planner(gains) or gains is None else Planner(controller, **gains)
