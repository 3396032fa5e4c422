"""The control barrier functions. docs/safety.md derives them.

Each barrier h is a spare gap: the distance to a plane, less the margin and the stopping distance. Asking that
dh/dt >= -rate h gives a limit on the commanded velocity. Nothing here changes any state.
"""

import math

from flockopt.controllers.motion.obstacles import Neighbors, Surroundings, moves, sighted
from flockopt.controllers.motion.stopping import WAKE_MARGIN, stopping_distance, stopping_speed
from flockopt.controllers.motion.vectors import along_axis, unit
from flockopt.controllers.safety.records import FilterParams, Limit, Motion
from flockopt.kernel import ZERO, Vec, add, clamp, dot, inlined, load, norm, scale, sub
from flockopt.patches import ENDLESS, Patch, distance_from, height_above, nearest_along, nearest_along_round

_MOVER_RATE = 0.75  # of the rate; a moving obstacle may turn and never gives way, so a drone starts to brake sooner
_SAG = 0.25  # of the wake's depth
_BEND = 0.25  # of the distance that full braking adds; how far the way to a stop may bend aside at that speed
_DRONE_BERTH = 0.015  # s; of two drones' relative motion, added to their margin
_PLANE_TURN = 0.25  # of a pending displacement in any direction, since that turns the plane between two drones
_CRAWL = 0.2  # m/s; allowed however dense the crowd
_OVERSPEED = 2.0  # a drone that is too fast for its sight is slowed by this many times the excess


@inlined
def speed_in_clutter(params: FilterParams, own: Motion, around: Surroundings) -> float:
    """The top speed of a drone whose lists are full: beyond the farthest thing in them may be one that is not."""
    neighbors, obstacles, i = around
    speed = params.top_speed
    if obstacles.mask[i, -1]:
        room = obstacles.distance[i, -1] - params.radius - params.margin / 2
        safe = stopping_speed(room, params.lag, params.braking)
        speed = min(speed, max(safe - _OVERSPEED * max(norm(own.velocity) - safe, 0.0), params.margin / params.lag))
    if neighbors.mask[i, -1]:
        # In a crowd the room shrinks without warning, while the drone is still gathering speed. So it
        # must be able to fly on for the whole of its lag, and brake only then.
        room = max(norm(sub(load(neighbors.position[i, -1]), own.position)) / 2 - params.radius, 0.0)
        knee = params.braking * params.lag
        speed = min(speed, max(math.sqrt(knee**2 + 2 * params.braking * room) - knee, _CRAWL))
    return speed


@inlined
def sag_under_wakes(params: FilterParams, position: Vec, neighbors: Neighbors, i: int) -> float:
    """Even beyond the depth that the filter keeps, a wake presses on a drone. It fades towards its edge."""
    if params.wake_radius == 0:
        return 0.0
    share = 0.0
    for k in range(neighbors.mask.shape[1]):
        x, y, z = sub(load(neighbors.position[i, k]), position)
        if neighbors.mask[i, k] and z > params.radius:
            share = max(share, clamp(2 - math.hypot(x, y) / params.wake_radius, 0.0, 1.0))
    return share * _SAG * params.wake_depth


@inlined
def push_on(params: FilterParams, position: Vec, around: Surroundings, other: Vec) -> Vec:
    """The velocity at which the moving obstacles that this drone senses drive away a drone at `other`."""
    _, obstacles, i = around
    push = ZERO
    for k in range(obstacles.mask.shape[1]):
        if moves(obstacles, i, k):
            distance, outward = distance_from(sighted(obstacles, i, k, position, ENDLESS), other)
            approach = dot(load(obstacles.velocity[i, k]), outward)
            spare = distance - params.radius - params.margin - params.lag * approach
            push = add(push, outward, max(approach - _MOVER_RATE * params.rate * spare, 0.0))
    return push


@inlined
def _stop(params: FilterParams, speed: float) -> float:
    return stopping_distance(speed, params.lag, params.braking)


@inlined
def _bend(params: FilterParams, velocity: Vec) -> float:
    speed = norm(velocity)
    return _BEND * (_stop(params, speed) - params.lag * speed)


@inlined
def _pending(own: Motion, toward: Vec) -> float:
    return max(dot(own.pending_displacement, toward), 0.0)


@inlined
def _way_to_stop(params: FilterParams, velocity: Vec) -> Vec:
    speed = max(norm(velocity), 1e-9)
    return scale(velocity, _stop(params, speed) / speed)


@inlined
def _separating_normal(params: FilterParams, nearest: tuple[float, Vec], hull: float, direct: Vec) -> Vec:
    """The normal of the plane that best parts a thing from the drone's way to a stop.

    `nearest` is the distance and the normal where that way comes nearest. Any plane between the two is safe, and
    this one does not brake a drone that is flying past. If the way leads into the thing, the `direct` one holds.
    """
    distance, normal = nearest
    return normal if distance > hull + params.margin / 2 else direct


