"""Dodging moving obstacles that a drone cannot outrun, by flying candidate commands ahead in a model.

Braking relative to such an obstacle means fleeing before it, which only puts off the contact. What helps is to leave
its way. The filter and `dmpc` both do that with this module.
"""

import math
from typing import NamedTuple, Self

from flockopt.controllers.motion.obstacles import Surroundings, moves, sighted
from flockopt.controllers.motion.stopping import room_corners, stopping_lag, top_speed
from flockopt.controllers.motion.vectors import along_axis, flyable, unit
from flockopt.kernel import ZERO, Vec, add, dot, inlined, limit, load, norm, scale, sub, subroutine
from flockopt.patches import nearest_along
from flockopt.team import Team

MODEL_STEP = 0.05  # s; of the model
_HORIZON = 1.6  # s
_FAST = 0.6  # of the top speed; an obstacle faster than this is dodged, not kept at braking distance
_BERTH = 0.04  # m; beyond the margin, what a dodge must leave for the model's errors
_AMPLE = 2.0  # berths; a wider gap is no better
_UNSEEN_WIDTH = 0.2  # m; how much farther than it shows an obstacle is guessed to reach
_BRAKING_RATE = 2.5  # 1/s; about that at which the drone will be held back from walls and other drones
_DIRECTIONS = 16
_PREFERENCE = 0.01  # m of gap, for each m/s from the nominal command and each along the obstacle's way


class Dynamics(NamedTuple):
    planar: bool
    radius: float
    margin: float
    top_speed: float
    lag: float  # of the velocity loop
    stopping_lag: float
    latency: float
    max_effort: float  # m/s; the largest change of velocity that the loop pursues in proportion
    tilting: float  # the share of a change of acceleration that is made in a step of the model
    low: Vec  # the corners of the room
    high: Vec

    @classmethod
    def of(cls, team: Team, margin: float) -> Self:
        low, high = room_corners(team)
        return cls(
            planar=team.planar,
            radius=float(team.radius),
            margin=margin,
            top_speed=top_speed(team, margin),
            lag=float(team.lag),
            stopping_lag=stopping_lag(team),
            latency=float(team.latency),
            max_effort=team.lag * team.max_acceleration,
            tilting=1 - math.exp(-MODEL_STEP / team.tilt_lag),
            low=low,
            high=high,
        )


class Dodger(NamedTuple):
    position: Vec
    velocity: Vec
    around: Surroundings


@inlined
def is_fast(dynamics: Dynamics, velocity: Vec) -> bool:
    return dot(velocity, velocity) > (_FAST * dynamics.top_speed) ** 2


@inlined
def safe_gap(dynamics: Dynamics) -> float:
    """A predicted gap from which on a command counts as clear."""
    return dynamics.margin + _BERTH


@inlined
def fastest_approach(around: Surroundings) -> Vec:
    """The velocity of the fastest sensed obstacle that is coming closer, or zero."""
    _, obstacles, i = around
    fastest = ZERO
    for k in range(obstacles.mask.shape[1]):
        velocity = load(obstacles.velocity[i, k])
        is_coming = obstacles.mask[i, k] and dot(velocity, load(obstacles.normal[i, k])) > 0
        if is_coming and dot(velocity, velocity) > dot(fastest, fastest):
            fastest = velocity
    return fastest


@inlined
def _held_back(command: Vec, toward: Vec, spare: float) -> Vec:
    return add(command, toward, -max(dot(command, toward) - _BRAKING_RATE * max(spare, 0.0), 0.0))


@inlined
def _allowed(dynamics: Dynamics, drone: Dodger, stop: Vec, time: float, command: Vec) -> Vec:
    """What walls and other drones will leave of `command` at `time`, when the drone could stop at `stop`."""
    neighbors, obstacles, i = drone.around
    clearance = dynamics.radius + dynamics.margin
    flown = sub(stop, drone.position)
    for axis in range(3):
        command = _held_back(command, along_axis(axis, 1.0), dynamics.high[axis] - stop[axis] - clearance)
        command = _held_back(command, along_axis(axis, -1.0), stop[axis] - dynamics.low[axis] - clearance)
    for k in range(neighbors.mask.shape[1]):
        if neighbors.mask[i, k]:
            apart = sub(add(load(neighbors.position[i, k]), load(neighbors.velocity[i, k]), time), stop)
            command = _held_back(command, unit(apart), norm(apart) - clearance - neighbors.radius[i, k])
    for k in range(obstacles.mask.shape[1]):
        if obstacles.mask[i, k] and load(obstacles.velocity[i, k]) == ZERO:
            toward = scale(load(obstacles.normal[i, k]), -1.0)
            command = _held_back(command, toward, obstacles.distance[i, k] - dot(flown, toward) - clearance)
    return flyable(dynamics.planar, command)


@subroutine
def predicted_gap(dynamics: Dynamics, drone: Dodger, command: Vec) -> float:
    """The least gap from the hull to a moving obstacle, if the drone holds `command` and obstacles their velocities."""
    _, obstacles, i = drone.around
    position = drone.position
    velocity = drone.velocity
    acceleration = ZERO
    least = math.inf
    for step in range(round(_HORIZON / MODEL_STEP)):
        time = step * MODEL_STEP
        if time >= dynamics.latency:
            allowed = _allowed(dynamics, drone, add(position, velocity, dynamics.stopping_lag), time, command)
            wanted = scale(limit(sub(allowed, velocity), dynamics.max_effort), 1 / dynamics.lag)
            acceleration = add(acceleration, sub(wanted, acceleration), dynamics.tilting)
        velocity = add(velocity, acceleration, MODEL_STEP)
        for k in range(obstacles.mask.shape[1]):
            if moves(obstacles, i, k):
                theirs = load(obstacles.velocity[i, k])
                patch = sighted(obstacles, i, k, drone.position, _UNSEEN_WIDTH)
                way = scale(sub(velocity, theirs), MODEL_STEP)
                least = min(least, nearest_along(patch, add(position, theirs, -time), way)[0])
        position = add(position, velocity, MODEL_STEP)
    return least - dynamics.radius


@inlined
def _candidate(dynamics: Dynamics, k: int) -> Vec:
    """Full speed in each level direction, then up and down."""
    if k >= _DIRECTIONS:
        return along_axis(2, dynamics.top_speed if k == _DIRECTIONS else -dynamics.top_speed)
    angle = math.tau * k / _DIRECTIONS
    return scale((math.cos(angle), math.sin(angle), 0.0), dynamics.top_speed)


@subroutine
def dodge(dynamics: Dynamics, drone: Dodger, nominal: Vec) -> tuple[Vec, float]:
    """`nominal` if it keeps clear of the moving obstacles, or else the command that does so best; and its gap."""
    best = nominal
    best_gap = predicted_gap(dynamics, drone, nominal)
    if best_gap >= safe_gap(dynamics):
        return best, best_gap
    best_score = best_gap
    oncoming = unit(fastest_approach(drone.around))
    for k in range(_DIRECTIONS if dynamics.planar else _DIRECTIONS + 2):
        command = _candidate(dynamics, k)
        gap = predicted_gap(dynamics, drone, command)
        dislike = norm(sub(command, nominal)) + max(dot(command, oncoming), 0.0)
        score = min(gap, _AMPLE * safe_gap(dynamics)) - _PREFERENCE * dislike
        if score > best_score:
            best = command
            best_gap = gap
            best_score = score
    return best, best_gap
