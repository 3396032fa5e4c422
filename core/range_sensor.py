"""A range sensor on a drone's body: where its rays point, how far and how well they read, and its observation keys.

Internal: shared by flockopt's packages.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.errors import InputError, plain_name, unknown
from flockopt.observation import Key, Keys

MAX_RAYS = 2**17
_MAX_CONES = 2**10
GOLDEN_ANGLE = 137.50776405  # degrees; the ideal sensor turns by this from scan to scan, to fill the gaps in its rays


@dataclass(frozen=True, kw_only=True)
class RangeSensor:
    """What every drone of a team scans with. Metres, seconds and degrees; `RangeSensor.named` gives the usual ones.

    It sits at the drone's centre, with x forward, y to the left and z up. The observation's `scan` holds the distance
    along each of `directions`: `range` where a ray met nothing, and zero where it gave no reading.
    """

    fov: tuple[float, float] = (360.0, 0.0)
    """The field of view: its width, and its height."""
    rays: tuple[int, int] = (1, 360)
    """Rows from the top down, and columns. All round, column 0 looks ahead and the rest follow to the left;
    otherwise they run from left to right, as in a picture."""
    pinhole: bool = False
    """Whether the rays pass through a camera's pixels. Otherwise they are evenly spaced in angle."""
    bearings: tuple[tuple[float, float], ...] = ()
    """Each ray's azimuth to the left and elevation, in place of the grid that `fov` and `rays` describe."""
    pitch: float = 0.0
    """How far the sensor is tilted down on the body."""
    beam: float = 0.0
    """The full angle of each ray's cone. A cone reads the nearest thing in it."""
    range: float = 10.0
    min_range: float = 0.0
    """Anything nearer gives no reading."""
    rate: float = 10.0
    """Scans a second."""
    noise: float = 0.0
    noise_growth: float = 0.0
    """A reading r has the standard deviation `noise` + `noise_growth` r^2."""
    dropout: float = 0.0
    """The chance that a ray gives no reading."""
    ideal: bool = False
    """Whether it is no device, but the way in which drones are told of still surfaces that are no plain shapes."""

    def __post_init__(self) -> None:
        width, height = self.fov
        for wrong, complaint in (
            (not 0 <= self.min_range < self.range < math.inf, "range must be finite, and beyond min_range"),
            (not (min(self.rays) >= 1 and self.count <= MAX_RAYS), f"rays must come to 1 to {MAX_RAYS:,}"),
            (self.beam and self.count > _MAX_CONES, f"a sensor with a beam may have {_MAX_CONES:,} rays at most"),
            (not (0 <= width <= 360 and 0 <= height <= 180), "fov must be within 360 by 180 degrees"),
            (self.pinhole and max(self.fov) >= 180, "the fov of a pinhole camera must be under 180 degrees"),
            (not 0 <= self.beam < 180, "beam must be at least 0 and under 180 degrees"),
            (not self.rate > 0, "rate must be positive"),
            (not (self.noise >= 0 and self.noise_growth >= 0), "noise and noise_growth must not be negative"),
            (not 0 <= self.dropout < 1, "dropout must be at least 0 and under 1"),
        ):
            if wrong:
                raise InputError(complaint)

    @classmethod
    def named(cls, kind: str, **changes: Any) -> "RangeSensor":
        """`lidar`, `lidar-3d`, `depth` or `multiranger`, with any of its fields changed."""
        if plain_name(kind) not in RANGE_SENSORS:
            raise InputError(unknown("range sensor", kind, RANGE_SENSORS))
        return replace(RANGE_SENSORS[plain_name(kind)], **changes)

    @classmethod
    def telling(cls, reach: float, planar: bool) -> Self:
        """The `ideal` sensor of drones that sense so far."""
        if planar:
            return cls(rays=(1, 128), range=reach, rate=12.0, ideal=True)
        count = 512
        spiral = [(k * GOLDEN_ANGLE % 360, math.degrees(math.asin((2 * k + 1) / count - 1))) for k in range(count)]
        return cls(fov=(360.0, 180.0), bearings=tuple(spiral), range=reach, rate=8.0, ideal=True)

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns into which a scan may be reshaped."""
        return (1, len(self.bearings)) if self.bearings else self.rays

    @property
    def count(self) -> int:
        """How many readings a scan has."""
        return math.prod(self.shape)

    @cached_property
    def all_round(self) -> bool:
        """Whether it leaves no heading more than ten degrees from a ray, so that a drone need not turn to look."""
        x, y, z = self.directions.T
        azimuth = np.sort(np.degrees(np.arctan2(y, x))[np.abs(z) < 0.9])
        return len(azimuth) > 0 and bool(np.diff(azimuth, append=azimuth[0] + 360).max() <= 20 + self.beam)

    @cached_property
    def directions(self) -> Array:
        """A unit vector for each reading, (count, 3), in the body's frame."""
        azimuth, elevation = np.radians(self.bearings).T if self.bearings else self._grid()
        x, y, z = np.cos(elevation) * np.cos(azimuth), np.cos(elevation) * np.sin(azimuth), np.sin(elevation)
        down = math.radians(self.pitch)
        return np.column_stack([math.cos(down) * x + math.sin(down) * z, y, math.cos(down) * z - math.sin(down) * x])

    def keys(self) -> Keys:
        """What it adds to a drone's row of the observation."""
        return {
            "scan": Key((self.count,)),
            "scan_time": Key(),
            "scan_position": Key((3,)),
            "scan_orientation": Key((4,), blank=(0, 0, 0, 1)),
        }

    def points(self, scan: ArrayLike, position: ArrayLike, orientation: ArrayLike) -> Array:
        """Where the rays of one scan met something, (K, 3), given its `scan_position` and `scan_orientation`."""
        scan = np.asarray(scan)
        met = (scan > 0) & (scan < np.float32(self.range))
        return np.asarray(position, float) + self.world_directions(orientation)[met] * scan[met, None]

    def world_directions(self, orientation: ArrayLike) -> Array:
        """`directions` in the world's frame, for a body with this quaternion (xyzw)."""
        *axis, w = np.asarray(orientation, float)
        skew = np.cross(axis, np.eye(3))
        return self.directions @ (np.eye(3) + 2 * w * skew + 2 * skew @ skew)

    def scan_of(self, points: ArrayLike) -> Array:
        """The scan that stands for a point cloud in the body's frame, (K, 3), such as a real lidar's driver gives.

        A point counts for the ray that is nearest to it in angle, unless it is out of view, and a ray reads its nearest
        point. A ray with none gives no reading; to say that it met nothing, give it a point beyond `range`.
        """
        from scipy.spatial import KDTree

        cloud = np.asarray(points, float).reshape(-1, 3)
        ranges = np.linalg.norm(cloud, axis=1)
        valid = np.isfinite(ranges) & (ranges > 0)
        tree = KDTree(self.directions)
        gaps = tree.query(self.directions, k=[min(4, self.count)])[0]
        within = 2 * math.sin(math.radians(self.beam) / 4) or max(gaps.max(), 1e-3)
        ray = tree.query(cloud[valid] / ranges[valid, None], distance_upper_bound=within)[1]
        nearest = np.full(self.count + 1, math.inf)
        np.minimum.at(nearest, ray, ranges[valid])
        return np.where(np.isfinite(nearest), np.minimum(nearest, self.range), 0.0)[:-1]

    def _grid(self) -> tuple[Array, Array]:
        """The azimuth and elevation of each ray, in radians."""
        (width, height), (rows, columns) = np.radians(self.fov), self.rays
        if self.pinhole:
            left = math.tan(width / 2) * (1 - (2 * np.arange(columns) + 1) / columns)
            up = math.tan(height / 2) * (1 - (2 * np.arange(rows) + 1) / rows)
            return np.tile(np.arctan(left), rows), np.arctan(up[:, None] / np.hypot(1, left)).ravel()
        azimuth = np.linspace(width / 2, -width / 2, columns) * (columns > 1)
        if self.fov[0] == 360:
            azimuth = math.tau * np.arange(columns) / columns
        return np.tile(azimuth, rows), np.repeat(np.linspace(height / 2, -height / 2, rows) * (rows > 1), columns)


RANGE_SENSORS = {
    "lidar": RangeSensor(rays=(1, 450), range=12.0, min_range=0.02, noise=0.01, dropout=0.01),
    "lidar-3d": RangeSensor(fov=(360.0, 90.0), rays=(16, 180), min_range=0.1, noise=0.02, dropout=0.01),
    "depth": RangeSensor(
        fov=(87.0, 58.0),
        rays=(48, 64),
        pinhole=True,
        range=6.0,
        min_range=0.11,
        rate=15.0,
        noise=0.002,
        noise_growth=0.004,
        dropout=0.02,
    ),
    "multiranger": RangeSensor(
        bearings=((0.0, 0.0), (90.0, 0.0), (180.0, 0.0), (270.0, 0.0), (0.0, 90.0)),
        beam=27.0,
        range=4.0,
        min_range=0.04,
        noise=0.01,
        dropout=0.01,
    ),
}
"""docs/sensors.md says which devices these stand for."""
