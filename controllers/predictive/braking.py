"""The firm constraints of a plan: after its first command, the drone can still brake clear of everything.

They use sensed positions and velocities alone. Two drones that sense each other therefore work out the same
pair of braking paths and the same plane between them, whatever becomes of their messages.
"""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.motion.landing import DMPC_TOUCHDOWN
from flockopt.controllers.motion.obstacles import Obstacles, Surroundings, sighted
from flockopt.controllers.motion.vectors import along_axis, flyable, unit
from flockopt.controllers.predictive.model import PredictedState, ResponseModel, obey, tick, times
from flockopt.controllers.predictive.records import PlanMemory, PlanSettings, spacing_from
from flockopt.controllers.predictive.solver import FIRM, require
from flockopt.kernel import (
    ZERO,
    Vec,
    add,
    clamp,
    dot,
    inlined,
    limit,
    load,
    norm,
    scale,
    store,
    sub,
    subroutine,
)
from flockopt.patches import ENDLESS, Patch, distance_from

OWN, SEEN, OTHER = PATHS = range(3)  # scratch paths: as the drone knows it, as others work it out, and another's
# Softnesses. Where constraints conflict, the one for what might be there gives way first, then those of moving
# obstacles, then those that two drones share, and those of walls last.
UNSEEN = 10_000 * FIRM
_MOVING = 1000 * FIRM
_SHARED = 10 * FIRM


class Stop(NamedTuple):
    """A drone's own way to a stop."""

    state: PredictedState  # in which the next command will find it
    path: Array  # its positions, a control step apart
    command: Vec  # that begins to brake


@inlined
def catch_up(model: ResponseModel, state: PredictedState, commands: Array, path: Array) -> PredictedState:
    """The state in which the next command will find the drone. `path` gets the positions until then."""
    for k in range(1, len(commands)):
        store(path[k - 1], state.position)
        state = obey(model, state, load(commands[k]), model.max_effort)
    return state


@subroutine
def brake(model: ResponseModel, state: PredictedState, command: Vec, path: Array) -> None:
    """Fill `path` with the positions, a control step apart, of a drone that settles at the velocity `command`."""
    for k in range(len(path)):
        store(path[k], state.position)
        state = obey(model, state, command, model.braking_effort)


@inlined
def _seen_braking(model: ResponseModel, memory: PlanMemory, i: int, slot: int, path: Array) -> None:
    """The braking path of a tracked drone, whose commands on their way are taken to keep its acceleration."""
    tracks = memory.tracks
    waiting = memory.commands.shape[1] - 1
    state = PredictedState(
        load(tracks.position[i, slot]), load(tracks.velocity[i, slot]), load(tracks.acceleration[i, slot])
    )
    for k in range(waiting):
        store(path[k], state.position)
        state = tick(model, state, scale(state.acceleration, model.lag))
    brake(model, state, ZERO, path[waiting:])


@subroutine
def _facing(patch: Patch, velocity: Vec, path: Array, dt: float, clearance: float) -> tuple[Vec, float]:
    """The plane that touches the moving `patch` where `path` comes nearest, or first comes within `clearance`.

    Returns the normal towards the patch, and the least distance from the path to the plane.
    """
    least = math.inf
    normal = ZERO
    level = 0.0
    for k in range(len(path)):
        point = add(load(path[k]), velocity, -k * dt)
        distance, outward = distance_from(patch, point)
        if distance < least:
            least = distance
            normal = outward
            level = dot(outward, point) - distance
        if least < clearance:
            break
    for k in range(len(path)):
        least = min(least, dot(normal, add(load(path[k]), velocity, -k * dt)) - level)
    return scale(normal, -1.0), least


@inlined
def _limit(
    settings: PlanSettings, constraints: Array, count: int, toward: Vec, braking: Vec, spare: float, softness: float
) -> int:
    """The first command may differ from the `braking` one by what uses up `spare` metres in the holding time."""
    toward = flyable(settings.planar, toward)
    length = norm(toward)
    bound = dot(toward, braking) + spare / settings.hold
    if length < 0.05 or bound > length * settings.top_speed:
        return count
    return require(constraints, count, 0, scale(toward, 1 / length), bound / length, softness)


@inlined
def _braking_command(model: ResponseModel, velocity: Vec, final: Vec) -> Vec:
    return add(velocity, limit(sub(final, velocity), model.braking_effort))


@inlined
def room_in_sight(settings: PlanSettings, memory: PlanMemory, obstacles: Obstacles, i: int) -> float:
    """How far the drone may fly on. When its slots are full, something unseen may lie just beyond the last."""
    room = norm(sub(load(memory.tracks.position[i, -1]), load(memory.tracks.position[i, 0]))) / 2
    if obstacles.mask[i, -1]:
        room = min(room, obstacles.distance[i, -1])
    return max(room, settings.clearance) - settings.radius


