"""Avoiding people where there is room, by sampling manoeuvres and flying each ahead in a model of the drone.

A person is predicted at constant velocity, but may turn, stop or set off at any moment. So each has a buffer zone as
wide as it can walk while a drone gets out of its way. Where a crowd leaves no room for the zones, the chance of a
contact decides which gap to take: the error of a prediction has an exponential tail, whose scale grows with time.
A manoeuvre holds one velocity for a while, and then makes for the goal, or for where streams.py has the drone wait.
The one that is flown has the least cost

    sum over the steps of  distance to the goal + discount(t) (w_zone depth in the zones^3 + w_overlap overlap)
    + sum over the people of  w_contact max over the steps of  discount(t) exp(-gap / error(t)).
"""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.base.records import Record, Vector
from flockopt.controllers.motion.dodging import MODEL_STEP, Dynamics
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles, Surroundings, moves, sighted
from flockopt.controllers.motion.vectors import flyable, horizontal
from flockopt.controllers.navigation.avoidance.steering import ARRIVAL_GAIN
from flockopt.controllers.navigation.people.streams import PLACES, stream_weight, waiting_place
from flockopt.controllers.navigation.people.tracking import CREEPING, MOST_TRACKS, STILL, speed_of
from flockopt.controllers.navigation.records import (
    ASIDE,
    DIRECT,
    MAIN,
    Drone,
    PlannerState,
    Route,
    is_deciding,
    is_yielding,
)
from flockopt.controllers.navigation.routing.polylines import point_at
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import (
    ZERO,
    Vec,
    add,
    by_address,
    clamp,
    dot,
    inlined,
    kernel,
    limit,
    load,
    norm,
    scale,
    store,
    sub,
    subroutine,
)
from flockopt.patches import Patch, distance_from, nearest_along

_STEP = 0.1  # s; of the model
_STEPS = 16
_HORIZON = _STEP * _STEPS
_DIRECTIONS = 16
_SPEEDS = (1.0, 0.4)  # of the top speed
_HOLDS = (5, 11)  # steps
_REACTION = 1.0  # s; a buffer zone is this times the pace wide
_COMMITTED = 0.5  # s; for which a drone keeps most of its velocity, whatever it is told
_LEAD = 4.0  # s; among runners a zone reaches ahead, by what they gain on a brisk walker in this time
_BRISK = 1.5  # m/s; what is faster is no walker, and does not turn on the spot
_RUNNING = 2.5  # m/s; the most that is expected of one person for having seen others
_USUAL = (1.2, 1.4)  # m/s; the mean speeds between which a crowd comes to count as one of runners
_SLOW = 0.5  # of the top speed
_PACE_MEMORY = 60.0  # s
_MEMORY = 60.0  # s of watching one person; over which the process noise is averaged
_PRIOR = 8.0  # s; what the fear of the worst counts for in that average
_SWERVE_TIME = 2.5  # s; over which the process noise gives the change of velocity that is feared
_STEADIEST = 0.4  # of the pace; the least change that is feared
_ALIKE = 0.02  # m; between the radii of a pillar and a person for which it is taken
_NEAR = 60.0  # m; the cost of a zone's inner edge, as a distance from the goal
_LEAVING = 10.0  # how much more the way out of a stream counts than that to the goal
_PATIENCE = 1.0  # s; of a stall, after which the goal counts for more and more
_STEADY = 0.7  # of the pace; people whose zones are narrower walk steadily
_CONTACT = 5000.0  # m; the same for grazing a person now
_OVERLAP = 5000.0  # the same for each metre of overlap with a wall or a teammate
_LEAST_ERROR = 0.035  # m; the scale of a prediction's error, whose tail is exponential
_DRIFT = 0.06  # of the pace; how fast that grows
_SURE = 10.0  # errors; a wider gap is safe
_FORESIGHT = 1.2  # s; over which the discount falls to 1/e
_DISCOUNT = np.exp(-_STEP * np.arange(_STEPS) / _FORESIGHT)
_TEAMMATE_STEPS = 8  # for which a teammate is taken to keep its velocity
_TEAMMATE_ZONES = (0.2, 0.8)  # m; among walkers and among runners. The filter lets neither dodge freely within that
_WALL_ZONE = 0.1  # m; the filter slows a drone there
_UNSEEN_WIDTH = 0.2  # m; how much farther than it shows a wall is guessed to reach


