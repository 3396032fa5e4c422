"""Planning in space and time: the cheapest way over a roadmap, step by step, by dynamic programming.

Costs are in seconds of delay. Collisions are soft constraints, so a plan always exists. With c the cost of a step at
node k, the cost to go is

    V[t, k] = min(c + V[t + 1, k],  min over the edges (k, n) of  d c + w length + V[t + d, n]),

where an edge along an axis takes d = 2 steps, and a diagonal one 3.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.navigation.mapping.free_space import clearance
from flockopt.controllers.navigation.mapping.storage import Map, map_of
from flockopt.controllers.navigation.people.roadmaps import (
    BLOCKED,
    NODES,
    OFFSETS,
    SIDE,
    LocalGraph,
    cells_near,
    node_at,
)
from flockopt.controllers.navigation.records import Drone, PlannerState
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import (
    Vec,
    add,
    by_address,
    clamp,
    dot,
    inlined,
    kernel,
    load,
    norm,
    scale,
    sub,
    subroutine,
    vector_kernel,
)

STEPS = 160
SLICES = STEPS // 2  # predictions hold for two steps each
_LONGEST = 3  # steps; of an edge
_CRUISE = 0.62  # of the top speed; what the filter leaves of it among walls
# For each second at the inner edge of a buffer zone. If it faded with a guess, passing would always be put off.
_CLOSE = 3.0
_DUE = 0.25  # of the slack; within which a person counts as on time
_ON_A_PATH = 0.3  # for each second spent where a person walks
_LEFT_ON_A_PATH = 8.0  # for a plan that ends there
_IN_UNSEEN_WALL = 8.0  # for each second where a wall may go on
_MOVING = 0.3  # for each second of flight
_LEFT_TO_GO = 3.0  # for each second of flight that remains at the end
_WAITING = 0.7  # for each second away from the end
_NOT_THERE = 0.3  # more for each second a metre or more from it
_FAR = 0.02  # for each second and each metre still to go, so that nothing is put off
_FIRST, _INNER = SIDE + 1, NODES - 2 * (SIDE + 1)  # the nodes that have all eight neighbours


class Footprint(NamedTuple):
    """That of a person or another drone, grown by the room that a drone needs."""

    radius: float
    buffer: float  # the width of the ring round it in which a drone would rather not be
    slack: float  # s; by which it may be early or late
    untimely: float  # the share of its cost where it would be only if early or late
    hardness: float  # how much more its middle costs than its rim, which is only the drone's margin


@by_address
class TimeExpandedGraph(NamedTuple):
    """Scratch space over time and nodes."""

    penalty: Array  # (SLICES, NODES) for a step spent at a node
    on_path: Array  # (NODES,) how much a node is to be shunned at any time, since people walk there
    stay: Array  # (NODES,) for a step, predictions apart
    to_go: Array  # (STEPS + _LONGEST, NODES) V
    # The one prediction that is being charged:
    centers: Array  # (SLICES, 2)
    costs: Array  # (SLICES,) for each second inside its footprint; zero where it does not count

    @classmethod
    def empty(cls) -> Self:
        shapes = ((SLICES, NODES), NODES, NODES, (STEPS + _LONGEST, NODES), (SLICES, 2), SLICES)
        return cls(*(np.zeros(shape, np.float32) for shape in shapes))


@inlined
def step_time(settings: PlannerSettings) -> float:
    """A drone crosses a cell in two steps."""
    return settings.pitch / (2 * _CRUISE * settings.speed)


@inlined
def slice_time(settings: PlannerSettings, k: int) -> float:
    """From now to the middle of a slice. The first step is `settings.lag` away, where the drone would stop."""
    return settings.lag + (2 * k + 0.5) * step_time(settings)


@inlined
def _center(grid: TimeExpandedGraph, k: int, height: float) -> Vec:
    at = min(max(k, 0), SLICES - 1)
    return (grid.centers[at, 0] * 1.0, grid.centers[at, 1] * 1.0, height)


@inlined
def _penalty(distance: float, footprint: Footprint, cost: float) -> float:
    """Deeper costs more, so that a contact which cannot be planned away is at least made slight."""
    if distance < footprint.radius:
        return _CLOSE * (footprint.buffer > 0) + cost * (1.25 - distance / footprint.radius)
    return _CLOSE * (1 - (distance - footprint.radius) / footprint.buffer)


@inlined
def _from_stretch(point: Vec, back: Vec, onward: Vec) -> float:
    """The distance of a point from two segments that start at the origin."""
    least = math.inf
    for leg in (back, onward):
        apart = add(point, leg, -clamp(dot(point, leg) / (dot(leg, leg) + 1e-9), 0.0, 1.0))
        least = min(least, dot(apart, apart))
    return math.sqrt(least)


@inlined
def _charge_stretch(
    pitch: float, roadmap: LocalGraph, penalty: Array, footprint: Footprint, cost: float, stretch: tuple[Vec, Vec, Vec]
) -> None:
    """Charge the slices of `penalty` for something that is due at the middle of a stretch, which may bend there.

    The full cost holds a little before and after, or a plan could slip through a person between two slices.
    """
    late, middle, early = stretch
    back, onward = sub(late, middle), sub(early, middle)
    reach = footprint.radius + footprint.buffer
    first, last = cells_near(pitch, roadmap, 0, middle[0], reach + max(abs(back[0]), abs(onward[0])))
    low, high = cells_near(pitch, roadmap, 1, middle[1], reach + max(abs(back[1]), abs(onward[1])))
    for row in range(low, high):
        for k in range(row * SIDE + first, row * SIDE + last):
            from_middle = sub(node_at(roadmap, k), middle)
            distance = _from_stretch(from_middle, back, onward)
            if distance < reach:
                charge = _penalty(distance, footprint, cost * footprint.untimely)
                if distance < footprint.radius:
                    due = _from_stretch(from_middle, scale(back, _DUE), scale(onward, _DUE))
                    depth = 1 - due / footprint.radius
                    if depth > 0:
                        charge = max(charge, _penalty(due, footprint, cost) + cost * footprint.hardness * depth**2)
                for at in range(len(penalty)):
                    penalty[at, k] += charge


@subroutine
def charge(settings: PlannerSettings, roadmap: LocalGraph, grid: TimeExpandedGraph, footprint: Footprint) -> None:
    """Add the penalties of the prediction in `grid.centers` and `grid.costs`."""
    height = roadmap.end[2]
    slack = max(round(footprint.slack / (2 * step_time(settings))), 1)
    begin = 0
    for k in range(SLICES):
        now = _center(grid, k, height)
        stretch = (_center(grid, k - slack, height), now, _center(grid, k + slack, height))
        stays = stretch[0] == now and stretch[2] == now and _center(grid, k + slack + 1, height) == now
        if stays and k + 1 < SLICES and grid.costs[k + 1] == grid.costs[k]:
            continue
        if grid.costs[k]:
            _charge_stretch(settings.pitch, roadmap, grid.penalty[begin : k + 1], footprint, grid.costs[k], stretch)
        begin = k + 1


@inlined
def mark_path(
    pitch: float, roadmap: LocalGraph, grid: TimeExpandedGraph, at: Vec, radius: float, weight: float
) -> None:
    first, last = cells_near(pitch, roadmap, 0, at[0], radius)
    low, high = cells_near(pitch, roadmap, 1, at[1], radius)
    for row in range(low, high):
        for k in range(row * SIDE + first, row * SIDE + last):
            if (roadmap.points[k, 0] - at[0]) ** 2 + (roadmap.points[k, 1] - at[1]) ** 2 < radius**2:
                grid.on_path[k] = max(grid.on_path[k], weight)


@inlined
def _least_through(lengths: Array, later: Array, weight: np.float32, k: int, edge: int, offset: int) -> float:
    """Over one kind of edge, in both its directions."""
    return min(weight * lengths[edge, k] + later[k - offset], weight * lengths[edge, k + offset] + later[k + offset])


@vector_kernel
def solve(settings: PlannerSettings, roadmaps: Array, row: int, grid: TimeExpandedGraph) -> None:
    """Fill in `grid.to_go`, from the last step back. Single precision lets a SIMD register hold twice the nodes."""
    roadmap = roadmaps[row]
    lengths = roadmap.lengths
    for k in range(NODES):
        way = roadmap.to_go[k]
        away = _WAITING + _NOT_THERE * min(way, 1.0) + _FAR * way + _ON_A_PATH * grid.on_path[k]
        grid.stay[k] = (away + _IN_UNSEEN_WALL * roadmap.may_be_wall[k]) * (k != roadmap.goal)
        left = _LEFT_TO_GO * way / (_CRUISE * settings.speed) + _LEFT_ON_A_PATH * min(grid.on_path[k], 1.0)
        for step in range(STEPS - 1, STEPS + _LONGEST):
            grid.to_go[step, k] = left / step_time(settings)
    weight = np.float32(2 * _MOVING / settings.pitch)
    stay = grid.stay
    for step in range(STEPS - 2, -1, -1):
        now = grid.to_go[step]
        one = grid.to_go[step + 1]
        two = grid.to_go[step + 2]
        three = grid.to_go[step + 3]
        penalty = grid.penalty[step // 2]
        for k in range(_FIRST, _FIRST + _INNER):
            cost = stay[k] + penalty[k]
            straight = min(
                _least_through(lengths, two, weight, k, 0, 1), _least_through(lengths, two, weight, k, 1, SIDE)
            )
            diagonal = min(
                _least_through(lengths, three, weight, k, 2, SIDE + 1),
                _least_through(lengths, three, weight, k, 3, SIDE - 1),
            )
            now[k] = cost + min(one[k], cost + min(straight, cost + diagonal))


@inlined
def _first_leg(
    settings: PlannerSettings, drone: Drone, obstacles: Map, roadmap: LocalGraph, grid: TimeExpandedGraph, start: Vec
) -> tuple[int, int]:
    """The best node to fly to straight from `start`, or -1; and the steps that this takes."""
    position = load(drone.position)
    needed = clearance(obstacles, position, position, settings.clearance) - 0.02
    first, last = cells_near(settings.pitch, roadmap, 0, start[0], settings.pitch)
    low, high = cells_near(settings.pitch, roadmap, 1, start[1], settings.pitch)
    best = (-1, 0)
    least = BLOCKED / 10
    for row in range(low, high):
        for k in range(row * SIDE + first, row * SIDE + last):
            steps = 2 * norm(sub(node_at(roadmap, k), start)) / settings.pitch
            took = min(round(steps), _LONGEST)
            cost = (
                steps * _MOVING + took * (grid.stay[k] + grid.penalty[0, k]) + abs(steps - took) + grid.to_go[took, k]
            )
            is_better = cost < least and steps < _LONGEST + 0.5
            if is_better and clearance(obstacles, position, node_at(roadmap, k), needed) >= needed:
                best = (k, took)
                least = cost
    return best


@inlined
def _next_leg(pitch: float, roadmap: LocalGraph, grid: TimeExpandedGraph, step: int, k: int) -> tuple[int, int]:
    cost = grid.stay[k] + grid.penalty[step // 2, k]
    best = (k, 1)
    least = cost + grid.to_go[step + 1, k]
    for turn in range(2 * len(OFFSETS)):
        edge = turn // 2
        other = k + OFFSETS[edge] * (1 if turn % 2 else -1)
        took = 2 + edge // 2
        through = (
            took * cost + 2 * _MOVING / pitch * roadmap.lengths[edge, max(k, other)] + grid.to_go[step + took, other]
        )
        if through < least:
            best = (other, took)
            least = through
    return best


@kernel
def trace(
    settings: PlannerSettings, state: PlannerState, row: int, roadmaps: Array, grid: TimeExpandedGraph, path: Array
) -> bool:
    """Write a row's place at each step into `path`, (STEPS, 2). False if the roadmap has no way to its aim."""
    drone = state.drones[row]
    roadmap = roadmaps[row]
    start = add(load(drone.position), (drone.velocity[0] * 1.0, drone.velocity[1] * 1.0, 0.0), settings.lag)
    k, took = _first_leg(settings, drone, map_of(state.maps, row), roadmap, grid, start)
    if k < 0:
        return False
    step = 0
    while True:
        end = node_at(roadmap, k)
        for back in range(max(step + took - STEPS + 1, 0), took + 1):
            at = step + took - back
            path[at, 0], path[at, 1], _ = add(end, sub(start, end), back / max(took, 1))
        step += took
        if step >= STEPS - 1:
            return True
        start = end
        k, took = _next_leg(settings.pitch, roadmap, grid, step, k)
