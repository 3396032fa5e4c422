"""Searching for targets that are lost, or that nobody has seen.

A target that is out of sight is first looked for at its estimate, until that has been in vain often enough. Then it is
missing. A grid over the area holds when each cell was last in a drone's view. A missing target is likely to be in a
cell that has not been seen for long, and a lost one also near its estimate. A searching drone flies to the cell whose
surroundings are the likeliest for the time that it takes to get there. In 3-D the grid fills the geofence.

Without ids, some targets are always taken to be unknown: at first most likely beside those that have been found. Brisk
walkers are taken to be passing through. Once lost they are gone, and others will come where they walked.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.sharing.known_map import KnownMap, is_free
from flockopt.controllers.tracking.sight import PlanningRow, Sight, bearings_within, distance, is_facing, is_hidden
from flockopt.controllers.tracking.tracks import FORGOTTEN, FRESH, Estimates
from flockopt.kernel import Vec, by_address, inlined, kernel, load, store, sub, subroutine
from flockopt.team import Team

_LEAST_SIDE = 16  # cells
_MOST_SIDE = 48
_MOST_LAYERS = 12
_HEADROOM = 20.0  # m; a geofence that is taller than this is taken to have no ceiling
_LEAST_WEIGHT = 0.2  # a target that is less likely to be at its estimate is searched for instead
_REFILL = 25.0  # s; about how long it takes for a cell to be as likely as before it was seen
_WANDER = 0.4  # m/s; how fast a lost target is taken to stray from its estimate
_UNKNOWN = 1.0  # the targets that are taken to be unseen at any time, where nobody knows how many there are
_GATHERED = 30.0  # how much likelier those are at first beside a target that has been found
_GATHERING = 2.5  # m; how far that reaches
_DISPERSAL = 10.0  # s; in which it halves
_MEAN_NEARNESS = 0.05  # about the share of the area that it takes in
_FADING = 0.02  # 1/s^2; the chance that a lost target is at its estimate is 1 / (1 + this age^2) at the most
_FOUND_WITHIN = 3.0  # of a camera's range; a lost target that has walked so far is as likely to be found as not
_STROLL, _BRISK = 0.7, 1.0  # m/s; from the one pace to the other, a target is taken ever more to be passing through
_TRAFFIC_MEMORY = 240  # updates; over which a cell's traffic is averaged
_TRAFFIC_REFILL = 3.0  # s; as `_REFILL`, for those who pass through
_UNNOTICED = 4.0  # how many of them there are for each that is seen
_NOTICED = 0.8  # of a camera's angle; where a search counts on finding a target
_HEADINGS = 9  # that are told apart within half of that angle
_MOST_HEADINGS = 720
_START_COST = 2.5  # s; added to every flight, so that the nearest cell does not always win
_HYSTERESIS = 1.3  # how much better another cell must be than the one that a drone is flying to
_NEARER_OTHER = 0.5  # what a cell is worth to a drone that searches by itself, if another drone is nearer to it


class _Manner(NamedTuple):
    missed: float  # what is left of the chance that a target is at its estimate, when a drone has looked there in vain
    spread: float  # of the range; how far from that estimate a target may be that has just been lost
    reach: float  # of the range; how far round a cell the likelihood is counted for it
    returns: bool  # whether the cells round that estimate are taken to be unseen again, the sooner the newer the loss


_ALL_ROUND = _Manner(0.6, 1.0, 0.75, False)
_CAMERA = _Manner(0.88, 0.25, 0.4, True)  # it sees farther than the drone maps, so unknown walls hide much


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


def _headings(team: Team) -> int:
    return min(math.ceil(_HEADINGS * 720 / team.camera.fov), _MOST_HEADINGS) if team.camera else 0


def grid_bytes(team: Team) -> int:
    return 8 * math.prod(_grid_shape(team)) + 8 * _headings(team)


@by_address
class SearchGrid(NamedTuple):
    seen_at: Array  # (M, side, side, layers) in seconds
    density: Array  # (side, side, layers) scratch
    low: Array  # (M, 3) the corners of the area
    high: Array
    fading: Array  # (M, K) as `_FADING`
    passing: Array  # (M, K) how far each target is taken to be passing through, from 0 to 1
    traffic: Array  # as `seen_at`: at how many updates such a target was in each cell, with the old ones fading
    promise: Array  # (M, B) as in `Search`
    anonymous: bool
    manner: _Manner

    @classmethod
    def unseen(cls, team: Team, rows: int, targets: int) -> Self:
        shape = _grid_shape(team)
        return cls(
            np.full((rows, *shape), -math.inf, np.float32),
            np.zeros(shape),
            np.zeros((rows, 3)),
            np.zeros((rows, 3)),
            np.full((rows, targets), _FADING),
            np.zeros((rows, targets)),
            np.zeros((rows, *shape), np.float32),
            np.zeros((rows, _headings(team))),
            team.anonymous,
            _CAMERA if team.camera else _ALL_ROUND,
        )

    def cover(self, team: Team, obs: Observation) -> None:
        """Lay it over the area to search."""
        self.low[:] = obs["area_low"]
        self.high[:] = obs["area_high"]
        self.low[:, 2], self.high[:, 2] = _heights(team)


class Search:
    """Each row weighs the targets by itself, and picks a place of its own to search.

    Attributes:
        weight: (M, K) the chance that each target is at its estimate; zero for one that is missing.
        missing: (M,) how many are. Without ids, only those count that were lost in the last half minute.
        place: (M, 3) where to look for them.
        promise: (M, B) with cameras, how many a row expects to find at each of B even headings from where it is.
        passing: (M, K) after `heed_pace`, how far each target is taken to be passing through.
    """

    def __init__(self, team: Team, sight: Sight, rows: int, targets: int, late: float = 0.0) -> None:
        """`late` is how many seconds it may take to hear of another drone's sighting."""
        self._fresh = FRESH + late
        self._team = team
        self._sight = sight
        self._grid = SearchGrid.unseen(team, rows, targets)
        self.promise, self.passing = self._grid.promise, self._grid.passing
        self._belief, self.weight = np.zeros((2, rows, targets))
        self._cell = np.full(rows, -1)
        self.missing = np.zeros(rows, np.int64)
        self.place = np.zeros((rows, 3))

    def restart(self, rows: Array) -> None:
        self._grid.seen_at[rows] = -math.inf
        self._belief[rows] = self.weight[rows] = self.missing[rows] = self.promise[rows] = 0
        self._grid.traffic[rows] = 0.0
        self._cell[rows] = -1

    def heed_pace(self, rows: Array, pace: Array) -> None:
        """With a forecast that knows each target's `pace`, (R, K), a slow one is looked for longer at its estimate."""
        self._grid.fading[rows] = (np.maximum(pace, _WANDER) / (_FOUND_WITHIN * self._sight.range)) ** 2
        self._grid.passing[rows] = self._team.anonymous * ((pace - _STROLL) / (_BRISK - _STROLL)).clip(0.0, 1.0)

    def update(self, obs: Observation, known: KnownMap, estimates: Estimates, rows: Array, others: Array) -> None:
        """Call it four times a second for each row. `others`, (R, n, 3), are the drones that it knows, or NaN.

        With cameras a fourth column may give their yaws.
        """
        self._grid.cover(self._team, obs)
        drones = np.full((len(rows), 1 + others.shape[1], 4 if self._team.camera else 3), np.nan)
        drones[:, 0, :3] = obs["position"][rows]
        drones[:, 1:, : others.shape[2]] = others
        if self._team.camera:
            drones[:, 0, 3] = obs["yaw"][rows]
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
        planning = PlanningRow(row, counts[r], sight, speed, fresh)
        own = load(drones[r, 0])
        missing[row] = weigh_targets(planning, known, estimates, grid, drones[r], belief[row], weight[row])
        for k in range(weight.shape[1] if grid.anonymous else 0):
            missing[row] -= estimates.age[row, k] >= FORGOTTEN
        mark_seen(planning, known, drones[r], grid, time[r])
        searches = missing[row] > 0 or grid.anonymous
        grid.promise[row] = 0.0
        if searches:
            weigh_cells(planning, estimates, weight[row], grid, time[r])
            _add_traffic(planning, estimates, grid, time[r])
            _weigh_headings(planning, known, grid, own)
            _leave_to_nearer(planning, drones[r], grid)
            cell[row] = choose_cell(planning, known, grid, own, cell[row])
        store(place[row], cell_center(grid, row, cell[row], own[2]) if searches and cell[row] >= 0 else own)


