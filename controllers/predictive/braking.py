"""The firm constraints of a plan: after its first command, the drone can still brake clear of everything.

They use sensed positions and velocities alone. Two drones that sense each other therefore work out the same
pair of braking paths and the same plane between them, whatever becomes of their messages.
"""

import math

from flockopt.arrays import Array
from flockopt.controllers._landing import DMPC_TOUCHDOWN
from flockopt.controllers._obstacles import Obstacles, Solid, outer_solid
from flockopt.controllers.predictive.model import Model, State, obey, tick, times
from flockopt.controllers.predictive.records import Memory, Settings
from flockopt.controllers.predictive.solver import FIRM, require
from flockopt.geometry import surface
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
from flockopt.team import SPHERE

OWN, SEEN, OTHER = PATHS = range(3)  # scratch paths: as the drone knows it, as others work it out, and another's
# Where constraints conflict, the one for what might be there gives way first, then those that two drones share.
UNSEEN, _SHARED = 1000 * FIRM, 10 * FIRM


@inlined
def catch_up(model: Model, state: State, commands: Array, path: Array) -> State:
    """The state in which the next command will find the drone. `path` gets the positions until then."""
    for k in range(1, len(commands)):
        store(path[k - 1], state.position)
        state = obey(model, state, load(commands[k]), model.max_effort)
    return state


@subroutine
def brake(model: Model, state: State, command: Vec, path: Array) -> None:
    """Fill `path` with the positions, a control step apart, of a drone that settles at the velocity `command`."""
    for k in range(len(path)):
        store(path[k], state.position)
        state = obey(model, state, command, model.braking_effort)


@inlined
def _seen_braking(model: Model, memory: Memory, i: int, slot: int, path: Array) -> None:
    """The braking path of a tracked drone, whose commands on their way are taken to keep its acceleration."""
    tracks, waiting = memory.tracks, memory.commands.shape[1] - 1
    state = State(load(tracks.position[i, slot]), load(tracks.velocity[i, slot]), load(tracks.acceleration[i, slot]))
    for k in range(waiting):
        store(path[k], state.position)
        state = tick(model, state, scale(state.acceleration, model.lag))
    brake(model, state, ZERO, path[waiting:])


@subroutine
def _facing(solid: Solid, path: Array, dt: float, clearance: float) -> tuple[Vec, float]:
    """The plane that touches `solid` where `path` comes nearest, or first comes within `clearance`.

    Returns the normal towards the solid, and the least distance from the path to the plane.
    """
    least, normal, level = math.inf, ZERO, 0.0
    for k in range(len(path)):
        point = sub(load(path[k]), add(solid.center, solid.velocity, k * dt))
        distance, outward = surface(solid.shape, solid.half_size, point)
        if distance < least:
            least, normal, level = distance, outward, dot(outward, point) - distance
        if least < clearance:
            break
    for k in range(len(path)):
        least = min(least, dot(normal, sub(load(path[k]), add(solid.center, solid.velocity, k * dt))) - level)
    return scale(normal, -1.0), least


@inlined
def _limit(
    settings: Settings, constraints: Array, count: int, toward: Vec, braking: Vec, spare: float, softness: float
) -> int:
    """The first command may differ from the `braking` one by what uses up `spare` metres in the holding time."""
    toward = (toward[0], toward[1], 0.0 if settings.planar else toward[2])
    length, bound = norm(toward), dot(toward, braking) + spare / settings.hold
    if length < 0.05 or bound > length * settings.top_speed:
        return count
    return require(constraints, count, 0, scale(toward, 1 / length), bound / length, softness)


@inlined
def _braking_command(model: Model, velocity: Vec, final: Vec) -> Vec:
    return add(velocity, limit(sub(final, velocity), model.braking_effort))


@inlined
def room_in_sight(settings: Settings, memory: Memory, obstacles: Obstacles, i: int) -> float:
    """How far the drone may fly on. When its slots are full, something unseen may lie just beyond the last."""
    room = norm(sub(load(memory.tracks.position[i, -1]), load(memory.tracks.position[i, 0]))) / 2
    if obstacles.mask[i, -1]:
        room = min(room, obstacles.distance[i, -1])
    return max(room, settings.clearance) - settings.radius


@subroutine
def keep_stoppable(
    settings: Settings,
    model: Model,
    memory: Memory,
    obstacles: Obstacles,
    i: int,
    state: State,
    landing: bool,
    paths: Array,
    constraints: Array,
) -> int:
    """Write row i's constraints on its first command, and return their number.

    `state` is the one that `catch_up` returned, and `paths[OWN]` begins with the positions that it wrote.
    """
    own, seen, other, tracks = paths[OWN], paths[SEEN], paths[OTHER], memory.tracks
    waiting, braking, count = memory.commands.shape[1] - 1, _braking_command(model, state.velocity, ZERO), 0
    brake(model, state, ZERO, own[waiting:])
    way = sub(load(own[-1]), load(own[0]))
    spare = max(room_in_sight(settings, memory, obstacles, i) - norm(way), -norm(state.velocity) * settings.hold / 4)
    count = _limit(settings, constraints, count, scale(way, 1 / max(norm(way), 1e-9)), braking, spare, UNSEEN)
    for axis in range(3):
        lowest, highest = math.inf, -math.inf
        for k in range(len(own)):
            lowest, highest = min(lowest, own[k, axis]), max(highest, own[k, axis])
        up, spare = (1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2)), lowest - settings.low[axis]
        if axis == 2 and landing:
            spare = max(spare - settings.radius, 0.0) / 2 + DMPC_TOUCHDOWN * settings.hold + settings.clearance
        count = _limit(settings, constraints, count, scale(up, -1.0), braking, spare - settings.clearance, FIRM)
        count = _limit(
            settings, constraints, count, up, braking, settings.high[axis] - highest - settings.clearance, FIRM
        )
    for k in range(obstacles.mask.shape[1]):
        if obstacles.mask[i, k]:
            solid, path = outer_solid(obstacles, i, k, load(tracks.position[i, 0])), own
            if norm(solid.velocity) > 0:  # to stop relative to it
                path = other
                for step in range(waiting):
                    store(path[step], load(own[step]))
                brake(model, state, solid.velocity, path[waiting:])
            toward, distance = _facing(solid, path, model.dt, settings.clearance)
            matching = _braking_command(model, state.velocity, solid.velocity)
            count = _limit(settings, constraints, count, toward, matching, distance - settings.clearance, FIRM)
    _seen_braking(model, memory, i, 0, seen)
    squash = (1.0, 1.0, settings.squash)
    for slot in range(1, tracks.position.shape[1]):
        if tracks.position[i, slot, 0] < math.inf:
            _seen_braking(model, memory, i, slot, other)
            for k in range(len(other)):
                store(other[k], times(sub(load(seen[k]), load(other[k])), squash))
            direction = _facing(Solid(SPHERE, ZERO, ZERO, ZERO), other, model.dt, settings.spacing)[0]
            toward, spare = times(direction, squash), math.inf
            # The drone behind gets more of the gap, up to all of it, but the one ahead may always stop.
            shift = dot(toward, add(load(tracks.velocity[i, 0]), load(tracks.velocity[i, slot]))) * settings.hold / 2
            for k in range(len(other)):
                gap = -dot(direction, load(other[k])) - settings.spacing
                share = clamp(gap / 2 + shift, 0.0, gap) if gap > 0 else gap / 2
                spare = min(spare, max(share - dot(toward, sub(load(own[k]), load(seen[k]))), min(gap, 0.0)))
            count = _limit(settings, constraints, count, toward, braking, spare, _SHARED)
    return count
