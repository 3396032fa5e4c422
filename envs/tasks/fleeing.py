"""Targets that run from drones."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.contract.batch import Batch
from flockopt.envs.records import CONTROL_DT, PATH_VELOCITY
from flockopt.geometry.queries import SceneArrays, nearest, present_slots
from flockopt.kernel import ZERO, Vec, add, by_address, dot, inlined, kernel, limit, load, norm, scale, store, sub

_RESPONSE = 0.4  # s; how long a target takes to change its velocity
_RETURN_GAIN = 0.5  # 1/s; towards its place on its path
_BERTH = 0.3  # m; kept from obstacles
_BERTH_GAIN = 2.0  # 1/s


class FleeingGains(NamedTuple):
    speed: float
    range: float


@by_address
class _Surroundings(NamedTuple):
    drones: Array
    obstacles: SceneArrays
    solid_of: Array
    targets: Array
    paths: Array


def flee(fear: FleeingGains, batch: Batch) -> None:
    """Move each target for one step: away from the drones near it, or else back to its path, and along walls."""
    worlds = batch.worlds[batch.time[batch.worlds] > 0]  # no time has passed in a world that was just reset
    moved = np.empty((len(worlds), *batch.targets.shape[1:]))
    obstacles = (batch.sim.scene, batch.episode.solid_of)
    scene = _Surroundings(np.ascontiguousarray(batch.position), *obstacles, batch.targets, batch.target_paths)
    _flee(fear, scene, batch.target_present, worlds, moved)
    batch.move_targets((worlds,), moved[..., :3], moved[..., PATH_VELOCITY:])


@inlined
def _level(a: Vec) -> Vec:
    return (a[0], a[1], 0.0)


@inlined
def _wanted_velocity(fear: FleeingGains, scene: _Surroundings, w: int, k: int) -> Vec:
    position = load(scene.targets[w, k])
    away = ZERO
    for drone in scene.drones[w]:
        apart = _level(sub(position, load(drone)))
        if 0 < norm(apart) < fear.range:
            away = add(away, apart, 1 / dot(apart, apart))
    if norm(away) > 0:
        return scale(away, fear.speed / norm(away))
    along = load(scene.paths[w, k], PATH_VELOCITY)
    return limit(add(along, sub(load(scene.paths[w, k]), position), _RETURN_GAIN), max(fear.speed, norm(along)))


@inlined
def _along_walls(scene: _Surroundings, w: int, k: int, position: Vec, velocity: Vec) -> Vec:
    for slot in present_slots(scene.obstacles, w):
        m = scene.obstacles.present[w, slot]
        gap, normal = nearest(
            scene.obstacles, scene.obstacles.solids[w, m], position, _BERTH + norm(velocity) / _BERTH_GAIN
        )
        excess = -dot(velocity, _level(normal)) - _BERTH_GAIN * (gap - _BERTH)
        if excess > 0 and m != scene.solid_of[k]:
            velocity = add(velocity, _level(normal), excess)
    return velocity


@kernel
def _flee(fear: FleeingGains, scene: _Surroundings, present: Array, worlds: Array, moved: Array) -> None:
    for row, w in enumerate(worlds):
        for k in range(scene.targets.shape[1]):
            position = load(scene.targets[w, k])
            velocity = load(scene.targets[w, k], PATH_VELOCITY)
            if present[w, k]:
                velocity = add(velocity, sub(_wanted_velocity(fear, scene, w, k), velocity), CONTROL_DT / _RESPONSE)
                velocity = _along_walls(scene, w, k, position, velocity)
            store(moved[row, k], add(position, velocity, CONTROL_DT))
            store(moved[row, k], velocity, PATH_VELOCITY)
