"""One control step of every drone: estimate, plan, command, and publish the plan."""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles, Surroundings
from flockopt.controllers.motion.vectors import flyable
from flockopt.controllers.predictive.braking import OWN, UNSEEN, catch_up, keep_stoppable, room_in_sight
from flockopt.controllers.predictive.model import (
    COMMAND,
    EFFORT,
    POSITION,
    PredictedState,
    ResponseModel,
    obey,
    resting_place,
    stride,
)
from flockopt.controllers.predictive.records import Own, PlanMemory, Plans, PlanSettings
from flockopt.controllers.predictive.separation import keep_apart
from flockopt.controllers.predictive.solver import QuadraticProgram, solve
from flockopt.kernel import ZERO, Vec, add, by_address, dot, inlined, kernel, limit, load, norm, scale, store, sub

_BEGIN, _FIRST_POINT, _LATER_POINTS = 0, 1, 4  # where they lie in a packet
_SAME_DRONE = 0.75  # of the spacing; a sensed drone this near to where one was expected is that one
_APPROACH_TIME = 0.4  # s; in which the reference closes the last of its way
_OFFSET_TIME = 0.6  # s; over which the reference goes from the preferred velocity over to the route
_EXCUSED = 0.1  # m/s; a firm constraint that is broken by less is no emergency


@by_address
class Scratch(NamedTuple):
    programme: QuadraticProgram
    paths: Array
    sketches: Array
    accelerations: Array


@inlined
def _estimate(settings: PlanSettings, model: ResponseModel, memory: PlanMemory, own: Own, i: int) -> PredictedState:
    """The drone's own state. Its acceleration is the model's, corrected by the measured velocity."""
    velocity = flyable(settings.planar, load(own.velocity[i]))
    acceleration = ZERO
    if memory.tracks.position[i, 0, 0] < math.inf:
        before = PredictedState(ZERO, load(memory.tracks.velocity[i, 0]), load(memory.acceleration[i]))
        expected = obey(model, before, load(memory.commands[i, 0]), model.max_effort)
        acceleration = add(expected.acceleration, sub(velocity, expected.velocity), settings.smoothing / 2 / model.dt)
    store(memory.acceleration[i], acceleration)
    return PredictedState(load(own.position[i]), velocity, acceleration)


@inlined
def _sighting(settings: PlanSettings, own: Own, neighbors: Neighbors, i: int, slot: int) -> tuple[Vec, Vec]:
    if slot == 0:
        return load(own.position[i]), flyable(settings.planar, load(own.velocity[i]))
    if neighbors.mask[i, slot - 1]:
        return load(neighbors.position[i, slot - 1]), flyable(settings.planar, load(neighbors.velocity[i, slot - 1]))
    return (math.inf, math.inf, math.inf), ZERO


@inlined
def _track(
    settings: PlanSettings,
    model: ResponseModel,
    memory: PlanMemory,
    own: Own,
    neighbors: Neighbors,
    i: int,
    accelerations: Array,
) -> None:
    """Follow the sensed drones from the last step to this one, to estimate their accelerations."""
    tracks = memory.tracks
    for slot in range(len(accelerations)):
        position, velocity = _sighting(settings, own, neighbors, i, slot)
        if position[0] == math.inf:
            store(accelerations[slot], ZERO)
            continue
        least = _SAME_DRONE * settings.spacing
        acceleration = ZERO
        for old in range(len(accelerations)):
            miss = norm(sub(add(load(tracks.position[i, old]), velocity, model.dt), position))
            if miss < least:
                change = scale(sub(velocity, load(tracks.velocity[i, old])), 1 / model.dt)
                least = miss
                acceleration = load(tracks.acceleration[i, old])
                acceleration = add(acceleration, sub(change, acceleration), settings.smoothing)
        store(accelerations[slot], limit(acceleration, model.max_effort / model.lag))
    for slot in range(len(accelerations)):
        position, velocity = _sighting(settings, own, neighbors, i, slot)
        store(tracks.position[i, slot], position)
        store(tracks.velocity[i, slot], velocity)
        store(tracks.acceleration[i, slot], load(accelerations[slot]))


