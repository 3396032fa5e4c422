"""Observations from plain positions and velocities, as a motion-capture system or another simulator gives them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array, Observation
from flockopt.controllers.agent.beacons import keep_slots
from flockopt.controllers.agent.scans import HeldScans
from flockopt.errors import InputError, unknown
from flockopt.geometry.known import obstacle_rows
from flockopt.geometry.scene import Scene
from flockopt.geometry.solids import Solid
from flockopt.team import Team

_SMOOTHING = 0.04  # s, of a velocity that is estimated from positions
_JUMP = 10.0  # m/s; what moves faster has been put somewhere else, and is taken to be still

ObstacleLike = Mapping[str, Any]


class _Obstacle(NamedTuple):
    solid: Solid
    center: Array
    velocity: Array


class ObservationBuilder:
    """Makes a team's observations from where everything is. Metres and seconds, in the world frame.

    Each row gets what that drone would sense: the nearest drones and obstacles within `team.sensing_range`, its own
    targets, and its links. Nothing is hidden behind obstacles, and no noise is added.

    Args:
        team: the `Team` that the controller or the agents were made for.
        offset: (N, 3) each drone's place in the formation; zero by default.
        obstacles: those that are always there. Each is a dict like a scenario's: `shape`, `center`, then `radius`
            or `size`, and perhaps `height`, `yaw` or `rotation`, and `velocity`. In place of a shape it may have
            `triangles`, (T, 3, 3), or `points`, (P, 3).
        link_range: for a team without `edges`, how far apart two drones may be linked; by default any distance.
    """

    def __init__(
        self,
        team: Team,
        *,
        offset: ArrayLike | None = None,
        obstacles: Sequence[ObstacleLike] = (),
        link_range: float | None = None,
    ) -> None:
        if not isinstance(team, Team):
            raise InputError(f"ObservationBuilder needs a Team, not {type(team).__name__}")
        if link_range is not None and (team.edges is not None or not link_range > 0):
            raise InputError("link_range must be a positive distance, and goes with a team whose edges are None")
        self.team = team
        self._blank = team.blank_observation()
        if offset is not None:
            self._blank["offset"][:] = _points("offset", offset, team.num_drones)
        self._fixed = _parse_obstacles(obstacles)
        self._scene = _scene_of(self._fixed)
        self._scans = HeldScans(team.range_sensor, team.num_drones) if team.range_sensor else None
        self._link_range = link_range or np.inf
        self._links = self._blank["link_id"].copy()
        self._drone_motion = _Differentiator()
        self._target_motion = _Differentiator()

    def observation(
        self,
        time: float,
        position: ArrayLike,
        velocity: ArrayLike | None = None,
        *,
        targets: ArrayLike | None = None,
        target_velocity: ArrayLike | None = None,
        obstacles: Sequence[ObstacleLike] = (),
        scan: Sequence[ArrayLike | None] | Array | None = None,
        **keys: ArrayLike,
    ) -> Observation:
        """The whole team's observation, for a controller from `make_controller`.

        Args:
            time: seconds since the flight began. At zero, controllers start afresh.
            position, velocity: (N, 3). A velocity that is left out is estimated from the last positions.
            targets, target_velocity: (K, 3), with NaN for a target that is not seen. Target k is drone k mod N's,
                unless the task lets every drone sense those within `team.target_range`.
            obstacles: those of this step, beside the fixed ones.
            scan: for a team with a `range_sensor`, each drone's new ranges, or None where it has none. NaN is no
                reading, and infinity is nothing in range. It needs `scan_orientation`, the body's quaternion (xyzw),
                unless the observation has `orientation`. Each is held until the next.
            keys: any other key of the observation, for each drone or one for all: `active`, `weight`, `demand`, ...
        """
        count = self.team.num_drones
        obs = {key: array.copy() for key, array in self._blank.items()}
        _fill(obs, {"time": time})
        points = _points("position", position, count)
        obs["position"][:] = points
        estimated = self._drone_motion.update(time, points)
        obs["velocity"][:] = estimated if velocity is None else _points("velocity", velocity, count)
        _fill(obs, keys)
        places = np.zeros((0, 3)) if targets is None else _points("targets", targets, may_be_unseen=True)
        drift = self._target_motion.update(time, places)
        if target_velocity is not None:
            drift = np.nan_to_num(_points("target_velocity", target_velocity, len(places), may_be_unseen=True))
        _sense_targets(self.team, obs, places, drift)
        _sense_drones(self.team, obs)
        self._sense_obstacles(obs, time, obstacles)
        if scan is not None:
            if not self._scans or self.team.told:
                raise InputError("a scan needs a Team with the range_sensor that took it")
            self._scans.take(scan, obs, keys)
        self._sense_links(obs)
        _fill(obs, keys)  # what the user gives stands over what was worked out
        if self._scans:
            _fill(obs, self._scans.held(time))
        return obs

    def rows(
        self, time: float, position: ArrayLike, velocity: ArrayLike | None = None, **more: Any
    ) -> list[Observation]:
        """The same as `observation`, as a row for each agent."""
        obs = self.observation(time, position, velocity, **more)
        return [{key: array[drone] for key, array in obs.items()} for drone in range(self.team.num_drones)]

    def _sense_obstacles(self, obs: Observation, time: float, obstacles: Sequence[ObstacleLike]) -> None:
        if not (self._fixed or len(obstacles)):
            scene = self._scene
        elif not self.team.told:
            raise InputError("a team with a range_sensor is told of no obstacle; give its scan instead")
        else:
            scene = _scene_of(self._fixed + _parse_obstacles(obstacles)) if len(obstacles) else self._scene
            _fill(obs, obstacle_rows(scene, obs["position"].astype(float), self.team.drones.sensing_range))
        if self._scans and self.team.told:
            self._scans.cast(time, obs["position"], scene)

    def _sense_links(self, obs: Observation) -> None:
        active = obs["active"] > 0
        if self.team.edges is None:
            self._links = self._links_by_range(obs["position"], active)
        mask = (self._links >= 0) & active[self._links] & active[:, None]
        if self.team.silent:  # it knows a neighbour only while it senses it
            apart = np.linalg.norm(obs["position"][self._links] - obs["position"][:, None], axis=2)
            mask &= apart <= self.team.drones.sensing_range[:, None] + self.team.drones.radius[self._links]
        obs["link_id"][:] = np.where(mask, self._links, -1)
        obs["link_mask"][:] = mask
        beacons: dict[str, Array] = {name: obs[name] for name in ("position", "offset", "weight") if name in obs}
        if not self.team.silent:
            beacons["velocity"] = obs["velocity"]
            beacons["to_target"] = (obs["target_center"] - obs["position"]) * (obs["target_count"] > 0)[:, None]
        for name, values in beacons.items():
            obs[f"link_{name}"][mask] = values[self._links[mask]]

    def _links_by_range(self, position: Array, active: Array) -> Array:
        """Two drones are linked if each is among the other's nearest."""
        distance = _distances(position, position)
        distance[~active] = distance[:, ~active] = np.inf
        np.fill_diagonal(distance, np.inf)
        order, near = _nearest(distance, self._link_range, self.team.max_links)
        chosen = [row[within].tolist() for row, within in zip(order, near, strict=True)]
        mutual = [[other for other in own if drone in chosen[other]] for drone, own in enumerate(chosen)]
        return np.array([keep_slots(slots, linked) for slots, linked in zip(self._links, mutual, strict=True)])


