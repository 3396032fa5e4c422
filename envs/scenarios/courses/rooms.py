"""`doorway` and `corridor`: two halves of a team trade rooms through one opening."""

import numpy as np

from flockopt.envs.scenarios.courses.floor_plan import WALL, Brief, FloorPlan, StartGrid, Wall, trade_sides
from flockopt.envs.scenarios.layout import still


def doorway(brief: Brief, rng: np.random.Generator) -> FloorPlan:
    return _two_rooms(brief, WALL, rng)


def corridor(brief: Brief, rng: np.random.Generator) -> FloorPlan:
    return _two_rooms(brief, brief.course.length or 2.0, rng)


def _two_rooms(brief: Brief, length: float, rng: np.random.Generator) -> FloorPlan:
    width = brief.course.opening
    room = StartGrid.holding(brief.drones, brief.spacing, max(3.0, width + 2 * brief.spacing))
    side = room.breadth / 2
    middle = rng.uniform(-1, 1) * (side - width / 2 - brief.spacing / 2)
    start, goal = trade_sides(room, brief.drones, length, rng)
    walls = [Wall(0.0, -side, length, middle - width / 2), Wall(0.0, middle + width / 2, length, side)]
    return FloorPlan(np.array([-room.depth, -side]), np.array([length + room.depth, side]), start, still(goal), walls)