class Evader(Record):
    """What a drone remembers of people in the open."""

    pace: float  # the highest speed at which it has lately seen anything move
    radius: float  # of the last that moved
    watched: float  # as in a `ObstacleTrack`, over all of them
    swerved: float
    walked: float  # m; by those who moved in that time
    walked_for: float  # s
    last_velocity: Vector  # its own, a step ago
    has_last_velocity: bool
    waited: float  # s; since it first waited for a lull on its way to the goal
    is_waiting: bool
    is_evading: bool
    command: Vector


class MovingPatch(Record):
    """A person, a teammate or a wall: a `Patch` that is grown by the drone's clearance, and keeps its velocity."""

    center: Vector
    half_size: Vector
    radius: float
    velocity: Vector
    clearance: float
    zone: float  # the width of the buffer zone
    lead: Vector  # how far the zone is drawn out
    weight: float  # of the zone
    drift: float  # m/s; the growth of a prediction's error
    steps: int  # for which it counts
    is_person: bool


@by_address
class EvasionRows(NamedTuple):
    dynamics: Array
    evaders: Array
    is_dodging: Array  # as in a `Command`
    hazards: Array  # scratch
    targets: Array  # scratch, (_STEPS, 3): where the drone is making for at each step
    path: Array  # scratch, (_STEPS, 6)
    marks: Array  # scratch
    slow: float  # the share of the top speed below which people can be outrun

    @classmethod
    def empty(cls, dynamics: Array, sensed: int, standoff: float) -> "EvasionRows":
        """`sensed` is the most drones and obstacles that a row holds."""
        rows = len(dynamics)
        scratch = (
            MovingPatch.zeros(MOST_TRACKS + sensed),
            np.zeros((_STEPS, 3)),
            np.zeros((_STEPS, 6)),
            np.zeros(PLACES),
        )
        return cls(dynamics, Evader.zeros(rows), np.zeros(rows, bool), *scratch, 0.0 if standoff else _SLOW)


class Start(NamedTuple):
    position: Vec
    velocity: Vec
    acceleration: Vec
    goal_velocity: Vec
    urgency: float  # the weight of the distance to the targets


@inlined
def _write(hazard: MovingPatch, patch: Patch, velocity: Vec, clearance: float, zone: float, steps: int) -> None:
    store(hazard.center, patch.center)
    store(hazard.half_size, patch.half_size)
    store(hazard.velocity, velocity)
    hazard.radius = patch.radius
    hazard.clearance = clearance
    hazard.zone = zone
    hazard.steps = steps
    hazard.is_person = False
    hazard.weight = _NEAR
    store(hazard.lead, ZERO)


@inlined
def _add_person(
    settings: PlannerSettings, drone: Drone, evader: Evader, hazard: MovingPatch, patch: Patch, velocity: Vec
) -> bool:
    """Write a person, and say whether any manoeuvre can come near."""
    zone = zone_width(evader)
    _write(hazard, patch, velocity, settings.clearance, zone, _STEPS)
    speed = max(norm(velocity), STILL)
    hazard.is_person = True
    hazard.drift = _DRIFT * min(evader.pace, _BRISK)
    hazard.weight = _NEAR * min(_BRISK / speed, 1.0) ** 2
    lead = _LEAD * max(max(speed, crowd_pace(evader)) - _BRISK, 0.0) * (speed > CREEPING)
    store(hazard.lead, scale(velocity, lead / speed))
    way = add(load(hazard.lead), velocity, _HORIZON)
    gap = nearest_along(patch, load(drone.position), scale(way, -1.0))[0] - settings.clearance
    return gap < zone + settings.speed * (_HORIZON + _COMMITTED)


@inlined
def _learn(settings: PlannerSettings, drone: Drone, tracks: Array, evader: Evader) -> None:
    evader.pace *= 1 - settings.dt / _PACE_MEMORY
    for k in range(drone.track_count):
        if speed_of(tracks[k]) > STILL:
            evader.pace = max(evader.pace, min(speed_of(tracks[k]), _RUNNING))
            evader.radius = tracks[k].radius
        kept = math.exp(-tracks[k].watched / _MEMORY)
        evader.watched = kept * evader.watched + tracks[k].watched
        evader.swerved = kept * evader.swerved + tracks[k].swerved
        walking = tracks[k].watched * (speed_of(tracks[k]) > CREEPING)
        evader.walked = kept * evader.walked + walking * speed_of(tracks[k])
        evader.walked_for = kept * evader.walked_for + walking
        tracks[k].watched = tracks[k].swerved = 0.0