@inlined
def _is_looked_at(planning: PlanningRow, known: KnownMap, drones: Array, point: Vec) -> bool:
    sight = planning.sight
    for i in range(planning.drones):
        eye = load(drones[i])
        in_cone = distance(sight, eye, point) < sight.range and is_facing(sight, drones[i], point)
        if in_cone and not is_hidden(sight, known, planning.row, eye, point):
            return True
    return False


@subroutine
def weigh_targets(
    planning: PlanningRow,
    known: KnownMap,
    estimates: Estimates,
    grid: SearchGrid,
    drones: Array,
    belief: Array,
    weight: Array,
) -> int:
    """Set the chance that each target is at its estimate, and count the missing. `belief` remembers looking in vain."""
    missing = 0
    for k in range(len(belief)):
        age = estimates.age[planning.row, k]
        chance = 0.0
        if age < planning.fresh:
            belief[k] = chance = 1.0
        elif age < FORGOTTEN and belief[k] >= _LEAST_WEIGHT:
            if _is_looked_at(planning, known, drones, load(estimates.position[planning.row, k])):
                belief[k] *= grid.manner.missed
            chance = belief[k] / (1 + grid.fading[planning.row, k] * age**2)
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
def mark_seen(planning: PlanningRow, known: KnownMap, drones: Array, grid: SearchGrid, time: float) -> None:
    sight = planning.sight
    row = planning.row
    for i in range(planning.drones):
        eye = load(drones[i])
        (west, east) = _span(grid, row, eye, 0, sight.range)
        (south, north) = _span(grid, row, eye, 1, sight.range)
        (bottom, top) = _span(grid, row, eye, 2, sight.range)
        only_column = east - west == 1 and north - south == 1
        for x in range(west, east):
            for y in range(south, north):
                for z in range(bottom, top):
                    center = _center(grid, row, x, y, z, eye[2])
                    in_range = distance(sight, eye, center) < sight.range and is_facing(sight, drones[i], center)
                    if only_column or (in_range and not is_hidden(sight, known, row, eye, center)):
                        grid.seen_at[row, x, y, z] = time


