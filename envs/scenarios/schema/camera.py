"""The `[camera]` table."""

from typing import Annotated, Self

from pydantic import model_validator

from flockopt.camera import Camera
from flockopt.envs.scenarios.schema.fields import Name, Real, Table, Whole, number
from flockopt.team import CONTROL_RATE


class CameraKeys(Table):
    """The fields of `Camera`."""

    fov: Real = Camera.fov
    range: Annotated[Real, number(0, 200, above=True)] = Camera.range
    rate: Annotated[Real, number(0, CONTROL_RATE, above=True)] = Camera.rate
    pitch: Real = Camera.pitch
    anonymous: bool = Camera.anonymous
    false_alarms: Real = Camera.false_alarms
    noise_growth: Real = Camera.noise_growth
    max_detections: Whole = Camera.max_detections
    images: tuple[Annotated[str, Name], ...] = Camera.images
    size: tuple[Whole, Whole] = Camera.size

    def device(self) -> Camera:
        return Camera(**self.model_dump())

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.device()
        return self
