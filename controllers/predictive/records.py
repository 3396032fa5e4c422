"""What the kernels of `dmpc` are told, and what each drone keeps from one step to the next."""

from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.kernel import by_address, inlined


class PlanSettings(NamedTuple):
    planar: bool
    top_speed: float
    response: float  # s; a slow drone's stopping distance over its speed
    radius: float
    clearance: float  # m; from a drone's centre to an obstacle
    spacing: float  # m; from its centre to that of the largest drone
    wake_radius: float  # m; the least spacing from a drone of any size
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
class PlanMemory(NamedTuple):
    plans: Plans
    tracks: Tracks
    acceleration: Array  # (M, 3) its own, from its commands and measured velocities
    commands: Array  # (M, 1 + steps of latency, 3) the last ones, oldest first


@inlined
def spacing_from(settings: PlanSettings, radius: float) -> float:
    """How far to keep from the centre of a drone of this radius."""
    return max(settings.clearance + radius, settings.wake_radius)
