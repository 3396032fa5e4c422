"""The `[conditions]` table."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, model_validator

from flockopt.envs.scenarios.schema.fields import Name, Point, Real, Table, check_point, number


class Conditions(Table):
    position_noise: Annotated[Real, number(0, 1)] = 0.0
    target_noise: Annotated[Real, number(0, 1)] = 0.0
    wind: Annotated[tuple[Annotated[Real, number(-20, 20)], ...], AfterValidator(check_point)] = (0, 0, 0)
    gust: Annotated[Real, number(0, 10)] = 0.0
    drag: bool = False
    drag_rate: Annotated[Real, number(0, 5, above=True)] | None = None
    estimator_ignores_drag: bool = False
    ground_effect: bool = False
    downwash: bool = False
    geofence: tuple[Point, Point] | None = None
    latency: Annotated[Real, number(0, 1)] = 0.0
    velocity_noise: Annotated[Real, number(0, 1)] = 0.0
    position_bias: Annotated[Real, number(0, 1)] = 0.0
    target_velocity: Annotated[Literal["exact", "estimated"], Name] = "exact"
    occlusion: bool = False
    detection: Annotated[Real, number(0, 1, above=True)] = 1.0
    obstacle_noise: Annotated[Real, number(0, 1)] = 0.0

    @property
    def has_drag(self) -> bool:
        """Wind acts through drag, so it turns that on. So does a `drag_rate`, unless `drag` is given as false."""
        by_rate = self.drag_rate is not None and "drag" not in self.model_fields_set
        return self.drag or by_rate or any(self.wind) or self.gust > 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.geofence and any(low >= high for low, high in zip(*self.geofence, strict=False)):
            raise ValueError("geofence must be [lowest corner, highest corner]")
        return self
