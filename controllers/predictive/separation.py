"""The planes that keep a whole plan clear of other drones' plans, of obstacles and of the room's walls."""

import math

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Surroundings, sighted
from flockopt.controllers.motion.vectors import along_axis
from flockopt.controllers.predictive.model import POSITION, ResponseModel, times
from flockopt.controllers.predictive.records import PlanMemory, Plans, PlanSettings, spacing_from
from flockopt.controllers.predictive.solver import require
from flockopt.kernel import ZERO, Vec, add, dot, inlined, load, norm, scale, store, sub, subroutine
from flockopt.patches import ENDLESS, Patch, distance_from

MINE, THEIRS = SKETCHES = range(2)  # scratch: where the drone and another are expected at each step
_PROBES = 3  # places in a step at which the distance is looked at
_BERTH = 0.3  # s; of a moving obstacle's travel, added to the clearance
_MISMATCH = 0.1  # m; a drone that is farther than this from a plan is not flying it


@inlined
def planned(model: ResponseModel, plans: Plans, i: int, slot: int, time: float) -> Vec:
    """Where a plan is at `time`. It goes straight on beyond its ends."""
    points = plans.points[i, slot]
    steps = (time - plans.begin[i, slot]) / model.step
    k = min(max(int(steps), 0), len(points) - 2)
    return add(load(points[k]), sub(load(points[k + 1]), load(points[k])), steps - k)


@subroutine
def _separate(
    settings: PlanSettings,
    patch: Patch,
    sketches: Array,
    squash: float,
    clearance: float,
    share: float,
    constraints: Array,
    count: int,
) -> int:
    """For each step, a plane where the two sketches come nearest. The drone may use its `share` of the gap."""
    mine = sketches[MINE]
    theirs = sketches[THEIRS]
    metric = (1.0, 1.0, squash)
    before = times(sub(load(mine[0]), load(theirs[0])), metric)
    distance, normal = distance_from(patch, before)
    level = dot(normal, before) - distance
    crossed = False
    steps = len(mine) - 1
    for k in range(1, steps + 1):
        after = times(sub(load(mine[k]), load(theirs[k])), metric)
        least = math.inf
        for probe in range(1, _PROBES + 1):
            point = add(before, sub(after, before), probe / _PROBES)
            distance, outward = distance_from(patch, point)
            # Sketches that pass through each other show no side to pass on: the last plane stands.
            crossed = crossed or distance < clearance / 2
            if not crossed and distance < least:
                least = distance
                normal = outward
                level = dot(outward, point) - distance
        toward = times(scale(normal, -1.0), metric)
        gap = dot(normal, after) - level - clearance
        before = after
        if not settings.planar or math.hypot(toward[0], toward[1]) > 0.05:
            bound = dot(toward, load(mine[k])) + share * gap
            count = require(constraints, count, POSITION * steps + k - 1, toward, bound, settings.softness)
    return count


@inlined
def _plan_flown_by(
    settings: PlanSettings, model: ResponseModel, plans: Plans, i: int, time: float, position: Vec
) -> int:
    """The slot of the live plan that passes through `position` now, or 0. Sensing does not name a drone."""
    found = 0
    least = min(_MISMATCH + settings.clearance - settings.radius, settings.spacing)
    for slot in range(1, plans.begin.shape[1]):
        if time - plans.begin[i, slot] < settings.plan_life:
            miss = norm(sub(planned(model, plans, i, slot, time), position))
            if miss < least:
                found = slot
                least = miss
    return found


@inlined
def _within_room(settings: PlanSettings, steps: int, landing: bool, constraints: Array, count: int) -> int:
    for axis in range(2 if settings.planar else 3):
        for output in range(POSITION * steps, (POSITION + 1) * steps):
            if settings.high[axis] < math.inf:
                bound = settings.high[axis] - settings.clearance
                count = require(constraints, count, output, along_axis(axis, 1.0), bound, settings.softness)
            if settings.low[axis] > -math.inf and not (axis == 2 and landing):
                bound = -settings.low[axis] - settings.clearance
                count = require(constraints, count, output, along_axis(axis, -1.0), bound, settings.softness)
    return count


@inlined
def _sketch_plan(model: ResponseModel, plans: Plans, i: int, slot: int, time: float, shift: Vec, sketch: Array) -> None:
    for k in range(len(sketch)):
        store(sketch[k], add(planned(model, plans, i, slot, time + model.latency + k * model.step), shift))


@inlined
def _sketch_straight(model: ResponseModel, place: Vec, velocity: Vec, sketch: Array) -> None:
    for k in range(len(sketch)):
        store(sketch[k], add(place, velocity, model.latency + k * model.step))


@inlined
def _separate_drones(settings: PlanSettings, spacing: float, sketches: Array, constraints: Array, count: int) -> int:
    return _separate(settings, Patch(ZERO, ZERO, 0.0), sketches, settings.squash, spacing, 0.5, constraints, count)


@subroutine
def keep_apart(
    settings: PlanSettings,
    model: ResponseModel,
    memory: PlanMemory,
    around: Surroundings,
    time: float,
    landing: bool,
    sketches: Array,
    constraints: Array,
    count: int,
) -> int:
    """Add a drone's constraints on the positions of its plan, and return the new number of constraints."""
    neighbors, obstacles, i = around
    plans = memory.plans
    tracks = memory.tracks
    position = load(tracks.position[i, 0])
    _sketch_plan(model, plans, i, 0, time, ZERO, sketches[MINE])
    count = _within_room(settings, sketches.shape[1] - 1, landing, constraints, count)
    for slot in range(obstacles.mask.shape[1]):
        if obstacles.mask[i, slot]:
            patch = sighted(obstacles, i, slot, position, ENDLESS)
            velocity = load(obstacles.velocity[i, slot])
            _sketch_straight(model, ZERO, velocity, sketches[THEIRS])
            clearance = settings.clearance + _BERTH * norm(velocity)
            count = _separate(settings, patch, sketches, 1.0, clearance, 1.0, constraints, count)
    sensed_to = 0.0
    for slot in range(1, tracks.position.shape[1]):
        place = load(tracks.position[i, slot])
        if place[0] == math.inf:
            continue
        sensed_to = norm(sub(place, position))
        link = _plan_flown_by(settings, model, plans, i, time, place)
        if link:
            stray = sub(place, planned(model, plans, i, link, time))
            _sketch_plan(model, plans, i, link, time, stray, sketches[THEIRS])
        else:
            _sketch_straight(model, place, load(tracks.velocity[i, slot]), sketches[THEIRS])
        spacing = spacing_from(settings, neighbors.radius[i, slot - 1])
        count = _separate_drones(settings, spacing, sketches, constraints, count)
    for link in range(1, plans.begin.shape[1]):  # drones that it hears, but that are too far off to sense
        is_live = time - plans.begin[i, link] < settings.plan_life
        if is_live and norm(sub(planned(model, plans, i, link, time), position)) > sensed_to + _MISMATCH:
            _sketch_plan(model, plans, i, link, time, ZERO, sketches[THEIRS])
            count = _separate_drones(settings, settings.spacing, sketches, constraints, count)
    return count
