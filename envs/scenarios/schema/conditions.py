"""The `[conditions]` table."""

from typing import Annotated, Self

from pydantic import AfterValidator, model_validator

from flockopt.envs.scenarios.schema.fields import Point, Real, Table, check_point, number


class Conditions(Table):
    position_noise: Annotated[Real, number(0, 1)] = 0.0
    target_noise: Annotated[Real, number(0, 1)] = 0.0
    wind: Annotated[tuple[Annotated[Real, number(-20, 20)], ...], AfterValidator(check_point)] = (0, 0, 0)
    gust: Annotated[Real, number(0, 10)] = 0.0
    drag: bool = False
    ground_effect: bool = False
    downwash: bool = False
    geofence: tuple[Point, Point] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.geofence and any(low >= high for low, high in zip(*self.geofence, strict=False)):
            raise ValueError("geofence must be [lowest corner, highest corner]")
        return self
