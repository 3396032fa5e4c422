"""Searching for targets that are lost, or that nobody has seen.

A target that is out of sight is first looked for at its estimate, until that has been in vain often enough. Then it is
missing. A grid over the area holds when each cell was last in a drone's view. A missing target is likely to be in a
cell that has not been seen for long, and a lost one also near its estimate. A searching drone flies to the cell whose
surroundings are the likeliest for the time that it takes to get there. In 3-D the grid fills the geofence.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.sharing.known_map import KnownMap, is_free
from flockopt.controllers.watch.tracks import FRESH, Estimates
from flockopt.controllers.watch.viewpoints import Sight, Viewer, distance, is_hidden
from flockopt.kernel import Vec, by_address, inlined, kernel, load, store, subroutine
from flockopt.team import Team

_LEAST_SIDE = 16  # cells
_MOST_SIDE = 48
_MOST_LAYERS = 12
_HEADROOM = 20.0  # m; a geofence that is taller than this is taken to have no ceiling
_LEAST_WEIGHT = 0.2  # a target that is less likely to be at its estimate is searched for instead
_MISSED = 0.6  # what is left of that likelihood each time that a drone looks there in vain
_REFILL = 25.0  # s; about how long it takes for a cell to be as likely as before it was seen
_WANDER = 0.4  # m/s; how fast a lost target is taken to stray from its estimate
_FORGOTTEN = 30.0  # s; after which a lost target may be anywhere
_START_COST = 2.5  # s; added to every flight, so that the nearest cell does not always win
_HYSTERESIS = 1.3  # how much better another cell must be than the one that a drone is flying to
_NEARER_OTHER = 0.5  # what a cell is worth to a drone that searches by itself, if another drone is nearer to it


def _heights(team: Team) -> tuple[float, float]:
    """The lowest and the highest to search. They are equal where each drone searches at its own height."""
    if team.planar or team.geofence is None:
        return 0.0, 0.0
    low, high = max(team.geofence[0][2], 0.0), team.geofence[1][2]
    return (low, high) if high - low <= _HEADROOM else (0.0, 0.0)


def _grid_shape(team: Team) -> tuple[int, int, int]:
    """It follows the team's size and not the area's, so that it is the same for all worlds of a batch."""
    side = min(max(_LEAST_SIDE, math.ceil(4 * math.sqrt(team.num_drones))), _MOST_SIDE)
    low, high = _heights(team)
    return side, side, min(max(math.ceil(2 * (high - low) / (team.target_range or math.inf)), 1), _MOST_LAYERS)


def grid_bytes(team: Team) -> int:
    return 4 * math.prod(_grid_shape(team))


@by_address
class SearchGrid(NamedTuple):
    seen_at: Array  # (M, side, side, layers) in seconds
    density: Array  # (side, side, layers) scratch
    low: Array  # (M, 3) the corners of the area
    high: Array

    @classmethod
    def unseen(cls, team: Team, rows: int) -> Self:
        shape = _grid_shape(team)
        return cls(np.full((rows, *shape), -math.inf, np.float32), np.zeros(shape), *np.zeros((2, rows, 3)))

    def cover(self, team: Team, obs: Observation) -> None:
        """Lay it over the area to search."""
        self.low[:] = obs["area_low"]
        self.high[:] = obs["area_high"]
        self.low[:, 2], self.high[:, 2] = _heights(team)


class Search:
    """Each row weighs the targets by itself, and picks a place of its own to search.

    Attributes:
        weight: (M, K) the chance that each target is at its estimate; zero for one that is missing.
        missing: (M,) how many are.
        place: (M, 3) where to look for them.
    """

    def __init__(self, team: Team, sight: Sight, rows: int, targets: int, late: float = 0.0) -> None:
        """`late` is how many seconds it may take to hear of another drone's sighting."""
        self._fresh = FRESH + late
        self._team = team
        self._sight = sight
        self._grid = SearchGrid.unseen(team, rows)
        self._belief, self.weight = np.zeros((2, rows, targets))
        self._cell = np.full(rows, -1)
        self.missing = np.zeros(rows, np.int64)
        self.place = np.zeros((rows, 3))

    def restart(self, rows: Array) -> None:
        self._grid.seen_at[rows] = -math.inf
        self._belief[rows] = self.weight[rows] = self.missing[rows] = 0
        self._cell[rows] = -1

    def update(self, obs: Observation, known: KnownMap, estimates: Estimates, rows: Array, others: Array) -> None:
        """Call it four times a second for each row. `others`, (R, n, 3), are the drones that it knows, or NaN."""
        self._grid.cover(self._team, obs)
        drones = np.concatenate([obs["position"][rows, None], others], axis=1, dtype=float)
        absent = np.isnan(drones[..., 0])
        drones = np.take_along_axis(drones, np.argsort(absent, axis=1, kind="stable")[..., None], axis=1)
        viewers = (rows, (~absent).sum(axis=1), drones, obs["time"][rows].astype(float))
        memory = (self._belief, self.weight, self.missing, self._cell, self.place)
        _search_alone(
            self._sight, float(self._team.max_speed), self._fresh, known, estimates, self._grid, *viewers, *memory
        )


