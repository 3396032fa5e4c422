"""The top level of a scenario."""

from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from flockopt.envs.scenarios.schema.conditions import Conditions
from flockopt.envs.scenarios.schema.course import Course
from flockopt.envs.scenarios.schema.drones import Drones
from flockopt.envs.scenarios.schema.fields import (
    FORMAT,
    MAX_DURATION,
    MAX_OBSTACLES,
    Length,
    Name,
    Real,
    Table,
    Whole,
    number,
)
from flockopt.envs.scenarios.schema.network import Network
from flockopt.envs.scenarios.schema.paths import Bounds, Demand, Obstacle, Target
from flockopt.errors import unknown
from flockopt.team import MAX_DRONES, TASKS


def _check_controller(name: str) -> str:
    if not name.replace("-", "").isalnum():
        raise ValueError("must be a listed name, since a scenario may not load code; pass a file with --controller")
    return name


def _check_task(name: str) -> str:
    if name not in TASKS:
        raise ValueError(unknown("task", name, TASKS))
    return name


class Settings(Table):
    """Every key of a scenario, each checked on its own."""

    format: Annotated[Whole, Field(ge=1)] = FORMAT
    description: str = ""
    task: Annotated[str, Name, AfterValidator(_check_task)]
    controller: Annotated[str, Name, AfterValidator(_check_controller)] | None = None
    duration: Annotated[Real, number(0, MAX_DURATION, above=True)] = 30.0
    tolerance: Length = 0.1
    on_collision: Annotated[Literal["terminate", "continue"], Name] = "terminate"
    cohesion: Annotated[Real, number(0, 100)] = 0.0
    drones: Drones = Field(default_factory=Drones)
    network: Network = Field(default_factory=Network)
    conditions: Conditions = Field(default_factory=Conditions)
    targets: tuple[Target, ...] = Field((), max_length=MAX_DRONES)
    obstacles: tuple[Obstacle, ...] = Field((), max_length=MAX_OBSTACLES)
    demand: Demand | None = None
    bounds: Bounds | None = None
    known_map: bool = False
    course: Course | None = None

    @property
    def pattern(self) -> str | None:
        """The pattern that draws a target for each drone, if there is one."""
        return self.targets[0].pattern if self.targets else None

    @property
    def planar(self) -> bool:
        """Whether the drones hold their starting heights."""
        return self.drones.planar

    @property
    def num_drones(self) -> int:
        drones = self.drones
        listed = drones.start or drones.formation
        return drones.count or (len(listed) if listed else 5 if self.pattern or not self.targets else len(self.targets))

    @property
    def altitude(self) -> float:
        """The height of drawn starts, and of every point given with two coordinates."""
        heights = [point[2] for point in self.drones.start or () if len(point) == 3] or [
            max(t.waypoints[0][3], 0.3) for t in self.targets if t.waypoints and len(t.waypoints[0]) == 4
        ]
        return self.drones.altitude or (float(np.median(heights)) if heights else 1.0)
