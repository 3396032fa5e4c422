"""Scattering obstacles along the targets' route."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.layout import Body, Layout, Paths, knot_times, still
from flockopt.envs.scenarios.schema import Settings
from flockopt.kernel import Vec, add, inlined, kernel, load, store, sub

_PASSAGE = 0.6  # m; kept free between scattered obstacles, and around starts and final goals
_SWEEP = 1.5  # m; how far a scattered obstacle moves to either side
_SWEPT = np.linspace(-_SWEEP, _SWEEP, 13)
_STILL = np.zeros(1)
_TRIES = 24  # places drawn at a time
_AVOIDED = 60  # how many waypoints of a moving obstacle the later ones keep clear of


class _Route(NamedTuple):
    times: Array  # (S,)
    points: Array  # (S, 3)
    duration: float


def scatter_obstacles(scenario: Settings, layout: Layout, rng: np.random.Generator) -> None:
    """Add the obstacles that are given by `count`. They leave the starts, the final goals and a passage free."""
    if not (kinds := [obstacle for obstacle in scenario.obstacles if obstacle.count]):
        return
    end = scenario.duration
    passage = max(_PASSAGE, 2 * scenario.drones.radius + 0.4)
    times = reduce(np.union1d, [paths.times for paths in layout.targets])
    route = _Route(times, layout.center(times), end)
    if scenario.task.in_formation:
        goals = layout.center(end) + layout.offset
    else:
        goals = np.concatenate([paths.points[paths.times[1:].searchsorted(end, "right")] for paths in layout.targets])
    bodies = len(layout.obstacles) + sum(kind.count or 0 for kind in kinds)
    discs = np.concatenate([layout.start, goals, np.empty((bodies * _AVOIDED, 3))])
    discs[:, 2] = 0.0
    used = len(layout.start) + len(goals)
    found = np.empty((2, 3))
    for body in layout.obstacles:
        used = _cover(body, discs, used)
    for obstacle in kinds:
        largest = obstacle.solid(scenario.altitude)
        sweep = _SWEPT if obstacle.speed else _STILL
        for _ in range(obstacle.count or 0):
            solid = largest.scaled(rng.uniform(0.6, 1.0))
            scatter = obstacle.scatter
            room = solid.girth + passage
            while not _first_fit(route, rng.random((3, _TRIES)), scatter, sweep, discs[:used], room, found):
                scatter *= 1.15  # the band around the route widens until there is room
            center = found[:1].copy()
            across = found[1]
            if not scenario.planar:
                center[0, 2] += rng.uniform(-0.4, 0.4)
            if obstacle.height:
                center[0, 2] = -solid.bounds()[0, 2]
            path = still(center)
            if obstacle.speed:
                knots = knot_times(end)
                swing = _SWEEP * np.sin(obstacle.speed / _SWEEP * knots + rng.uniform(0, math.tau))
                path = Paths(knots, (center + swing[:, None] * across)[:, None])
            layout.obstacles.append(Body(solid, path))
            used = _cover(layout.obstacles[-1], discs, used)


def _cover(body: Body, discs: Array, used: int) -> int:
    """Append rows of x, y and radius that cover a body, seen from above. Returns how many rows are then used."""
    end = used + min(len(body.path.times), _AVOIDED)
    discs[used:end] = body.path.points[:_AVOIDED, 0]
    discs[used:end, 2] = body.solid.girth
    return end


@inlined
def _along(route: _Route, time: float) -> Vec:
    low = 0
    high = len(route.times) - 1
    if not route.times[low] < time < route.times[high]:
        return load(route.points[low if time <= route.times[low] else high])
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if route.times[middle] <= time else (low, middle)
    (x, y, z) = sub(load(route.points[high]), load(route.points[low]))
    width = route.times[high] - route.times[low]
    return add(load(route.points[low]), (x / width, y / width, z / width), time - route.times[low])


@kernel
def _first_fit(
    route: _Route, draws: Array, scatter: float, sweep: Array, discs: Array, room: float, out: Array
) -> bool:
    """Write into `out` the first drawn centre that stays `room` from all discs, and the direction of its sweep."""
    for k in range(draws.shape[1]):
        time = route.duration * draws[0, k]
        distance = scatter * math.sqrt(draws[1, k])
        angle = math.tau * draws[2, k]
        on_route = _along(route, time)
        ahead = sub(_along(route, time + 0.5), on_route)
        center = add(on_route, (math.cos(angle), math.sin(angle), 0.0), distance)
        normal = math.atan2(ahead[1], ahead[0]) + math.pi / 2
        across = (math.cos(normal), math.sin(normal), 0.0)
        fits = True
        for shift in sweep:
            x, y, _ = add(center, across, shift)
            for j in range(len(discs) if fits else 0):
                if (x - discs[j, 0]) ** 2 + (y - discs[j, 1]) ** 2 <= (discs[j, 2] + room) ** 2:
                    fits = False
                    break
        if fits:
            store(out[0], center)
            store(out[1], across)
            return True
    return False