@inlined
def _area(grid: SearchGrid, row: int) -> float:
    return max((grid.high[row, 0] - grid.low[row, 0]) * (grid.high[row, 1] - grid.low[row, 1]), 1.0)


@subroutine
def weigh_cells(planning: PlanningRow, estimates: Estimates, weight: Array, grid: SearchGrid, time: float) -> None:
    """Set the `density` of the missing targets, which are those with no `weight`."""
    row = planning.row
    anywhere = _UNKNOWN * grid.anonymous
    area = _area(grid, row)
    gathered = grid.anonymous * _GATHERED / (1 + time / _DISPERSAL)
    grid.density[:] = 0.0
    for k in range(len(weight)):
        age = estimates.age[row, k]
        if not weight[k] and age >= FORGOTTEN:
            anywhere += not grid.anonymous
        elif not weight[k] and grid.passing[row, k] < 1:
            spread = grid.manner.spread * planning.sight.range + _WANDER * age
            haste = _REFILL / min(_REFILL, 1 + age) if grid.manner.returns else 1.0
            estimate = load(estimates.position[row, k])
            for cell in range(grid.density.size):
                x, y, z = _index(grid, cell)
                apart = distance(planning.sight, _center(grid, row, x, y, z, estimate[2]), estimate) / spread
                unseen = min(haste * (time - grid.seen_at[row, x, y, z]) / _REFILL, 1.0)
                grid.density[x, y, z] += (1 - grid.passing[row, k]) * unseen / (spread * (1 + apart**2)) ** 2
    for cell in range(grid.density.size):
        x, y, z = _index(grid, cell)
        unseen = min((time - grid.seen_at[row, x, y, z]) / _REFILL, 1.0)
        near = _nearness(planning, estimates, weight, grid, cell) if grid.anonymous else 0.0
        grid.density[x, y, z] += anywhere / area * unseen * (1 + gathered * near) / (1 + gathered * _MEAN_NEARNESS)


@inlined
def _nearness(planning: PlanningRow, estimates: Estimates, weight: Array, grid: SearchGrid, cell: int) -> float:
    """From 1 at a target that has been found to 0 far from all."""
    most = 0.0
    for k in range(len(weight)):
        if weight[k]:
            estimate = load(estimates.position[planning.row, k])
            apart = distance(planning.sight, cell_center(grid, planning.row, cell, estimate[2]), estimate) / _GATHERING
            most = max(most, weight[k] / (1 + apart**2) ** 2)
    return most


