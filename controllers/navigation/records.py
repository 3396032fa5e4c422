"""What the parts of a drone's planner tell each other. Metres and seconds, in the world frame.

What a part remembers for itself is in its own folder.
"""

from typing import Annotated, NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.base.records import Float32, Record, Vector, Vector32
from flockopt.controllers.navigation.mapping.storage import Maps
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import by_address, inlined, load, norm, sub

ROUTE_POINTS = 24
RESERVATION_POINTS = 10
MOST_RESERVATIONS = 32
MOVING = 0.05  # m/s; a goal slower than this is as good as still
ARRIVED = 0.05  # m
_DISPLACED = 0.02  # m
# A drone flies straight at its goal, follows a route, yields in one of three ways, or keeps to a schedule.
DIRECT, ROUTED, WAITING, RETREATING, ESCAPING, SCHEDULED = range(6)
# A drone's routes: the one to its goal, the one that it flies while it yields, one that it is weighing,
# and the way back.
MAIN, ASIDE, TRIAL, BACK = range(4)


class Route(Record):
    count: int
    beyond: float  # the length that did not fit
    points: Annotated[Array, ("f8", (ROUTE_POINTS, 3))]  # the first begins the leg that the drone is on


class Reservation(Record):
    """The stretch of its route that a drone asks the others to keep off, and the priority with which it asks.

    It is float32 throughout, because it is sent as it is stored.
    """

    heard: Float32  # when it arrived
    sends_left: Float32
    # Only what follows is sent.
    count: Float32  # of points: the first is the drone's position, and with that alone it reserves nothing
    drone: Float32
    stamp: Float32
    leader: Float32  # the drone whose priority it carries: itself, or the one that it has inherited from
    leader_stamp: Float32
    since: Float32  # when the leader was last at its goal: earlier goes first
    remaining: Float32  # the leader's way to go: among equals, shorter goes first
    chain: Float32  # how far ahead of the leader it is being pushed
    begin: Float32  # the distance along the points at which the reservation begins
    final: Float32  # it ends at the holder's goal
    strict: Float32  # it is stuck, so even those who go its way must leave
    points: Annotated[Array, ("f4", (RESERVATION_POINTS, 3))]


class Door(Record):
    """A narrow place that other drones mean to pass, and what a route pays for passing it too, in metres."""

    point: Vector32
    heading: Vector32
    forward: Float32  # along the heading
    backward: Float32


class Drone(Record):
    """Every part reads this, and writes only the fields under its own name."""

    # Perceiving:
    index: int
    step: int
    time: float
    position: Vector
    velocity: Vector
    goal: Vector  # the place that the controller wants
    goal_velocity: Vector
    wall_has_grown: bool  # the nearest obstacle has turned out larger than it was mapped
    # Routing:
    aim: Vector  # the free point nearest to the goal
    blocked: bool  # the straight way is
    cut_off: bool  # its route does not reach the aim
    no_way: bool  # a search has shown that none does
    searching: bool  # a long search is under way
    route_step: int  # in which the route was last brought up to date
    unreachable: bool  # it has come as near to such a goal as it can
    # Coordination:
    mode: int
    remaining: float  # its way to go
    stalled_for: float
    detour_until: float  # it keeps to its route even if the straight way is free
    door_count: int
    reroute_step: int  # the penalties changed in this step, so an older route is to be searched again
    # Avoidance:
    in_a_crowd: bool
    # People:
    track_count: int
    is_scheduled: bool  # it flies by a schedule, since a person walks in a lane
    is_alerted: bool  # an obstacle has appeared or turned, so the drone decides out of turn


@by_address
class PlannerState(NamedTuple):
    """A row for each drone."""

    settings: Array
    drones: Array
    maps: Maps
    tracks: Array
    routes: Array  # MAIN, ASIDE, TRIAL and BACK
    doors: Array


@inlined
def is_deciding(settings: PlannerSettings, drone: Drone) -> bool:
    """Whether this step is one of the drone's decisions. The drones take turns, which spreads the work."""
    return (drone.step + drone.index) % settings.tick == 0 or drone.is_alerted


@inlined
def is_yielding(drone: Drone) -> bool:
    return drone.mode not in (DIRECT, ROUTED)


@inlined
def is_displaced(drone: Drone) -> bool:
    """Whether the drone's aim is not its goal."""
    return norm(sub(load(drone.aim), load(drone.goal))) > _DISPLACED
