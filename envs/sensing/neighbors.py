"""Who is near whom: a spatial index, and the near lists built on it."""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.physics.contacts import obstacle_gap
from flockopt.envs.records import (
    NEIGHBOR_SLOTS,
    OBSTACLE_SLOTS,
    SimState,
)
from flockopt.geometry.queries import EXTENT, POSITION, is_beyond, present_slots
from flockopt.geometry.shapes import is_plain, plain_distance
from flockopt.kernel import Vec, add, by_address, dot, inlined, load, norm, scale, sub, subroutine


@by_address
class Grid(NamedTuple):
    """A horizontal grid of linked lists that wraps around, and scratch space. One per thread."""

    head: Array  # (G, G) a drone in each cell
    following: Array  # (N,) the next drone in the same cell
    found: Array  # (N,) results of a query
    squared: Array  # (N,) their squared distances
    choice: Array  # (N, D) the drones that each would like to link to
    choice_distance: Array  # (D,)
    target_distance: Array  # (N, TARGET_SLOTS) squared
    target_shares: Array  # (N,) how many targets count in each drone's cost

    @classmethod
    def empty(cls, size: int, link_slots: int, target_slots: int) -> Self:
        side = 1 if size <= 32 else math.ceil(math.sqrt(size))
        return cls(
            np.zeros((side, side), np.int32),
            np.zeros(size, np.int32),
            np.zeros(size, np.int32),
            np.zeros(size),
            np.zeros((size, link_slots), np.int32),
            np.zeros(link_slots),
            np.zeros((size, target_slots)),
            np.zeros(size, np.int32),
        )


_CELL = 0.8  # m


@inlined
def index(grid: Grid, body: Array) -> None:
    side = len(grid.head)
    if side == 1:  # a small team is searched drone by drone
        return
    grid.head[:] = -1
    for i in range(len(body)):
        x = math.floor(body[i, 0] / _CELL) % side
        y = math.floor(body[i, 1] / _CELL) % side
        grid.following[i] = grid.head[x, y]
        grid.head[x, y] = i


@inlined
def _span(center: float, radius: float, side: int) -> tuple[int, int]:
    """The first cell and the number of cells that an interval covers."""
    low = math.floor((center - radius) / _CELL)
    return low % side, min(math.floor((center + radius) / _CELL) - low + 1, side)


@inlined
def squared_distance(a: Vec, b: Vec, planar: bool) -> float:
    apart = sub(a, b)
    return apart[0] ** 2 + apart[1] ** 2 if planar else dot(apart, apart)


@inlined
def _try(grid: Grid, body: Array, j: int, center: Vec, radius: float, planar: bool, count: int) -> int:
    squared = squared_distance(load(body[j]), center, planar)
    grid.found[count] = j
    grid.squared[count] = squared
    return count + (squared <= radius * radius)


@inlined
def query(grid: Grid, body: Array, center: Vec, radius: float, planar: bool = False) -> int:
    """Put the drones within `radius` in `grid.found` and `grid.squared`, and return their number."""
    if len(grid.head) > 1:
        return _query_cells(grid, body, center, radius, planar)
    count = 0
    for j in range(len(body)):
        count = _try(grid, body, len(body) - 1 - j, center, radius, planar, count)
    return count


@subroutine
def _query_cells(grid: Grid, body: Array, center: Vec, radius: float, planar: bool) -> int:
    side = len(grid.head)
    count = 0
    x0, columns = _span(center[0], radius, side)
    y0, rows = _span(center[1], radius, side)
    for x in range(x0, x0 + columns):
        for y in range(y0, y0 + rows):
            j = grid.head[x - side if x >= side else x, y - side if y >= side else y]
            while j >= 0:
                count = _try(grid, body, j, center, radius, planar, count)
                j = grid.following[j]
    return count


@inlined
def keep_nearest(names: Array, distances: Array, count: int, name: int, distance: float) -> int:
    """Insert into a sorted list of bounded length, and return its new length."""
    if count == len(names) and distance >= distances[count - 1]:
        return count
    at = min(count, len(names) - 1)
    while at > 0 and distances[at - 1] > distance:
        names[at] = names[at - 1]
        distances[at] = distances[at - 1]
        at -= 1
    names[at] = name
    distances[at] = distance
    return min(count + 1, len(names))


