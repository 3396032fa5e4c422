"""The ways between the floor and the flight, clear of obstacles, of the geofence and of each other.

A route is three points: where the drone is, a point at that height, and the floor below that point. Drones keep
clear of each other's whole routes, so their timing does not matter. That of moving obstacles does.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.room import Room
from flockopt.live.guidance import AT_POINT, SPEED
from flockopt.team import Team

DESCENT_SPEED = 0.4  # m/s
_CLIMB_GAP = 0.05  # m from a hull to all else, unless the start itself has less
_LANDING_GAP = 2 * AT_POINT + 0.02  # m; each of two drones may come down a little off its place
_MOVING_GAP = 0.15  # m, since a drone does not keep its timetable exactly
_TOLERANCE = 0.005  # m; a mesh's floor is as near as the floor itself
_RINGS = (0.0, 0.06, 0.12, 0.2, 0.3, 0.45, 0.65, 0.9, 1.3, 1.8, 2.5, 3.5, 5.0)  # m from the drone
_BEARINGS = np.linspace(0, math.tau, 16, endpoint=False)
_DETOUR_COST = 0.01  # m of clearance that is worth a metre, where no route is clear
_SETTLING = 0.7  # s that a sideways move takes beyond its length
_SAMPLE_TIME = 0.1  # s
_SIDES = [0, 1, 3, 4]  # of `fence_gaps`


class Corridor(NamedTuple):
    """The room that another drone takes: its route, (3, 3), and its radius."""

    route: Array
    radius: float


def straight_down(position: Array) -> Array:
    return np.array([position, position, [*position[:2], 0.0]])


def fence_gaps(team: Team, points: Array) -> Array:
    """From each point, (..., 3), to the lower and the upper faces of the geofence, (..., 6). The floor is none."""
    low, high = np.array(team.geofence or [[-math.inf] * 3, [math.inf] * 3], float)
    if low[2] <= 0:
        low[2] = -math.inf
    return np.concatenate([points - low, high - points], axis=-1)


def take_off_problems(team: Team, room: Room, stand: Array, start: Array) -> list[str]:
    """What is in the way of drones that rise from the floor at `stand` to `start`. Both are (N, 3)."""
    radius = team.drones.radius
    low = np.minimum(radius + _CLIMB_GAP, start[:, 2])
    routes = np.stack([np.column_stack([stand[:, :2], low]), np.column_stack([start[:, :2], low]), start], axis=1)
    problems = []
    for drone, route in enumerate(routes):
        samples = np.concatenate(
            [np.linspace(a, b, 2 + int(math.dist(a, b) / 0.01)) for a, b in itertools.pairwise(route)]
        )
        distance, number = room.nearest(samples, np.zeros(len(samples)))
        if distance.min() < min(radius[drone] + _CLIMB_GAP, distance[-1]) - _TOLERANCE:
            worst = distance.argmin()
            kind, which = room.partners[number[worst]]
            problems.append(
                f"drone {drone} cannot climb to its start: {kind} {which} is in the way at a height of "
                f"{samples[worst, 2]:.2f} m. Move the start to where it has a clear floor below"
            )
    apart = _distances(routes[:, None], routes).min(axis=2)
    needed = np.minimum(radius[:, None] + radius + _CLIMB_GAP, np.linalg.norm(start[:, None] - start, axis=2))
    for first, second in np.argwhere(np.triu(apart < needed - _TOLERANCE, 1)):
        problems.append(
            f"drones {first} and {second} would pass within {apart[first, second]:.2f} m as they climb to their "
            f"starts, and need {needed[first, second]:.2f}. Move them apart sideways"
        )
    return problems


def landing_route(
    team: Team, room: Room, drone: int, position: Array, others: list[Corridor], time: float | None
) -> tuple[Array, bool]:
    """The shortest route from `position` to the floor that is clear, or else the least tight; and whether it is clear.

    The drone sets off at `time` on the scenario's clock. With None, obstacles that move are left out.
    """
    if position[2] < team.drones.radius[drone] + _LANDING_GAP:
        return straight_down(position), True
    best, best_score = straight_down(position), -math.inf
    for reach in _RINGS:
        bearings = _BEARINGS if reach else _BEARINGS[:1]
        routes = np.tile(straight_down(position), (len(bearings), 1, 1))
        routes[:, 1:, :2] += reach * np.column_stack([np.cos(bearings), np.sin(bearings)])[:, None]
        spare = _spare_room(team, room, drone, routes, others, time)
        if spare.max() >= 0:
            return routes[spare.argmax()], True
        if (score := spare.max() - _DETOUR_COST * reach) > best_score:
            best, best_score = routes[spare.argmax()], score
    return best, False


def landing_problems(team: Team, room: Room, places: Array) -> list[str]:
    """What keeps drones from landing if the flight ends with them at `places`, (N, 3)."""
    corridors = [
        Corridor(np.tile(place, (3, 1)), radius) for place, radius in zip(places, team.drones.radius, strict=True)
    ]
    problems = []
    for drone in np.argsort(places[:, 2], kind="stable"):
        others = corridors[:drone] + corridors[drone + 1 :]
        route, is_clear = landing_route(team, room, drone, places[drone], others, None)
        corridors[drone] = corridors[drone]._replace(route=route)
        if not is_clear and np.min(_narrow(team, room, drone, route, others)) < 0:
            x, y, z = places[drone]
            problems.append(
                f"drone {drone} could not land from ({x:.2f}, {y:.2f}, {z:.2f}): no straight way at that "
                f"height leads to a clear floor within {_RINGS[-1]:g} m"
            )
    return problems


def _narrow(team: Team, room: Room, drone: int, route: Array, others: list[Corridor]) -> list[float]:
    """The gaps that a route leaves to the still obstacles and to the others, with no margin."""
    radius = team.drones.radius[drone]
    above_floor = np.maximum(route, [-math.inf, -math.inf, radius + _LANDING_GAP])
    to_still = room.still.segment_distance(above_floor[:-1], above_floor[1:])[0].min() - radius
    return [to_still, *(_distances(route, other.route).min() - radius - other.radius for other in others)]


def _spare_room(team: Team, room: Room, drone: int, routes: Array, others: list[Corridor], time: float | None) -> Array:
    """By how much each of `routes`, (R, 3, 3), keeps more than the gaps that it needs, in metres.

    A drone that is now nearer to something than that may fly on sideways, as long as it gets no nearer.
    """
    radius = team.drones.radius[drone]
    needed = radius + _LANDING_GAP + team.position_bias
    here = routes[0, 0]
    routes = np.maximum(routes, [-math.inf, -math.inf, min(needed, here[2])])
    reach = needed + _LANDING_GAP
    legs = room.still.segment_distance(routes[:, :-1], routes[:, 1:], reach)[0].reshape(-1, 2)
    spare = [(legs - [min(needed, room.still.distance(here, reach)[0]), needed]).min(axis=1)]
    inside = fence_gaps(team, routes[:, :2])[..., _SIDES].min(axis=2)
    spare.append(inside[:, 1] - np.minimum(needed, inside[:, 0]))
    if others:
        theirs = np.array([other.route for other in others])
        spacing = radius + _LANDING_GAP + np.array([other.radius for other in others])
        now = _distances(np.tile(here, (3, 1)), theirs)[:, 0]
        least = np.column_stack([np.minimum(spacing, now), spacing])
        spare.append((_distances(routes[:, None], theirs) - least).min(axis=(1, 2)))
    if time is not None:
        spare.append(_to_moving(room, routes, time, radius + 2 * _MOVING_GAP) - radius - _MOVING_GAP)
    return np.min(spare, axis=0) + _TOLERANCE


def _to_moving(room: Room, routes: Array, time: float, reach: float) -> Array:
    """The least distance to a moving obstacle along each route, and for a while on the floor."""
    length = math.dist(routes[0, 0], routes[0, 1])
    above = length / SPEED + _SETTLING * (length > 0)
    down = above + routes[0, 0, 2] / DESCENT_SPEED + _SETTLING
    times = np.arange(0.0, down + 3.0, _SAMPLE_TIME)
    progress = np.interp(times, [0.0, above + 1e-9, down], [0.0, 1.0, 2.0])
    weights = np.maximum(1 - np.abs(progress[:, None] - np.arange(3)), 0.0)
    return room.nearest_moving(weights @ routes, time + times, reach)[0].min(axis=1)


def _distances(routes: Array, others: Array) -> Array:
    """From each of the two legs of `routes` to all of `others`, (..., 2). Both are (..., 3, 3), and broadcast."""
    own = routes[..., :-1, None, :], np.diff(routes, axis=-2)[..., None, :]
    theirs = others[..., None, :-1, :], np.diff(others, axis=-2)[..., None, :, :]
    return segment_distances(*own, *theirs).min(axis=-1)


def segment_distances(first: Array, along_first: Array, second: Array, along_second: Array) -> Array:
    """Between segments that are given by a point and a vector, (..., 3).

    Takes the first's point that is nearest to the second's line, the second's nearest to that, and the first's again.
    """
    offset = second - first

    def dot(a: Array, b: Array) -> Array:
        return (a * b).sum(axis=-1, keepdims=True)

    def share(vector: Array, along: Array) -> Array:
        return np.clip(dot(vector, along) / np.maximum(dot(along, along), 1e-18), 0.0, 1.0)

    across = along_first - along_second * dot(along_first, along_second) / np.maximum(
        dot(along_second, along_second), 1e-18
    )
    on_second = share(share(offset, across) * along_first - offset, along_second) * along_second + offset
    return np.linalg.norm(on_second - share(on_second, along_first) * along_first, axis=-1)