@inlined
def _reference(
    settings: PlanSettings, model: ResponseModel, own: Own, i: int, state: PredictedState, most: float, free: Array
) -> None:
    """The plan that nothing constrains: it begins with the preferred velocity, and goes on along the route."""
    steps = len(free) // 3
    waypoints = own.waypoints[i]
    corner = 0
    preferred = limit(flyable(settings.planar, load(own.preferred[i])), most)
    drift = limit(flyable(settings.planar, load(own.goal_velocity[i])), most)
    initial_offset = ZERO
    speed = max(norm(preferred), norm(drift), most / 4)
    end = load(waypoints[-1])
    for k in range(steps):
        place = resting_place(model, state)
        while corner < len(waypoints) - 1 and norm(sub(load(waypoints[corner]), place)) < 1.5 * speed * model.step:
            corner += 1
        way = flyable(settings.planar, sub(load(waypoints[corner]), place))
        command = scale(way, speed / max(norm(way), 1e-9))
        if norm(sub(load(waypoints[corner]), end)) == 0:
            way = add(way, drift, model.latency + model.lag + k * model.step)
            command = limit(add(drift, way, 1 / max(_APPROACH_TIME, model.step)), speed)
        if k == 0:
            initial_offset = sub(preferred, command)
        command = limit(add(command, initial_offset, math.exp(-k * model.step / _OFFSET_TIME)), most)
        if k > 0:
            command = add(state.velocity, limit(sub(command, state.velocity), model.max_effort))
        store(free[COMMAND * steps + k], command)
        store(free[EFFORT * steps + k], sub(command, state.velocity))
        state = stride(model, state, command)
        store(free[POSITION * steps + k], state.position)


@kernel
def replan(
    each: Array,
    model: ResponseModel,
    memory: PlanMemory,
    own: Own,
    neighbors: Neighbors,
    obstacles: Obstacles,
    scratch: Scratch,
    commands: Array,
    infeasible: Array,
) -> None:
    """Fill in each row's command, and whether it failed to meet its firm constraints. `each` has its `PlanSettings`."""
    programme = scratch.programme
    constraints = scratch.programme.constraints
    steps = len(scratch.programme.free) // 3
    for i in range(len(commands)):
        settings = each[i]
        around = Surroundings(neighbors, obstacles, i)
        for k in range(steps):
            programme.radius[COMMAND * steps + k] = settings.top_speed
        state = _estimate(settings, model, memory, own, i)
        time = float(own.time[i])
        pending = memory.commands[i]
        _track(settings, model, memory, own, neighbors, i, scratch.accelerations)
        state = catch_up(model, state, pending, scratch.paths[OWN])
        landing = own.landing[i]
        speed = min(room_in_sight(settings, memory, obstacles, i) / settings.response, settings.top_speed)
        _reference(settings, model, own, i, state, speed, programme.free)
        firm = keep_stoppable(settings, model, memory, around, state, landing, scratch.paths, constraints)
        count = keep_apart(settings, model, memory, around, time, landing, scratch.sketches, constraints, firm)
        if not solve(model.compliance, programme, count):
            for k in range(firm):
                constraints[k].force = 0.0
            solve(model.compliance, programme, firm)
        command = limit(load(programme.outputs[COMMAND * steps]), settings.top_speed)
        infeasible[i] = False
        for k in range(firm):
            excess = dot(load(constraints[k].normal), command) - constraints[k].bound
            infeasible[i] |= excess > _EXCUSED and constraints[k].softness < UNSEEN
        store(commands[i], command)
        for k in range(len(pending)):
            store(pending[k], load(pending[k + 1]) if k + 1 < len(pending) else command)
        if round(time / model.dt) % settings.renewal == 0:
            memory.plans.begin[i, 0] = time + model.latency
            for k in range(steps + 1):
                point = load(programme.outputs[POSITION * steps + k - 1]) if k else state.position
                store(memory.plans.points[i, 0, k], point)


def packet_floats(steps: int, planar: bool) -> int:
    """A packet holds the time and the first point of a plan, then the free coordinates of the others."""
    return _LATER_POINTS + steps * (2 if planar else 3)


@kernel
def send(settings: PlanSettings, dt: float, time: Array, plans: Plans, packets: Array, lengths: Array) -> None:
    axes = 2 if settings.planar else 3
    for i in range(len(time)):
        if settings.broadcast and round(time[i] / dt) % settings.broadcast == 0:
            points = plans.points[i, 0]
            packets[i, _BEGIN] = plans.begin[i, 0]
            lengths[i] = packets.shape[1]
            store(packets[i], load(points[0]), _FIRST_POINT)
            for k in range(packets.shape[1] - _LATER_POINTS):
                packets[i, _LATER_POINTS + k] = points[1 + k // axes, k % axes]


@kernel
def receive(settings: PlanSettings, packets: Array, lengths: Array, plans: Plans) -> None:
    axes = 2 if settings.planar else 3
    for i in range(len(packets)):
        for slot in range(packets.shape[1]):
            if lengths[i, slot]:
                packet = packets[i, slot]
                points = plans.points[i, 1 + slot]
                plans.begin[i, 1 + slot] = packet[_BEGIN]
                for k in range(len(points)):
                    store(points[k], load(packet, _FIRST_POINT))
                for k in range(len(packet) - _LATER_POINTS):
                    points[1 + k // axes, k % axes] = packet[_LATER_POINTS + k]
