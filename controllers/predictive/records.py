"""What the kernels of `dmpc` are told, and what each drone keeps from one step to the next."""

from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers._obstacles import Obstacles
from flockopt.kernel import Vec, add, by_address, inlined, load, norm, scale, sub
from flockopt.team import BOX

_UNBOUNDED = 1e6  # m


@by_address
class Settings(NamedTuple):
    planar: bool
    top_speed: float
    response: float  # s; a slow drone's stopping distance over its speed
    radius: float
    clearance: float  # m; from a drone's centre to an obstacle
    spacing: float  # m; between two drones' centres
    squash: float  # heights between drones count this much, which keeps them out of each other's wake
    hold: float  # s; a command must leave room to be held this long before braking
    smoothing: float  # the share of a new difference of velocities in an estimated acceleration
    softness: float  # of the planes that separate whole plans
    plan_life: float  # s
    renewal: int  # control steps from one published plan to the next
    broadcast: int  # control steps from one plan that is sent to the next; 0 if none is
    low: tuple[float, float, float]
    high: tuple[float, float, float]


@by_address
class Own(NamedTuple):
    """Each row's own measurements, and what its guide wants."""

    time: Array
    position: Array
    velocity: Array
    preferred: Array
    waypoints: Array  # (M, corners, 3)
    goal_velocity: Array
    landing: Array


@by_address
class Plans(NamedTuple):
    """Positions a step of the plan apart. Slot 0 of a row is its own published plan, and the rest are its links'."""

    points: Array  # (M, 1 + links, 1 + steps, 3)
    begin: Array  # (M, 1 + links) the time of the first point


@by_address
class Tracks(NamedTuple):
    """What a row sensed a step ago. Slot 0 is the drone itself, and the rest are those around it."""

    position: Array  # (M, 1 + neighbors, 3); infinite where empty
    velocity: Array
    acceleration: Array  # from differences of velocity, as every drone that senses this one estimates it


@by_address
class Memory(NamedTuple):
    plans: Plans
    tracks: Tracks
    acceleration: Array  # (M, 3) its own, from its commands and measured velocities
    commands: Array  # (M, 1 + steps of latency, 3) the last ones, oldest first


class Solid(NamedTuple):
    shape: int
    half_size: Vec
    center: Vec
    velocity: Vec


@inlined
def _extent(offset: float, normal: float) -> float:
    return abs(offset) if abs(normal) > 1e-4 else _UNBOUNDED


@inlined
def sensed_solid(obstacles: Obstacles, i: int, k: int, position: Vec) -> Solid:
    """A solid that holds a sensed obstacle. A box has no end along an axis on which none of its faces shows."""
    normal, center = load(obstacles.normal[i, k]), load(obstacles.center[i, k])
    touch = sub(add(position, scale(normal, -1.0), obstacles.distance[i, k]), center)
    half_size = (norm(touch), 0.0, 0.0)
    if obstacles.shape[i, k] == BOX:
        half_size = (_extent(touch[0], normal[0]), _extent(touch[1], normal[1]), _extent(touch[2], normal[2]))
    return Solid(obstacles.shape[i, k], half_size, center, load(obstacles.velocity[i, k]))
