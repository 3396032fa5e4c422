"""Drawing starts, goals and walking targets in the free space of any world: the patterns `across` and `stroll`."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array
from flockopt.envs.scenarios import layout
from flockopt.envs.scenarios.free_space import FreeSpace
from flockopt.envs.scenarios.layout import Body, Paths
from flockopt.envs.scenarios.schema import MAX_ALTITUDE, Settings
from flockopt.envs.scenarios.schema.paths import Target
from flockopt.errors import ScenarioError

_LEVEL_PITCH = 0.1  # m; of the grid in the plane
_SOLID_PITCH = 0.2  # m; and in 3-D
_FLYING_ROOM = 0.1  # m; beside the hull, on the way from a start to its goal
_WALKING_ROOM = 0.2  # m; beside the hull of a drone that is on a walking target
_LEAST_ROOM = np.array([6.0, 6.0, 3.0])  # m; of a world with no geofence, however small its obstacles
_APRON = 1.0  # m; around listed points outside the obstacles' bounds
_CLIMB = 0.7  # of the altitude; how far above and below it places are drawn in 3-D, unless `climb` says
_FAR = 2 / 3  # of the distance to the farthest place; the least from a start to its goal
_NEAR = 1.2  # m; from a walking target's first place to a drone
_MOST_ANCHORS = 8
_NOWHERE = np.zeros((0, 3))
_CANDIDATES = 200  # places that are drawn for each that is needed


class Site:
    """The obstacles of a scenario, and their free space at each clearance that has been asked for."""

    def __init__(
        self, scenario: Settings, obstacles: Sequence[Body], near: Array = _NOWHERE, anchors: Array = _NOWHERE
    ) -> None:
        """The room is the geofence, or else holds the still obstacles, the listed starts and the points `near`.

        The free space is the part that holds the listed starts, or else the `anchors`, or else the largest.
        """
        self._scenario = scenario
        self.obstacles = obstacles
        still = [body for body in obstacles if body.is_still]
        self._scene = layout.scene_of(still)
        listed = layout.listed_starts(scenario)
        self._anchors = (listed if len(listed) else anchors)[:_MOST_ANCHORS]
        self.room = _room(scenario, self._scene.bounds() if still else np.zeros((2, 3)), np.vstack([listed, near]))
        self._spaces: dict[tuple[float, bool], FreeSpace] = {}

    def space(self, clearance: float, level: bool) -> FreeSpace:
        if (clearance, level) not in self._spaces:
            room = self.room.copy()
            if level:
                room[:, 2] = self._scenario.altitude
            pitch = _LEVEL_PITCH if level else _SOLID_PITCH
            self._spaces[clearance, level] = FreeSpace(self._scene, room, clearance, pitch, self._anchors)
        return self._spaces[clearance, level]

    def flown_space(self) -> FreeSpace:
        """Where the drones can get to."""
        return self.space(self._scenario.drones.radius + _FLYING_ROOM, self._scenario.planar)

    def free_to_start(self, places: Array) -> Array:
        """Those of `places` where no moving obstacle is at first."""
        return places[layout.start_gaps(self._scenario, self.obstacles, places)[0] > _FLYING_ROOM / 2]


@lru_cache(maxsize=4)
def listed_site(scenario: Settings, near: tuple[float, ...] = (), anchored: bool = False) -> Site:
    """Every reset shares the grids of the obstacles that the scenario lists."""
    points = np.reshape(near, (-1, 3))
    return Site(scenario, layout.listed_obstacles(scenario), points, points if anchored else _NOWHERE)


def _room(scenario: Settings, bounds: Array, points: Array) -> Array:
    low, high = np.nan_to_num(bounds, posinf=0.0, neginf=0.0)
    outside = points[((points < low) | (points > high))[:, :2].any(axis=1)]
    low = np.vstack([low, outside - _APRON]).min(axis=0)
    high = np.vstack([high, outside + _APRON]).max(axis=0)
    short = np.maximum(_LEAST_ROOM - (high - low), 0.0) * (high - low < _LEAST_ROOM / 2) / 2
    room = np.array([low - short, high + short])
    room[:, 2] = 0.0, min(max(high[2], 2 * scenario.altitude), MAX_ALTITUDE)
    if (fence := layout.geofence(scenario)) is not None:
        top = fence[1, 2] if fence[1, 2] <= MAX_ALTITUDE else room[1, 2]
        room = np.array([[*fence[0, :2], max(fence[0, 2], 0.0)], [*fence[1, :2], top]])
    return room


def draw_roaming(
    scenario: Settings, site: Site, target: Target, around: Array | None, rng: np.random.Generator
) -> tuple[Array, Paths]:
    """The starts, unless they are listed, and the targets of `target`'s pattern.

    With offsets `around` (K, 3), the targets keep these from one centre, which takes ways that are wide enough for
    all of them, unless those reach little of the world.
    """
    walks = target.pattern == "stroll"
    level = scenario.planar or (walks and not target.climb)
    climb = math.inf if level else target.climb or _CLIMB * scenario.altitude
    reach = 0.0 if around is None else float(np.linalg.norm(around, axis=1).max())
    body = max(scenario.drones.radius + _WALKING_ROOM, (target.radius or 0.0) + _FLYING_ROOM / 2)
    space = site.space(body, level) if walks or reach or target.radius else site.flown_space()
    places = _places(scenario, space, climb)
    start = _starts(scenario, site, space, places, walks or around is not None, rng)
    if reach and len((wide := site.space(body + reach, level)).cells) > len(space.cells) / 3:
        space, places = wide, _places(scenario, wide, climb)
    elif reach and (fits := space.scene.distance(space.cells[places]) > body + reach).any():
        places = places[fits]
    count = 1 if around is not None else target.count or scenario.num_drones
    if walks:
        times = layout.walking_times(scenario.duration, target.speed)
        first = [_near_one_of(start, space, _keep_off(scenario, target), rng) for _ in range(count)]
        walked = [_stroll(space, places, cell, target.speed * times, rng) for cell in first]
        paths = Paths(times, np.stack(walked, axis=1))
    else:
        paths = layout.still(
            _goals(
                scenario,
                _off(space.cells[places], start, _keep_off(scenario, target)),
                start[np.arange(count) % len(start)],
                rng,
            )
        )
    return start, paths if around is None else paths._replace(points=paths.points + around)


def _places(scenario: Settings, space: FreeSpace, climb: float) -> Array:
    """The cells at which something may start or end. They have room to spare, if enough do."""
    within = np.abs(space.cells[:, 2] - scenario.altitude) <= max(climb, space.pitch / 2)
    if not within.any():
        raise ScenarioError(
            f"targets: found no free space at a height of {scenario.altitude:g} m with {space.clearance:.2f} m of room "
            "all round; check the obstacles' scale, drones.altitude and conditions.geofence"
        )
    roomy = within & space.is_roomy
    return np.flatnonzero(roomy if roomy.sum() > within.sum() / 4 else within)


def _starts(
    scenario: Settings, site: Site, space: FreeSpace, places: Array, together: bool, rng: np.random.Generator
) -> Array:
    size = scenario.num_drones
    if scenario.drones.start:
        return layout.points(scenario.drones.start, scenario.altitude)
    if together:
        order = space.by_distance(rng.choice(places))
        order = order[np.isin(order, places)]
    else:
        order = rng.permutation(places)
    start = _spaced(scenario, site.free_to_start(space.cells[order[: 5 * _CANDIDATES * size]]), size)
    if len(start) < size:
        raise ScenarioError(f"drones.count: the free space has room for only {len(start)} starts, not {size}")
    return rng.permutation(start)


def _apart(scenario: Settings, places: Array, taken: Array) -> Array:
    """Seen from above, so that no drone hovers in another's downwash."""
    return np.linalg.norm((places - taken)[:, :2], axis=1) >= layout.start_spacing(scenario.drones.radius)


