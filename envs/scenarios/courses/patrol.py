"""`patrol`: a maze in whose lanes people walk to and fro, heeding nobody."""

import math
from itertools import pairwise

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.envs.scenarios.courses.floor_plan import WALL, Brief, FloorPlan, Person
from flockopt.envs.scenarios.courses.maze import Cell, all_cells, cells_across, opposite_ends, walls_between
from flockopt.envs.scenarios.layout import Paths, still
from flockopt.errors import ScenarioError

_RADIUS = 0.2  # m; of a person, if the lanes are wide enough
_SHORTEST_WALK = 3  # cells
_TRIES = 200


def patrol(brief: Brief, rng: np.random.Generator) -> FloorPlan:
    """Nobody walks through a start, a goal or another's walk, and every walk has a side passage to wait in."""
    course = brief.course
    across = cells_across(course, brief.drones)
    pitch = course.opening + WALL
    start, goal = opposite_ends(brief, across, rng)
    taken = {(i, j) for i, j in (np.vstack([start, goal]) // pitch).astype(int).tolist()}
    for _ in range(_TRIES):
        walks = _walks(across, taken, course.people, rng)
        passages = _passages(across, walks, rng)
        if len(walks) == course.people and all(_has_side_passage(passages, walk, walks) for walk in walks):
            break
    else:
        raise ScenarioError(
            f"course.people: {course.people} do not fit between the starts and goals of a maze of {across} cells; "
            "raise course.cells"
        )
    walls = walls_between(across, course.opening, passages)
    people = [_person(brief, walk, rng) for walk in walks]
    return FloorPlan(np.zeros(2), np.full(2, across * pitch - WALL), start, still(goal), walls, people=people)


def _around(cell: Cell) -> list[Cell]:
    i, j = cell
    return [(i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)]


def _pair(a: Cell, b: Cell) -> tuple[Cell, Cell]:
    return min(a, b), max(a, b)


def _walks(across: int, taken: set[Cell], count: int, rng: np.random.Generator) -> list[list[Cell]]:
    """Up to `count` random walks of at most `across` cells, which share no cell and enter none that is `taken`."""
    free = set(all_cells(across)) - taken
    walks: list[list[Cell]] = []
    while free and len(walks) < count:
        walk: list[Cell] = []
        onward = sorted(free)
        while onward and len(walk) < across:
            walk.append(onward[rng.integers(len(onward))])
            free.remove(walk[-1])
            onward = [cell for cell in _around(walk[-1]) if cell in free]
        if len(walk) >= _SHORTEST_WALK:
            walks.append(walk)
    return walks


def _passages(across: int, walks: list[list[Cell]], rng: np.random.Generator) -> set[tuple[Cell, Cell]]:
    """A random spanning tree that holds the walks and tends to branch off them, by Kruskal's method."""
    cells = all_cells(across)
    walked = {cell for walk in walks for cell in walk}
    pairs = [(a, b) for a in cells for b in _around(a) if a < b and max(b) < across]
    weights = {(a, b): rng.random() * (1.0 if (a in walked) == (b in walked) else 0.5) for a, b in pairs}
    weights |= {_pair(a, b): -1.0 for walk in walks for a, b in pairwise(walk)}
    joined = scipy.cluster.hierarchy.DisjointSet(cells)
    return {(a, b) for a, b in sorted(pairs, key=weights.__getitem__) if joined.merge(a, b)}


def _has_side_passage(passages: set[tuple[Cell, Cell]], walk: list[Cell], walks: list[list[Cell]]) -> bool:
    walked = {cell for other in walks for cell in other}
    return any(_pair(cell, side) in passages for cell in walk[1:-1] for side in set(_around(cell)) - walked)


def _person(brief: Brief, walk: list[Cell], rng: np.random.Generator) -> Person:
    lane = brief.course.opening
    pitch = lane + WALL
    pace = pitch / brief.course.speed
    there_and_back = lane / 2 + pitch * np.array(walk + walk[-2:0:-1])
    steps = np.arange(math.ceil(brief.duration / pace) + 1)
    places = there_and_back[(steps + rng.integers(len(there_and_back))) % len(there_and_back)]
    return Person(min(_RADIUS, 0.4 * lane), Paths(pace * steps, places[:, None], "linear"))