class _Differentiator:
    """Velocities from successive positions, through a low-pass filter."""

    def __init__(self) -> None:
        self._time = np.inf
        self._points = np.zeros((0, 3))
        self._velocity = np.zeros((0, 3))

    def update(self, time: float, points: Array) -> Array:
        if time < self._time or points.shape != self._points.shape:
            self._velocity = np.zeros_like(points)
        elif (elapsed := time - self._time) > 0:
            measured = (points - self._points) / elapsed
            smoothed = self._velocity + (measured - self._velocity) * elapsed / (_SMOOTHING + elapsed)
            self._velocity = np.where(np.linalg.norm(measured, axis=1, keepdims=True) < _JUMP, smoothed, 0.0)
        self._time = time
        self._points = points
        return self._velocity


def _sense_targets(team: Team, obs: Observation, places: Array, drift: Array) -> None:
    distance = _distances(obs["position"][:, : team.dim], places[:, : team.dim])
    seen = distance <= team.drones.target_range[:, None]  # false for NaN
    if not (team.problem == "consensus" and team.target_range):
        seen &= np.arange(len(places)) % team.num_drones == np.arange(team.num_drones)[:, None]
    count = obs["target_count"][:] = seen.sum(axis=1)
    shares = seen / np.maximum(count, 1)[:, None]
    obs["target_center"][:] = shares @ np.nan_to_num(places)
    obs["target_center_velocity"][:] = shares @ drift
    distance = np.where(seen, _distances(obs["position"], places), np.inf)
    _list_nearest(obs, "target", distance, np.inf, position=places)
    if team.problem == "allocation":  # as in a scenario that names no demand
        obs["demand"][:] = obs["target_center"]
        obs["demand_velocity"][:] = obs["target_center_velocity"]


