"""`maze`: one way between any two cells, and every drone bound for the opposite side."""

import math

import numpy as np

from flockopt.envs.scenarios.courses.floor_plan import WALL, Brief, FloorPlan, Wall
from flockopt.envs.scenarios.layout import still
from flockopt.envs.scenarios.schema.course import MAX_CELLS, Course

_Cell = tuple[int, int]


def cells_across(course: Course, drones: int) -> int:
    """The cells along a side: enough to leave half of them empty."""
    needed = math.ceil(math.sqrt(2 * drones))
    if needed > MAX_CELLS:
        raise ValueError(f"drones.count: {drones} is over a maze's limit of {MAX_CELLS**2 // 2}")
    if course.cells and course.cells < needed:
        raise ValueError(f"course.cells: {drones} drones need at least {needed}; raise it, or leave it out")
    return course.cells or max(needed, 5)


def maze(brief: Brief, rng: np.random.Generator) -> FloorPlan:
    across, lane = cells_across(brief.course, brief.drones), brief.course.opening
    pitch = lane + WALL
    cells = [(i, j) for i in range(across) for j in range(across)]
    passages = _spanning_tree(cells, rng)
    walls = []
    for i, j in cells:  # each wall covers the posts at both its ends
        west, south = i * pitch, j * pitch
        if i + 1 < across and ((i, j), (i + 1, j)) not in passages:
            walls.append(Wall(west + lane, south - WALL, west + pitch, south + pitch))
        if j + 1 < across and ((i, j), (i, j + 1)) not in passages:
            walls.append(Wall(west - WALL, south + lane, west + pitch, south + pitch))
    middle = (across * pitch - WALL) / 2
    outward = rng.permutation(np.array(cells) - (across - 1) / 2)
    outermost = pitch * outward[np.argsort(-np.abs(outward).sum(axis=1), kind="stable")[: brief.drones]]
    play = min(0.1, (lane / 2 - brief.radius) / 4)
    start, goal = (middle + sign * outermost + rng.uniform(-play, play, outermost.shape) for sign in (1, -1))
    return FloorPlan(np.zeros(2), np.full(2, 2 * middle), start, still(goal), walls)


def _spanning_tree(cells: list[_Cell], rng: np.random.Generator) -> set[tuple[_Cell, _Cell]]:
    """The pairs of cells that a random depth-first walk joins, the lower first. It makes long, winding lanes."""
    trail = [cells[rng.integers(len(cells))]]
    unvisited, passages = set(cells) - set(trail), set()
    while trail:
        i, j = here = trail[-1]
        if onward := [cell for cell in ((i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)) if cell in unvisited]:
            there = onward[rng.integers(len(onward))]
            passages.add((min(here, there), max(here, there)))
            unvisited.remove(there)
            trail.append(there)
        else:
            trail.pop()
    return passages