@kernel
def _search_alone(
    sight: Sight,
    speed: float,
    fresh: float,
    known: KnownMap,
    estimates: Estimates,
    grid: SearchGrid,
    rows: Array,
    counts: Array,
    drones: Array,
    time: Array,
    belief: Array,
    weight: Array,
    missing: Array,
    cell: Array,
    place: Array,
) -> None:
    for r, row in enumerate(rows):
        viewer = Viewer(row, counts[r], sight, speed, fresh)
        own = load(drones[r, 0])
        missing[row] = weigh_targets(viewer, known, estimates, drones[r], belief[row], weight[row])
        mark_seen(viewer, known, drones[r], grid, time[r])
        if missing[row]:
            weigh_cells(viewer, estimates, weight[row], grid, time[r])
            _leave_to_nearer(viewer, drones[r], grid)
            cell[row] = choose_cell(viewer, known, grid, own, cell[row])
        store(place[row], cell_center(grid, row, cell[row], own[2]) if missing[row] and cell[row] >= 0 else own)


@inlined
def _is_looked_at(viewer: Viewer, known: KnownMap, drones: Array, point: Vec) -> bool:
    sight = viewer.sight
    for i in range(viewer.drones):
        eye = load(drones[i])
        if distance(sight, eye, point) < sight.range and not is_hidden(sight, known, viewer.row, eye, point):
            return True
    return False


@subroutine
def weigh_targets(
    viewer: Viewer, known: KnownMap, estimates: Estimates, drones: Array, belief: Array, weight: Array
) -> int:
    """Set the chance that each target is at its estimate, and count the missing. `belief` remembers looking in vain."""
    missing = 0
    for k in range(len(belief)):
        age = estimates.age[viewer.row, k]
        chance = 0.0
        if age < viewer.fresh:
            belief[k] = chance = 1.0
        elif age < math.inf and belief[k] >= _LEAST_WEIGHT:
            if _is_looked_at(viewer, known, drones, load(estimates.position[viewer.row, k])):
                belief[k] *= _MISSED
            chance = belief[k] / (1 + 0.02 * age**2)
        weight[k] = chance if chance >= _LEAST_WEIGHT else 0.0
        missing += chance < _LEAST_WEIGHT
    return missing


@inlined
def _center(grid: SearchGrid, row: int, x: int, y: int, z: int, height: float) -> Vec:
    """A grid with no height of its own lies at `height`."""
    side, _, layers = grid.density.shape
    low = grid.low[row]
    high = grid.high[row]
    level = low[2] + (high[2] - low[2]) * (z + 0.5) / layers if high[2] > low[2] else height
    return (low[0] + (high[0] - low[0]) * (x + 0.5) / side, low[1] + (high[1] - low[1]) * (y + 0.5) / side, level)


@inlined
def _index(grid: SearchGrid, cell: int) -> tuple[int, int, int]:
    side, _, layers = grid.density.shape
    return cell // (side * layers), cell // layers % side, cell % layers


@inlined
def cell_center(grid: SearchGrid, row: int, cell: int, height: float) -> Vec:
    x, y, z = _index(grid, cell)
    return _center(grid, row, x, y, z, height)


@inlined
def _span(grid: SearchGrid, row: int, point: Vec, axis: int, reach: float) -> tuple[int, int]:
    """The cells along an axis whose centres are within `reach` of the point, or the one that holds it."""
    count = grid.density.shape[axis]
    if count == 1:
        return 0, 1
    pitch = max(grid.high[row, axis] - grid.low[row, axis], 1e-3) / count
    at = (point[axis] - grid.low[row, axis]) / pitch - 0.5
    cells = max(reach / pitch, 0.5)
    return max(math.ceil(at - cells), 0), min(math.floor(at + cells) + 1, count)