@inlined
def crowd_pace(evader: Evader) -> float:
    """The speed to which anybody may rise. One jogger among strollers says nothing of the others."""
    usual = (evader.walked + _STEP * evader.pace) / (evader.walked_for + _STEP)
    slow, quick = _USUAL
    return min(evader.pace, _BRISK + (_RUNNING - _BRISK) * max(usual - slow, 0.0) / (quick - slow))


@inlined
def zone_width(evader: Evader) -> float:
    """Until a drone has watched people for a while, it fears that they change their velocity by all of their pace."""
    pace = min(evader.pace, _BRISK)
    variance = (_SWERVE_TIME * evader.swerved + _PRIOR * pace**2) / (evader.watched + _PRIOR)
    return _REACTION * clamp(math.sqrt(variance), _STEADIEST * pace, pace) + STILL


@inlined
def _list_people(
    settings: PlannerSettings, drone: Drone, tracks: Array, evader: Evader, around: Surroundings, hazards: Array
) -> int:
    """The tracks, and what stands still and looks like one of them. Returns how many."""
    _, obstacles, i = around
    count = 0
    for k in range(drone.track_count):
        track = tracks[k]
        if not track.is_drone:
            center = add(load(track.center), load(track.velocity), drone.time - track.stamp)
            patch = Patch(center, load(track.half_size), track.radius)
            count += _add_person(settings, drone, evader, hazards[count], patch, load(track.velocity))
    tracked = count
    for k in range(obstacles.mask.shape[1]):
        if obstacles.mask[i, k] and not moves(obstacles, i, k) and evader.radius:
            patch = sighted(obstacles, i, k, load(drone.position), 0.0)
            is_new = abs(patch.radius - evader.radius) < _ALIKE + 3 * settings.obstacle_noise
            for other in range(tracked):
                is_new &= norm(horizontal(sub(load(hazards[other].center), patch.center))) > patch.radius
            if is_new:
                count += _add_person(settings, drone, evader, hazards[count], patch, ZERO)
    return count


@inlined
def _list_others(
    settings: PlannerSettings, drone: Drone, pace: float, around: Surroundings, hazards: Array, count: int
) -> int:
    """Add the walls and the teammates that a manoeuvre can reach."""
    neighbors, obstacles, i = around
    position = load(drone.position)
    for k in range(obstacles.mask.shape[1]):
        is_near = obstacles.mask[i, k] and obstacles.distance[i, k] < settings.speed * _HORIZON
        if is_near and not moves(obstacles, i, k) and count < len(hazards):
            patch = sighted(obstacles, i, k, position, _UNSEEN_WIDTH)
            _write(hazards[count], patch, ZERO, settings.clearance, _WALL_ZONE, _STEPS)
            count += 1
    narrow, wide = _TEAMMATE_ZONES
    zone = narrow + (wide - narrow) * max(pace - _BRISK, 0.0) / (_RUNNING - _BRISK)
    reach = zone + 2 * settings.speed * _STEP * _TEAMMATE_STEPS
    for k in range(neighbors.mask.shape[1]):
        other = load(neighbors.position[i, k])
        is_near = neighbors.mask[i, k] and norm(sub(other, position)) < reach
        if is_near and count < len(hazards):
            patch = Patch(other, ZERO, 0.0)
            velocity = load(neighbors.velocity[i, k])
            _write(hazards[count], patch, velocity, settings.spacing, zone, _TEAMMATE_STEPS)
            count += 1
    return count


@inlined
def _lay_targets(settings: PlannerSettings, drone: Drone, route: Route, targets: Array) -> None:
    for step in range(_STEPS):
        time = step * _STEP + settings.lag
        if drone.mode == DIRECT:
            store(targets[step], add(load(drone.aim), load(drone.goal_velocity), time))
        else:
            store(targets[step], point_at(route, settings.speed * (time + 1 / ARRIVAL_GAIN))[0])


@inlined
def _depth(hazard: MovingPatch, patch: Patch, position: Vec, velocity: Vec) -> float:
    """How far a drone is into a buffer zone, from 0 to 1, or will be taken into it by its momentum."""
    lead = load(hazard.lead)
    along = clamp(dot(sub(position, patch.center), lead) / max(dot(lead, lead), 1e-9), 0.0, 1.0)
    beside = add(position, lead, -along)
    gap = min(distance_from(patch, beside)[0], distance_from(patch, add(beside, velocity, _COMMITTED))[0])
    return 1 - clamp((gap - hazard.clearance) / hazard.zone, 0.0, 1.0)


