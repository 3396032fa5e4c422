"""The owner of each drone's map. The outermost layer of a controller takes in the scans, and the rest share its map."""

from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.command import Command
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.base.rows import Rows, arrays_of
from flockopt.controllers.contract import Controller, Seed, command_of
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles
from flockopt.controllers.motion.stopping import default_margin, room_corners, stopping_lag
from flockopt.controllers.navigation.mapping.movers import MOST_MOVERS, Mover
from flockopt.controllers.navigation.mapping.nearby import Kinematics, NearbyPoints, describe
from flockopt.controllers.navigation.mapping.scanner import scanner_of
from flockopt.controllers.navigation.mapping.scans import (
    KnownDrones,
    Scans,
    take_in_ideal_scans,
    take_in_points,
    take_in_scans,
)
from flockopt.controllers.navigation.mapping.sight import FieldOfView, climb_in_sight, stay_in_sight
from flockopt.controllers.navigation.mapping.storage import RUN, Block, Contents, MapEntry, Maps, Point, Voxels
from flockopt.controllers.navigation.settings import maps_points
from flockopt.geometry.known import known_scene
from flockopt.kernel import kernel
from flockopt.patches import ALL_AXES, from_map_keys
from flockopt.team import Team

_MOST_CANDIDATES = 4096
_SCANNED_THICKNESS = 0.035  # m; scans leave gaps between points, which a sensor that is too near cannot fill
_SPARE_HITS = 1280  # in a step, besides those of a scan: outlines, what teammates tell, and free space
_BEYOND = 0.2  # m; outside the geofence, of the surfaces that are taken from a known map
_HIGHEST = 10.0  # m; of those surfaces


class MappedRows(Rows):
    """An observation whose `obstacle_` keys have been filled in from the map of its `mapper`."""

    mapper: "Mapper"


