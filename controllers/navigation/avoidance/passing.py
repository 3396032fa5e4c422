"""Passing other drones where there is room: sampled velocity obstacles, with no messages.

A drone whose velocity would soon bring it too near something takes the best of a fan of others: close to the
nominal one, and long free of collisions. All lean to the right, so two that meet agree.
"""

import math
from typing import NamedTuple

import numpy as np

from flockopt.controllers.base.records import Record, Vector
from flockopt.controllers.motion.obstacles import Surroundings
from flockopt.controllers.navigation.avoidance.collision_costs import (
    DRONE_HORIZON,
    WALL_HORIZON,
    collision_cost,
    wall_cost,
)
from flockopt.controllers.navigation.avoidance.formations import Obliging, in_loose_formation, note_obstacles
from flockopt.controllers.navigation.records import MOVING, Drone
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import ZERO, Vec, add, clamp, cross, dot, inlined, limit, load, norm, scale, store, sub, subroutine

_DIRECTIONS = 16  # in each ring of the fan
_TURNS = [k / (_DIRECTIONS / 2) - 1 for k in range(_DIRECTIONS)]
_ANGLES = [math.pi * turn * (0.4 + 0.6 * abs(turn)) for turn in _TURNS]  # finer towards the front
# Tabulating these takes 40% off the time of steering in `forest`.
_COSINES = np.array([math.cos(angle) for angle in _ANGLES])
_SINES = np.array([math.sin(angle) for angle in _ANGLES])
_RING_SPEEDS = (1.0, 0.6, 0.25, 1.0)  # the last ring is upright
_UPRIGHT = 3
# The weights in a sampled velocity's cost:
_CAUTION = 0.5  # of the collision cost
_HABIT = 0.25  # of departing from the last choice
_LEAN = 0.12  # of keeping right
_CROWD_LEAN = 0.6  # a crowd that all keep well to the right turns like a roundabout
_PATIENCE = 0.1  # s; of crawling, after which a drone would rather go round
_TRUST = 0.1  # the rate at which crawling counts while the others may yet step aside
_SIDE_LOCK = 1.5  # s; for which a drone keeps to the side that it has taken


class Passing(Record):
    """What a drone remembers of passing others."""

    last_change: Vector  # to its command
    side: float  # on which it is going round: 1 right, -1 left, 0 neither
    side_locked_for: float
    slowed_for: float  # others have held it to a crawl
    obliging: Obliging


class Situation(NamedTuple):
    nominal: Vec
    horizon: float  # s; for which the drone would keep that velocity
    frame: Vec  # the goal's velocity: a formation is passed as it moves
    cuts_through: bool  # it counts on its formation to step aside
    cost: float  # the nominal velocity's collision cost
    is_slowed: bool
    in_the_open: bool
    in_a_crowd: bool  # in the open, on its way to a still goal, it senses as many drones as it can


class VelocitySamples(NamedTuple):
    ahead: Vec
    right: Vec
    up: Vec
    speed: float


@inlined
def _nominal_cost(
    settings: PlannerSettings,
    drone: Drone,
    passing: Passing,
    around: Surroundings,
    nominal: Vec,
    horizon: float,
    cuts_through: bool,
) -> float:
    """A drone that is clear as it flies now looks less far: the one ahead may be setting off as well."""
    cost = collision_cost(settings, drone, around, nominal, horizon, cuts_through)
    if not cost or norm(load(passing.last_change)):
        return cost
    if collision_cost(settings, drone, around, load(drone.velocity), horizon, cuts_through):
        return cost
    return collision_cost(settings, drone, around, nominal, min(horizon, WALL_HORIZON), cuts_through)


@inlined
def classify(
    settings: PlannerSettings, drone: Drone, passing: Passing, around: Surroundings, nominal: Vec, horizon: float
) -> Situation:
    neighbors, obstacles, i = around
    is_patient = horizon > 0 and passing.slowed_for < _PATIENCE and not passing.side
    cuts_through = is_patient and in_loose_formation(settings, drone, passing.obliging, around)
    cost = _nominal_cost(settings, drone, passing, around, nominal, horizon, cuts_through)
    frame = limit(load(drone.goal_velocity), settings.speed)
    room = obstacles.distance[i, 0] if obstacles.mask[i, 0] else math.inf
    crawl = (0.25 if cuts_through else 0.5) * norm(sub(nominal, frame))
    is_slow = horizon > 0 and room > settings.wide and norm(sub(load(drone.velocity), frame)) < crawl
    is_slowed = is_slow and (cost > 0 or cuts_through)
    in_the_open = room > settings.approach
    in_a_crowd = in_the_open and neighbors.mask[i, -1] != 0 and norm(frame) < MOVING
    return Situation(nominal, horizon, frame, cuts_through, cost, is_slowed, in_the_open, in_a_crowd)


