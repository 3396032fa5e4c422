"""The `[drones]` table."""

from typing import Annotated, Literal

from pydantic import Field

from flockopt.envs.scenarios.schema.fields import (
    MAX_ALTITUDE,
    Length,
    Name,
    Point,
    Real,
    Table,
    Whole,
    number,
)
from flockopt.team import DRONE_RADIUS, MAX_DRONES


class Drones(Table):
    start: Annotated[tuple[Point, ...], Field(min_length=1, max_length=MAX_DRONES)] | None = None
    count: Annotated[Whole, number(1, MAX_DRONES)] | None = None
    arrange: Annotated[Literal["scatter", "circle", "grid"], Name] = "scatter"
    altitude: Annotated[Real, number(0.1, MAX_ALTITUDE)] | None = None
    formation: Annotated[tuple[Point, ...], Field(min_length=1, max_length=MAX_DRONES)] | None = None
    weights: tuple[Annotated[Real, number(1e-3, 1e3)], ...] | None = Field(None, min_length=1)
    max_speed: Annotated[Real, number(0, 10, above=True)] = 1.0
    sensing_range: Annotated[Real, number(0, 100, above=True)] = 1.0
    target_range: Length | None = None
    planar: bool = True
    radius: Annotated[Real, number(0.01, 2)] = DRONE_RADIUS