@inlined
def fence_limit(params: FilterParams, own: Motion, axis: int, sign: float, margin: float) -> Limit:
    """The floor or a face of the geofence, which lies in the direction `sign` along `axis`."""
    place = own.position[axis]
    distance = params.high[axis] - place if sign > 0 else place - params.low[axis]
    toward = along_axis(axis, sign)
    spare = distance - params.radius - margin - _stop(params, sign * own.velocity[axis])
    return Limit(toward, params.rate / 2 * (spare - _pending(own, toward)), math.inf)


@inlined
def drone_limit(params: FilterParams, own: Motion, apart: Vec, theirs: Vec, radius: float, push: Vec) -> Limit:
    """Another drone of this `radius`, which is `apart` from this one and has the velocity `theirs`.

    That one never gives up its margin, so this one makes room for the `push` of a moving obstacle on it.
    """
    way = _way_to_stop(params, sub(theirs, own.velocity))
    hulls = params.radius + radius
    toward = _separating_normal(params, nearest_along_round(Patch(ZERO, ZERO, 0.0), apart, way), hulls, unit(apart))
    own_approach = dot(own.velocity, toward)
    their_approach = -dot(theirs, toward)
    stops = _stop(params, own_approach) + _stop(params, their_approach)
    bends = 2 * (_bend(params, own.velocity) + _bend(params, theirs))
    margin = params.drone_margin + bends + _DRONE_BERTH * norm(sub(own.velocity, theirs))
    budget = params.rate * (dot(apart, toward) - hulls - margin - stops)
    # Both drones compute this split. The one behind gets more, up to all of it, but neither is ever
    # made to move while the budget lasts, so stopping is always allowed.
    share = clamp((budget + own_approach - their_approach) / 2, 0.0, budget) if budget > 0 else budget / 2
    # Only a drone itself knows its pending displacement, so that comes out of its own share.
    pending = params.rate * (_pending(own, toward) + _PLANE_TURN * norm(own.pending_displacement))
    share = max(share - pending, min(budget - pending, 0.0))
    return Limit(toward, share, budget - their_approach + min(dot(push, toward), 0.0))


@inlined
def wake_limit(params: FilterParams, own: Motion, apart: Vec, theirs: Vec) -> Limit:
    """Keep beside another drone's wake or clear of it vertically, or where both hold, the roomier.

    The limit is on the relative velocity, so it does not slow a formation. It is soft, so it yields to the others.
    """
    closing = sub(own.velocity, theirs)
    up = 1.0 if apart[2] > 0 else -1.0
    across = math.hypot(apart[0], apart[1])
    direct = (apart[0] / across, apart[1] / across, 0.0) if across > 1e-6 else (up, 0.0, 0.0)
    way = _way_to_stop(params, scale(closing, -1.0))
    axis = Patch(ZERO, (0.0, 0.0, ENDLESS), 0.0)
    toward = _separating_normal(params, nearest_along_round(axis, apart, way), params.wake_radius, direct)
    # Both drones brake, each for half of the closing speed.
    spare = dot(apart, toward) - params.wake_radius - 2 * _stop(params, dot(closing, toward) / 2)
    vertical_spare = abs(apart[2]) - params.wake_depth - 2 * _stop(params, up * closing[2] / 2)
    is_beside = across > params.wake_radius
    keeps_height = abs(apart[2]) > params.wake_depth
    if is_beside == keeps_height:
        keeps_height = vertical_spare > spare
    if keeps_height:
        toward = (0.0, 0.0, up)
        spare = vertical_spare
    share = (params.rate * (spare - WAKE_MARGIN) + dot(add(own.velocity, theirs), toward)) / 2
    return Limit(toward, 2 * params.top_speed, share - params.rate * _pending(own, toward))


@inlined
def obstacle_limit(params: FilterParams, own: Motion, patch: Patch, velocity: Vec, normal: Vec) -> Limit:
    """An obstacle that has this `velocity`, and whose surface faces the drone with `normal`."""
    closing = sub(own.velocity, velocity)
    way = _way_to_stop(params, closing)
    outward = _separating_normal(params, nearest_along(patch, own.position, way), params.radius, normal)
    toward = scale(outward, -1.0)
    margin = params.margin + _bend(params, own.velocity) + own.sag * max(outward[2], 0.0)
    spare = height_above(patch, own.position, outward) - params.radius - margin - _stop(params, dot(closing, toward))
    rate = params.rate * (1.0 if velocity == ZERO else _MOVER_RATE)
    hard = dot(velocity, toward) + rate * (spare - _pending(own, toward))
    buffer = own.mover_margin * norm(velocity)
    return Limit(toward, hard, hard - rate * buffer)
