"""Avoiding people where there is room, by sampling manoeuvres and flying each ahead in a model of the drone.

A person is predicted at constant velocity, but may turn, stop or set off at any moment. So each has a buffer zone as
wide as it can walk while a drone gets out of its way. Within that lies the error of the prediction, which grows with
time: where a crowd leaves no room for the zones, it decides which gap to take. A manoeuvre holds one velocity for a
while, and then makes for the goal. The one that is flown has the least cost

    sum over the steps of  distance to the goal
        + discount(t) (w_zone depth in the zones^2 + exposure (w_error depth in the errors^2 + w_contact overlap)).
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
from flockopt.controllers.navigation.people.tracking import MOST_TRACKS, STILL, speed_of
from flockopt.controllers.navigation.records import (
    ASIDE,
    DIRECT,
    MAIN,
    Drone,
    PlannerState,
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
_STEPS = 24
_DIRECTIONS = 16
_SPEEDS = (1.0, 0.45)  # of the top speed
_HOLDS = (6, 15)  # steps
_REACTION = 1.0  # s; a buffer zone is this times the pace wide
_COMMITTED = 0.4  # s; for which a drone keeps most of its velocity, whatever it is told
_BRISK = 1.5  # m/s; what is faster is no walker, and does not turn on the spot
_SLOW = 0.5  # of the top speed
_PACE_MEMORY = 60.0  # s
_MEMORY = 60.0  # s of watching one person; over which the process noise is averaged
_PRIOR = 8.0  # s; what the fear of the worst counts for in that average
_SWERVE_TIME = 2.5  # s; over which the process noise gives the change of velocity that is feared
_STEADIEST = 0.4  # of the pace; the least change that is feared
_ALIKE = 0.02  # m; between the radii of a pillar and a person for which it is taken
_NEAR = 40.0  # m; the cost of a zone's inner edge, as a distance from the goal
_CLOSE = 300.0  # m; the same for that of a prediction's error
_CONTACT = 100.0  # m; the same for an overlap of `_DEEP`
_DEEP = 0.1  # m
_LEAST_ERROR = 0.1  # m; of a prediction
_DRIFT = 0.3  # m/s; at which that grows, for the time of a reaction
_FLEETING = 2.0  # m/s; a meeting at this relative speed lasts for fewer steps, so each counts twice
_FORESIGHT = 1.5  # s; over which the discount falls to 1/e
_DISCOUNT = np.exp(-_STEP * np.arange(_STEPS) / _FORESIGHT)
_TEAMMATE_STEPS = 8  # for which a teammate is taken to keep its velocity
_WALL_ZONE = 0.1  # m; the filter slows a drone there
_UNSEEN_WIDTH = 0.2  # m; how much farther than it shows a wall is guessed to reach


class Evader(Record):
    """What a drone remembers of people in the open."""

    pace: float  # the highest speed at which it has lately seen anything move
    radius: float  # of the last that moved
    watched: float  # as in a `ObstacleTrack`, over all of them
    swerved: float
    last_velocity: Vector  # its own, a step ago
    has_last_velocity: bool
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
    steps: int  # for which it counts
    is_person: bool


@by_address
class EvasionRows(NamedTuple):
    dynamics: Array
    evaders: Array
    hazards: Array  # scratch
    targets: Array  # scratch, (_STEPS, 3): where the drone is making for at each step
    slow: float  # the share of the top speed below which people can be outrun

    @classmethod
    def empty(cls, dynamics: Array, sensed: int, standoff: float) -> "EvasionRows":
        """`sensed` is the most drones and obstacles that a row holds."""
        scratch = MovingPatch.zeros(MOST_TRACKS + sensed), np.zeros((_STEPS, 3))
        return cls(dynamics, Evader.zeros(len(dynamics)), *scratch, 0.0 if standoff else _SLOW)


class Start(NamedTuple):
    position: Vec
    velocity: Vec
    acceleration: Vec
    goal_velocity: Vec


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


@inlined
def _write_person(hazard: MovingPatch, patch: Patch, velocity: Vec, clearance: float, zone: float) -> None:
    _write(hazard, patch, velocity, clearance, zone, _STEPS)
    hazard.is_person = True


@inlined
def _learn(settings: PlannerSettings, drone: Drone, tracks: Array, evader: Evader) -> None:
    evader.pace *= 1 - settings.dt / _PACE_MEMORY
    for k in range(drone.track_count):
        if speed_of(tracks[k]) > STILL:
            evader.pace = max(evader.pace, min(speed_of(tracks[k]), _BRISK))
            evader.radius = tracks[k].radius
        kept = math.exp(-tracks[k].watched / _MEMORY)
        evader.watched = kept * evader.watched + tracks[k].watched
        evader.swerved = kept * evader.swerved + tracks[k].swerved
        tracks[k].watched = tracks[k].swerved = 0.0


@inlined
def zone_width(evader: Evader) -> float:
    """Until a drone has watched people for a while, it fears that they change their velocity by all of their pace."""
    variance = (_SWERVE_TIME * evader.swerved + _PRIOR * evader.pace**2) / (evader.watched + _PRIOR)
    return _REACTION * clamp(math.sqrt(variance), _STEADIEST * evader.pace, evader.pace) + STILL


@inlined
def _list_people(
    settings: PlannerSettings, drone: Drone, tracks: Array, evader: Evader, around: Surroundings, hazards: Array
) -> int:
    """The tracks, and what stands still and looks like one of them. Returns how many."""
    _, obstacles, i = around
    zone = zone_width(evader)
    count = 0
    for k in range(drone.track_count):
        track = tracks[k]
        if not track.is_drone:
            center = add(load(track.center), load(track.velocity), drone.time - track.stamp)
            patch = Patch(center, load(track.half_size), track.radius)
            _write_person(hazards[count], patch, load(track.velocity), settings.clearance, zone)
            count += 1
    tracked = count
    for k in range(obstacles.mask.shape[1]):
        if obstacles.mask[i, k] and not moves(obstacles, i, k) and evader.radius:
            patch = sighted(obstacles, i, k, load(drone.position), 0.0)
            is_new = abs(patch.radius - evader.radius) < _ALIKE + 3 * settings.obstacle_noise
            for other in range(tracked):
                is_new &= norm(horizontal(sub(load(hazards[other].center), patch.center))) > patch.radius
            if is_new:
                _write_person(hazards[count], patch, ZERO, settings.clearance, zone)
                count += 1
    return count


@inlined
def _list_others(settings: PlannerSettings, drone: Drone, around: Surroundings, hazards: Array, count: int) -> int:
    """Add the walls and the teammates that a manoeuvre can reach."""
    neighbors, obstacles, i = around
    position = load(drone.position)
    for k in range(obstacles.mask.shape[1]):
        is_near = obstacles.mask[i, k] and obstacles.distance[i, k] < settings.speed * _STEP * _STEPS
        if is_near and not moves(obstacles, i, k) and count < len(hazards):
            patch = sighted(obstacles, i, k, position, _UNSEEN_WIDTH)
            _write(hazards[count], patch, ZERO, settings.clearance, _WALL_ZONE, _STEPS)
            count += 1
    for k in range(neighbors.mask.shape[1]):
        other = load(neighbors.position[i, k])
        is_near = neighbors.mask[i, k] and norm(sub(other, position)) < 2 * settings.speed * _STEP * _TEAMMATE_STEPS
        if is_near and count < len(hazards):
            patch = Patch(other, ZERO, 0.0)
            velocity = load(neighbors.velocity[i, k])
            _write(hazards[count], patch, velocity, settings.spacing, 2 * _WALL_ZONE, _TEAMMATE_STEPS)
            count += 1
    return count


@inlined
def _lay_targets(settings: PlannerSettings, drone: Drone, routes: Array, targets: Array) -> None:
    route = routes[ASIDE if is_yielding(drone) else MAIN]
    for step in range(_STEPS):
        time = step * _STEP + settings.lag
        if drone.mode == DIRECT:
            store(targets[step], add(load(drone.aim), load(drone.goal_velocity), time))
        else:
            store(targets[step], point_at(route, settings.speed * (time + 1 / ARRIVAL_GAIN))[0])


@inlined
def _overlap(gap: float) -> float:
    return _CONTACT * max(-gap, 0.0) / _DEEP


@inlined
def _meeting(person: MovingPatch, patch: Patch, position: Vec, velocity: Vec, error: float) -> float:
    """The cost of the closest approach in the step that ends here. A runner would pass between two steps."""
    closing = sub(velocity, load(person.velocity))
    gap = nearest_along(patch, position, scale(closing, -_STEP))[0] - person.clearance
    return (_CLOSE * max(1 - gap / error, 0.0) ** 2 + _overlap(gap)) * (1 + norm(closing) / _FLEETING)


@inlined
def _risk(hazards: Array, position: Vec, velocity: Vec, step: int) -> float:
    """A zone is measured from where the drone's momentum takes it, since that is where it would have to turn."""
    stop = add(position, velocity, _COMMITTED)
    error = _LEAST_ERROR + _DRIFT * min((step + 1) * _STEP, _REACTION)
    total = 0.0
    for k in range(len(hazards)):
        hazard = hazards[k]
        if step < hazard.steps:
            center = add(load(hazard.center), load(hazard.velocity), (step + 1) * _STEP)
            patch = Patch(center, load(hazard.half_size), hazard.radius)
            gap = distance_from(patch, position)[0] - hazard.clearance
            if gap < max(hazard.zone, error) + norm(sub(stop, position)):
                spare = clamp(min(gap, distance_from(patch, stop)[0] - hazard.clearance) / hazard.zone, 0.0, 1.0)
                turning = _BRISK**2 / max(dot(load(hazard.velocity), load(hazard.velocity)), _BRISK**2)
                total += _NEAR * turning * (1 - spare) ** 2
                total += _meeting(hazard, patch, position, velocity, error) if hazard.is_person else _overlap(gap)
    return total


