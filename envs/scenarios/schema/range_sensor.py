"""The `[drones.range_sensor]` table."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from flockopt.envs.scenarios.schema.fields import Name, Real, Table, Whole, number
from flockopt.errors import plain_name
from flockopt.range_sensor import RangeSensor
from flockopt.team import CONTROL_RATE


class RangeSensorKeys(Table):
    """The fields of `RangeSensor`. Those that are left out are as in `kind`, or without one as in the class."""

    kind: Annotated[str, Name] | None = None
    fov: tuple[Real, Real] | None = None
    rays: tuple[Whole, Whole] | None = None
    pinhole: bool | None = None
    bearings: Annotated[tuple[tuple[Real, Real], ...], Field(min_length=1)] | None = None
    pitch: Annotated[Real, number(-90, 90)] | None = None
    beam: Real | None = None
    range: Annotated[Real, number(0, 200, above=True)] | None = None
    min_range: Real | None = None
    rate: Annotated[Real, number(0, CONTROL_RATE, above=True)] | None = None
    noise: Annotated[Real, number(0, 1)] | None = None
    noise_growth: Annotated[Real, number(0, 1)] | None = None
    dropout: Real | None = None

    def sensor(self) -> RangeSensor:
        given = self.model_dump(exclude_none=True, exclude={"kind"})
        return RangeSensor.named(self.kind, **given) if self.kind else RangeSensor(**given)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.sensor().bearings and (idle := sorted(self.model_fields_set & {"fov", "rays", "pinhole"})):
            raise ValueError(f"{idle[0]} describes a grid of rays, but this sensor has bearings; remove it")
        return self


def name_or_table(value: Any) -> str | RangeSensorKeys | None:
    if isinstance(value, str):
        RangeSensor.named(value)
        return plain_name(value)
    if isinstance(value, RangeSensor):
        value = {
            key: own for key, own in vars(value).items() if own != getattr(RangeSensor, key, own) and key != "ideal"
        }
    return None if value is None else RangeSensorKeys.model_validate(value)


def sensor_of(given: str | RangeSensorKeys) -> RangeSensor:
    return RangeSensor.named(given) if isinstance(given, str) else given.sensor()
