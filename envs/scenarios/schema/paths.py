"""The tables of things that follow a path: targets, obstacles, the demand and the bounds."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from flockopt.envs.scenarios.schema.fields import (
    MAX_COORDINATE,
    MAX_DURATION,
    MAX_OBSTACLES,
    MAX_PATH_SPEED,
    Length,
    Name,
    Point,
    Real,
    Size,
    Table,
    Whole,
    number,
)


def _check_waypoints(rows: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
    if not rows:
        raise ValueError("needs at least one row [t, x, y, z]")
    for line, row in enumerate(rows, 1):
        if len(row) not in (3, 4):
            raise ValueError(f"row {line} has {len(row)} numbers; write [t, x, y, z] or [t, x, y]")
        if len(row) != len(rows[0]):
            raise ValueError(f"row {line} has {len(row)} numbers but row 1 has {len(rows[0])}; make them alike")
    if problem := waypoint_problem(np.array(rows)):
        raise ValueError(f"row {problem[0] + 1}: {problem[1]}")
    return rows


def waypoint_problem(table: np.ndarray) -> tuple[int, str] | None:
    """The index of the first unusable row of [t, x, y(, z)], and what is wrong with it."""
    times, points = table[:, 0], table[:, 1:]
    if len(bad := np.flatnonzero((np.abs(points) > MAX_COORDINATE).any(axis=1))):
        return bad[0], f"coordinates must be within {MAX_COORDINATE:g} m of the origin; use metres"
    if len(bad := np.flatnonzero(np.abs(times) > 10 * MAX_DURATION)):
        return bad[0], f"time {times[bad[0]]:g} is out of range; count seconds from the start of the flight"
    if len(bad := np.flatnonzero(np.diff(times) < 1e-6)):
        k = bad[0]
        return (k + 1, f"time {times[k + 1]:g} does not come after {times[k]:g}; put the times in increasing order")
    speeds = np.linalg.norm(np.diff(points, axis=0), axis=1) / np.diff(times)
    if len(bad := np.flatnonzero(speeds > MAX_PATH_SPEED)):
        k = bad[0]
        return (k + 1, f"reaching it takes {speeds[k]:.3g} m/s, over the limit of {MAX_PATH_SPEED:g}; allow more time")
    return None


Waypoints = Annotated[tuple[tuple[Real, ...], ...], AfterValidator(_check_waypoints)]


class Target(Table):
    waypoints: Waypoints | None = None
    pattern: Annotated[Literal["flock", "ring", "opposite", "shuffle"], Name] | None = None
    speed: Annotated[Real, number(0, 5)] = 0.25
    spread: Annotated[Real, number(0, 100)] = 1.0
    heading: Real | None = None
    turn: Annotated[Real, number(-1, 1)] = 0.0
    wander: Annotated[Real, number(0, math.pi)] = 0.0
    climb: Annotated[Real, number(0, 10)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._exactly_one("waypoints", "pattern")
        if self.waypoints and (extra := [k for k in self.model_fields_set if k not in ("waypoints", "pattern")]):
            raise ValueError(f"{extra[0]} goes with pattern, not with waypoints; remove it")
        return self


class Obstacle(Table):
    shape: Annotated[Literal["cylinder", "sphere", "box"], Name]
    center: Point | None = None
    waypoints: Waypoints | None = None
    count: Annotated[Whole, number(0, MAX_OBSTACLES)] | None = None
    radius: Length | None = None
    size: Size | None = None
    scatter: Length = 1.0
    speed: Annotated[Real, number(0, 3)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._exactly_one("center", "waypoints", "count")
        needed, other = ("size", "radius") if self.shape == "box" else ("radius", "size")
        if getattr(self, needed) is None or getattr(self, other) is not None:
            raise ValueError(f"a {self.shape} needs {needed}, and takes no {other}")
        if self.count is None and (extra := self.model_fields_set & {"scatter", "speed"}):
            raise ValueError(f"{min(extra)} goes with count; to move one obstacle, give it waypoints")
        return self


class Demand(Table):
    waypoints: Waypoints | None = None
    sway: Annotated[Real, number(0, 10)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._exactly_one("waypoints", "sway")
        return self


class Bounds(Demand):
    size: Size