@inlined
def _within_room(dynamics: Dynamics, stop: Vec, command: Vec) -> Vec:
    """What the filter leaves of a command at the geofence."""
    keep = dynamics.radius + dynamics.margin
    x = min(max(command[0], (dynamics.low[0] + keep - stop[0]) * 2), (dynamics.high[0] - keep - stop[0]) * 2)
    y = min(max(command[1], (dynamics.low[1] + keep - stop[1]) * 2), (dynamics.high[1] - keep - stop[1]) * 2)
    return (x, y, command[2])


@subroutine
def _fly_ahead(
    dynamics: Dynamics, start: Start, hazards: Array, targets: Array, held: Vec, hold: int, enough: float
) -> tuple[float, float]:
    """The cost of holding a command for `hold` steps, as far as it is below `enough`; and the hazards' part of it."""
    position, velocity, acceleration, goal_velocity = start
    tilting = 1 - (1 - dynamics.tilting) ** (_STEP / MODEL_STEP)
    cost = risk = 0.0
    for step in range(_STEPS):
        stop = add(position, velocity, dynamics.stopping_lag)
        way = flyable(dynamics.planar, sub(load(targets[step]), stop))
        command = held if step < hold else limit(add(goal_velocity, way, ARRIVAL_GAIN), dynamics.top_speed)
        if step * _STEP >= dynamics.latency - _STEP / 2:
            effort = limit(sub(_within_room(dynamics, stop, command), velocity), dynamics.max_effort)
            acceleration = add(acceleration, sub(scale(effort, 1 / dynamics.lag), acceleration), tilting)
        position = add(position, add(velocity, acceleration, _STEP / 2), _STEP)
        velocity = add(velocity, acceleration, _STEP)
        cost += norm(way)
        risk += _DISCOUNT[step] * _risk(hazards, position, velocity, step)
        if cost + risk > enough:
            break
    return cost + risk, risk


