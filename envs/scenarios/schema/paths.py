"""The tables of things that follow a path: targets, obstacles, the demand and the bounds."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from flockopt.envs.scenarios.models.packing import compound_of, unpack
from flockopt.envs.scenarios.schema.fields import (
    MAX_COORDINATE,
    MAX_OBSTACLES,
    MAX_PATH_SPEED,
    MAX_PATH_TIME,
    Length,
    Name,
    Point,
    Real,
    Size,
    Table,
    Whole,
    number,
)
from flockopt.geometry.solids import Solid, turned
from flockopt.team import MAX_DRONES

BODY_KEYS = ("radius", "height")
_Angle = Annotated[Real, number(-720, 720)]


def _check_waypoints(rows: tuple[tuple[float, ...], ...], info: ValidationInfo) -> tuple[tuple[float, ...], ...]:
    if not rows:
        raise ValueError("needs at least one row [t, x, y, z]")
    for line, row in enumerate(rows, 1):
        if len(row) not in (3, 4):
            raise ValueError(f"row {line} has {len(row)} numbers; write [t, x, y, z] or [t, x, y]")
        if len(row) != len(rows[0]):
            raise ValueError(f"row {line} has {len(row)} numbers but row 1 has {len(rows[0])}; make them alike")
    table = np.array(rows)
    times = table[:, 0]
    points = table[:, 1:]
    for k in np.flatnonzero((np.abs(points) > MAX_COORDINATE).any(axis=1)):
        raise ValueError(f"row {k + 1}: coordinates must be within {MAX_COORDINATE:g} m of the origin; use metres")
    for k in np.flatnonzero(np.abs(times) > MAX_PATH_TIME):
        raise ValueError(f"row {k + 1}: time {times[k]:g} is out of range; count seconds from the start of the flight")
    for k in np.flatnonzero(np.diff(times) < 1e-6):
        raise ValueError(
            f"row {k + 2}: time {times[k + 1]:g} does not come after {times[k]:g}; put the times in increasing order"
        )
    speeds = np.linalg.norm(np.diff(points, axis=0), axis=1) / np.diff(times)
    for k in np.flatnonzero(speeds > MAX_PATH_SPEED) if info.data.get("interpolation") != "hold" else ():
        raise ValueError(
            f"row {k + 2}: reaching it takes {speeds[k]:.3g} m/s, over the limit of {MAX_PATH_SPEED:g}; "
            'allow more time, or set interpolation = "hold" to jump there'
        )
    return rows


def _only_with_a_file(value: object) -> None:
    if value is not None:
        raise ValueError('picks from a file, so it goes beside waypoints = "FILE"; remove it, or load the file anew')


class PathKeys(Table):
    """The keys of anything that can follow waypoints. Reading a file uses up `columns` and `id`."""

    interpolation: Annotated[Literal["smooth", "linear", "hold", "spline"], Name] = "smooth"
    waypoints: Annotated[tuple[tuple[Real, ...], ...], AfterValidator(_check_waypoints)] | None = None
    columns: Annotated[None, BeforeValidator(_only_with_a_file)] = None
    id: Annotated[None, BeforeValidator(_only_with_a_file)] = None

    @model_validator(mode="after")
    def _check_interpolation(self) -> Self:
        if self.interpolation != "smooth" and not self.waypoints:
            raise ValueError("interpolation goes with waypoints; remove it")
        return self


_FREE_KEYS = {"across": ("count", "climb"), "stroll": ("count", "climb", "speed")}


class Target(PathKeys):
    pattern: Annotated[Literal["flock", "ring", "opposite", "shuffle", "across", "stroll"], Name] | None = None
    count: Annotated[Whole, number(1, MAX_DRONES)] | None = None
    speed: Annotated[Real, number(0, 5)] = 0.25
    spread: Annotated[Real, number(0, 100)] = 1.0
    heading: Real | None = None
    turn: Annotated[Real, number(-1, 1)] = 0.0
    wander: Annotated[Real, number(0, math.pi)] = 0.0
    climb: Annotated[Real, number(0, 10)] = 0.0
    radius: Annotated[Real, number(0, 10, above=True)] | None = None
    height: Length | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._exactly_one("waypoints", "pattern")
        if self.waypoints and (
            extra := sorted(self.model_fields_set - {"pattern", *BODY_KEYS, *PathKeys.model_fields})
        ):
            raise ValueError(f"{extra[0]} goes with pattern, not with waypoints; remove it")
        if self.pattern in _FREE_KEYS:
            if extra := sorted(self.model_fields_set - {"pattern", *BODY_KEYS, *_FREE_KEYS[self.pattern]}):
                raise ValueError(f"{self.pattern} takes {' and '.join(_FREE_KEYS[self.pattern])}, but no {min(extra)}")
        elif self.count:
            raise ValueError("count goes with the patterns across and stroll; the others draw a target for each drone")
        if self.height and not self.radius:
            raise ValueError("height is that of the target's body, so it goes with radius; add that, or remove it")
        return self

    def solid(self) -> Solid | None:
        """Its body, which stands on the floor under it."""
        return Solid.cylinder(self.radius, self.height) if self.radius else None


def _check_geometry(text: str) -> str:
    unpack(text)
    return text


class Obstacle(PathKeys):
    shape: Annotated[Literal["cylinder", "sphere", "box"], Name] | None = None
    file: str | None = None
    geometry: Annotated[str, AfterValidator(_check_geometry)] | None = Field(None, repr=False)
    """What was read from `file`."""
    scale: Annotated[Real, number(1e-6, 1e6)] = 1.0
    center: Point | None = None
    count: Annotated[Whole, number(0, MAX_OBSTACLES)] | None = None
    radius: Length | None = None
    size: Size | None = None
    height: Length | None = None
    yaw: _Angle | None = None
    rotation: tuple[_Angle, _Angle, _Angle] | None = None
    vanish: bool = False
    scatter: Length = 1.0
    speed: Annotated[Real, number(0, 3)] = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file is not None:
            self._check_file()
        else:
            self._check_shape()
        if self.count is None and (extra := self.model_fields_set & {"scatter", "speed"}):
            raise ValueError(f"{min(extra)} goes with count; to move one obstacle, give it waypoints")
        if self.vanish and not self.waypoints:
            raise ValueError("vanish goes with waypoints, from the first to the last of which it is there; remove it")
        return self

    def _check_shape(self) -> None:
        if self.shape is None:
            raise ValueError("needs a shape (cylinder, sphere or box), or a file")
        if extra := self.model_fields_set & {"scale", "geometry"}:
            raise ValueError(f"{min(extra)} goes with file; remove it")
        self._exactly_one("center", "waypoints", "count")
        needed, other = ("size", "radius") if self.shape == "box" else ("radius", "size")
        if getattr(self, needed) is None or getattr(self, other) is not None:
            raise ValueError(f"a {self.shape} needs {needed}, and takes no {other}")

    def _check_file(self) -> None:
        if extra := self.model_fields_set & {"shape", "size", "height", "count"}:
            raise ValueError(f"a file takes no {min(extra)}; place it with center, yaw or rotation, and scale")
        if self.center and self.waypoints:
            raise ValueError("give either center or waypoints")
        if self.geometry is None:
            raise ValueError(
                f"lacks the geometry of {self.file}; make the scenario with Scenario(...) or from its file"
            )
        model = unpack(self.geometry)
        if self.radius and not len(model.points):
            raise ValueError(f"radius is that of a cloud's points, and {self.file} has none; to resize it, give scale")
        if (reach := self.scale * np.abs(model.bounds()).max()) > MAX_COORDINATE:
            raise ValueError(
                f"{self.file} reaches {reach:,.0f} m from its origin, over the limit of {MAX_COORDINATE:g}; "
                "if it is in millimetres, give scale = 0.001"
            )

    @model_validator(mode="after")
    def _check_pose(self) -> Self:
        if self.yaw is not None and self.rotation is not None:
            raise ValueError("give either yaw or rotation = [roll, pitch, yaw], in degrees")
        if self.height and self.shape != "cylinder":
            raise ValueError("height goes with a cylinder; a box's is the third number of its size")
        if self.shape == "cylinder" and not self.height and any((self.rotation or ())[:2]):
            raise ValueError("rotation: a cylinder with no height is endless and upright; give it a height to tilt it")
        return self

    def solid(self, altitude: float) -> Solid:
        """A box with no height of its own reaches from the floor to twice `altitude`."""
        angles = self.rotation or self.yaw
        rotation = turned(angles) if angles else None
        if self.geometry:
            return Solid.of(compound_of(self.geometry, self.scale, self.radius), rotation)
        if self.size:
            return Solid.box((*self.size, 2 * altitude)[:3], rotation)
        assert self.radius
        return (
            Solid.sphere(self.radius) if self.shape == "sphere" else Solid.cylinder(self.radius, self.height, rotation)
        )

    def level(self, altitude: float) -> float:
        """The height of a `center` or a waypoint that has none. A finite cylinder stands on the floor."""
        if self.file:
            return 0.0
        return -float(self.solid(altitude).bounds()[0, 2]) if self.height else altitude


class Demand(PathKeys):
    sway: Annotated[Real, number(0, 10)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._exactly_one("waypoints", "sway")
        return self


class Bounds(Demand):
    size: Size