def _spaced(scenario: Settings, candidates: Array, count: int) -> Array:
    """The first `count` candidates that keep apart from those before them, or fewer."""
    chosen: list[Array] = []
    while len(candidates) and len(chosen) < count:
        chosen.append(candidates[0])
        candidates = candidates[_apart(scenario, candidates, candidates[0])]
    return np.reshape(chosen, (-1, 3))


def _goals(scenario: Settings, places: Array, start: Array, rng: np.random.Generator) -> Array:
    """For each start, a place that is far from it."""
    places = places[rng.permutation(len(places))[: _CANDIDATES * len(start)]]
    goals: list[Array] = []
    for own in start:
        if not len(places):
            raise ScenarioError(f"targets: the free space has room for only {len(goals)} goals, not {len(start)}")
        distance = np.linalg.norm(places - own, axis=1)
        goals.append(places[np.argmax(distance >= _FAR * distance.max())])
        places = places[_apart(scenario, places, goals[-1])]
    return np.array(goals)


def _keep_off(scenario: Settings, target: Target) -> float:
    """How far from every start a target must begin."""
    return target.radius + scenario.drones.radius + _WALKING_ROOM if target.radius else 0.0


def _is_off(places: Array, start: Array, distance: float) -> Array:
    return scipy.spatial.KDTree(start[:, :2]).query(places[:, :2])[0] >= distance


def _off(places: Array, start: Array, distance: float) -> Array:
    return places[_is_off(places, start, distance)] if distance else places


def _near_one_of(start: Array, space: FreeSpace, least: float, rng: np.random.Generator) -> int:
    """A cell in plain view of one of the starts, and `least` from all; or else the nearest that keeps that far."""
    drone = rng.choice(start)
    distance = np.linalg.norm(space.cells - drone, axis=1)
    if least:
        distance[~_is_off(space.cells, start, least)] = np.inf
    near = np.flatnonzero(distance < max(_NEAR, least + _WALKING_ROOM))
    near = near[~space.scene.blocked(drone, space.cells[near])]
    return int(rng.choice(near) if len(near) else distance.argmin())


def _stroll(space: FreeSpace, places: Array, cell: int, distances: Array, rng: np.random.Generator) -> Array:
    """Where a target is after walking each of `distances`, from `cell` to one random place after another."""
    corners = space.cells[[cell]]
    walked = np.zeros(1)
    while walked[-1] < distances[-1] and len(places) > 1:
        way = space.way(cell, cell := int(rng.choice(places)))
        corners = np.vstack([corners, way[1:]])
        walked = np.append(walked, walked[-1] + np.linalg.norm(np.diff(way, axis=0), axis=1).cumsum())
    return np.column_stack([np.interp(distances, walked, axis) for axis in corners.T])