@subroutine
def mark_seen(viewer: Viewer, known: KnownMap, drones: Array, grid: SearchGrid, time: float) -> None:
    sight = viewer.sight
    row = viewer.row
    for i in range(viewer.drones):
        eye = load(drones[i])
        (west, east) = _span(grid, row, eye, 0, sight.range)
        (south, north) = _span(grid, row, eye, 1, sight.range)
        (bottom, top) = _span(grid, row, eye, 2, sight.range)
        only_column = east - west == 1 and north - south == 1
        for x in range(west, east):
            for y in range(south, north):
                for z in range(bottom, top):
                    center = _center(grid, row, x, y, z, eye[2])
                    in_range = distance(sight, eye, center) < sight.range
                    if only_column or (in_range and not is_hidden(sight, known, row, eye, center)):
                        grid.seen_at[row, x, y, z] = time


@subroutine
def weigh_cells(viewer: Viewer, estimates: Estimates, weight: Array, grid: SearchGrid, time: float) -> None:
    """Set the `density` of the missing targets, which are those with no `weight`."""
    row = viewer.row
    anywhere = 0
    area = max((grid.high[row, 0] - grid.low[row, 0]) * (grid.high[row, 1] - grid.low[row, 1]), 1.0)
    grid.density[:] = 0.0
    for k in range(len(weight)):
        age = estimates.age[row, k]
        if not weight[k] and age >= _FORGOTTEN:
            anywhere += 1
        elif not weight[k]:
            spread = viewer.sight.range + _WANDER * age
            estimate = load(estimates.position[row, k])
            for cell in range(grid.density.size):
                x, y, z = _index(grid, cell)
                apart = distance(viewer.sight, _center(grid, row, x, y, z, estimate[2]), estimate) / spread
                grid.density[x, y, z] += 1 / (spread * (1 + apart**2)) ** 2
    for cell in range(grid.density.size):
        x, y, z = _index(grid, cell)
        unseen = min((time - grid.seen_at[row, x, y, z]) / _REFILL, 1.0)
        grid.density[x, y, z] = (grid.density[x, y, z] + anywhere / area) * unseen


@subroutine
def _leave_to_nearer(viewer: Viewer, drones: Array, grid: SearchGrid) -> None:
    """The first of the `drones` discounts the cells outside its Voronoi cell, so that searchers spread out."""
    for cell in range(grid.density.size):
        x, y, z = _index(grid, cell)
        center = _center(grid, viewer.row, x, y, z, drones[0, 2])
        own = distance(viewer.sight, load(drones[0]), center)
        for i in range(1, viewer.drones):
            if distance(viewer.sight, load(drones[i]), center) < own:
                grid.density[x, y, z] *= _NEARER_OTHER
                break


@inlined
def _in_view(viewer: Viewer, grid: SearchGrid, point: Vec, clear: bool) -> float:
    """The density in the cells round a point. With `clear`, none is left there."""
    reach = 0.75 * viewer.sight.range
    total = 0.0
    (west, east) = _span(grid, viewer.row, point, 0, reach)
    (south, north) = _span(grid, viewer.row, point, 1, reach)
    (bottom, top) = _span(grid, viewer.row, point, 2, reach)
    for x in range(west, east):
        for y in range(south, north):
            for z in range(bottom, top):
                total += grid.density[x, y, z]
                if clear:
                    grid.density[x, y, z] = 0.0
    return total


@subroutine
def choose_cell(viewer: Viewer, known: KnownMap, grid: SearchGrid, drone: Vec, present: int) -> int:
    """The cell to search next for a drone that is flying to the cell `present`, or -1 if none is free."""
    best = -1
    most = -1.0
    for cell in range(grid.density.size):
        center = cell_center(grid, viewer.row, cell, drone[2])
        flight = _START_COST + distance(viewer.sight, drone, center) / viewer.speed
        worth = _in_view(viewer, grid, center, False) / flight * (_HYSTERESIS if cell == present else 1.0)
        if worth > most and is_free(known, viewer.row, center):
            best = cell
            most = worth
    if best >= 0:
        _in_view(viewer, grid, cell_center(grid, viewer.row, best, drone[2]), True)
    return best
