"""The planes that keep a whole plan clear of other drones' plans, of obstacles and of the room's walls."""

import math

from flockopt.arrays import Array
from flockopt.controllers._obstacles import Obstacles, Solid, outer_solid
from flockopt.controllers.predictive.model import POSITION, Model, times
from flockopt.controllers.predictive.records import Memory, Plans, Settings
from flockopt.controllers.predictive.solver import require
from flockopt.geometry import surface
from flockopt.kernel import ZERO, Vec, add, dot, inlined, load, norm, scale, store, sub, subroutine
from flockopt.team import SPHERE

MINE, THEIRS = SKETCHES = range(2)  # scratch: where the drone and another are expected at each step
_PROBES = 3  # places in a step at which the distance is looked at
_BERTH = 0.3  # s; of a moving obstacle's travel, added to the clearance
_MISMATCH = 0.1  # m; a drone that is farther than this from a plan is not flying it


@inlined
def planned(model: Model, plans: Plans, i: int, slot: int, time: float) -> Vec:
    """Where a plan is at `time`. It goes straight on beyond its ends."""
    points, steps = plans.points[i, slot], (time - plans.begin[i, slot]) / model.step
    k = min(max(int(steps), 0), len(points) - 2)
    return add(load(points[k]), sub(load(points[k + 1]), load(points[k])), steps - k)


@subroutine
def _separate(
    settings: Settings,
    solid: Solid,
    sketches: Array,
    squash: float,
    clearance: float,
    share: float,
    constraints: Array,
    count: int,
) -> int:
    """For each step, a plane where the two sketches come nearest. The drone may use its `share` of the gap."""
    mine, theirs, metric = sketches[MINE], sketches[THEIRS], (1.0, 1.0, squash)
    before = times(sub(load(mine[0]), load(theirs[0])), metric)
    distance, normal = surface(solid.shape, solid.half_size, before)
    level, crossed, steps = dot(normal, before) - distance, False, len(mine) - 1
    for k in range(1, steps + 1):
        after, least = times(sub(load(mine[k]), load(theirs[k])), metric), math.inf
        for probe in range(1, _PROBES + 1):
            point = add(before, sub(after, before), probe / _PROBES)
            distance, outward = surface(solid.shape, solid.half_size, point)
            # Sketches that pass through each other show no side to pass on: the last plane stands.
            crossed = crossed or distance < clearance / 2
            if not crossed and distance < least:
                least, normal, level = distance, outward, dot(outward, point) - distance
        toward, gap, before = times(scale(normal, -1.0), metric), dot(normal, after) - level - clearance, after
        if not settings.planar or math.hypot(toward[0], toward[1]) > 0.05:
            bound = dot(toward, load(mine[k])) + share * gap
            count = require(constraints, count, POSITION * steps + k - 1, toward, bound, settings.softness)
    return count


@inlined
def _plan_flown_by(settings: Settings, model: Model, plans: Plans, i: int, time: float, position: Vec) -> int:
    """The slot of the live plan that passes through `position` now, or 0. Sensing does not name a drone."""
    found, least = 0, min(_MISMATCH + settings.clearance - settings.radius, settings.spacing)
    for slot in range(1, plans.begin.shape[1]):
        if time - plans.begin[i, slot] < settings.plan_life:
            miss = norm(sub(planned(model, plans, i, slot, time), position))
            if miss < least:
                found, least = slot, miss
    return found


@subroutine
def keep_apart(
    settings: Settings,
    model: Model,
    memory: Memory,
    obstacles: Obstacles,
    i: int,
    time: float,
    landing: bool,
    sketches: Array,
    constraints: Array,
    count: int,
) -> int:
    """Add row i's constraints on the positions of its plan, and return the new number of constraints."""
    plans, tracks, mine, theirs = memory.plans, memory.tracks, sketches[MINE], sketches[THEIRS]
    position, steps, point = load(tracks.position[i, 0]), len(mine) - 1, Solid(SPHERE, ZERO, ZERO, ZERO)
    for k in range(steps + 1):
        store(mine[k], planned(model, plans, i, 0, time + model.latency + k * model.step))
    for axis in range(2 if settings.planar else 3):
        up = (1.0 * (axis == 0), 1.0 * (axis == 1), 1.0 * (axis == 2))
        for output in range(POSITION * steps, (POSITION + 1) * steps):
            if settings.high[axis] < math.inf:
                bound = settings.high[axis] - settings.clearance
                count = require(constraints, count, output, up, bound, settings.softness)
            if settings.low[axis] > -math.inf and not (axis == 2 and landing):
                bound = -settings.low[axis] - settings.clearance
                count = require(constraints, count, output, scale(up, -1.0), bound, settings.softness)
    for slot in range(obstacles.mask.shape[1]):
        if obstacles.mask[i, slot]:
            solid = outer_solid(obstacles, i, slot, position)
            for k in range(steps + 1):
                store(theirs[k], add(solid.center, solid.velocity, model.latency + k * model.step))
            clearance = settings.clearance + _BERTH * norm(solid.velocity)
            count = _separate(settings, solid, sketches, 1.0, clearance, 1.0, constraints, count)
    sensed_to = 0.0
    for slot in range(1, tracks.position.shape[1]):
        place, velocity = load(tracks.position[i, slot]), load(tracks.velocity[i, slot])
        if place[0] < math.inf:
            link, sensed_to = _plan_flown_by(settings, model, plans, i, time, place), norm(sub(place, position))
            stray = sub(place, planned(model, plans, i, link, time))
            for k in range(steps + 1):
                ahead = model.latency + k * model.step
                if link:
                    store(theirs[k], add(planned(model, plans, i, link, time + ahead), stray))
                else:
                    store(theirs[k], add(place, velocity, ahead))
            count = _separate(settings, point, sketches, settings.squash, settings.spacing, 0.5, constraints, count)
    for link in range(1, plans.begin.shape[1]):  # drones that it hears, but that are too far off to sense
        live = time - plans.begin[i, link] < settings.plan_life
        if live and norm(sub(planned(model, plans, i, link, time), position)) > sensed_to + _MISMATCH:
            for k in range(steps + 1):
                store(theirs[k], planned(model, plans, i, link, time + model.latency + k * model.step))
            count = _separate(settings, point, sketches, settings.squash, settings.spacing, 0.5, constraints, count)
    return count
