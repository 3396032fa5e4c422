"""The `[drones]` table."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    Field,
    PrivateAttr,
    SerializerFunctionWrapHandler,
    ValidatorFunctionWrapHandler,
    field_validator,
    model_serializer,
    model_validator,
)

from flockopt.arrays import Array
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
from flockopt.envs.scenarios.schema.range_sensor import RangeSensorKeys, name_or_table, sensor_of
from flockopt.errors import plain_name, unknown
from flockopt.team import DRONE_RADIUS, MAX_DRONES, safe_bound

PER_DRONE_NUMBERS = ("radius", "max_speed", "sensing_range", "target_range")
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
    """`airframe` and the `PER_DRONE_NUMBERS` may be lists, which are repeated along the team.

    `listed` and `each` give those. The attribute then holds what is safe to assume of any drone, as in `Team`, or the
    first airframe.
    """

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
    autopilot: Annotated[Literal["geometric", "firmware"], Name] = "geometric"
    action: Annotated[Literal["velocity", "velocity-yaw", "attitude", "rotors"], Name] = "velocity"
    variation: Annotated[Real, number(0, 0.3)] = 0.0
    lidar: Annotated[Whole, number(0, 1024)] = 0
    range_sensor: str | RangeSensorKeys | None = None
    _lists: dict[str, tuple[Any, ...]] = PrivateAttr(default_factory=dict)

    def listed(self, key: str) -> tuple[Any, ...]:
        """The values of a key that may be a list."""
        return self._lists.get(key, (getattr(self, key),))

    def each(self, key: str, count: int) -> Array:
        """One of the `PER_DRONE_NUMBERS` for each of so many drones, with 0 for None."""
        return np.resize(np.array([value or 0.0 for value in self.listed(key)], float), count)

    @property
    def quadrotors(self) -> list[Airframe]:
        """The figures and onboard gains that each listed airframe stands for."""
        return [AIRFRAMES[given] if isinstance(given, str) else given.designed() for given in self.listed("airframe")]

    @property
    def quadrotor(self) -> Airframe:
        """The first of them."""
        return self.quadrotors[0]

    @field_validator(*PER_DRONE_NUMBERS, mode="wrap")
    @classmethod
    def _numbers(cls, value: Any, check: ValidatorFunctionWrapHandler) -> Any:
        return _one_or_list(value, check)

    @field_validator("airframe", mode="wrap")
    @classmethod
    def _airframes(cls, value: Any, _: ValidatorFunctionWrapHandler) -> Any:
        return _one_or_list(value, _name_or_table)

    @field_validator("range_sensor", mode="wrap")
    @classmethod
    def _range_sensor(cls, value: Any, _: ValidatorFunctionWrapHandler) -> Any:
        return name_or_table(value)

    @model_validator(mode="after")
    def _settle(self) -> Self:
        """Set the lists aside, and fit each hull to its airframe."""
        values = vars(self)
        if isinstance(values["airframe"], tuple):
            self._lists["airframe"] = values["airframe"]
            values["airframe"] = values["airframe"][0]
        if self.range_sensor and "action" not in self.model_fields_set and not sensor_of(self.range_sensor).all_round:
            values["action"] = "velocity-yaw"  # so that the drones can look where they go
        if "radius" not in self.model_fields_set:
            values["radius"] = tuple(map(hull_radius, self.quadrotors))
        for key in PER_DRONE_NUMBERS:
            if isinstance(values[key], tuple):
                self._lists[key] = values[key]
                values[key] = safe_bound(key, values[key])
        self._lists = {key: listed for key, listed in self._lists.items() if len(listed) > 1}
        return self

    @model_serializer(mode="wrap")
    def _with_lists(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        keys = dump(self)
        return keys | {key: list(map(_plain, listed)) for key, listed in self._lists.items() if key in keys}


def _one_or_list(value: Any, check: Callable[[Any], Any]) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(value, list | tuple):
        return check(value)
    if not 0 < len(value) <= MAX_DRONES or any(entry is None for entry in value):
        raise ValueError(f"a list must have 1 to {MAX_DRONES:,} values, and none may be left out")
    return tuple(map(check, value))


def _name_or_table(value: Any) -> str | Quadrotor:
    if isinstance(value, dict | Quadrotor):
        return Quadrotor.model_validate(value)
    if not isinstance(value, str) or plain_name(value) not in AIRFRAMES:
        raise ValueError(f"{unknown('airframe', value, AIRFRAMES)}; or give a table of mass, thrust and motor_lag")
    return plain_name(value)


def _plain(value: Any) -> Any:
    return value.model_dump(mode="json", exclude_none=True) if isinstance(value, Quadrotor) else value
