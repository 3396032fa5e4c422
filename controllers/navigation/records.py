"""What a drone's planner holds. Metres and seconds, in the world frame.

Reservations are float32 throughout, because they are sent as they are stored.
"""

from typing import Annotated, NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.base.records import Float32, Record, Vector, Vector32
from flockopt.controllers.navigation.mapping.storage import Maps
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import by_address, inlined

ROUTE_POINTS = 24
RESERVATION_POINTS = 10
MOST_RESERVATIONS = 32
MOST_TRACKS = 8
MOVING = 0.05  # m/s; a goal slower than this is as good as still
ARRIVED = 0.05  # m
MOVER = -1  # stands in for a drone's number, as the leader of an obstacle's reservation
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
    """The stretch of its route that a drone asks the others to keep off, and the priority with which it asks."""

    heard: Float32  # when it arrived
    sends_left: Float32
    widening: Float32  # of an obstacle's reservation, beyond that of a drone's
    pace: Float32  # an obstacle's speed; zero for a drone
    notice: Float32  # if not zero, the distance along the points beyond which nobody need leave yet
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


class Track(Record):
    """An obstacle that moves or has moved, or a drone that has dropped out."""

    half_size: Vector  # with `radius`, as in a `Patch`
    radius: float
    center: Vector  # at the last sighting
    velocity: Vector
    stamp: float
    is_drone: bool
    expected: Vector  # its centre now
    sends_left: int
    told_at: float  # the sighting that was last passed on
    told_center: Vector
    told_velocity: Vector


class Door(Record):
    """A narrow place that other drones mean to pass, and what a route pays for passing it too, in metres."""

    point: Vector32
    heading: Vector32
    forward: Float32  # along the heading
    backward: Float32


class Routing(Record):
    """The state of a drone's route to its goal."""

    planned_aim: Vector  # the aim when the route was searched
    blocked: bool  # the straight way is
    cut_off: bool  # its route does not reach the aim
    no_way: bool  # a search has shown that none does
    searching: bool  # a long search is under way
    search_start: Vector
    search_began: float
    idle_for: float  # at the end of a route that is cut off
    rechecks: int  # how often it has doubted its map since it last got through
    next_search: float
    is_due: bool  # the penalties have changed, so the route is to be searched again
    is_untold: bool  # the others are still to hear of it
    next_detour: float
    detour_until: float  # it keeps to its route even if the straight way is free


class Progress(Record):
    """How a drone is getting on, which sets its priority."""

    remaining: float  # its way to go
    least_remaining: float
    since: float  # when it was last at its goal
    head_start: float  # s; in a large team, taken off `since` for the way that it has to go
    stalled_for: float
    insist_until: float  # its reservation is strict
    reserved_to: float  # its way to go from the end of its last reservation on a narrow stretch
    reservation_until: float
    in_dead_end: bool  # its goal is, and it is heading in
    beyond_goal: float  # how far that goes on
    next_dead_end: float  # when to look again
    blocker: Vector  # where the drone that is in its way has stood
    blocker_since: float
    next_dropout: float  # the earliest time to take another for one that has dropped out


class Escape(Record):
    cornered_for: float  # on a reservation, with no way off it but past the holder
    until: float
    linger: float  # for how long it will stay where it escapes to


class Passing(Record):
    """What a drone remembers of passing others."""

    last_change: Vector  # to its command
    side: float  # on which it is going round: 1 right, -1 left, 0 neither
    side_locked_for: float
    slowed_for: float  # others have held it to a crawl
    in_a_crowd: bool
    scattered_until: float  # its formation may still be out of order from obstacles
    obliged_for: float  # it has stepped aside of late
    firm_until: float  # it does not step aside


class WallFollowing(Record):
    """The wall that the drone is flying along beyond its mapped end."""

    normal: Vector
    distance: float
    since: float
    last_grown: float


class Speaking(Record):
    has_news: bool  # some reservation of those that it holds is still to be sent
    until: float  # it sends its own reservation, even an empty one
    allowance: float  # floats that it may send now
    cursor: int  # the next entry of its map to repeat


class Drone(Record):
    index: int
    step: int
    time: float
    position: Vector
    velocity: Vector
    goal: Vector  # the place that the controller wants
    goal_velocity: Vector
    aim: Vector  # the free point nearest to the goal
    mode: int
    unreachable: bool
    track_count: int
    door_count: int
    mover_reservation_count: int
    among_people_until: float
    among_people: bool  # it has lately known of a person who walks in a lane
    is_scheduled: bool  # and has found a schedule
    is_alerted: bool  # an obstacle has appeared or turned, so the drone decides out of turn
    routing: Routing
    progress: Progress
    escape: Escape
    passing: Passing
    wall: WallFollowing
    speaking: Speaking


@by_address
class PlannerState(NamedTuple):
    """A row for each drone."""

    settings: Array
    drones: Array
    maps: Maps
    tracks: Array
    routes: Array  # MAIN, ASIDE, TRIAL and BACK
    reservations: Array  # its own, then those that it has heard
    doors: Array


@inlined
def is_deciding(settings: PlannerSettings, drone: Drone) -> bool:
    """Whether this step is one of the drone's decisions. The drones take turns, which spreads the work."""
    return (drone.step + drone.index) % settings.tick == 0 or drone.is_alerted


@inlined
def is_yielding(drone: Drone) -> bool:
    return drone.mode not in (DIRECT, ROUTED)