class Mapper:
    """The maps of all rows. `margin` (m) is the gap that the drones keep."""

    def __init__(self, team: Team, margin: float) -> None:
        self._team = team
        self._margin = margin
        self._sensor = team.range_sensor
        self._scans = self._sensor is not None and not self._sensor.ideal
        self._scanner = scanner_of(self._sensor) if self._sensor else None
        self._view = FieldOfView.of(team, self._sensor) if self._sensor and self._scans else None
        self._yaw_rate: Array | None = None
        self.maps = self._empty(0)

    def start(self, obs: Observation, rows: Array | None) -> "Mapper":
        """Empty the maps of these rows, or of all. Returns the mapper to use: an outer layer's, if there is one."""
        if isinstance(obs, MappedRows):
            return obs.mapper
        team = self._team
        count = len(obs["time"])
        if rows is None or len(self.maps.contents) != count:
            self.maps = self._empty(count)
            self._movers = Mover.zeros(count, MOST_MOVERS * self._scans)
            self._ramp_until = np.zeros(count)
            size = _MOST_CANDIDATES * self._scans
            self._candidates = NearbyPoints(MapEntry.zeros(size), np.zeros(size), np.zeros((size, 3)))
        else:
            self.maps.contents[rows] = self.maps.buckets[rows] = self._movers[rows] = self._ramp_until[rows] = 0
        self.maps.contents["clearance"] = team.drones.radius[drone_indices(team, count)] + self._margin
        return self

    def _empty(self, rows: int) -> Maps:
        planar = self._team.planar
        buckets = (1024 if planar else 8192) if maps_points(self._team) else 1
        return Maps(
            contents=Contents.zeros(rows),
            patches=MapEntry.zeros(rows, 1),
            buckets=np.zeros((rows, buckets), np.int32),
            blocks=Block.zeros(rows, 1),
            voxels=Voxels.zeros(rows, 1),
            points=Point.zeros(rows, 1),
            sends_left=np.zeros((rows, 1), np.int8),
            planar=planar,
            spacing=0.03 if planar else 0.06,
            thickness=0.005 if planar else _SCANNED_THICKNESS if self._scans else 0.02,
        )

    def reserve(self, field: str, count: int) -> None:
        """Make room for `count` patches, blocks or points in every map."""
        old = getattr(self.maps, field)
        if count > old.shape[1]:
            new: Any = np.zeros((len(old), count + count // 2), old.dtype)
            new.view(np.uint8)[:, : old.shape[1] * old.itemsize] = old.view(np.uint8)  # NumPy copies records slowly
            self.maps = self.maps._replace(**{field: new})

    def reserve_points(self) -> None:
        """Make room for all that a step can add."""
        points, blocks = _most_held(self.maps.contents)
        rays = self._sensor.count if self._sensor else 0
        self._reserve_for(points, blocks, rays + _SPARE_HITS * (1 if self.maps.planar else 3))

    def _reserve_for(self, points: int, blocks: int, hits: int) -> None:
        """Room for so many `hits` more, if a new block takes four of them on average."""
        points, blocks = points + hits + RUN * (hits // 4), blocks + hits // 4
        if points > self.maps.points.shape[1] or blocks > self.maps.blocks.shape[1]:
            for field, count in (("points", points), ("sends_left", points), ("blocks", blocks), ("voxels", blocks)):
                self.reserve(field, count)

    def load_known_map(self, obs: Observation, rows: Array) -> None:
        if self._sensor:
            self._load_surfaces(obs, rows)
            return
        given = obs["map_mask"][rows] > 0
        entries = MapEntry.zeros(*given.shape)
        entries["center"], entries["half_size"], entries["radius"] = (part[rows] for part in from_map_keys(obs))
        entries["measured"] = ALL_AXES
        self.reserve("patches", given.shape[1])
        order = np.argsort(~given, axis=1, kind="stable")
        self.maps.patches[rows, : given.shape[1]] = np.take_along_axis(entries, order, axis=1)
        self.maps.contents["patches"][rows] = self.maps.contents["given"][rows] = given.sum(axis=1)

    def _load_surfaces(self, obs: Observation, rows: Array) -> None:
        """The rows of one world share their points, if they fly in 3-D."""
        last_given = None
        for row in np.flatnonzero(rows).tolist():
            height = float(obs["position"][row, 2])
            given = (row // self._team.num_drones, round(height, 2) if self.maps.planar else None)
            if given != last_given:
                points = self._known_points(obs, row, height)
                last_given = given
            self._reserve_for(0, 0, len(points) + _SPARE_HITS)
            take_in_points(self.maps, row, points, height)

    def _known_points(self, obs: Observation, row: int, height: float) -> Array:
        scene = known_scene(self._team, obs, row)
        lowest, highest = room_corners(self._team)
        low, high = np.clip(scene.bounds(), np.subtract(lowest, _BEYOND), np.add(highest, _BEYOND))
        high[2] = min(high[2], _HIGHEST)
        if self.maps.planar:
            low[2], high[2] = height - self._team.radius, height + self._team.radius
        if not (np.isfinite([low, high]).all() and (low <= high).all()):
            return np.zeros((0, 3))
        return np.ascontiguousarray(scene.surface_points(0.9 * self.maps.spacing, low, high), float)

    def take_in_told_surfaces(self, obs: Observation) -> None:
        """Where still surfaces are told as an ideal scan."""
        if self._scanner and not self._scans:
            take_in_ideal_scans(self.maps, self._scanner, _scans_of(obs))

    def observe(self, obs: Observation) -> Observation:
        """With a range sensor: take in the scans, and return `obs` with its `obstacle_` keys filled in from the map."""
        if not (self._scans and self._scanner) or isinstance(obs, MappedRows):
            return obs
        assert isinstance(obs, Rows)
        self.reserve_points()
        take_in_scans(self.maps, self._scanner, _scans_of(obs), self._teammates(obs), self._movers)
        found = Obstacles._make(np.zeros_like(part) for part in Obstacles.of(obs))
        describe(self.maps, self._kinematics(obs), self._movers, self._candidates, found)
        keys = {f"obstacle_{name}": part for name, part in found._asdict().items()}
        mapped = MappedRows({**obs, **keys}, obs.layout, obs.beacons_read)
        mapped.mapper = self
        return mapped

    def climb_in_sight(self, obs: Observation, commands: Array) -> None:
        """With a range sensor that is blind above and below: climb only where it has looked."""
        if self._view and self._view.steepest:
            climb_in_sight(self.maps, self._kinematics(obs), self._view, _yaw_of(obs), self._ramp_until, commands)

    def keep_in_sight(self, obs: Observation, commands: Array) -> Array:
        """With a range sensor: slow `commands` for the unknown, and choose where to look."""
        if self._view:
            yaw_rate = np.empty(len(commands))
            stay_in_sight(self.maps, self._kinematics(obs), self._view, _yaw_of(obs), commands, yaw_rate)
            self._yaw_rate = yaw_rate if self._view.is_narrow and "yaw" in obs else None
        return commands

    def looking(self, command: Command) -> Command:
        """`command` with the yaw rate of the last `keep_in_sight`. A drone that need not turn keeps the one given."""
        if self._yaw_rate is None:
            return command
        given = 0.0 if command.yaw_rate is None else command.yaw_rate
        return command._replace(yaw_rate=np.where(np.isnan(self._yaw_rate), given, self._yaw_rate))

    def _kinematics(self, obs: Observation) -> Kinematics:
        team = self._team
        state = (obs["time"], obs["position"], obs["velocity"])
        return Kinematics(*state, stopping_lag(team), float(team.braking), self._margin, float(team.radius))

    def _teammates(self, obs: Observation) -> KnownDrones:
        team = self._team
        sensed = Neighbors.of(obs, team.radius)
        radii = team.drones.radius[obs["link_id"]].astype(np.float32)
        linked = Neighbors(obs["link_mask"], obs["link_position"], obs["link_velocity"], radii)
        age = team.delay + team.dt * (team.beacon_period / (1 - min(team.loss, 0.9)) - 1)
        hulls = np.empty((sensed.mask.shape[1] + linked.mask.shape[1], 4))
        others = team.num_drones - 1
        are_nearest = team.edges is None and others <= team.max_links
        return KnownDrones(sensed, linked, age, float(team.sensing_range), are_nearest, others, hulls)


@kernel
def _most_held(contents: Array) -> tuple[int, int]:
    """The most points and blocks that a map has."""
    points = blocks = 0
    for i in range(len(contents)):
        points = max(points, contents[i].points)
        blocks = max(blocks, contents[i].blocks)
    return points, blocks


def _yaw_of(obs: Observation) -> Array:
    """NaN for drones that cannot turn."""
    return obs["yaw"] if "yaw" in obs else np.full(len(obs["time"]), np.nan, np.float32)


def _scans_of(obs: Observation) -> Scans:
    return Scans._make(arrays_of(obs, ("scan", "scan_time", "scan_position", "scan_orientation")))


class Perceiving(Controller):
    """Gives a controller with no planner or filter the `obstacle_` keys that its range sensor's map shows."""

    thread_safe = True

    def __init__(self, controller: Controller) -> None:
        super().__init__(controller.team)
        self.controller = controller
        self.distributed = controller.distributed  # type: ignore[misc]
        self._mapper = Mapper(self.team, default_margin(self.team))

    @property
    def parts(self) -> tuple[Controller, ...]:
        return (self.controller,)

    def reset(self, seed: Seed = None) -> None:
        super().reset(seed)
        self.controller.reset(seed)

    def start(self, obs: Observation, rows: Array | None) -> None:
        self._mapper = self._mapper.start(obs, rows)

    def command(self, obs: Observation) -> Array:
        return command_of(self.controller, self._mapper.observe(obs)).velocity

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        return self.controller.goal(obs)
