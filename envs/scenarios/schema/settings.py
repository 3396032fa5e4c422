"""The top level of a scenario."""

import statistics
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from flockopt.envs.contract.registry import TaskName, find_task, listed_task
from flockopt.envs.scenarios.schema.camera import CameraKeys
from flockopt.envs.scenarios.schema.conditions import Conditions
from flockopt.envs.scenarios.schema.course import Course
from flockopt.envs.scenarios.schema.drones import Drones
from flockopt.envs.scenarios.schema.fields import (
    FORMAT,
    MAX_DURATION,
    MAX_OBSTACLES,
    START_GAP,
    Length,
    Name,
    Real,
    Table,
    Whole,
    number,
)
from flockopt.envs.scenarios.schema.network import NetworkKeys
from flockopt.envs.scenarios.schema.objective import Constraints, SensorKeys
from flockopt.envs.scenarios.schema.paths import Bounds, Demand, Obstacle, Target
from flockopt.envs.scenarios.schema.presets import PRESETS, check_preset, lay_under
from flockopt.team import MAX_DRONES

GUIDES = ("demand", "bounds", "constraints")


def _joined(names: Any) -> Any:
    """A list of controllers is kept as `"dmpc+orca"`."""
    return "+".join(map(str, names)) if isinstance(names, list | tuple) else names


def _check_controller(name: str) -> str:
    if not all(part.replace("-", "").isalnum() for part in name.split("+")):
        raise ValueError("must be a listed name, since a scenario may not load code; pass a file with --controller")
    return name


def _check_task(task: Any) -> TaskName:
    """Text from a file is only looked up."""
    if isinstance(task, str) and not isinstance(task, TaskName):
        return listed_task(task)
    return find_task(task)


class Settings(Table):
    """Every key of a scenario, each checked on its own."""

    format: Annotated[Whole, Field(ge=1)] = FORMAT
    description: str = ""
    task: Annotated[TaskName, PlainValidator(_check_task), PlainSerializer(str)]
    controller: Annotated[str, Name, BeforeValidator(_joined), AfterValidator(_check_controller)] | None = None
    duration: Annotated[Real, number(0, MAX_DURATION, above=True)] = 30.0
    tolerance: Length = 0.1
    on_collision: Annotated[Literal["terminate", "continue"], Name] = "terminate"
    cohesion: Annotated[Real, number(0, 100)] = 0.0
    drones: Drones = Field(default_factory=Drones)
    network: NetworkKeys = Field(default_factory=NetworkKeys)
    conditions: Conditions = Field(default_factory=Conditions)
    camera: CameraKeys | None = None
    targets: tuple[Target, ...] = Field((), max_length=MAX_DRONES)
    obstacles: tuple[Obstacle, ...] = Field((), max_length=MAX_OBSTACLES)
    demand: Demand | None = None
    bounds: Bounds | None = None
    known_map: bool = False
    course: Course | None = None
    sensor: SensorKeys | None = None
    constraints: Constraints | None = None
    preset: Annotated[str, Name, AfterValidator(check_preset)] | None = None
    task_settings: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _lay_preset_under(self) -> Self:
        lay_under(self, self.task.prototype.defaults)
        lay_under(self, PRESETS.get(self.preset or "", {}))
        if self.camera:
            lay_under(self, {"drones": {"action": "velocity-yaw"}})
        if self.camera and self.task == "watch":
            lay_under(self, {"drones": {"target_range": self.camera.range}})
        vars(self)["task_settings"] = self.task.checked_settings(self.task_settings)
        return self

    def __hash__(self) -> int:
        return hash(tuple(value for key, value in vars(self).items() if key != "task_settings"))

    @property
    def own_task(self) -> Any:
        """A user's task as it was given: a class, an instance, `file.py:Class` or a plugin's name. None if built in."""
        return None if self.task.built_in else self.task.source

    @property
    def guide(self) -> Demand | None:
        """The demand, the bounds or the constraints. Each belongs to another task, so there is at most one."""
        return self.demand or self.bounds or self.constraints

    @property
    def pattern(self) -> str | None:
        """The pattern that draws a target for each drone, if there is one."""
        return self.targets[0].pattern if self.targets else None

    @property
    def planar(self) -> bool:
        """Whether the drones hold their starting heights: as given, or else whenever nothing asks for another."""
        return self.drones.planar

    @property
    def num_drones(self) -> int:
        """The size of the team."""
        drones = self.drones
        listed = drones.start or drones.formation
        return drones.count or (len(listed) if listed else 5 if self.pattern or not self.targets else len(self.targets))

    @property
    def altitude(self) -> float:
        """The height of drawn starts, and of every point given with two coordinates."""
        if self.drones.altitude:
            return self.drones.altitude
        airborne = self.drones.radius + START_GAP
        heights = [point[2] for point in self.drones.start or () if len(point) == 3 and point[2] >= airborne] or [
            max(t.waypoints[0][3], 0.3, self.drones.radius + 0.1)
            for t in self.targets
            if t.waypoints and len(t.waypoints[0]) == 4
        ]
        return statistics.median(heights) if heights else max(1.0, self.drones.radius + 0.1)