@inlined
def _risk(hazard: MovingPatch, path: Array) -> float:
    """The cost of one hazard. A row of `path` is the position and the velocity after a step."""
    theirs = load(hazard.velocity)
    total = 0.0
    errors = _SURE
    for step in range(hazard.steps):
        time = (step + 1) * _STEP
        position, velocity = load(path[step]), load(path[step], 3)
        patch = Patch(add(load(hazard.center), theirs, time), load(hazard.half_size), hazard.radius)
        total += _DISCOUNT[step] * hazard.weight * _depth(hazard, patch, position, velocity) ** 3
        # A runner would pass between two steps.
        gap = nearest_along(patch, position, scale(sub(theirs, velocity), _STEP))[0] - hazard.clearance
        if hazard.is_person:
            errors = min(errors, gap / (_LEAST_ERROR + hazard.drift * time) + time / _FORESIGHT)
        else:
            total += _DISCOUNT[step] * _OVERLAP * max(-gap, 0.0)
    if hazard.is_person:  # to end in a person's way only puts the meeting off
        patch = Patch(add(load(hazard.center), theirs, _HORIZON), load(hazard.half_size), hazard.radius)
        gap = nearest_along(patch, load(path[_STEPS - 1]), scale(theirs, -_HORIZON))[0] - hazard.clearance
        errors = min(errors, max(gap, 0.0) / (_LEAST_ERROR + hazard.drift * _HORIZON) + 2 * _HORIZON / _FORESIGHT)
    return total + _CONTACT * (math.exp(-max(errors, -_SURE)) - math.exp(-_SURE))


@inlined
def _within_room(dynamics: Dynamics, stop: Vec, command: Vec) -> Vec:
    """What the filter leaves of a command at the geofence."""
    keep = dynamics.radius + dynamics.margin
    x = min(max(command[0], (dynamics.low[0] + keep - stop[0]) * 2), (dynamics.high[0] - keep - stop[0]) * 2)
    y = min(max(command[1], (dynamics.low[1] + keep - stop[1]) * 2), (dynamics.high[1] - keep - stop[1]) * 2)
    return (x, y, command[2])


@inlined
def _fly_ahead(dynamics: Dynamics, start: Start, rows: EvasionRows, held: Vec, hold: int) -> float:
    """Write the path of holding a command for `hold` steps, and return the sum of its distances to the targets.

    The motors delay the thrust by about a step, so each step is flown with the acceleration at its start.
    """
    position, velocity, acceleration, goal_velocity, urgency = start
    tilting = 1 - (1 - dynamics.tilting) ** (_STEP / MODEL_STEP)
    cost = 0.0
    for step in range(_STEPS):
        stop = add(position, velocity, dynamics.stopping_lag)
        way = flyable(dynamics.planar, sub(load(rows.targets[step]), stop))
        command = held if step < hold else limit(add(goal_velocity, way, ARRIVAL_GAIN), dynamics.top_speed)
        effort = limit(sub(_within_room(dynamics, stop, command), velocity), dynamics.max_effort)
        position = add(position, add(velocity, acceleration, _STEP / 2), _STEP)
        velocity = add(velocity, acceleration, _STEP)
        if step * _STEP >= dynamics.latency - _STEP / 2:
            acceleration = add(acceleration, sub(scale(effort, 1 / dynamics.lag), acceleration), tilting)
        store(rows.path[step], position)
        store(rows.path[step], velocity, 3)
        cost += urgency * norm(way)
    return cost


@subroutine
def _cost(
    dynamics: Dynamics, start: Start, rows: EvasionRows, hazards: int, held: Vec, hold: int, enough: float
) -> tuple[float, float]:
    """That of a manoeuvre among the first so many hazards, as far as it is below `enough`; and their part of it."""
    cost = _fly_ahead(dynamics, start, rows, held, hold)
    risk = 0.0
    for k in range(hazards):
        if cost + risk > enough:
            break
        risk += _risk(rows.hazards[k], rows.path)
    return cost + risk, risk