@inlined
def _empty(near: Array, gaps: Array, first: int, slots: int, reach: float) -> None:
    for slot in range(first, first + slots):
        near[slot] = -1
    gaps[first] = reach


@inlined
def _list_all_drones(sim: SimState, grid: Grid, w: int, i: int) -> None:
    """For a team that fits in the list. Counting each drone's rank takes no branch that is hard to foresee."""
    body, radius = sim.body[w], sim.radius
    size = len(body)
    near = sim.near[w, i]
    gaps = sim.near_gap[w, i]
    apart = grid.squared
    reach = sim.params.search_range
    position = load(body[i])
    for j in range(size):
        apart[j] = norm(sub(load(body[j]), position)) - (radius[i] + radius[j])
    apart[i] = math.inf
    _empty(near, gaps, 0, NEIGHBOR_SLOTS, reach)
    for j in range(size - 1, -1, -1):
        rank = 0
        own = apart[j]
        for other in range(size):
            rank += apart[other] < own
        while near[rank] >= 0:  # a tie
            rank += 1
        near[rank] = (j + 1) * (own <= reach) - 1
        gaps[rank] = min(own, reach)


@inlined
def _list_nearest_drones(sim: SimState, grid: Grid, w: int, i: int) -> None:
    near = sim.near[w, i, :NEIGHBOR_SLOTS]
    gaps = sim.near_gap[w, i, :NEIGHBOR_SLOTS]
    reach = sim.params.search_range
    _empty(near, gaps, 0, NEIGHBOR_SLOTS, reach)
    count = 0
    for hit in range(query(grid, sim.body[w], load(sim.body[w, i]), reach + sim.radius[i] + sim.params.radius)):
        j = grid.found[hit]
        gap = math.sqrt(grid.squared[hit]) - (sim.radius[i] + sim.radius[j])
        if j != i and gap <= reach:
            count = keep_nearest(near, gaps, count, j, gap)


@inlined
def _list_obstacles(sim: SimState, counts: Array, w: int) -> None:
    """Most obstacles are far from the whole team, which one test against its bounding box shows."""
    body = sim.body[w]
    reach = sim.params.search_range
    low = high = load(body[0])
    for i in range(len(body)):
        x, y, z = load(body[i])
        low = (min(low[0], x), min(low[1], y), min(low[2], z))
        high = (max(high[0], x), max(high[1], y), max(high[2], z))
        counts[i] = 0
    own = scale((1.0, 1.0, 1.0), reach + sim.params.radius)
    middle = scale(add(low, high), 0.5)
    whole = add(own, sub(high, middle))
    for slot in present_slots(sim.scene, w):
        k = int(sim.scene.present[w, slot])
        solid = sim.scene.solids[w, k]
        x, y, _ = sub(middle, load(solid, POSITION))
        if max(abs(x) - solid[EXTENT] - whole[0], abs(y) - solid[EXTENT + 1] - whole[1]) > 0:
            continue
        plain = is_plain(solid)
        for i in range(len(body)):
            if not is_beyond(solid, load(body[i]), own):
                gap = (
                    plain_distance(solid, load(body[i])) - sim.radius[i]
                    if plain
                    else obstacle_gap(sim, w, i, k, 0.0)[0]
                )
                if gap < reach:
                    near = sim.near[w, i, NEIGHBOR_SLOTS:]
                    gaps = sim.near_gap[w, i, NEIGHBOR_SLOTS:]
                    counts[i] = keep_nearest(near, gaps, counts[i], k, gap)


@subroutine
def find_near(sim: SimState, grid: Grid, w: int) -> None:
    """Refresh `sim.near` and lower `sim.clearance` to the present gaps."""
    body = sim.body[w]
    for i in range(len(body)):
        _empty(sim.near[w, i], sim.near_gap[w, i], NEIGHBOR_SLOTS, OBSTACLE_SLOTS, sim.params.search_range)
        if len(body) <= NEIGHBOR_SLOTS:
            _list_all_drones(sim, grid, w, i)
        else:
            _list_nearest_drones(sim, grid, w, i)
    if sim.scene.present[w, 0]:
        _list_obstacles(sim, grid.found, w)
    for i in range(len(body)):
        gaps = sim.near_gap[w, i]
        floor = math.inf if sim.may_land[w, i] else body[i, 2] - sim.radius[i]
        sim.clearance[w, i] = min(sim.clearance[w, i], gaps[0], gaps[NEIGHBOR_SLOTS], floor)