def _sense_drones(team: Team, obs: Observation) -> None:
    distance = _distances(obs["position"], obs["position"])
    np.fill_diagonal(distance, np.inf)
    facts = {"position": obs["position"], "velocity": obs["velocity"]}
    if "neighbor_radius" in obs:
        facts["radius"] = team.drones.radius
    _list_nearest(obs, "neighbor", distance - team.drones.radius, team.drones.sensing_range[:, None], **facts)


def _distances(points: Array, others: Array) -> Array:
    return np.linalg.norm(points[:, None].astype(float) - others, axis=2)


def _nearest(distance: Array, reach: float | Array, slots: int) -> tuple[Array, Array]:
    """For each row, the columns of its least entries, and whether each is within `reach`."""
    order = np.argsort(distance, axis=1, kind="stable")[:, :slots]
    nearest = np.take_along_axis(distance, order, axis=1)
    return order, np.isfinite(nearest) & (nearest <= reach)


def _list_nearest(obs: Observation, name: str, distance: Array, reach: float | Array, **facts: Array) -> None:
    """Fill the list `name` with the things within `reach`, nearest first."""
    order, near = _nearest(distance, reach, obs[f"{name}_mask"].shape[1])
    drone, slot = np.nonzero(near)
    thing = order[drone, slot]
    obs[f"{name}_mask"][drone, slot] = 1
    for fact, values in facts.items():
        obs[f"{name}_{fact}"][drone, slot] = values[thing]


def _fill(obs: Observation, keys: Mapping[str, Any]) -> None:
    for key, value in keys.items():
        if key not in obs:
            raise InputError(unknown("key of this team's observation", key, obs))
        try:
            obs[key][:] = value
        except (TypeError, ValueError):
            raise InputError(f"{key} must have shape {obs[key].shape}, or {obs[key].shape[1:]} for all") from None


def _points(name: str, value: ArrayLike, count: int | None = None, may_be_unseen: bool = False) -> Array:
    wanted = f"{name} must have shape ({'K' if count is None else count}, 3)"
    try:
        points = np.array(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{wanted}, and hold numbers") from None
    if not points.size:
        points = points.reshape(0, 3)
    if points.ndim != 2 or points.shape[1] != 3 or count not in (None, len(points)):
        raise InputError(f"{wanted}, not {points.shape}")
    bad = np.isinf(points) if may_be_unseen else ~np.isfinite(points)
    if bad.any():
        row = np.argwhere(bad)[0, 0]
        raise InputError(f"{name}[{row}] must be finite, but is {points[row]}")
    return points


def _parse_obstacles(obstacles: Sequence[ObstacleLike]) -> list[_Obstacle]:
    parsed = []
    for k, obstacle in enumerate(obstacles):
        try:
            parsed.append(_parse_obstacle(obstacle))
        except (TypeError, ValueError) as error:
            raise InputError(f"obstacle {k}: {error}") from None
    return parsed


def _parse_obstacle(obstacle: ObstacleLike) -> _Obstacle:
    if not isinstance(obstacle, Mapping):
        raise InputError("it must be a dict like a scenario's, with a shape, a center, and a radius or a size")
    solid = Solid.from_keys({key: value for key, value in obstacle.items() if key not in ("center", "velocity")})
    if "center" not in obstacle and not solid.compound:
        raise InputError("it needs a center")
    center = _vector(obstacle, "center", may_be_flat=solid.endless) if "center" in obstacle else np.zeros(3)
    velocity = _vector(obstacle, "velocity", may_be_flat=True) if "velocity" in obstacle else np.zeros(3)
    return _Obstacle(solid, center, velocity)


def _scene_of(obstacles: Sequence[_Obstacle]) -> Scene:
    scene = Scene.of(obstacle[:2] for obstacle in obstacles)
    scene.set_velocities(np.reshape([obstacle.velocity for obstacle in obstacles], (-1, 3)))
    return scene


def _vector(obstacle: ObstacleLike, key: str, may_be_flat: bool = False) -> Array:
    vector = np.array(obstacle[key], float)
    if may_be_flat and vector.shape == (2,):
        vector = np.append(vector, 0.0)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise InputError(f"{key} must be three finite numbers, not {obstacle[key]}")
    return vector
