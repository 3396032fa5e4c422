"""A forward camera on a drone's body: what it takes in, how often, and its observation keys.

Internal: shared by flockopt's packages.
"""

import math
from dataclasses import dataclass

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import InputError, unknown
from flockopt.observation import Key, Keys, list_keys

IMAGES = ("depth", "segmentation", "rgb")
NOTHING, FLOOR, OBSTACLE, DRONE, TARGET = range(5)  # in `segmentation`. A target's id, where known, is added to TARGET
_MOST_PIXELS = 1024  # along a side
_MOST_DETECTIONS = 256


@dataclass(frozen=True, kw_only=True)
class Camera:
    """The pinhole camera of every drone of a team. Metres, seconds and degrees.

    It sits at the drone's centre, looks along the body's x axis, and turns and tilts with the body.
    """

    fov: float = 87.0
    """The width of the field of view. Pixels are square, so `size` gives its height."""
    range: float = 3.0
    """How far it detects a target, and the depth at which its images end."""
    rate: float = 12.0
    """Frames a second."""
    pitch: float = 0.0
    """How far it is tilted down on the body."""
    anonymous: bool = False
    """Whether detections come without the targets' ids."""
    false_alarms: float = 0.0
    """The mean number of detections of nothing, in a frame."""
    noise_growth: float = 0.004
    """At a distance r, each coordinate of a detection has the standard deviation `target_noise` + this times r^2."""
    max_detections: int = 16
    """How many a frame may hold. The nearest are kept."""
    images: tuple[str, ...] = ()
    """Any of `depth`, `segmentation` and `rgb`."""
    size: tuple[int, int] = (64, 48)
    """The images' width and height, in pixels."""

    def __post_init__(self) -> None:
        for name in self.images:
            if name not in IMAGES:
                raise InputError(unknown("image", name, IMAGES))
        for wrong, complaint in (
            (not 0 < self.fov < 180, "fov must be above 0 and under 180 degrees"),
            (not 0 < self.range < math.inf, "range must be positive and finite"),
            (not self.rate > 0, "rate must be positive"),
            (not abs(self.pitch) <= 90, "pitch must be between -90 and 90 degrees"),
            (not 0 <= self.noise_growth <= 1, "noise_growth must be between 0 and 1"),
            (not 1 <= self.max_detections <= _MOST_DETECTIONS, f"max_detections must be 1 to {_MOST_DETECTIONS}"),
            (not 0 <= self.false_alarms <= self.max_detections, "false_alarms must be between 0 and max_detections"),
            (not 2 <= min(self.size) <= max(self.size) <= _MOST_PIXELS, f"size must be 2 to {_MOST_PIXELS} pixels"),
        ):
            if wrong:
                raise InputError(complaint)

    @property
    def half_extent(self) -> tuple[float, float]:
        """Half the width and half the height of what it takes in at a depth of 1."""
        half_width = math.tan(math.radians(self.fov) / 2)
        return half_width, half_width * self.size[1] / self.size[0]

    @property
    def axes(self) -> Array:
        """Its forward, left and up directions in the body's frame, as rows."""
        cos, sin = math.cos(math.radians(self.pitch)), math.sin(math.radians(self.pitch))
        return np.array([[cos, 0.0, -sin], [0.0, 1.0, 0.0], [sin, 0.0, cos]])

    @property
    def pixels(self) -> Array:
        """Where each pixel's ray is at a depth of 1, along `axes`: (height, width, 3), from the top left."""
        left, up = (
            half * (1 - (2 * np.arange(count) + 1) / count)
            for half, count in zip(self.half_extent, self.size, strict=True)
        )
        return np.stack(np.broadcast_arrays(1.0, left, up[:, None]), axis=-1)

    def last_frame(self, step: Array, dt: float) -> Array:
        """The control step in which the newest frame was taken, as of each `step`."""
        per_step = min(self.rate * dt, 1.0)
        return np.ceil(np.floor(step * per_step + 1e-9) / per_step - 1e-6).astype(np.int64)

    def keys(self, detects: bool) -> Keys:
        """What it adds to a drone's row of the observation, in a task in which it `detects` targets or not."""
        shape = self.size[::-1]
        images = {"depth": Key(shape), "segmentation": Key(shape, np.int32), "rgb": Key((*shape, 3), np.uint8)}
        keys = {"camera_time": Key()} | {name: images[name] for name in self.images}
        return keys | list_keys("detection", self.max_detections, "position") if detects else keys
