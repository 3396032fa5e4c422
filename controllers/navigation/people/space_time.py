"""Planning in space and time: the cheapest way over a roadmap, step by step, by dynamic programming.

Costs are in seconds of delay. Collisions are soft constraints, so a plan always exists.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.navigation.mapping.free_space import clearance
from flockopt.controllers.navigation.mapping.storage import map_of
from flockopt.controllers.navigation.people.roadmaps import END, NODES, SIDE, LocalGraph, build, cells_near
from flockopt.controllers.navigation.records import MAIN, PlannerState
from flockopt.controllers.navigation.routing.lattice import Context, Workspace
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import Vec, add, by_address, clamp, dot, inlined, kernel, load, norm, sub, subroutine

STEPS = 160
_CRUISE = 0.62  # of the top speed; what the filter leaves of it among walls
# For each second at the inner edge of a buffer. If it faded with a guess, passing would always be put off.
_CLOSE = 3.0
_ON_A_WALK = 0.3  # for each second spent where a person walks
_LEFT_ON_A_WALK = 8.0  # for a plan that ends there
_MOVING = 0.3  # for each second of flight
_LEFT_TO_GO = 1.5  # for each second of flight that remains at the end
_WAITING = 0.7  # for each second away from the end
_NOT_THERE = 0.3  # more for each second a metre or more from it
_FAR = 0.02  # for each second and each metre still to go, so that nothing is put off


class PredictedObstacle(NamedTuple):
    """A person or another drone, grown by the room that a drone needs."""

    centers: Array  # (STEPS, 2)
    costs: Array  # (STEPS,) for each second inside it; zero where it does not count
    radius: float
    buffer: float  # the width of the ring round it in which a drone would rather not be
    slack: float  # s; by which it may be early or late
    is_person: bool


class Predictions(NamedTuple):
    """The fields of some `PredictedObstacle`s, stacked."""

    centers: Array
    costs: Array
    radius: Array
    buffer: Array
    slack: Array
    is_person: Array

    @classmethod
    def of(cls, discs: list[PredictedObstacle]) -> Self:
        nothing = PredictedObstacle(np.zeros((STEPS, 2)), np.zeros(STEPS), 1.0, 1.0, 0.0, is_person=False)
        return cls(*map(np.array, zip(nothing, *discs, strict=True)))


@by_address
class TimeExpandedGraph(NamedTuple):
    """Scratch space over steps and nodes."""

    penalty: Array  # for a step spent at a node
    cost: Array  # of the cheapest way to be at a node at a step
    parent: Array
    took: Array  # the steps from the parent
    walked: Array  # (NODES,) whether a person comes there at all

    @classmethod
    def empty(cls) -> Self:
        shape = (STEPS, NODES)
        floats = np.zeros((2, *shape), np.float32)
        return cls(floats[0], floats[1], np.zeros(shape, np.int16), np.zeros(shape, np.int8), np.zeros(NODES, bool))


@inlined
def step_time(settings: PlannerSettings) -> float:
    """A drone crosses a cell in two steps."""
    return settings.pitch / (2 * _CRUISE * settings.speed)


@inlined
def _center(movers: Predictions, m: int, step: int, height: float) -> Vec:
    at = min(max(step, 0), STEPS - 1)
    return (movers.centers[m, at, 0], movers.centers[m, at, 1], height)


@inlined
def _penalty(distance: float, radius: float, buffer: float, cost: float) -> float:
    """Deeper costs more, so that a contact which cannot be planned away is at least made slight."""
    if distance < radius:
        return _CLOSE + cost * (1.25 - distance / radius)
    return _CLOSE * (1 - (distance - radius) / buffer)


@inlined
def _charge_node(
    roadmap: LocalGraph, grid: TimeExpandedGraph, movers: Predictions, m: int, step: int, k: int, sweep: tuple[Vec, Vec]
) -> None:
    """`sweep` is the start of the stretch on which the mover may be, and the vector along it."""
    start, along = sweep
    apart = sub(load(roadmap.points[k]), start)
    apart = add(apart, along, -clamp(dot(apart, along) / (dot(along, along) + 1e-9), 0.0, 1.0))
    radius = movers.radius[m]
    if dot(apart, apart) < (radius + movers.buffer[m]) ** 2:
        grid.penalty[step, k] += _penalty(norm(apart), radius, movers.buffer[m], movers.costs[m, step])
        grid.walked[k] |= movers.is_person[m] and norm(apart) < radius


@subroutine
def _charge_mover(
    settings: PlannerSettings, roadmap: LocalGraph, grid: TimeExpandedGraph, movers: Predictions, m: int
) -> None:
    height = roadmap.points[END, 2]
    slack = round(movers.slack[m] / step_time(settings))
    for step in range(STEPS):
        if not movers.costs[m, step]:
            continue
        now = _center(movers, m, step, height)
        along = sub(_center(movers, m, step + slack, height), _center(movers, m, step - slack, height))
        sweep = (add(now, along, -0.5), along)
        reach = movers.radius[m] + movers.buffer[m]
        first, last = cells_near(settings, roadmap, 0, now[0], reach + abs(along[0]) / 2)
        low, high = cells_near(settings, roadmap, 1, now[1], reach + abs(along[1]) / 2)
        _charge_node(roadmap, grid, movers, m, step, END, sweep)
        for row in range(low, high):
            for k in range(row * SIDE + first, row * SIDE + last):
                if roadmap.to_go[k] < math.inf:
                    _charge_node(roadmap, grid, movers, m, step, k, sweep)


@inlined
def _charge(settings: PlannerSettings, roadmap: LocalGraph, grid: TimeExpandedGraph, movers: Predictions) -> None:
    for k in range(NODES):
        grid.walked[k] = False
    for step in range(STEPS):
        for k in range(NODES):
            grid.penalty[step, k] = 0.0
            grid.cost[step, k] = math.inf
    for m in range(len(movers.radius)):
        _charge_mover(settings, roadmap, grid, movers, m)


@inlined
def _stay_cost(roadmap: LocalGraph, grid: TimeExpandedGraph, k: int) -> float:
    """For a second at a node, movers apart."""
    if k == END:
        return 0.0
    return _WAITING + _NOT_THERE * min(roadmap.to_go[k], 1.0) + _FAR * roadmap.to_go[k] + _ON_A_WALK * grid.walked[k]


@inlined
def _relax_edge(grid: TimeExpandedGraph, step: int, k: int, cost: float, parent: int, took: int) -> None:
    if cost < grid.cost[step, k]:
        grid.cost[step, k] = cost
        grid.parent[step, k] = parent
        grid.took[step, k] = took


@subroutine
def _relax_first_leg(context: Context, roadmap: LocalGraph, grid: TimeExpandedGraph, start: Vec, k: int) -> None:
    """Offer the straight way from `start` to node k, if that is near and free."""
    settings = context.settings
    position = load(context.drone.position)
    point = load(roadmap.points[k])
    steps = 2 * norm(sub(point, start)) / settings.pitch
    if roadmap.to_go[k] == math.inf or steps >= 3.5:
        return
    needed = clearance(context.obstacles, position, position, settings.clearance) - 0.02
    if clearance(context.obstacles, position, point, needed) >= needed:
        took = round(steps)
        cost = steps * _MOVING + took * _stay_cost(roadmap, grid, k) + abs(steps - took)
        for step in range(took + 1):
            cost += grid.penalty[step, k]
        _relax_edge(grid, took, k, cost, -1, took)


@inlined
def _begin(context: Context, roadmap: LocalGraph, grid: TimeExpandedGraph, start: Vec) -> None:
    """Offer the ways from `start` to the end and to the nodes around it."""
    settings = context.settings
    first, last = cells_near(settings, roadmap, 0, start[0], settings.pitch)
    low, high = cells_near(settings, roadmap, 1, start[1], settings.pitch)
    _relax_first_leg(context, roadmap, grid, start, END)
    for row in range(low, high):
        for k in range(row * SIDE + first, row * SIDE + last):
            _relax_first_leg(context, roadmap, grid, start, k)


@inlined
def _move_on(settings: PlannerSettings, roadmap: LocalGraph, grid: TimeExpandedGraph, step: int, k: int) -> None:
    """Offer to wait at node k, and to fly each of its edges. Half of a move is charged at each end."""
    so_far = grid.cost[step, k]
    per_metre = 2 / settings.pitch
    stay = _stay_cost(roadmap, grid, k)
    _relax_edge(grid, step + 1, k, so_far + stay + grid.penalty[step + 1, k], k, 1)
    for edge in range(roadmap.degree[k]):
        other = roadmap.edges[k, edge]
        steps = per_metre * roadmap.lengths[k, edge]
        took = int(steps + 0.7) or 1
        cost = so_far + took * stay + steps * _MOVING
        if step + took < STEPS and cost < grid.cost[step + took, other]:
            for spent in range(1, took + 1):
                cost += grid.penalty[step + spent, k if 2 * spent < took else other]
            _relax_edge(grid, step + took, other, cost, k, took)


@inlined
def _sweep(settings: PlannerSettings, roadmap: LocalGraph, grid: TimeExpandedGraph) -> None:
    """Go through the steps. Once a way stays at the end for good, drop those that cannot beat it."""
    staying = 0.0
    for step in range(1, STEPS):
        staying += grid.penalty[step, END]
    left = _LEFT_ON_A_WALK * grid.walked[END] / step_time(settings)
    best = math.inf
    for step in range(STEPS - 1):
        best = min(best, grid.cost[step, END] + staying + left)
        staying -= grid.penalty[step + 1, END]
        for k in range(NODES):
            least_to_come = 2 / settings.pitch * (roadmap.to_go[k] - roadmap.to_go[END])
            if grid.cost[step, k] + least_to_come < best + 1.0:
                _move_on(settings, roadmap, grid, step, k)


@inlined
def _best_end(settings: PlannerSettings, roadmap: LocalGraph, grid: TimeExpandedGraph) -> int:
    best = -1
    least = math.inf
    for k in range(NODES):
        left = _LEFT_TO_GO * roadmap.to_go[k] / (_CRUISE * settings.speed) + _LEFT_ON_A_WALK * grid.walked[k]
        cost = grid.cost[STEPS - 1, k] + left / step_time(settings)
        if cost < least:
            best = k
            least = cost
    return best


@inlined
def _trace(roadmap: LocalGraph, grid: TimeExpandedGraph, start: Vec, k: int, path: Array) -> None:
    step = STEPS - 1
    while k >= 0:
        parent = grid.parent[step, k]
        took = grid.took[step, k]
        end = load(roadmap.points[k])
        begin = load(roadmap.points[parent]) if parent >= 0 else start
        for back in range(took + 1):
            path[step - back, 0], path[step - back, 1], _ = add(end, sub(begin, end), back / max(took, 1))
        step -= took
        k = parent


@kernel
def plan(
    settings: PlannerSettings,
    state: PlannerState,
    row: int,
    space: Workspace,
    roadmap: LocalGraph,
    grid: TimeExpandedGraph,
    movers: Predictions,
    path: Array,
) -> bool:
    """Write a row's place at each step into `path`, (STEPS, 2). False if the roadmap has no way to its aim.

    The first step is `settings.lag` from now, when the drone is where it would stop.
    """
    drone = state.drones[row]
    context = Context(settings, drone, map_of(state.maps, row), space, state.doors[row, :0])
    build(context, roadmap, state.routes[row, MAIN])
    _charge(settings, roadmap, grid, movers)
    start = add(load(drone.position), (drone.velocity[0] * 1.0, drone.velocity[1] * 1.0, 0.0), settings.lag)
    _begin(context, roadmap, grid, start)
    _sweep(settings, roadmap, grid)
    last = _best_end(settings, roadmap, grid)
    if last >= 0:
        _trace(roadmap, grid, start, last, path)
    return last >= 0
