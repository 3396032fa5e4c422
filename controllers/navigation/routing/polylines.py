"""Measuring and cutting routes."""

import math

from flockopt.controllers.navigation.mapping.free_space import nearest_on_segment
from flockopt.controllers.navigation.records import Route
from flockopt.kernel import ZERO, Vec, add, inlined, load, norm, scale, store, sub, subroutine

LOOKAHEAD = 0.25  # m; how far along its route a drone steers for


@subroutine
def length_of(route: Route) -> float:
    total = route.beyond
    for k in range(route.count - 1):
        total += norm(sub(load(route.points[k + 1]), load(route.points[k])))
    return total


@subroutine
def point_at(route: Route, way: float) -> tuple[Vec, Vec, int]:
    """The point `way` metres along a route or at its end, the direction there, and the number of that leg."""
    point = load(route.points[0])
    heading = ZERO
    leg = 0
    for leg in range(route.count - 1):
        a = load(route.points[leg])
        b = load(route.points[leg + 1])
        length = norm(sub(b, a))
        if length > 1e-9:
            heading = scale(sub(b, a), 1 / length)
            point = add(a, heading, min(way, length))
            way -= length
            if way <= 0:
                break
    return point, heading, leg


@subroutine
def progress_of(route: Route, point: Vec, within: float) -> float:
    """How far along the first `within` metres of a route its nearest point to `point` lies."""
    least = math.inf
    at = flown = 0.0
    for leg in range(route.count - 1):
        a = load(route.points[leg])
        b = load(route.points[leg + 1])
        distance, along = nearest_on_segment(a, b, point)
        if distance <= least:
            least = distance
            at = flown + along
        flown += norm(sub(b, a))
        if flown > within:
            break
    return at


@inlined
def make_straight(route: Route, start: Vec, end: Vec) -> None:
    route.count = 2
    route.beyond = 0.0
    store(route.points[0], start)
    store(route.points[1], end)


@subroutine
def cut_start(route: Route, way: float) -> None:
    point, _, leg = point_at(route, way)
    route.count -= leg
    for k in range(1, route.count):
        store(route.points[k], load(route.points[k + leg]))
    store(route.points[0], point)


@subroutine
def cut_end(route: Route, way: float) -> None:
    point, _, leg = point_at(route, way)
    route.count = leg + 2
    route.beyond = 0.0
    store(route.points[leg + 1], point)
