"""Reserving the way straight ahead of each moving obstacle, above every drone, and noticing those that are in lanes."""

from flockopt.arrays import Array
from flockopt.controllers.motion.vectors import horizontal, unit
from flockopt.controllers.navigation.mapping.free_space import free_run, gather, make_room
from flockopt.controllers.navigation.mapping.storage import walls_of
from flockopt.controllers.navigation.mapping.told import is_round
from flockopt.controllers.navigation.people.tracking import CREEPING, STILL, is_at_height, radius_of, speed_of
from flockopt.controllers.navigation.records import MOVER, MOVING, Reservation, Track
from flockopt.controllers.navigation.routing.lattice import Context
from flockopt.controllers.navigation.routing.reservations import HORIZON, mark
from flockopt.kernel import Vec, add, inlined, load, norm, store, subroutine

_FIRST = -1e6  # s; as `since`, it goes before any drone
_NOTICE = 2.5  # s; beyond the time to step aside, how long before an obstacle comes a drone leaves its way
_LOOK_AHEAD = 0.75  # m; an obstacle this near to a lane's mouth counts as in it
_LANE_ROOM = 0.2  # m; what a passage leaves beside the obstacle and a drone, on each side, if it is no lane
_LANE_MEMORY = 45.0  # s; for which a drone counts on meeting a person who was in a lane
_SNUG = 0.02  # m; taken off an obstacle's reservation, so that a niche which just holds a drone will do


@inlined
def _is_in_lane(context: Context, track: Track, point: Vec) -> bool:
    """Whether walls leave the obstacle little room at `point`."""
    settings = context.settings
    space = context.space
    half_width = radius_of(track) + 2 * settings.clearance + _LANE_ROOM
    nearby = space.nearby[: gather(walls_of(context.obstacles), point, 2 * half_width, space.nearby)]
    has_wall = False
    for k in range(len(nearby)):
        has_wall |= not is_round(nearby[k])
    is_walled = has_wall and len(nearby) > 1
    return is_walled and make_room(settings, nearby, point, half_width, half_width)[1] < 0.9 * half_width


@inlined
def _write_reservation(context: Context, track: Track, start: Vec, end: Vec, reservation: Reservation) -> None:
    settings = context.settings
    width = radius_of(track) + settings.clearance
    mark(reservation, start)
    store(reservation.points[1], end)
    reservation.count = 2
    reservation.drone = reservation.leader = MOVER
    reservation.stamp = reservation.leader_stamp = context.drone.time
    reservation.since = _FIRST
    reservation.remaining = reservation.chain = 0.0
    reservation.final = False
    reservation.strict = True
    reservation.widening = width - settings.spacing - _SNUG
    reservation.pace = speed_of(track)
    reservation.notice = width + reservation.pace * (_NOTICE + width / settings.speed)


@subroutine
def reserve_for_movers(context: Context, tracks: Array) -> None:
    """Move each track to where it is expected now, and write their reservations into `space.mover_reservations`."""
    drone = context.drone
    count = 0
    for k in range(drone.track_count):
        track = tracks[k]
        store(track.expected, add(load(track.center), load(track.velocity), drone.time - track.stamp))
        is_level = is_at_height(track, drone.position[2], context.settings.clearance)
        if norm(horizontal(load(track.velocity))) < STILL or not is_level:
            continue
        start = (track.expected[0] * 1.0, track.expected[1] * 1.0, drone.position[2] * 1.0)
        heading = unit(horizontal(load(track.velocity)))
        run = max(free_run(walls_of(context.obstacles), start, heading, radius_of(track) / 2, HORIZON), 0.01)
        if speed_of(track) > CREEPING and _is_in_lane(context, track, add(start, heading, min(run, _LOOK_AHEAD))):
            drone.among_people_until = drone.time + _LANE_MEMORY
        # Whoever stops for a reservation falls behind a moving goal, so such a drone only swerves.
        if norm(load(drone.goal_velocity)) < MOVING:
            _write_reservation(context, track, start, add(start, heading, run), context.space.mover_reservations[count])
            count += 1
    drone.mover_reservation_count = count
    drone.among_people = drone.time < drone.among_people_until
    drone.is_scheduled &= drone.among_people
