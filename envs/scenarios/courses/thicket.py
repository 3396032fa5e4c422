"""`thicket`: two halves of a team cross a field of pillars, some too close to pass between."""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.courses.floor_plan import Brief, FloorPlan, StartGrid, trade_sides
from flockopt.envs.scenarios.layout import still

_AREA = 3.0  # for each pillar, in squares of the drones' spacing
_RADII = (0.3, 0.6)  # of a pillar, in spacings
_SPARE_WIDTH = 0.2  # m; what the way through leaves beside a drone


def thicket(brief: Brief, rng: np.random.Generator) -> FloorPlan:
    area = _AREA * brief.spacing**2 * brief.course.pillars
    apron = StartGrid.holding(brief.drones, brief.spacing, max(math.sqrt(area), 5 * brief.spacing))
    length = max(area / apron.breadth, 3 * brief.spacing)
    side = apron.breadth / 2
    start, goal = trade_sides(apron, brief.drones, length, rng)
    low = np.array([-apron.depth, -side])
    high = np.array([length + apron.depth, side])
    return FloorPlan(low, high, start, still(goal), pillars=list(_pillars(brief, length, side, rng)))


def _pillars(brief: Brief, length: float, side: float, rng: np.random.Generator) -> Array:
    """Rows of x, y, radius. Every fourth stands closer to the one before than a drone is wide.

    The field can be crossed unless a chain of narrow gaps joins its south wall to its north wall.
    So pillars with narrow gaps between them are kept in groups, and none may join those two walls.
    """
    count = brief.course.pillars
    passable = 2 * brief.radius + _SPARE_WIDTH
    pillars = np.zeros((count, 3))
    group = np.arange(count + 2)  # the two walls come first
    placed = refused = 0
    while placed < count:
        radius = brief.spacing * rng.uniform(*_RADII)
        if placed % 4 == 3 and refused < 20:
            angle = rng.uniform(0, math.tau)
            apart = pillars[placed - 1, 2] + radius + 2 * brief.radius * rng.uniform(0.3, 1.0)
            x, y = pillars[placed - 1, :2] + apart * np.array([math.cos(angle), math.sin(angle)])
        else:
            x = rng.uniform(0, length)
            y = rng.uniform(-side, side)
        others = pillars[:placed]
        gaps = np.append([y + side, side - y], np.hypot(others[:, 0] - x, others[:, 1] - y) - others[:, 2]) - radius
        joined = group[: placed + 2][gaps < passable]
        if gaps.min() < 0 or not radius <= x <= length - radius or (group[0] in joined and group[1] in joined):
            refused += 1
            continue
        group[np.isin(group, joined)] = placed + 2
        pillars[placed] = (x, y, radius)
        placed = placed + 1
        refused = 0
    return pillars
