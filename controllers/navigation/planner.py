"""The planner around a controller. docs/navigation.md is its manual."""

import math
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers._goals import infer_goal
from flockopt.controllers._obstacles import Neighbors, Obstacles
from flockopt.controllers.contract import Controller, Seed, finite_velocity
from flockopt.controllers.links import Links, drone_indices, open_packet_links
from flockopt.controllers.navigation import radio, records
from flockopt.controllers.navigation.guidance import Bearings, Minds, decide, steer, take_bearings
from flockopt.controllers.navigation.mapping import ALL_AXES, remember
from flockopt.controllers.navigation.search import MOST_CLAIMS, workspace
from flockopt.controllers.safety.limits import (
    WAKE_MARGIN,
    default_margin,
    fence_corners,
    least_spacing,
    stopping_lag,
    top_speed,
)
from flockopt.optim.network.packets import PacketLinks
from flockopt.team import BYTES_PER_FLOAT

_DECISION_RATE = 8.0  # Hz
_WAYPOINTS = 4


class Planner(Controller):
    """Wraps a controller, and finds each drone a way to the place that the controller wants.

    Each drone maps the obstacles that it senses, shares its map over the links, routes round what is
    in the way and settles right of way with the others. While its way is clear, its command passes
    unchanged. The gain `margin` (m) is the gap that routes leave; under a filter it is the filter's.
    """

    navigates = thread_safe = True

    def __init__(self, controller: Controller, **gains: Any) -> None:
        super().__init__(controller.team, **gains)
        self._require_positive("margin")
        self.controller = controller
        controller.adopt_filter()
        self.detouring = np.zeros(0, bool)
        """For each row, whether the last command was changed."""
        team, margin = self.team, float(self.gains["margin"])
        clearance, spacing = team.radius + margin, least_spacing(team, margin)
        low, high = fence_corners(team)
        allowance = math.inf if team.planner_bandwidth is None else team.planner_bandwidth / BYTES_PER_FLOAT
        relays = 0 if team.edges is None else 1 + 2 * (team.loss > 0)
        self._radio = radio.Radio(relays, True, allowance * team.dt)
        self._settings = records.Settings(
            dt=team.dt,
            tick=max(round(1 / (_DECISION_RATE * team.dt)), 1),
            planar=team.planar,
            speed=top_speed(team, margin) or float(team.max_speed),
            lag=stopping_lag(team),
            sensing_range=float(team.sensing_range),
            noise=4.0 * team.position_noise,
            clearance=clearance,
            comfort=clearance + max(0.08, clearance / 2),
            wide=clearance + 0.9 * spacing,
            approach=clearance + 2 * spacing,
            detour=3.0 * team.max_speed,
            spacing=spacing,
            wake=team.wake[1] + WAKE_MARGIN if team.wake else 0.0,
            pitch=clearance * (1.4 if team.planar else 2.0),
            claim_life=0.5 + 2 * team.loss + min(2 * radio.PACKET_FLOATS / max(allowance, 1e-9), 5.0),
            fenced=team.geofence is not None,
            low=(low[0], low[1], low[2] if low[2] > 0 else -math.inf),  # a goal on the floor is a landing
            high=tuple(high),
        )
        self._lowest = np.array([-math.inf, -math.inf, team.radius])  # where a drone rests on a goal on the floor
        self._links: PacketLinks | None = None

    def default_gains(self) -> dict[str, Any]:
        return {"margin": default_margin(self.team)}

    def reset(self, seed: Seed = None) -> None:
        super().reset(seed)
        self.controller.reset(seed)
        self._links = None

    @property
    def unreachable(self) -> Array:
        return self._minds.drones["unreachable"].copy() if self._links else np.zeros(0, bool)

    @property
    def waypoints(self) -> Array:
        """The next four corners of the way that each row is flying, (M, 4, 3). The last is repeated."""
        rows = np.arange(len(self._minds.drones))
        routes = self._minds.routes[rows, (self._minds.drones["mode"] >= records.WAITING).astype(int)]
        return routes["points"][rows[:, None], np.minimum(1 + np.arange(_WAYPOINTS), routes["count"][:, None] - 1)]

    def goal(self, obs: Observation) -> tuple[Array, Array]:
        return self._minds.drones["goal"].copy(), self._minds.drones["goal_velocity"].copy()

    def start(self, obs: Observation, rows: Array | None) -> None:
        team, (count, slots) = self.team, obs["link_id"].shape
        if rows is None or self._links is None:
            rows, keys = np.ones(count, bool), self._link_keys(obs)
            self._links = open_packet_links(team, slots, radio.PACKET_FLOATS, keys)
            self._minds = Minds(
                np.zeros(count, records.DRONE),
                np.zeros((count, 0), records.OBSTACLE),
                np.zeros((count, 3), records.ROUTE),
                np.zeros((count, min(team.num_drones + 1, MOST_CLAIMS)), records.CLAIM),
            )
            self._largest_map = 0
        else:
            self._links.restart(rows)
            self._minds.drones[rows] = self._minds.routes[rows] = self._minds.claims[rows] = 0
        self._minds.drones["index"] = drone_indices(team, count)
        if "map_mask" in obs:
            self._load_known_map(obs, rows)

    def command(self, obs: Observation) -> Array:
        assert self._links is not None
        wanted = finite_velocity(self.controller, obs)
        settings, links, drones = self._settings, self._links, self._minds.drones
        goal, drift = np.empty((2, *wanted.shape))
        goal[:], drift[:] = self.controller.goal(obs) or infer_goal(self.team, obs, wanted)
        bearings = Bearings(obs["time"], obs["position"], obs["velocity"], np.maximum(goal, self._lowest), drift)
        take_bearings(settings, drones, bearings)
        sensed, neighbors = Obstacles.of(obs), Neighbors.of(obs)
        heard = links.exchange(obs["link_id"])
        self._reserve(self._largest_map + sensed.mask.shape[1] + heard * radio.PACKET_OBSTACLES)
        if heard:
            radio.receive(self._radio, drones, self._memory(), links.inbox, links.in_length)
        self._largest_map = remember(settings, drones, self._minds.maps, sensed)
        decide(settings, self._minds, neighbors, workspace(self._minds.maps.shape[1]))
        commands, self.detouring = wanted.copy(), np.empty(len(wanted), bool)
        steer(settings, self._minds, neighbors, sensed, commands, self.detouring)
        radio.send(settings, self._radio, drones, self._memory(), links.outbox, links.out_length)
        drones["step"] += 1
        return commands

    @property
    def parts(self) -> tuple[Controller, ...]:
        return (self.controller,)

    def _links_in_use(self) -> list[Links]:
        return [self._links] if self._links else []

    def _memory(self) -> radio.Memory:
        maps, claims = self._minds.maps, self._minds.claims
        return radio.Memory(maps, maps[..., None].view(np.float32), claims, claims[..., None].view(np.float32))

    def _reserve(self, entries: int) -> None:
        """Make room for `entries` obstacles in every map."""
        old = self._minds.maps
        if entries > old.shape[1]:
            self._minds = self._minds._replace(maps=np.zeros((len(old), entries + entries // 2), records.OBSTACLE))
            self._minds.maps[:, : old.shape[1]] = old

    def _load_known_map(self, obs: Observation, rows: Array) -> None:
        told = obs["map_mask"][rows] > 0
        entries = np.zeros(told.shape, records.OBSTACLE)
        for name in ("shape", "center", "half_size"):
            entries[name] = obs[f"map_{name}"][rows]
        entries["exact"], count = ALL_AXES, told.shape[1]
        self._reserve(count)
        self._minds.maps[rows, :count] = np.take_along_axis(entries, np.argsort(~told, axis=1, kind="stable"), axis=1)
        self._minds.drones["obstacles"][rows] = told.sum(axis=1)
        self._largest_map = max(self._largest_map, count)
        self._radio = self._radio._replace(share_map=False)


def with_planner(controller: Controller, planner: bool | dict[str, float], **defaults: float) -> Controller:
    """`controller` inside a `Planner` with these gains, unless `planner` is False or it brings its own."""
    gains = None if planner is False else defaults | (planner if isinstance(planner, dict) else {})
    return controller if controller.adopt_planner(gains) or gains is None else Planner(controller, **gains)
