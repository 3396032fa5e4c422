"""What a drone takes itself and the others to see."""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.sharing.known_map import KnownMap, is_blocked
from flockopt.kernel import Vec, add, inlined, limit, load, sub
from flockopt.team import Team

_USABLE = 0.97  # of the range, and of a camera's angle
_GIRTH = 0.33  # m
_YAW_GAIN = 5.0  # 1/s
SWEEP = 0.8  # of the top yaw rate, to look all round


class Sight(NamedTuple):
    range: float  # m
    planar: bool
    occluded: bool
    half_fov: float = math.pi  # rad
    girth: float = 0.0  # m; a line of sight ends so far from a target, whose body may be on the map

    @classmethod
    def of(cls, team: Team) -> Self:
        half_fov = _USABLE * math.radians(team.camera.fov) / 2 if team.camera else math.pi
        girth = _GIRTH if team.camera or team.standoff else 0.0
        return cls(_USABLE * (team.target_range or math.inf), team.planar, team.occlusion, half_fov, girth)


class PlanningRow(NamedTuple):
    """A row that plans, for itself or as the leader."""

    row: int
    drones: int  # how many it knows the positions of, itself included
    sight: Sight
    speed: float  # of the drones
    fresh: float  # s; a track that is no older is taken to be in someone's sight


def yaw_rates(team: Team, yaw: Array, wanted: Array) -> Array:
    """Turns each row from its `yaw` to the `wanted` one, or round and round where that is NaN."""
    turn = _YAW_GAIN * ((wanted - yaw + math.pi) % math.tau - math.pi)
    return np.where(np.isnan(turn), SWEEP * team.max_yaw_rate, turn.clip(-team.max_yaw_rate, team.max_yaw_rate))


@inlined
def distance(sight: Sight, a: Vec, b: Vec) -> float:
    x, y, z = sub(a, b)
    return math.sqrt(x * x + y * y + (0.0 if sight.planar else z * z))


@inlined
def is_hidden(sight: Sight, known: KnownMap, row: int, eye: Vec, target: Vec) -> bool:
    end = add(target, limit(sub(eye, target), sight.girth)) if sight.girth else target
    return sight.occluded and is_blocked(known, row, eye, end)


@inlined
def bearings_within(apart: Vec, half_angle: float, count: int) -> tuple[float, int, int]:
    """The bearing of `apart`, and the range of the headings near it, numbered modulo `count` round the circle."""
    bearing = math.atan2(apart[1], apart[0]) + math.tau
    step = math.tau / count
    return bearing, math.ceil((bearing - half_angle) / step), math.floor((bearing + half_angle) / step) + 1


@inlined
def is_facing(sight: Sight, drone: Array, point: Vec) -> bool:
    """`drone` is a position, and then a yaw if it has a camera. With a yaw of NaN it faces nothing."""
    if len(drone) < 4:
        return True
    x, y, _ = sub(point, load(drone))
    return x * math.cos(drone[3]) + y * math.sin(drone[3]) > math.hypot(x, y) * math.cos(sight.half_fov)