@inlined
def _choose(dynamics: Dynamics, start: Start, rows: EvasionRows, hazards: int, nominal: Vec) -> tuple[Vec, bool]:
    """The first command of the best manoeuvre, and whether that is another than to fly on."""
    best = nominal
    least = unchanged = _cost(dynamics, start, rows, hazards, nominal, 1, math.inf)[0]
    for k in range(_DIRECTIONS * len(_SPEEDS) + 1):
        ring, turn = divmod(k, _DIRECTIONS)
        speed = dynamics.top_speed * _SPEEDS[ring] if ring < len(_SPEEDS) else 0.0
        angle = math.tau * turn / _DIRECTIONS
        command = limit((speed * math.cos(angle), speed * math.sin(angle), nominal[2]), dynamics.top_speed)
        for hold in _HOLDS:
            cost = _cost(dynamics, start, rows, hazards, command, hold, least)[0]
            if cost < least:
                best = command
                least = cost
    return best, least < unchanged


@inlined
def _urgency(drone: Drone, evader: Evader) -> float:
    """The weight of the distance to the goal. A dense crowd may never make room, but a steady one can be slipped by."""
    if evader.is_waiting:
        return _LEAVING
    is_calm = zone_width(evader) < _STEADY * min(evader.pace, _BRISK) and not evader.waited
    return clamp(drone.stalled_for / _PATIENCE, 1.0, _LEAVING) if is_calm else 1.0


@inlined
def _decide(state: PlannerState, rows: EvasionRows, around: Surroundings, nominal: Vec) -> None:
    i = around.row
    settings = state.settings[i]
    drone = state.drones[i]
    dynamics = rows.dynamics[i]
    evader = rows.evaders[i]
    route = state.routes[i, ASIDE if is_yielding(drone) else MAIN]
    position, velocity, drift = load(drone.position), load(drone.velocity), load(drone.goal_velocity)
    weight = stream_weight(settings, crowd_pace(evader), evader.waited)
    evader.is_waiting, place = waiting_place(settings, drone, state.tracks[i], route, weight, rows.marks)
    if evader.is_waiting:
        drift = ZERO
        way = flyable(settings.planar, sub(place, add(position, velocity, settings.lag)))
        nominal = limit(scale(way, ARRIVAL_GAIN), settings.speed)
        for step in range(_STEPS):
            store(rows.targets[step], place)
    else:
        _lay_targets(settings, drone, route, rows.targets)
    acceleration = scale(sub(velocity, load(evader.last_velocity)), 1 / settings.dt)
    acceleration = limit(acceleration, dynamics.max_effort / dynamics.lag * evader.has_last_velocity)
    people = _list_people(settings, drone, state.tracks[i], evader, around, rows.hazards)
    start = Start(position, velocity, acceleration, drift, _urgency(drone, evader))
    command, is_dodging = nominal, False
    if people and _cost(dynamics, start, rows, people, nominal, 1, math.inf)[1] > 0:
        hazards = _list_others(settings, drone, crowd_pace(evader), around, rows.hazards, people)
        command, is_dodging = _choose(dynamics, start, rows, hazards, nominal)
    evader.is_evading = is_dodging or evader.is_waiting
    store(evader.command, command)


@inlined
def _can_outrun(state: PlannerState, rows: EvasionRows, i: int) -> bool:
    """Whether the filter alone will do, since nothing can corner a drone. A buffer zone would spoil its tracking."""
    is_open = not (state.maps.contents[i].patches or state.maps.contents[i].points)
    is_tracking = norm(load(state.drones[i].goal_velocity)) > 0
    return is_open and is_tracking and rows.evaders[i].pace < rows.slow * state.settings[i].speed


@kernel
def evade(
    state: PlannerState, rows: EvasionRows, neighbors: Neighbors, obstacles: Obstacles, commands: Array, changed: Array
) -> None:
    """Replace the commands that lead too near to people, and mark those drones in `changed`."""
    for i in range(len(commands)):
        settings = state.settings[i]
        drone = state.drones[i]
        evader = rows.evaders[i]
        _learn(settings, drone, state.tracks[i], evader)
        if drone.is_scheduled or not evader.pace or _can_outrun(state, rows, i):
            evader.is_evading = evader.is_waiting = False
        elif is_deciding(settings, drone):
            nominal = limit(flyable(settings.planar, load(commands[i])), settings.speed)
            _decide(state, rows, Surroundings(neighbors, obstacles, i), nominal)
        is_held_up = (evader.is_waiting or evader.waited > 0) and drone.remaining > settings.spacing
        evader.waited = evader.waited + settings.dt if is_held_up else 0.0
        store(evader.last_velocity, load(drone.velocity))
        evader.has_last_velocity = evader.pace > 0
        rows.is_dodging[i] = evader.is_evading and settings.planar  # the filter may find a way above or below
        if evader.is_evading:
            store(commands[i], load(evader.command))
            changed[i] = True
