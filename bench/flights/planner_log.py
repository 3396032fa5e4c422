"""Recording the routes and maps of a flight's planner, and the drones' scans, for the pictures."""

from collections.abc import Sequence

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers import Controller, Planner
from flockopt.envs.rendering.layers import Insight, by_drone
from flockopt.geometry.solids import Solid
from flockopt.team import Team

_ROUTE_STEPS = 6  # between two samples: the planner decides 8 times a second
_MAP_STEPS = 24
_POINT_GRID = 0.1  # m; one of a drone's surface points is kept in each cube of this side
_MOST_MAPS = 12  # drones whose surface points are kept
_MOST_SCANNED = 1600  # points of the whole team's scans that are kept at a time
_MAP_GRID = 0.02  # m; drones' entries that agree to this are one obstacle


def find_planner(policy: Controller) -> Planner | None:
    if isinstance(policy, Planner):
        return policy
    return next((planner for part in policy.parts if (planner := find_planner(part))), None)


def routes_of(planner: Planner) -> Array:
    """(N, P, 3): the corners ahead of each drone, padded with NaN."""
    ahead = [route[1:] for route in planner.routes]
    routes = np.full((len(ahead), max(map(len, ahead), default=0), 3), np.nan, np.float32)
    for row, corners in zip(routes, ahead, strict=True):
        row[: len(corners)] = corners
    return routes


def map_of(planner: Planner) -> set[tuple[float, ...]]:
    """The shape, centre and half size of every obstacle that is in some drone's map."""
    maps = planner.mapped()
    held = maps["map_mask"] > 0
    sizes = np.column_stack([maps["map_center"][held], maps["map_half_size"][held]]).astype(float)
    entries = np.column_stack([maps["map_shape"][held], _MAP_GRID * np.rint(sizes / _MAP_GRID) + 0.0])
    return set(map(tuple, entries.tolist()))


def scans_of(team: Team, obs: Observation) -> Array | None:
    """(N, K, 3): some of the points of each drone's latest scan, padded with NaN. None without a range sensor."""
    if team.range_sensor is None:
        return None
    scans = np.full((team.num_drones, max(_MOST_SCANNED // team.num_drones, 1), 3), np.nan, np.float32)
    for row, *scan in zip(scans, obs["scan"], obs["scan_position"], obs["scan_orientation"], strict=True):
        points = team.range_sensor.points(*scan)
        kept = min(len(points), len(row))
        row[:kept] = points[np.arange(kept) * len(points) // max(kept, 1)]
    return scans


def insight_of(policy: Controller, obs: Observation, coverage: float, bodies: Sequence[Solid]) -> Insight:
    """What a picture can show of a flight that is under way."""
    planner = find_planner(policy)
    scans = scans_of(policy.team, obs)
    occupied = _occupied(planner) if planner else np.zeros((0, 4))
    return Insight(
        goal=policy.last_goal(),
        routes=routes_of(planner) if planner else None,
        mapped=np.array(list(map_of(planner))).reshape(-1, 7) if planner and not len(occupied) else None,
        coverage=coverage if policy.team.problem == "watch" else None,
        occupied=occupied,
        scans=None if scans is None else by_drone(scans),
        bodies=bodies,
    )


def _occupied(planner: Planner) -> Array:
    """(P, 4): a drone, and a surface point in its map."""
    maps = [planner.occupied(row) for row in range(min(planner.team.num_drones, _MOST_MAPS))]
    return np.column_stack([np.repeat(np.arange(len(maps)), list(map(len, maps))), np.vstack(maps)])


class _PointLog:
    """From which step until which each drone has had a surface point in each cube of a grid."""

    def __init__(self) -> None:
        self._cubes = np.zeros(0, np.int64)
        self._held = np.zeros((0, 6), np.float32)
        self._gone: list[Array] = []

    def add(self, step: int, occupied: Array) -> None:
        cells = np.floor(occupied / (1, *[_POINT_GRID] * 3)).astype(np.int64)
        cubes, first = np.unique(cells @ [1 << 54, 1 << 36, 1 << 18, 1], return_index=True)
        stays = np.isin(self._cubes, cubes, assume_unique=True)
        new = ~np.isin(cubes, self._cubes, assume_unique=True)
        self._held[:, 1] = step
        self._gone.append(self._held[~stays])
        self._cubes = np.append(self._cubes[stays], cubes[new])
        added = np.column_stack([np.full((new.sum(), 2), step), occupied[first[new]]])
        self._held = np.vstack([self._held[stays], added], dtype=np.float32)

    def rows(self, steps: int) -> Array:
        self._held[:, 1] = steps
        rows = np.vstack([*self._gone, self._held])
        return rows[np.argsort(rows[:, 0], kind="stable")]


class PlannerLog:
    """`Rollout` describes the arrays."""

    def __init__(self, policy: Controller) -> None:
        self._policy = policy
        self._routes: dict[int, Array] = {}
        self._since: dict[tuple[float, ...], int] = {}
        """For each obstacle that is mapped now, the step since which it is."""
        self._forgotten: list[tuple[float, ...]] = []
        self._points = _PointLog()
        self._has_points = False
        self._scans: dict[int, Array] = {}

    def add(self, step: int, obs: Observation) -> None:
        if step % _ROUTE_STEPS:
            return
        if (scans := scans_of(self._policy.team, obs)) is not None:
            self._scans[step] = scans
        if (planner := find_planner(self._policy)) is None:
            return
        self._routes[step] = routes_of(planner)
        if step % _MAP_STEPS == 0 and (len(occupied := _occupied(planner)) or self._has_points):
            self._points.add(step, occupied)
            self._has_points = True
        elif step % _MAP_STEPS == 0:
            mapped = map_of(planner)
            self._forgotten += [(self._since.pop(entry), step, *entry) for entry in sorted(self._since.keys() - mapped)]
            self._since |= dict.fromkeys(sorted(mapped - self._since.keys()), step)

    def arrays(self, steps: int) -> dict[str, Array]:
        """For a flight that has lasted so many steps."""
        arrays = {}
        if corners := max((routes.shape[1] for routes in self._routes.values()), default=0):
            route = np.full((len(self._routes), self._policy.team.num_drones, corners, 3), np.nan, np.float32)
            for row, routes in zip(route, self._routes.values(), strict=True):
                row[: len(routes), : routes.shape[1]] = routes
            arrays = {"route": route, "route_step": np.array(list(self._routes))}
        if mapped := self._forgotten + [(since, steps, *entry) for entry, since in self._since.items()]:
            arrays["mapped"] = np.array(mapped, np.float32)
        if self._has_points:
            arrays["occupied"] = self._points.rows(steps)
        if self._scans:
            arrays |= {"scan_points": np.array(list(self._scans.values())), "scan_step": np.array(list(self._scans))}
        return arrays