@inlined
def _choose(dynamics: Dynamics, start: Start, hazards: Array, targets: Array, nominal: Vec) -> tuple[Vec, bool]:
    """The first command of the best manoeuvre, and whether that is another than to fly on."""
    best = nominal
    least = unchanged = _fly_ahead(dynamics, start, hazards, targets, nominal, 1, math.inf)[0]
    for k in range(_DIRECTIONS * len(_SPEEDS) + 1):
        ring, turn = divmod(k, _DIRECTIONS)
        speed = dynamics.top_speed * _SPEEDS[ring] if ring < len(_SPEEDS) else 0.0
        angle = math.tau * turn / _DIRECTIONS
        command = limit((speed * math.cos(angle), speed * math.sin(angle), nominal[2]), dynamics.top_speed)
        for hold in _HOLDS:
            cost = _fly_ahead(dynamics, start, hazards, targets, command, hold, least)[0]
            if cost < least:
                best = command
                least = cost
    return best, least < unchanged


@inlined
def _decide(state: PlannerState, rows: EvasionRows, around: Surroundings, nominal: Vec) -> None:
    i = around.row
    settings = state.settings[i]
    drone = state.drones[i]
    dynamics = rows.dynamics[i]
    evader = rows.evaders[i]
    velocity = load(drone.velocity)
    acceleration = scale(sub(velocity, load(evader.last_velocity)), 1 / settings.dt)
    acceleration = limit(acceleration, dynamics.max_effort / dynamics.lag * evader.has_last_velocity)
    start = Start(load(drone.position), velocity, acceleration, load(drone.goal_velocity))
    people = _list_people(settings, drone, state.tracks[i], evader, around, rows.hazards)
    _lay_targets(settings, drone, state.routes[i], rows.targets)
    evader.is_evading = False
    if people and _fly_ahead(dynamics, start, rows.hazards[:people], rows.targets, nominal, 1, math.inf)[1] > 0:
        hazards = rows.hazards[: _list_others(settings, drone, around, rows.hazards, people)]
        command, evader.is_evading = _choose(dynamics, start, hazards, rows.targets, nominal)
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
            evader.is_evading = False
        elif is_deciding(settings, drone):
            nominal = limit(flyable(settings.planar, load(commands[i])), settings.speed)
            _decide(state, rows, Surroundings(neighbors, obstacles, i), nominal)
        store(evader.last_velocity, load(drone.velocity))
        evader.has_last_velocity = evader.pace > 0
        if evader.is_evading:
            store(commands[i], load(evader.command))
            changed[i] = True
