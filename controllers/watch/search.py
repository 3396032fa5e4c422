"""Searching for targets that are lost, or that nobody has seen.

A grid over the area holds when each cell was last in a drone's view. A missing target is likely to be in a cell
that has not been seen for long, and a lost one also near its estimate. A searching drone flies to the cell whose
surroundings promise most for the time that it takes to get there.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.sharing.known_map import KnownMap, is_free
from flockopt.controllers.watch.division import Division, Leader
from flockopt.controllers.watch.posts import distance, is_hidden
from flockopt.controllers.watch.tracks import Estimates
from flockopt.kernel import Vec, by_address, inlined, load, subroutine

SIDE = 16  # cells, at the least
_MOST_SIDE = 48
_REFILL = 25.0  # s; about how long it takes for a cell to be as promising as before it was seen
_WANDER = 0.4  # m/s; how fast a lost target is taken to stray from its estimate
_FORGOTTEN = 30.0  # s; after which a lost target may be anywhere
_SETTING_OFF = 2.5  # s; added to every flight, so that the nearest cell does not always win
_PERSISTENCE = 1.3  # how much more another cell must promise than the one that a drone is flying to


@by_address
class Grid(NamedTuple):
    seen_at: Array  # (M, side, side) in seconds
    promise: Array  # (side, side) scratch
    low: Array  # (M, 3) the corners of the area
    high: Array

    @classmethod
    def unseen(cls, rows: int, drones: int) -> Self:
        """Its size follows the team's and not the area's, so that it is the same for all worlds of a batch."""
        side = min(max(SIDE, math.ceil(4 * math.sqrt(drones))), _MOST_SIDE)
        return cls(np.full((rows, side, side), -math.inf, np.float32), np.zeros((side, side)), *np.zeros((2, rows, 3)))


@inlined
def cell_center(grid: Grid, row: int, cell: int, height: float) -> Vec:
    side = len(grid.promise)
    low = grid.low[row]
    high = grid.high[row]
    x, y = divmod(cell, side)
    return (low[0] + (high[0] - low[0]) * (x + 0.5) / side, low[1] + (high[1] - low[1]) * (y + 0.5) / side, height)


@inlined
def _span(grid: Grid, row: int, point: Vec, axis: int, reach: float) -> tuple[int, int]:
    """The cells along an axis whose centres are within `reach` of the point, or the one that holds it."""
    side = len(grid.promise)
    pitch = max(grid.high[row, axis] - grid.low[row, axis], 1e-3) / side
    at = (point[axis] - grid.low[row, axis]) / pitch - 0.5
    cells = max(reach / pitch, 0.5)
    return max(math.ceil(at - cells), 0), min(math.floor(at + cells) + 1, side)


@subroutine
def mark_seen(leader: Leader, known: KnownMap, work: Division, grid: Grid, time: float) -> None:
    camera = leader.camera
    row = leader.row
    side = len(grid.promise)
    for i in range(leader.drones):
        eye = load(work.drones[i])
        (west, east) = _span(grid, row, eye, 0, camera.range)
        (south, north) = _span(grid, row, eye, 1, camera.range)
        for x in range(west, east):
            for y in range(south, north):
                center = cell_center(grid, row, x * side + y, eye[2])
                apart = distance(camera, eye, center)
                only_cell = east - west == 1 and north - south == 1
                if only_cell or (apart < camera.range and not is_hidden(camera, known, row, eye, center)):
                    grid.seen_at[row, x, y] = time


@subroutine
def weigh_cells(leader: Leader, estimates: Estimates, missing: Array, grid: Grid, time: float) -> None:
    """Set `promise` to the density of the `missing` targets."""
    row = leader.row
    side = len(grid.promise)
    anywhere = 0
    area = max((grid.high[row, 0] - grid.low[row, 0]) * (grid.high[row, 1] - grid.low[row, 1]), 1.0)
    grid.promise[:] = 0.0
    for k in range(len(missing)):
        age = estimates.age[row, k]
        if missing[k] and age >= _FORGOTTEN:
            anywhere += 1
        elif missing[k]:
            spread = leader.camera.range + _WANDER * age
            estimate = load(estimates.position[row, k])
            for cell in range(side * side):
                apart = distance(leader.camera, cell_center(grid, row, cell, estimate[2]), estimate) / spread
                grid.promise[cell // side, cell % side] += 1 / (spread * (1 + apart**2)) ** 2
    for x in range(side):
        for y in range(side):
            unseen = min((time - grid.seen_at[row, x, y]) / _REFILL, 1.0)
            grid.promise[x, y] = (grid.promise[x, y] + anywhere / area) * unseen


@inlined
def _in_view(leader: Leader, grid: Grid, point: Vec, clear: bool) -> float:
    """What the cells round a point promise. With `clear`, they then promise nothing more."""
    reach = 0.75 * leader.camera.range
    total = 0.0
    (west, east) = _span(grid, leader.row, point, 0, reach)
    (south, north) = _span(grid, leader.row, point, 1, reach)
    for x in range(west, east):
        for y in range(south, north):
            total += grid.promise[x, y]
            if clear:
                grid.promise[x, y] = 0.0
    return total


@subroutine
def choose_cell(leader: Leader, known: KnownMap, grid: Grid, drone: Vec, present: int) -> int:
    """The cell to search next for a drone that is flying to the cell `present`, or -1 if none is free."""
    best = -1
    most = -1.0
    for cell in range(grid.promise.size):
        center = cell_center(grid, leader.row, cell, drone[2])
        flight = _SETTING_OFF + distance(leader.camera, drone, center) / leader.speed
        worth = _in_view(leader, grid, center, False) / flight * (_PERSISTENCE if cell == present else 1.0)
        if worth > most and is_free(known, leader.row, center):
            best = cell
            most = worth
    if best >= 0:
        _in_view(leader, grid, cell_center(grid, leader.row, best, drone[2]), True)
    return best
