"""The half-spaces of `orca`, and the choice of a velocity within them."""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.motion.landing import ORCA_TOUCHDOWN
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles, sighted
from flockopt.controllers.motion.vectors import along_axis, flyable
from flockopt.controllers.safety.halfspaces import nearest
from flockopt.kernel import (
    Vec,
    add,
    by_address,
    cross,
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

_NUDGE = 2e-4  # rad; turns every preferred velocity to the right, which breaks an exact symmetry


class Rules(NamedTuple):
    dt: float
    planar: bool
    max_speed: float
    radius: float
    margin: float
    time_horizon: float
    obstacle_horizon: float
    low: tuple[float, float, float]
    high: tuple[float, float, float]


@by_address
class OrcaRows(NamedTuple):
    """A row for each drone."""

    rules: Array
    position: Array
    velocity: Array
    landing: Array
    command: Array  # the preferred velocity, which the kernel replaces
    infeasible: Array


@by_address
class OrcaConstraints(NamedTuple):
    """One drone's limits, normal . velocity <= bound, and room for a loosened copy of the bounds."""

    normal: Array
    bound: Array
    loosened: Array


@inlined
def _unit(a: Vec, otherwise: Vec) -> Vec:
    return scale(a, 1 / norm(a)) if norm(a) > 1e-9 else otherwise


@subroutine
def _way_out(apart: Vec, closing: Vec, radius: float, horizon: float, dt: float) -> tuple[Vec, float]:
    """The outward normal of the velocity obstacle where it is nearest to `closing`, and how deep `closing` lies.

    The obstacle is the cone of velocities that hit the ball of `radius` at `apart`, rounded off at `horizon`.
    """
    distance = norm(apart)
    ahead = _unit(apart, (1.0, 0.0, 0.0))
    time = horizon if distance > radius else dt  # drones that overlap are to part within a step
    from_tip = add(closing, apart, -1 / time)
    if distance <= radius or -dot(from_tip, ahead) * distance > radius * norm(from_tip):
        return _unit(from_tip, scale(ahead, -1.0)), radius / time - norm(from_tip)
    right = _unit(cross(ahead, (0.0, 0.0, 1.0)), (0.0, ahead[2], 0.0))
    aside = _unit(add(closing, ahead, -dot(closing, ahead)), right)
    sine = radius / distance
    outward = add(scale(aside, math.sqrt(1 - sine**2)), ahead, -sine)
    return outward, -dot(closing, outward)


@inlined
def _forbid(rules: Rules, halfspaces: OrcaConstraints, count: int, outward: Vec, least: float) -> int:
    """Require outward . velocity >= least."""
    outward = flyable(rules.planar, outward)
    length = norm(outward)
    if length < 1e-6 or least < -length * rules.max_speed:
        return count
    store(halfspaces.normal[count], scale(outward, -1 / length))
    halfspaces.bound[count] = -least / length
    return count + 1


@subroutine
def _loosened(
    halfspaces: OrcaConstraints, first: int, count: int, slack: float, preferred: Vec, speed: float
) -> tuple[bool, Vec]:
    for k in range(count):
        halfspaces.loosened[k] = halfspaces.bound[k] + (slack if k >= first else 0.0)
    return nearest(halfspaces.normal, halfspaces.loosened, count, preferred, speed)


@inlined
def _least_intrusion(halfspaces: OrcaConstraints, fixed: int, count: int, preferred: Vec, speed: float) -> Vec:
    """Loosen all half-spaces after the first `fixed` alike, as little as will do; those too if they conflict."""
    if not _loosened(halfspaces, fixed, fixed, 0.0, preferred, speed)[0]:
        fixed = 0
    low = 0.0
    high = speed
    for k in range(count):
        high = max(high, speed - halfspaces.bound[k])
    for _ in range(30):
        if _loosened(halfspaces, fixed, count, (low + high) / 2, preferred, speed)[0]:
            high = (low + high) / 2
        else:
            low = (low + high) / 2
    return _loosened(halfspaces, fixed, count, high, preferred, speed)[1]


@kernel
def choose_velocities(rows: OrcaRows, neighbors: Neighbors, obstacles: Obstacles, halfspaces: OrcaConstraints) -> None:
    """Replace each preferred velocity by the one that ORCA allows."""
    for i in range(len(rows.command)):
        rules = rows.rules[i]
        clearance = rules.radius + rules.margin
        position = load(rows.position[i])
        velocity = load(rows.velocity[i])
        count = 0
        for axis in range(3):
            inward = along_axis(axis, 1.0)
            least = (rules.low[axis] + clearance - position[axis]) / rules.obstacle_horizon
            if axis == 2 and rows.landing[i]:
                least -= rules.margin / rules.obstacle_horizon + ORCA_TOUCHDOWN
            count = _forbid(rules, halfspaces, count, inward, least)
            least = (position[axis] + clearance - rules.high[axis]) / rules.obstacle_horizon
            count = _forbid(rules, halfspaces, count, scale(inward, -1.0), least)
        for k in range(obstacles.mask.shape[1]):
            if obstacles.mask[i, k]:
                outward = load(obstacles.normal[i, k])
                drift = load(obstacles.velocity[i, k])
                gap = obstacles.distance[i, k] - clearance
                apart = sub(load(obstacles.center[i, k]), position)
                least = dot(drift, outward) - gap / rules.obstacle_horizon  # the plane that touches it
                if sighted(obstacles, i, k, position, 0.0).radius > 0 and gap > 0:
                    closing = sub(velocity, drift)
                    outward, depth = _way_out(apart, closing, norm(apart) - gap, rules.obstacle_horizon, rules.dt)
                    least = dot(velocity, outward) + depth
                count = _forbid(rules, halfspaces, count, outward, least)
        fixed = count
        for k in range(neighbors.mask.shape[1]):
            if neighbors.mask[i, k]:
                apart = sub(load(neighbors.position[i, k]), position)
                closing = sub(velocity, load(neighbors.velocity[i, k]))
                spacing = clearance + neighbors.radius[i, k]
                outward, depth = _way_out(apart, closing, spacing, rules.time_horizon, rules.dt)
                count = _forbid(rules, halfspaces, count, outward, dot(velocity, outward) + depth / 2)
        x, y, z = flyable(rules.planar, load(rows.command[i]))
        preferred = limit((x + _NUDGE * (y + z), y - _NUDGE * x, z), rules.max_speed)
        found, command = _loosened(halfspaces, fixed, count, 0.0, preferred, rules.max_speed)
        store(
            rows.command[i],
            command if found else _least_intrusion(halfspaces, fixed, count, preferred, rules.max_speed),
        )
        rows.infeasible[i] = not found
