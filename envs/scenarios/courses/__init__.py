"""Walled courses that are drawn anew from each seed, and can always be finished."""

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.courses import hall, maze, patrol, pockets, rooms, thicket
from flockopt.envs.scenarios.courses.floor_plan import WALL, Brief, enclosure
from flockopt.envs.scenarios.layout import Body, Paths, still
from flockopt.envs.scenarios.schema import Settings
from flockopt.geometry.solids import Solid

_KINDS = {
    "doorway": rooms.doorway,
    "corridor": rooms.corridor,
    "pocket": pockets.pocket,
    "pursuit": pockets.pursuit,
    "maze": maze.maze,
    "patrol": patrol.patrol,
    "thicket": thicket.thicket,
    "hall": hall.hall,
}
_SPARE_WIDTH = 0.08  # m; what an opening must leave beside a drone


def check_course(scenario: Settings) -> None:
    """Raise `ValueError` if the rest of the scenario contradicts its course."""
    if not (course := scenario.course):
        return
    if scenario.obstacles or scenario.pattern:
        key = "obstacles" if scenario.obstacles else "targets"
        raise ValueError(f"{key}: the course draws its own; remove one of the two, or edit env.resolved_scenario()")
    # `watch`, `assign` and a user's own task take any course, and the hall takes any task.
    fixed = scenario.task.built_in and scenario.task.prototype.hands_out_targets and course.kind != "hall"
    if fixed and scenario.task != course.task:
        raise ValueError(f'course: a {course.kind} is flown with task = "{course.task}", not "{scenario.task}"')
    if course.opening < (least := round(2 * scenario.drones.radius + _SPARE_WIDTH, 6)):
        raise ValueError(
            f"course.width: {course.opening:g} m is too narrow for drones of radius {scenario.drones.radius:g}; "
            f"make it at least {least:g}"
        )
    if course.kind in ("maze", "patrol"):
        maze.cells_across(course, scenario.num_drones)


def draw_course(scenario: Settings, offset: Array, rng: np.random.Generator) -> tuple[Array, Paths, list[Body]]:
    """The starts, targets and obstacles of one episode, for a team with the given formation offsets (N, 3)."""
    assert scenario.course is not None
    reach = float(np.linalg.norm(offset[:, :2], axis=1).max())
    brief = Brief(scenario.course, scenario.num_drones, scenario.drones.radius, reach, scenario.duration)
    plan = _KINDS[scenario.course.kind](brief, rng)
    shift = rng.uniform(-0.5, 0.5, 2) - (plan.low + plan.high) / 2  # so that no wall lies on a grid's pitch
    top = max(2 * scenario.altitude, scenario.altitude + offset[:, 2].max() + scenario.drones.radius + 0.5)

    def lifted(points: Array, height: float) -> Array:
        return np.concatenate([points + shift, np.full((*points.shape[:-1], 1), height)], axis=-1)

    def box(low: Array, high: Array, bottom: float, height: float) -> Body:
        center = lifted((low + high) / 2, bottom + height / 2)
        return Body(Solid.box((*(high - low), height)), still(center[None]))

    walls = np.reshape([*enclosure(plan.low, plan.high), *plan.walls], (-1, 2, 2))
    obstacles = [box(low, high, 0.0, top) for low, high in walls]
    for x, y, radius in plan.pillars:
        obstacles.append(Body(Solid.cylinder(radius), still(lifted(np.array([[x, y]]), scenario.altitude))))
    for radius, path in plan.people:
        obstacles.append(Body(Solid.cylinder(radius), path._replace(points=lifted(path.points, scenario.altitude))))
    if not scenario.planar:
        obstacles.append(box(plan.low - WALL, plan.high + WALL, top, WALL))
    targets = Paths(plan.targets.times, lifted(plan.targets.points, scenario.altitude))
    return lifted(plan.start, scenario.altitude), targets, obstacles