@inlined
def _within_room(settings: PlanSettings, stop: Stop, landing: bool, constraints: Array, count: int) -> int:
    """The floor and the geofence."""
    for axis in range(3):
        lowest = math.inf
        highest = -math.inf
        for k in range(len(stop.path)):
            lowest = min(lowest, stop.path[k, axis])
            highest = max(highest, stop.path[k, axis])
        below = lowest - settings.low[axis] - settings.clearance
        if axis == 2 and landing:
            below = max(lowest - settings.low[axis] - settings.radius, 0.0) / 2 + DMPC_TOUCHDOWN * settings.hold
        above = settings.high[axis] - highest - settings.clearance
        count = _limit(settings, constraints, count, along_axis(axis, -1.0), stop.command, below, FIRM)
        count = _limit(settings, constraints, count, along_axis(axis, 1.0), stop.command, above, FIRM)
    return count


@inlined
def _brake_to(model: ResponseModel, velocity: Vec, stop: Stop, waiting: int, path: Array) -> None:
    """The `path` of a drone that settles at `velocity`, after the `waiting` commands that are on their way."""
    for step in range(waiting):
        store(path[step], load(stop.path[step]))
    brake(model, stop.state, velocity, path[waiting:])


@inlined
def _share_of_gap(
    settings: PlanSettings, model: ResponseModel, paths: Array, velocities: Vec, spacing: float
) -> tuple[Vec, float]:
    """The normal of the plane between two braking paths, and this drone's share of the gap.

    `velocities` is the sum of the two drones'. `paths[OTHER]` becomes the difference of their paths.
    """
    own = paths[OWN]
    seen = paths[SEEN]
    apart = paths[OTHER]
    squash = (1.0, 1.0, settings.squash)
    for k in range(len(apart)):
        store(apart[k], times(sub(load(seen[k]), load(apart[k])), squash))
    direction = _facing(Patch(ZERO, ZERO, 0.0), ZERO, apart, model.dt, spacing)[0]
    toward = times(direction, squash)
    # The drone behind gets more of the gap, up to all of it, but the one ahead may always stop.
    shift = dot(toward, velocities) * settings.hold / 2
    spare = math.inf
    for k in range(len(apart)):
        gap = -dot(direction, load(apart[k])) - spacing
        share = clamp(gap / 2 + shift, 0.0, gap) if gap > 0 else gap / 2
        spare = min(spare, max(share - dot(toward, sub(load(own[k]), load(seen[k]))), min(gap, 0.0)))
    return toward, spare


@subroutine
def keep_stoppable(
    settings: PlanSettings,
    model: ResponseModel,
    memory: PlanMemory,
    around: Surroundings,
    state: PredictedState,
    landing: bool,
    paths: Array,
    constraints: Array,
) -> int:
    """Write a drone's constraints on its first command, and return their number.

    `state` is the one that `catch_up` returned, and `paths[OWN]` begins with the positions that it wrote.
    """
    neighbors, obstacles, i = around
    tracks = memory.tracks
    waiting = memory.commands.shape[1] - 1
    stop = Stop(state, paths[OWN], _braking_command(model, state.velocity, ZERO))
    brake(model, state, ZERO, stop.path[waiting:])
    way = sub(load(stop.path[-1]), load(stop.path[0]))
    spare = max(room_in_sight(settings, memory, obstacles, i) - norm(way), -norm(state.velocity) * settings.hold / 4)
    count = _limit(settings, constraints, 0, unit(way), stop.command, spare, UNSEEN)
    count = _within_room(settings, stop, landing, constraints, count)
    for k in range(obstacles.mask.shape[1]):
        if not obstacles.mask[i, k]:
            continue
        patch = sighted(obstacles, i, k, load(tracks.position[i, 0]), ENDLESS)
        velocity = load(obstacles.velocity[i, k])
        if velocity == ZERO:
            toward, distance = _facing(patch, velocity, stop.path, model.dt, settings.clearance)
            count = _limit(settings, constraints, count, toward, stop.command, distance - settings.clearance, FIRM)
        else:
            _brake_to(model, velocity, stop, waiting, paths[OTHER])
            toward, distance = _facing(patch, velocity, paths[OTHER], model.dt, settings.clearance)
            matching = _braking_command(model, state.velocity, velocity)
            count = _limit(settings, constraints, count, toward, matching, distance - settings.clearance, _MOVING)
    _seen_braking(model, memory, i, 0, paths[SEEN])
    for slot in range(1, tracks.position.shape[1]):
        if tracks.position[i, slot, 0] < math.inf:
            _seen_braking(model, memory, i, slot, paths[OTHER])
            velocities = add(load(tracks.velocity[i, 0]), load(tracks.velocity[i, slot]))
            spacing = spacing_from(settings, neighbors.radius[i, slot - 1])
            toward, spare = _share_of_gap(settings, model, paths, velocities, spacing)
            count = _limit(settings, constraints, count, toward, stop.command, spare, _SHARED)
    return count