@inlined
def _impatience(passing: Passing, situation: Situation) -> float:
    """From 0 to 1, how much the drone would rather go round than slow down."""
    if passing.side:  # once it has set off round a formation, it stops at no gap on the way
        return 1.0
    if situation.in_a_crowd:  # there the others do move on, and pushing only jams it
        return 0.0
    return clamp(passing.slowed_for / _PATIENCE - 1, 0.0, 1.0)


@inlined
def _update_patience(settings: PlannerSettings, passing: Passing, situation: Situation) -> None:
    rate = -1.0
    if situation.is_slowed:
        rate = _TRUST if situation.cuts_through else 1.0
    passing.slowed_for = clamp(passing.slowed_for + rate * settings.dt, 0.0, 9 * _PATIENCE)
    if situation.in_a_crowd or not situation.in_the_open:  # among obstacles the better side changes
        passing.side = 0.0
    if passing.side and passing.slowed_for > 6 * _PATIENCE:  # that side is getting it nowhere, so it chooses afresh
        passing.side = 0.0
        passing.slowed_for = 2 * _PATIENCE
        store(passing.last_change, ZERO)


@inlined
def _fan(settings: PlannerSettings, situation: Situation) -> VelocitySamples:
    own = sub(situation.nominal, situation.frame)
    ahead = scale(own, 1 / norm(own)) if norm(own) > 1e-6 else (1.0, 0.0, 0.0)
    right = cross(ahead, (1.0, 0.0, 0.0) if abs(ahead[2]) > 0.95 else (0.0, 0.0, 1.0))
    right = scale(right, 1 / norm(right))
    return VelocitySamples(ahead, right, cross(right, ahead), max(norm(own), 0.5 * settings.speed))


@inlined
def _sample(fan: VelocitySamples, ring: int, k: int) -> Vec:
    direction = add(scale(fan.ahead, _COSINES[k]), fan.up if ring == _UPRIGHT else fan.right, _SINES[k])
    return scale(direction, fan.speed * _RING_SPEEDS[ring])


@inlined
def preference_cost(
    settings: PlannerSettings, passing: Passing, situation: Situation, right: Vec, velocity: Vec
) -> float:
    """What a sampled velocity costs, collisions apart."""
    change = sub(velocity, situation.nominal)
    lean = _CROWD_LEAN if situation.in_a_crowd else _LEAN
    departure = norm(sub(change, load(passing.last_change)))
    cost = (norm(change) + _HABIT * departure - lean * dot(change, right)) / settings.speed
    if dot(change, right) * passing.side < 0:
        cost += 1.0
    return cost


@inlined
def _best_change(
    settings: PlannerSettings, drone: Drone, passing: Passing, around: Surroundings, situation: Situation, least: float
) -> Vec:
    """The change to the best velocity of the fan, or zero if none costs less than `least`."""
    fan = _fan(settings, situation)
    impatience = _impatience(passing, situation)
    least += impatience
    best = ZERO
    for ring in range(_UPRIGHT if settings.planar else _UPRIGHT + 1):
        for k in range(_DIRECTIONS):
            velocity = limit(add(situation.frame, _sample(fan, ring, k)), settings.speed)
            cost = preference_cost(settings, passing, situation, fan.right, velocity)
            if _RING_SPEEDS[ring] < 1:
                cost += impatience
            if cost >= least:
                continue
            moving = collision_cost(settings, drone, around, velocity, situation.horizon, situation.cuts_through)
            cost += (_CAUTION + impatience) * max(moving, wall_cost(settings, around, velocity, situation.nominal))
            if cost < least:
                best = sub(velocity, situation.nominal)
                least = cost
    return best


@inlined
def _remember_choice(settings: PlannerSettings, passing: Passing, situation: Situation, change: Vec) -> None:
    if norm(change) > 0 and _impatience(passing, situation) > 0:
        passing.side = passing.side or math.copysign(1.0, dot(change, _fan(settings, situation).right))
        passing.side_locked_for = _SIDE_LOCK
    passing.side_locked_for = max(passing.side_locked_for - settings.dt, 0.0)
    if not passing.side_locked_for:
        passing.side = 0.0
    store(passing.last_change, change)


@subroutine
def pass_others(
    settings: PlannerSettings, drone: Drone, passing: Passing, around: Surroundings, nominal: Vec, horizon: float
) -> Vec:
    """What to add to the velocity `nominal`, which the drone would keep for `horizon` seconds. Zero if it is free."""
    note_obstacles(drone, passing.obliging, around)
    situation = classify(settings, drone, passing, around, nominal, min(horizon, DRONE_HORIZON))
    drone.in_a_crowd = situation.in_a_crowd
    unchanged = _CAUTION * situation.cost + _HABIT * norm(load(passing.last_change)) / settings.speed
    _update_patience(settings, passing, situation)
    change = _best_change(settings, drone, passing, around, situation, unchanged) if situation.cost > 0 else ZERO
    _remember_choice(settings, passing, situation, change)
    return change