@subroutine
def _add_traffic(planning: PlanningRow, estimates: Estimates, grid: SearchGrid, time: float) -> None:
    """Note where targets are passing through, and add to the `density` those that will follow them."""
    row = planning.row
    for k in range(grid.passing.shape[1]):
        if grid.passing[row, k] and estimates.age[row, k] < planning.fresh:
            place = load(estimates.position[row, k])
            (west, east) = _span(grid, row, place, 0, 0.0)
            (south, north) = _span(grid, row, place, 1, 0.0)
            (bottom, top) = _span(grid, row, place, 2, 0.0)
            if west < east and south < north and bottom < top:
                grid.traffic[row, west, south, bottom] += grid.passing[row, k]
    share = _UNNOTICED * grid.density.size / _area(grid, row) / min(4 * (time + _TRAFFIC_REFILL), _TRAFFIC_MEMORY)
    for cell in range(grid.density.size):
        x, y, z = _index(grid, cell)
        grid.traffic[row, x, y, z] *= 1 - 1 / _TRAFFIC_MEMORY
        unseen = min((time - grid.seen_at[row, x, y, z]) / _TRAFFIC_REFILL, 1.0)
        grid.density[x, y, z] += share * grid.traffic[row, x, y, z] * unseen


@subroutine
def _weigh_headings(planning: PlanningRow, known: KnownMap, grid: SearchGrid, eye: Vec) -> None:
    """Add the `density` of the cells in sight to the `promise` of the headings that take them in."""
    sight, row = planning.sight, planning.row
    count = grid.promise.shape[1]
    share = _area(grid, row) / grid.density.size
    (west, east) = _span(grid, row, eye, 0, sight.range)
    (south, north) = _span(grid, row, eye, 1, sight.range)
    (bottom, top) = _span(grid, row, eye, 2, sight.range)
    for x in range(west, east if count else west):
        for y in range(south, north):
            for z in range(bottom, top):
                center = _center(grid, row, x, y, z, eye[2])
                if distance(sight, eye, center) < sight.range and not is_hidden(sight, known, row, eye, center):
                    _, first, end = bearings_within(sub(center, eye), _NOTICED * sight.half_fov, count)
                    for b in range(first, end):
                        grid.promise[row, b % count] += share * grid.density[x, y, z]


@subroutine
def _leave_to_nearer(planning: PlanningRow, drones: Array, grid: SearchGrid) -> None:
    """The first of the `drones` discounts the cells outside its Voronoi cell, so that searchers spread out."""
    for cell in range(grid.density.size):
        x, y, z = _index(grid, cell)
        center = _center(grid, planning.row, x, y, z, drones[0, 2])
        own = distance(planning.sight, load(drones[0]), center)
        for i in range(1, planning.drones):
            if distance(planning.sight, load(drones[i]), center) < own:
                grid.density[x, y, z] *= _NEARER_OTHER
                break


@inlined
def _in_view(planning: PlanningRow, grid: SearchGrid, point: Vec, clear: bool) -> float:
    """The density in the cells round a point. With `clear`, none is left there."""
    reach = grid.manner.reach * planning.sight.range
    total = 0.0
    (west, east) = _span(grid, planning.row, point, 0, reach)
    (south, north) = _span(grid, planning.row, point, 1, reach)
    (bottom, top) = _span(grid, planning.row, point, 2, reach)
    for x in range(west, east):
        for y in range(south, north):
            for z in range(bottom, top):
                total += grid.density[x, y, z]
                if clear:
                    grid.density[x, y, z] = 0.0
    return total


@subroutine
def choose_cell(planning: PlanningRow, known: KnownMap, grid: SearchGrid, drone: Vec, present: int) -> int:
    """The cell to search next for a drone that is flying to the cell `present`, or -1 if none is free."""
    best = -1
    most = -1.0
    for cell in range(grid.density.size):
        center = cell_center(grid, planning.row, cell, drone[2])
        flight = _START_COST + distance(planning.sight, drone, center) / planning.speed
        worth = _in_view(planning, grid, center, False) / flight * (_HYSTERESIS if cell == present else 1.0)
        if worth > most and is_free(known, planning.row, center):
            best = cell
            most = worth
    if best >= 0:
        _in_view(planning, grid, cell_center(grid, planning.row, best, drone[2]), True)
    return best
