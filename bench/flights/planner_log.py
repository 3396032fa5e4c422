"""Recording the routes and maps of a flight's planner, for the pictures."""

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers import Controller, Planner
from flockopt.envs.rendering.layers import Insight

_ROUTE_STEPS = 6  # between two samples: the planner decides 8 times a second
_MAP_STEPS = 24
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


def insight_of(policy: Controller, coverage: float) -> Insight:
    """What a picture can show of a flight that is under way."""
    planner = find_planner(policy)
    return Insight(
        goal=policy.last_goal(),
        routes=routes_of(planner) if planner else None,
        mapped=np.array(list(map_of(planner))).reshape(-1, 7) if planner else None,
        coverage=coverage if policy.team.problem == "watch" else None,
    )


class PlannerLog:
    """docs/rollouts.md describes the arrays."""

    def __init__(self, policy: Controller) -> None:
        self._policy = policy
        self._routes: dict[int, Array] = {}
        self._since: dict[tuple[float, ...], int] = {}
        """For each obstacle that is mapped now, the step since which it is."""
        self._forgotten: list[tuple[float, ...]] = []

    def add(self, step: int) -> None:
        if step % _ROUTE_STEPS or (planner := find_planner(self._policy)) is None:
            return
        self._routes[step] = routes_of(planner)
        if step % _MAP_STEPS == 0:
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
        return arrays
