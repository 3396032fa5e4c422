"""Noticing that a drone is stuck, and behind whom."""

from flockopt.arrays import Array
from flockopt.controllers.base.records import Record, Vector
from flockopt.controllers.navigation.mapping.free_space import nearest_on_segment
from flockopt.controllers.navigation.records import ARRIVED, MOVING, Drone, Route, is_yielding
from flockopt.controllers.navigation.routing.polylines import length_of, point_at
from flockopt.controllers.navigation.routing.reservations import SLACK
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import clamp, inlined, load, norm, store, sub

PATIENCE = 0.75  # s; without progress, before a drone insists
_INSIST = 1.5  # s; for which it then does
_SILENCE = 2.0  # s; of insisting on a drone that neither moves nor speaks, after which it has dropped out
_DROPOUT_PAUSE = 15.0  # s; from taking one drone to have dropped out, to the next
_HEADWAY = 0.1  # m; nearer to the goal than ever, which counts as progress
_SETBACK = 1.0  # m; farther from it, after which progress is counted anew
# Whoever stops for a reservation falls behind a moving goal, and in a crowd reservations would stop everyone.
# So there a drone has this many times the patience.
_FOLLOWING_PATIENCE = 3
_CROWD_PATIENCE = 10


class Progress(Record):
    """How a drone is getting on, which sets its priority, and what it is doing about that."""

    least_remaining: float  # of its way to go
    since: float  # when it was last at its goal
    head_start: float  # s; in a large team, taken off `since` for the way that it has to go
    insist_until: float  # its reservation is strict
    reserved_to: float  # its way to go from the end of its last reservation on a narrow stretch
    reservation_until: float
    next_detour: float
    in_dead_end: bool  # its goal is, and it is heading in
    beyond_goal: float  # how far that goes on
    next_dead_end: float  # when to look again
    cornered_for: float  # on a reservation, with no way off it but past the holder
    escape_until: float
    linger: float  # for how long it will stay where it escapes to
    blocker: Vector  # where the drone that is in its way has stood
    blocker_since: float
    next_dropout: float  # the earliest time to take another for one that has dropped out


@inlined
def find_blocker(settings: PlannerSettings, drone: Drone, route: Route, others: Array) -> int:
    """The nearest of the sensed drones `others` that stands on the next part of the route, or -1."""
    ahead = point_at(route, settings.spacing)[0]
    for k in range(len(others)):
        x, y, z = load(others[k])
        z += clamp(ahead[2] - z, -settings.wake, settings.wake)
        distance, along = nearest_on_segment(load(drone.position), ahead, (x, y, z))
        if distance < settings.spacing + SLACK and along > 0:
            return k
    return -1


@inlined
def update_progress(
    settings: PlannerSettings, drone: Drone, progress: Progress, route: Route, is_hindered: bool
) -> None:
    remaining = length_of(route) + norm(sub(load(route.points[0]), load(drone.position)))
    drone.remaining = remaining
    if remaining < ARRIVED:
        # In whole seconds. An optimizer's first steps lie at the drone's start, and must not set the priorities.
        progress.since = drone.time // 1.0
    follows = norm(load(drone.goal_velocity)) > MOVING
    if follows:  # to be left behind for a while is no sign of being stuck
        progress.least_remaining = max(progress.least_remaining, remaining)
    has_moved = not progress.least_remaining - _HEADWAY <= remaining <= progress.least_remaining + _SETBACK
    if has_moved or (follows and not is_hindered) or remaining < ARRIVED or is_yielding(drone) or drone.searching:
        progress.least_remaining = remaining
        drone.stalled_for = 0.0
    elif follows:
        drone.stalled_for += settings.tick * settings.dt / _FOLLOWING_PATIENCE
    else:
        drone.stalled_for += settings.tick * settings.dt / (_CROWD_PATIENCE if drone.in_a_crowd else 1)
    if drone.stalled_for > PATIENCE and is_hindered:
        progress.insist_until = drone.time + _INSIST


@inlined
def watch_blocker(settings: PlannerSettings, drone: Drone, progress: Progress, others: Array, blocker: int) -> None:
    """Note for how long the drone that this one insists on passing has stood still."""
    if blocker < 0 or drone.time > progress.insist_until:
        progress.blocker_since = drone.time
    elif norm(sub(load(others[blocker]), load(progress.blocker))) > ARRIVED + settings.noise:
        progress.blocker_since = drone.time
        store(progress.blocker, load(others[blocker]))


@inlined
def has_blocker_dropped_out(settings: PlannerSettings, drone: Drone, progress: Progress, reservations: Array) -> bool:
    """Whether the drone in the way has neither moved nor spoken for long. It says so once, and then pauses."""
    if drone.time < max(progress.blocker_since + _SILENCE, progress.next_dropout):
        return False
    for k in range(1, len(reservations)):
        is_recent = reservations[k].count > 0 and drone.time < reservations[k].heard + _SILENCE
        if is_recent and norm(sub(load(reservations[k].points[0]), load(progress.blocker))) < settings.spacing / 2:
            return False
    progress.next_dropout = drone.time + _DROPOUT_PAUSE
    return True
