"""Scattering obstacles along the targets' route."""

import math
from functools import reduce
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.layout import Body, Layout, Paths, Scattered, knot_times
from flockopt.envs.scenarios.schema import Settings
from flockopt.kernel import ZERO, Vec, add, inlined, kernel, load, store, sub, subroutine

_PASSAGE = 0.6  # m; kept free between scattered obstacles, and around starts and final goals
_SWEEP = 1.5  # m; how far a scattered obstacle moves to either side
_SWEPT = np.linspace(-_SWEEP, _SWEEP, 13)
_STILL = np.zeros(1)
_TRIES = 24  # places drawn at a time
_AFTER_TRIES = 1 + 3 * _TRIES  # an obstacle's draws for its size and those places
_SMALLEST = 0.6  # of the largest size
_LIFT = 0.4  # m; how far above or below the route an obstacle may be, in 3-D
_AVOIDED = 60  # how many waypoints of a moving obstacle the later ones keep clear of


class _Route(NamedTuple):
    times: Array  # (S,)
    points: Array  # (S, 3)
    duration: float


class _Kind(NamedTuple):
    girth: float  # of the largest
    passage: float
    scatter: float
    speed: float
    planar: bool


def scatter_obstacles(scenario: Settings, layout: Layout, rng: np.random.Generator) -> list[Scattered]:
    """The obstacles that are given by `count`. They leave the starts, the final goals and a passage free."""
    if not (kinds := [obstacle for obstacle in scenario.obstacles if obstacle.count]):
        return []
    end = scenario.duration
    passage = max(_PASSAGE, 2 * scenario.drones.radius + 0.4)
    times = reduce(np.union1d, [paths.times for paths in layout.targets])
    route = _Route(times, layout.center(times), end)
    if scenario.task.in_formation:
        goals = layout.center(end) + layout.offset
    else:
        goals = np.concatenate([paths.points[paths.times[1:].searchsorted(end, "right")] for paths in layout.targets])
    bodies = len(layout.listed) + sum(kind.count or 0 for kind in kinds)
    discs = np.concatenate([layout.start, goals, np.empty((bodies * _AVOIDED, 3))])
    discs[:, 2] = 0.0
    used = len(layout.start) + len(goals)
    for body in layout.listed:
        used = _cover(body, discs, used)
    groups = []
    for obstacle in kinds:
        count = obstacle.count or 0
        largest = obstacle.solid(scenario.altitude)
        kind = _Kind(largest.girth, passage, obstacle.scatter, obstacle.speed or 0.0, scenario.planar)
        knots = knot_times(end) if kind.speed else np.zeros(1)
        factors, places = _draw_places(route, kind, count, knots, discs, used, rng)
        used += count * min(len(knots), _AVOIDED)
        if obstacle.height:
            places[..., 2] = -largest.bounds()[0, 2] * factors
        groups.append(Scattered(largest, factors, Paths(knots, places)))
    return groups


def _draw_places(
    route: _Route, kind: _Kind, count: int, knots: Array, discs: Array, used: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each obstacle's share of the largest size, and its place at each knot, (S, count, 3).

    An obstacle takes from `rng` its size, `_TRIES` places until one fits, then any height and phase. Drawing ahead
    for all of them, and no more than they must take, halves the time.
    """
    draws = rng.random((count, _AFTER_TRIES + (not kind.planar) + bool(kind.speed)))
    factors = np.empty(count)
    places = np.empty((len(knots), count, 3))
    sweep = _SWEPT if kind.speed else _STILL
    first, scatter = 0, kind.scatter
    while (stuck := _place(route, kind, draws, first, scatter, sweep, knots, discs, used, factors, places)) < count:
        scatter = 1.15 * (scatter if stuck == first else kind.scatter)  # the band widens until there is room
        first = stuck
        unused = draws[stuck:].reshape(-1)[1:]
        unused[:] = np.concatenate([unused[3 * _TRIES :], rng.random(3 * _TRIES)])
    return factors, places


def _cover(body: Body, discs: Array, used: int) -> int:
    """Append rows of x, y and radius that cover a body, seen from above. Returns how many rows are then used."""
    end = used + min(len(body.path.times), _AVOIDED)
    discs[used:end] = body.path.points[:_AVOIDED, 0]
    discs[used:end, 2] = body.solid.girth
    return end


@subroutine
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


@inlined
def _first_fit(
    route: _Route, draws: Array, scatter: float, sweep: Array, discs: Array, used: int, room: float
) -> tuple[bool, Vec, Vec]:
    """Whether a drawn centre stays `room` from all discs, the first that does, and the direction of its sweep."""
    for k in range(1, 1 + _TRIES):
        time = route.duration * draws[k]
        distance = scatter * math.sqrt(draws[k + _TRIES])
        angle = math.tau * draws[k + 2 * _TRIES]
        on_route = _along(route, time)
        ahead = sub(_along(route, time + 0.5), on_route)
        center = add(on_route, (math.cos(angle), math.sin(angle), 0.0), distance)
        normal = math.atan2(ahead[1], ahead[0]) + math.pi / 2
        across = (math.cos(normal), math.sin(normal), 0.0)
        fits = True
        for shift in range(len(sweep)):
            x, y, _ = add(center, across, sweep[shift])
            for j in range(used if fits else 0):
                if (x - discs[j, 0]) ** 2 + (y - discs[j, 1]) ** 2 <= (discs[j, 2] + room) ** 2:
                    fits = False
                    break
        if fits:
            return True, center, across
    return False, ZERO, ZERO


@kernel
def _place(
    route: _Route,
    kind: _Kind,
    draws: Array,
    first: int,
    scatter: float,
    sweep: Array,
    knots: Array,
    discs: Array,
    used: int,
    factors: Array,
    places: Array,
) -> int:
    """Place obstacles from the `first`, which has its own `scatter`. Returns the number of the first with no room."""
    covering = min(len(knots), _AVOIDED)
    for k in range(first, len(draws)):
        factors[k] = _SMALLEST + (1.0 - _SMALLEST) * draws[k, 0]
        girth = factors[k] * kind.girth
        before = used + k * covering
        band = scatter if k == first else kind.scatter
        fits, center, across = _first_fit(route, draws[k], band, sweep, discs, before, girth + kind.passage)
        if not fits:
            return k
        if not kind.planar:
            center = add(center, (0.0, 0.0, -_LIFT + 2 * _LIFT * draws[k, _AFTER_TRIES]))
        for knot in range(len(knots)):
            swing = _SWEEP * math.sin(kind.speed / _SWEEP * knots[knot] + math.tau * draws[k, -1])
            x, y, z = add(center, across, swing if kind.speed else 0.0)
            store(places[knot, k], (x, y, z))
            if knot < covering:
                store(discs[before + knot], (x, y, girth))
    return len(draws)
