"""Walled courses that are drawn anew from each seed, and can always be finished."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.courses import hall, house, maze, patrol, pockets, rooms, thicket
from flockopt.envs.scenarios.courses.floor_plan import WALL, Brief, block, enclosure, post
from flockopt.envs.scenarios.layout import Body, Paths, still
from flockopt.envs.scenarios.schema import Settings
from flockopt.geometry.solids import turned

_KINDS = {
    "doorway": rooms.doorway,
    "corridor": rooms.corridor,
    "pocket": pockets.pocket,
    "pursuit": pockets.pursuit,
    "maze": maze.maze,
    "patrol": patrol.patrol,
    "thicket": thicket.thicket,
    "hall": hall.hall,
    "house": house.house,
}
_SPARE_WIDTH = 0.08  # m; what an opening must leave beside a drone


class DrawnCourse(NamedTuple):
    obstacles: list[Body]
    start: Array | None  # None if the course leaves starts and targets to be drawn in its free space
    targets: Paths | None


def check_course(scenario: Settings) -> None:
    """Raise `ValueError` if the rest of the scenario contradicts its course."""
    if not (course := scenario.course):
        return
    if scenario.obstacles or scenario.pattern:
        key = "obstacles" if scenario.obstacles else "targets"
        raise ValueError(f"{key}: the course draws its own; remove one of the two, or edit env.resolved_scenario()")
    # `watch`, `assign` and a user's own task take any course, and the hall and the house take any task.
    fixed = scenario.task.built_in and scenario.task.prototype.hands_out_targets and not course.takes_any_task
    if fixed and scenario.task != course.task:
        raise ValueError(f'course: a {course.kind} is flown with task = "{course.task}", not "{scenario.task}"')
    if course.opening < (least := round(2 * scenario.drones.radius + _SPARE_WIDTH, 6)):
        raise ValueError(
            f"course.width: {course.opening:g} m is too narrow for drones of radius {scenario.drones.radius:g}; "
            f"make it at least {least:g}"
        )
    if course.kind in ("maze", "patrol"):
        maze.cells_across(course, scenario.num_drones)


def draw_course(scenario: Settings, offset: Array, rng: np.random.Generator) -> DrawnCourse:
    """One episode's, for a team with the given formation offsets (N, 3)."""
    course = scenario.course
    assert course is not None
    radius = scenario.drones.radius
    reach = float(np.linalg.norm(offset[:, :2], axis=1).max())
    least = house.HEIGHT if course.kind == "house" else 0.0
    top = max(2 * scenario.altitude, scenario.altitude + offset[:, 2].max() + radius + 0.5, least)
    plan = _KINDS[course.kind](Brief(course, scenario.num_drones, radius, reach, scenario.duration, top), rng)
    shift = rng.uniform(-0.5, 0.5, 2) - (plan.low + plan.high) / 2  # so that no wall lies on a grid's pitch

    def lifted(points: Array, height: float) -> Array:
        return np.concatenate([points + shift, np.full((*points.shape[:-1], 1), height)], axis=-1)

    def wall(low: Array, high: Array, bottom: float, height: float) -> Body:
        center = lifted((low + high) / 2, bottom + height / 2)
        return Body(block((high[0] - low[0], high[1] - low[1], height)).solid, still(center[None]))

    walls = np.reshape([*enclosure(plan.low, plan.high), *plan.walls], (-1, 2, 2))
    obstacles = [wall(low, high, 0.0, top) for low, high in walls]
    obstacles += [Body(solid, still(path.points[0] + (*shift, 0.0))) for solid, path, _ in plan.bodies]
    for x, y, girth in plan.pillars:
        obstacles.append(Body(post(girth).solid, still(lifted(np.array([[x, y]]), scenario.altitude))))
    for girth, path in plan.people:
        obstacles.append(Body(post(girth).solid, path._replace(points=lifted(path.points, scenario.altitude))))
    if not scenario.planar:
        obstacles.append(wall(plan.low - WALL, plan.high + WALL, top, WALL))
    drawn = DrawnCourse(
        obstacles,
        None if plan.start is None else lifted(plan.start, scenario.altitude),
        plan.targets and Paths(plan.targets.times, lifted(plan.targets.points, scenario.altitude)),
    )
    return _turned(drawn, course.yaw) if course.yaw else drawn


def _turned(course: DrawnCourse, degrees: float) -> DrawnCourse:
    """About the vertical through the origin."""
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    turn = np.array([[cosine, sine, 0.0], [-sine, cosine, 0.0], [0.0, 0.0, 1.0]])
    rotation = turned(degrees)

    def moved(paths: Paths) -> Paths:
        return paths._replace(points=paths.points @ turn)

    return DrawnCourse(
        [Body(body.solid.rotated(rotation), moved(body.path)) for body in course.obstacles],
        None if course.start is None else course.start @ turn,
        course.targets and moved(course.targets),
    )
