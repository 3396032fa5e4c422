"""`maze`: one way between any two cells, and every drone bound for the opposite side."""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.courses.floor_plan import WALL, Brief, FloorPlan, Wall
from flockopt.envs.scenarios.layout import still
from flockopt.envs.scenarios.schema.course import MAX_CELLS, Course

Cell = tuple[int, int]


def cells_across(course: Course, drones: int) -> int:
    """The cells along a side: enough to leave half of them empty."""
    needed = math.ceil(math.sqrt(2 * drones))
    if needed > MAX_CELLS:
        raise ValueError(f"drones.count: {drones} is over a maze's limit of {MAX_CELLS**2 // 2}")
    if course.cells and course.cells < needed:
        raise ValueError(f"course.cells: {drones} drones need at least {needed}; raise it, or leave it out")
    return course.cells or max(needed, 5)


def maze(brief: Brief, rng: np.random.Generator) -> FloorPlan:
    across = cells_across(brief.course, brief.drones)
    lane = brief.course.opening
    walls = walls_between(across, lane, spanning_tree(all_cells(across), rng))
    start, goal = opposite_ends(brief, across, rng)
    return FloorPlan(np.zeros(2), np.full(2, across * (lane + WALL) - WALL), start, still(goal), walls)


def all_cells(across: int) -> list[Cell]:
    return [(i, j) for i in range(across) for j in range(across)]


def walls_between(across: int, lane: float, passages: set[tuple[Cell, Cell]]) -> list[Wall]:
    """The walls between all neighbouring cells but the pairs in `passages`, which have the lower cell first."""
    pitch = lane + WALL
    walls = []
    for i, j in all_cells(across):  # each wall covers the posts at both its ends
        west = i * pitch
        south = j * pitch
        if i + 1 < across and ((i, j), (i + 1, j)) not in passages:
            walls.append(Wall(west + lane, south - WALL, west + pitch, south + pitch))
        if j + 1 < across and ((i, j), (i, j + 1)) not in passages:
            walls.append(Wall(west - WALL, south + lane, west + pitch, south + pitch))
    return walls


def opposite_ends(brief: Brief, across: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Starts in the outermost cells, and goals across the centre from them."""
    lane = brief.course.opening
    pitch = lane + WALL
    middle = (across * pitch - WALL) / 2
    outward = rng.permutation(np.array(all_cells(across)) - (across - 1) / 2)
    outermost = pitch * outward[np.argsort(-np.abs(outward).sum(axis=1), kind="stable")[: brief.drones]]
    play = min(0.1, (lane / 2 - brief.radius) / 4)
    start, goal = (middle + sign * outermost + rng.uniform(-play, play, outermost.shape) for sign in (1, -1))
    return start, goal


def spanning_tree(cells: list[Cell], rng: np.random.Generator) -> set[tuple[Cell, Cell]]:
    """The pairs of cells that a random depth-first walk joins, the lower first. It makes long, winding lanes."""
    trail = [cells[rng.integers(len(cells))]]
    unvisited = set(cells) - set(trail)
    passages = set()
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
