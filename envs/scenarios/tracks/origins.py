"""Turning latitude and longitude, or the coordinates of a map grid, into metres from a local origin."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.scenarios.schema import MAX_COORDINATE

LOWEST = 1.0  # m; the height given to the lowest point of a path whose heights are not counted from the ground
_GROUND_HEIGHTS = (-0.05, 20.0)  # m; a lowest point between these is taken to be counted from the ground
_EQUATORIAL_RADIUS = 6_378_137.0  # m; WGS 84
_ECCENTRICITY_SQUARED = 6.69437999014e-3


class Origin(NamedTuple):
    in_degrees: bool
    point: Array  # (2,) longitude and latitude, or the grid's x and y
    ground: float | None  # the height that becomes z = 0; None if the first recording here had no heights

    def local(self, points: Array) -> Array:
        """Metres east and north, (S, 2)."""
        if not self.in_degrees:
            return points - self.point
        longitude, latitude = np.radians(self.point)
        east = [-np.sin(longitude), np.cos(longitude), 0.0]
        north = [-np.sin(latitude) * np.cos(longitude), -np.sin(latitude) * np.sin(longitude), np.cos(latitude)]
        return (_earth_centred(points) - _earth_centred(self.point[None])) @ np.transpose([east, north])

    def distance(self, point: Array) -> float:
        if self.in_degrees:
            return float(np.linalg.norm(np.diff(_earth_centred(np.array([self.point, point])), axis=0)))
        return float(np.linalg.norm(point - self.point))

    def note(self) -> str:
        x, y = self.point
        if self.in_degrees:
            return (
                f"is in degrees, and was read as metres east (x) and north (y) of latitude {y:.10g}, longitude {x:.10g}"
            )
        return f"lies far from the origin, as on a map grid, so it is counted from x = {x:.12g}, y = {y:.12g}"


@dataclass
class Origins:
    """Those of one scenario. Recordings that begin near each other share one, and so keep their relative places."""

    known: list[Origin] = field(default_factory=list)

    def near(self, in_degrees: bool, point: Array, lowest: float | None) -> Origin:
        """The origin for a recording that begins at `point`, and whose least height is `lowest`."""
        ground = None
        if lowest is not None:
            ground = 0.0 if _GROUND_HEIGHTS[0] <= lowest <= _GROUND_HEIGHTS[1] else lowest - LOWEST
        for k, origin in enumerate(self.known):
            if origin.in_degrees == in_degrees and origin.distance(point) < MAX_COORDINATE:
                if origin.ground is None:
                    self.known[k] = origin._replace(ground=ground)
                return self.known[k]
        self.known.append(Origin(in_degrees, point.copy(), ground))
        return self.known[-1]


def _earth_centred(points: Array) -> Array:
    """The Cartesian coordinates (S, 3) of longitudes and latitudes on the ellipsoid."""
    longitude, latitude = np.radians(points).T
    normal = _EQUATORIAL_RADIUS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    across = normal * np.cos(latitude)
    up = normal * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
    return np.column_stack([across * np.cos(longitude), across * np.sin(longitude), up])
