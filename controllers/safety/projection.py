"""Moving each drone's command to the nearest one within its limits."""

from flockopt.controllers.motion.dodging import (
    Dodger,
    Dynamics,
    dodge,
    fastest_approach,
    is_fast,
    predicted_gap,
    safe_gap,
)
from flockopt.controllers.motion.landing import floor_margin, slow_near_floor
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles, Surroundings, moves, sighted
from flockopt.controllers.motion.vectors import flyable
from flockopt.controllers.safety.barriers import (
    drone_limit,
    fence_limit,
    obstacle_limit,
    push_on,
    sag_under_wakes,
    speed_in_clutter,
    wake_limit,
)
from flockopt.controllers.safety.halfspaces import nearest
from flockopt.controllers.safety.records import FilterParams, FilterRows, HalfSpaces, Limit, Motion
from flockopt.controllers.safety.relaxation import relax
from flockopt.kernel import ZERO, Vec, add, clamp, dot, inlined, kernel, limit, load, norm, scale, store, sub
from flockopt.patches import ENDLESS

_CLEARLY = 0.005  # m; by which a dodge that is not safe either must beat the barriers' command
_EXCUSED = 0.02  # m/s; a smaller violation is rounding at the margin, not an emergency


@inlined
def _append(params: FilterParams, spaces: HalfSpaces, count: int, new: Limit) -> int:
    """Add a limit after the first `count`, unless no command could break it. Returns the new count."""
    toward = flyable(params.planar, new.toward)
    length = norm(toward)
    tightest = min(new.hard, new.soft)
    if length < 1e-6 or tightest > length * params.top_speed:
        return count
    store(spaces.normal[count], scale(toward, 1 / length))
    spaces.hard[count] = new.hard / length
    spaces.soft[count] = tightest / length
    return count + 1


@inlined
def _append_obstacles(
    params: FilterParams, own: Motion, around: Surroundings, moving: bool, spaces: HalfSpaces, count: int
) -> int:
    """Add the limits of the `moving` obstacles, or of the still ones."""
    _, obstacles, i = around
    for k in range(obstacles.mask.shape[1]):
        if obstacles.mask[i, k] and moves(obstacles, i, k) == moving:
            patch = sighted(obstacles, i, k, own.position, ENDLESS)
            new = obstacle_limit(params, own, patch, load(obstacles.velocity[i, k]), load(obstacles.normal[i, k]))
            count = _append(params, spaces, count, new)
    return count


@inlined
def fixed_limits(
    params: FilterParams, own: Motion, around: Surroundings, above_floor: float, spaces: HalfSpaces
) -> int:
    """Write the limits of all but moving obstacles, and count them. `above_floor` is the gap to keep under the hull."""
    neighbors, _, i = around
    count = 0
    for axis in range(3):
        is_floor = axis == 2 and params.low[2] == 0
        lower = fence_limit(params, own, axis, -1.0, above_floor if is_floor else params.margin)
        count = _append(params, spaces, count, lower)
        count = _append(params, spaces, count, fence_limit(params, own, axis, 1.0, params.margin))
    count = _append_obstacles(params, own, around, False, spaces, count)
    for k in range(neighbors.mask.shape[1]):
        if neighbors.mask[i, k]:
            apart = sub(load(neighbors.position[i, k]), own.position)
            theirs = load(neighbors.velocity[i, k])
            push = push_on(params, own.position, around, load(neighbors.position[i, k]))
            radius = neighbors.radius[i, k] * 1.0
            count = _append(params, spaces, count, drone_limit(params, own, apart, theirs, radius, push))
            if params.wake_radius > 0:
                count = _append(params, spaces, count, wake_limit(params, own, apart, theirs))
    return count


@inlined
def starves_braking(params: FilterParams, spaces: HalfSpaces, count: int, velocity: Vec, command: Vec) -> bool:
    """Whether `command` spends so much of the drone's tilt on turning that some limit gets too little."""
    change = sub(command, velocity)
    if norm(change) <= params.max_effort:
        return False
    pursued = limit(change, params.max_effort)
    for k in range(count):
        normal = load(spaces.normal[k])
        needed = min(dot(normal, velocity) - spaces.hard[k], params.braking_effort)
        if needed > 0 and -dot(normal, pursued) < needed:
            return True
    return False


