"""The `[drones]` table."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, ValidatorFunctionWrapHandler, field_validator, model_validator

from flockopt.envs.airframe import AIRFRAMES, design, hull_radius
from flockopt.envs.records import Airframe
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
from flockopt.errors import plain_name, unknown
from flockopt.team import DRONE_RADIUS, MAX_DRONES

_Moment = Annotated[Real, number(0, 100, above=True)]


class Quadrotor(Table):
    """The `[drones.airframe]` table: a user's own quadrotor, in SI units and degrees."""

    mass: Annotated[Real, number(0.001, 100)]
    thrust: Annotated[Real, number(0, 10_000, above=True)]
    motor_lag: Annotated[Real, number(0.001, 1)]
    arm: Annotated[Real, number(0.01, 1)] | None = None
    inertia: tuple[_Moment, _Moment, _Moment] | None = None
    rotor_radius: Annotated[Real, number(0.002, 1)] | None = None
    max_tilt: Annotated[Real, number(5, 45)] | None = None

    def designed(self) -> Airframe:
        return design(**self.model_dump(exclude_none=True))

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.designed()
        return self


class Drones(Table):
    start: Annotated[tuple[Point, ...], Field(min_length=1, max_length=MAX_DRONES)] | None = None
    count: Annotated[Whole, number(1, MAX_DRONES)] | None = None
    arrange: Annotated[Literal["scatter", "circle", "grid", "formation"], Name] = "scatter"
    altitude: Annotated[Real, number(0.1, MAX_ALTITUDE)] | None = None
    formation: Annotated[tuple[Point, ...], Field(min_length=1, max_length=MAX_DRONES)] | None = None
    weights: tuple[Annotated[Real, number(1e-3, 1e3)], ...] | None = Field(None, min_length=1)
    max_speed: Annotated[Real, number(0, 10, above=True)] = 1.0
    sensing_range: Annotated[Real, number(0, 100, above=True)] = 1.0
    target_range: Length | None = None
    planar: bool = True
    radius: Annotated[Real, number(0.01, 2)] = DRONE_RADIUS
    airframe: str | Quadrotor = "cf21"
    variation: Annotated[Real, number(0, 0.3)] = 0.0
    lidar: Annotated[Whole, number(0, 1024)] = 0

    @property
    def quadrotor(self) -> Airframe:
        """The figures and onboard gains that `airframe` stands for."""
        return AIRFRAMES[self.airframe] if isinstance(self.airframe, str) else self.airframe.designed()

    @field_validator("airframe", mode="wrap")
    @classmethod
    def _name_or_table(cls, value: Any, _: ValidatorFunctionWrapHandler) -> str | Quadrotor:
        if isinstance(value, dict | Quadrotor):
            return Quadrotor.model_validate(value)
        if not isinstance(value, str) or plain_name(value) not in AIRFRAMES:
            raise ValueError(f"{unknown('airframe', value, AIRFRAMES)}; or give a table of mass, thrust and motor_lag")
        return plain_name(value)

    @model_validator(mode="after")
    def _fit_hull(self) -> Self:
        if "radius" not in self.model_fields_set:
            vars(self)["radius"] = hull_radius(self.quadrotor)
        return self
