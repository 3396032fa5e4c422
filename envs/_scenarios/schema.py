"""What a scenario may say. docs/scenarios.md describes every key."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from flockopt._errors import plain_name, unknown

FORMAT = 1
MAX_DRONES = 10_000
MAX_OBSTACLES = 2_000
MAX_DURATION = 86_400.0
MAX_WAYPOINTS = 2_000_000
MAX_COORDINATE = 1_000.0
MAX_ALTITUDE = 100.0
MAX_PATH_SPEED = 20.0
MAX_LINKS = 256
MAX_IN_TRANSIT = 20_000_000  # messages


def plain_key(key: object) -> str:
    return plain_name(str(key)).replace("-", "_")


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return value


def _check_waypoints(rows: tuple[tuple[float, ...], ...]) -> tuple[tuple[float, ...], ...]:
    if not rows:
        raise ValueError("needs at least one row [t, x, y, z]")
    for number, row in enumerate(rows, 1):
        if len(row) not in (3, 4):
            raise ValueError(f"row {number} has {len(row)} numbers; write [t, x, y, z] or [t, x, y]")
        if len(row) != len(rows[0]):
            raise ValueError(f"row {number} has {len(row)} numbers but row 1 has {len(rows[0])}; make them alike")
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


def _check_point(point: tuple[float, ...]) -> tuple[float, ...]:
    if len(point) not in (2, 3):
        raise ValueError(f"has {len(point)} numbers; write [x, y, z] or [x, y]")
    return point


def _check_controller(name: str) -> str:
    if not name.replace("-", "").isalnum():
        raise ValueError("must be a listed name, since a scenario may not load code; pass a file with --controller")
    return name


def _number(low: float, high: float, *, above: bool = False) -> Any:
    return Field(gt=low, le=high) if above else Field(ge=low, le=high)


Real = Annotated[float, BeforeValidator(_not_boolean)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Name = BeforeValidator(lambda value: plain_name(value) if isinstance(value, str) else value)
Coordinate = Annotated[Real, _number(-MAX_COORDINATE, MAX_COORDINATE)]
Length = Annotated[Real, _number(0, MAX_COORDINATE, above=True)]
Point = Annotated[tuple[Coordinate, ...], AfterValidator(_check_point)]
Size = Annotated[tuple[Length, ...], AfterValidator(_check_point)]
Waypoints = Annotated[tuple[tuple[Real, ...], ...], AfterValidator(_check_waypoints)]
Edge = tuple[Whole, Whole]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        table: dict[str, Any] = {}
        for key, value in data.items():
            if (name := plain_key(key)) not in cls.model_fields:
                raise ValueError(unknown("key", key, cls.model_fields))
            if name in table:
                raise ValueError(f"key {name!r} is given twice; keep one")
            table[name] = value
        return table

    def _exactly_one(self, *keys: str) -> None:
        if sum(getattr(self, key) is not None for key in keys) != 1:
            raise ValueError(f"give exactly one of {', '.join(keys)}")


class Drones(_Table):
    start: Annotated[tuple[Point, ...], Field(min_length=1, max_length=MAX_DRONES)] | None = None
    count: Annotated[Whole, _number(1, MAX_DRONES)] | None = None
    arrange: Annotated[Literal["scatter", "circle", "grid"], Name] = "scatter"
    altitude: Annotated[Real, _number(0.1, MAX_ALTITUDE)] | None = None
    formation: Annotated[tuple[Point, ...], Field(min_length=1, max_length=MAX_DRONES)] | None = None
    weights: tuple[Annotated[Real, _number(1e-3, 1e3)], ...] | None = Field(None, min_length=1)
    max_speed: Annotated[Real, _number(0, 10, above=True)] = 1.0
    sensing_range: Annotated[Real, _number(0, 100, above=True)] = 1.0
    target_range: Length | None = None
    planar: bool = True


class Outage(_Table):
    drone: Whole | None = None
    link: Edge | None = None
    start: Annotated[Real, _number(0, MAX_DURATION)] = 0.0
    end: Real | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._exactly_one("drone", "link")
        if self.end is not None and self.end <= self.start:
            raise ValueError("end must come after start")
        return self


class Network(_Table):
    graph: Annotated[Literal["ring", "line", "complete", "random", "unbalanced"], Name] | None = None
    graph_seed: Annotated[Whole, Field(ge=0)] = 0
    edges: tuple[Edge, ...] | None = None
    directed: bool = False
    range: Length | None = None
    max_links: Annotated[Whole, _number(1, MAX_LINKS)] = 8
    rounds: Annotated[Whole, _number(1, 1000)] = 10
    delay: Annotated[Real, _number(0, 5)] = 0.0
    loss: Annotated[Real, _number(0, 1)] = 0.0
    outages: tuple[Outage, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if sum(choice is not None for choice in (self.graph, self.edges, self.range)) > 1:
            raise ValueError("give only one of graph, edges and range")
        if self.directed and (self.range or self.graph not in (None, "ring", "unbalanced")):
            raise ValueError('directed = true goes with edges or graph = "ring"')
        return self


class Conditions(_Table):
    position_noise: Annotated[Real, _number(0, 1)] = 0.0
    target_noise: Annotated[Real, _number(0, 1)] = 0.0
    wind: Annotated[tuple[Annotated[Real, _number(-20, 20)], ...], AfterValidator(_check_point)] = (0, 0, 0)
    gust: Annotated[Real, _number(0, 10)] = 0.0
    drag: bool = False
    ground_effect: bool = False
    downwash: bool = False
    geofence: tuple[Point, Point] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.geofence and any(low >= high for low, high in zip(*self.geofence, strict=False)):
            raise ValueError("geofence must be [lowest corner, highest corner]")
        return self


class Target(_Table):
    waypoints: Waypoints | None = None
    pattern: Annotated[Literal["flock", "ring", "opposite", "shuffle"], Name] | None = None
    speed: Annotated[Real, _number(0, 5)] = 0.25
    spread: Annotated[Real, _number(0, 100)] = 1.0
    heading: Real | None = None
    turn: Annotated[Real, _number(-1, 1)] = 0.0
    wander: Annotated[Real, _number(0, math.pi)] = 0.0
    climb: Annotated[Real, _number(0, 10)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._exactly_one("waypoints", "pattern")
        if self.waypoints and (extra := [k for k in self.model_fields_set if k not in ("waypoints", "pattern")]):
            raise ValueError(f"{extra[0]} goes with pattern, not with waypoints; remove it")
        return self


class Obstacle(_Table):
    shape: Annotated[Literal["cylinder", "sphere", "box"], Name]
    center: Point | None = None
    waypoints: Waypoints | None = None
    count: Annotated[Whole, _number(0, MAX_OBSTACLES)] | None = None
    radius: Length | None = None
    size: Size | None = None
    scatter: Length = 1.0
    speed: Annotated[Real, _number(0, 3)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._exactly_one("center", "waypoints", "count")
        needed, other = ("size", "radius") if self.shape == "box" else ("radius", "size")
        if getattr(self, needed) is None or getattr(self, other) is not None:
            raise ValueError(f"a {self.shape} needs {needed}, and takes no {other}")
        if self.count is None and (extra := self.model_fields_set & {"scatter", "speed"}):
            raise ValueError(f"{min(extra)} goes with count; to move one obstacle, give it waypoints")
        return self


class Demand(_Table):
    waypoints: Waypoints | None = None
    sway: Annotated[Real, _number(0, 10)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._exactly_one("waypoints", "sway")
        return self


class Bounds(Demand):
    size: Size


class Settings(_Table):
    """Every key of a scenario, each checked on its own."""

    format: Annotated[Whole, Field(ge=1)] = FORMAT
    description: str = ""
    task: Annotated[Literal["track", "navigate", "allocate"], Name]
    controller: Annotated[str, Name, AfterValidator(_check_controller)] | None = None
    duration: Annotated[Real, _number(0, MAX_DURATION, above=True)] = 30.0
    tolerance: Length = 0.1
    on_collision: Annotated[Literal["terminate", "continue"], Name] = "terminate"
    cohesion: Annotated[Real, _number(0, 100)] = 0.0
    drones: Drones = Field(default_factory=Drones)
    network: Network = Field(default_factory=Network)
    conditions: Conditions = Field(default_factory=Conditions)
    targets: tuple[Target, ...] = Field(min_length=1, max_length=MAX_DRONES)
    obstacles: tuple[Obstacle, ...] = Field((), max_length=MAX_OBSTACLES)
    demand: Demand | None = None
    bounds: Bounds | None = None

    @property
    def num_drones(self) -> int:
        drones = self.drones
        listed = drones.start or drones.formation
        return drones.count or (len(listed) if listed else 5 if self.targets[0].pattern else len(self.targets))

    @property
    def altitude(self) -> float:
        """The height of drawn starts, and of every point given with two coordinates."""
        heights = [point[2] for point in self.drones.start or () if len(point) == 3] or [
            max(t.waypoints[0][3], 0.3) for t in self.targets if t.waypoints and len(t.waypoints[0]) == 4
        ]
        return self.drones.altitude or (float(np.median(heights)) if heights else 1.0)