@inlined
def nearest_safe_command(params: FilterParams, spaces: HalfSpaces, count: int, velocity: Vec, nominal: Vec) -> Vec:
    """The command within the limits that is nearest to `nominal`, or to a gentler turn if braking needs the tilt."""
    command = nearest(spaces.normal, spaces.bound, count, nominal, params.top_speed)[1]
    if not starves_braking(params, spaces, count, velocity, command):
        return command
    gentler = add(velocity, limit(sub(command, velocity), params.max_effort / 2))
    return nearest(spaces.normal, spaces.bound, count, flyable(params.planar, gentler), params.top_speed)[1]


@inlined
def _among_movers(
    dynamics: Dynamics, drone: Dodger, spaces: HalfSpaces, fixed: int, nominal: Vec, braking: Vec, is_safe: bool
) -> tuple[Vec, bool]:
    """The choice between the barriers' command, `braking`, and a dodge; and whether the one chosen is safe.

    A dodge keeps to the first `fixed` limits. It is tried for a fast obstacle, and when no command meets the barriers.
    """
    oncoming = fastest_approach(drone.around)
    if is_safe and not is_fast(dynamics, oncoming):
        return braking, is_safe
    wanted, gap = dodge(dynamics, drone, nominal)
    dodging = nearest(spaces.normal, spaces.bound, fixed, wanted, dynamics.top_speed)[1]
    if dodging != wanted:  # what walls and other drones leave of it may lead into the obstacle
        gap = min(gap, predicted_gap(dynamics, drone, dodging))
    if gap >= safe_gap(dynamics):
        return dodging, True
    # Rather than fly into a slow obstacle, a cornered drone puts off the contact: a person may yet stop or turn.
    flees = norm(oncoming) < dynamics.top_speed and (is_safe or gap < 0)
    if flees or gap < predicted_gap(dynamics, drone, braking) + _CLEARLY:
        return braking, is_safe
    return dodging, False


@inlined
def _within_top_speed(params: FilterParams, own: Motion, around: Surroundings, command: Vec) -> Vec:
    x, y, z = limit(flyable(params.planar, command), speed_in_clutter(params, own, around))
    return (x, y, clamp(z, -params.climb_speed, params.climb_speed))


@inlined
def _pending_after(params: FilterParams, own: Motion, command: Vec) -> Vec:
    x, y, z = add(own.pending_displacement, limit(sub(command, own.velocity), params.max_effort), params.dt)
    sideways = 1 + params.dt / params.sideways_delay
    vertical = 1 + params.dt / params.vertical_delay
    return (x / sideways, y / sideways, z / vertical)


@kernel
def project(rows: FilterRows, neighbors: Neighbors, obstacles: Obstacles, spaces: HalfSpaces) -> None:
    for i in range(len(rows.nominal)):
        params = rows.params[i]
        dynamics = rows.dynamics[i]
        floor = rows.floor[i]
        around = Surroundings(neighbors, obstacles, i)
        position = load(rows.position[i])
        sag = sag_under_wakes(params, position, neighbors, i)
        own = Motion(position, load(rows.velocity[i]), load(rows.pending_displacement[i]), sag, rows.mover_margin[i])
        nominal = _within_top_speed(params, own, around, load(rows.nominal[i]))
        above_floor = floor_margin(floor, params.margin + sag, position[2], own.velocity, nominal, rows.to_pad[i])
        fixed = fixed_limits(params, own, around, above_floor, spaces)
        has_fast = is_fast(dynamics, fastest_approach(around))
        heeds_movers = not (has_fast and rows.is_dodging[i])  # two dodges would undo each other
        count = _append_obstacles(params, own, around, True, spaces, fixed) if heeds_movers else fixed
        is_safe = relax(spaces, fixed, count, params.top_speed) <= _EXCUSED
        if not params.planar:
            nominal = slow_near_floor(floor, params.margin, position[2], nominal)
        if is_safe:
            command = nearest_safe_command(params, spaces, count, own.velocity, nominal)
        else:
            command = nearest(spaces.normal, spaces.bound, count, ZERO, params.top_speed)[1]
        if heeds_movers and (count > fixed or has_fast):
            drone = Dodger(position, own.velocity, around)
            command, is_safe = _among_movers(dynamics, drone, spaces, fixed, nominal, command, is_safe)
        rows.infeasible[i] = not is_safe and rows.active[i] > 0
        store(rows.command[i], command)
        store(rows.pending_displacement[i], _pending_after(params, own, command))
