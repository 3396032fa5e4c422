"""The `scan` keys of `ObservationBuilder`: a user's own scans, or the ideal ones of obstacles that the user lists."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array, Observation
from flockopt.errors import InputError
from flockopt.geometry.scene import Scene
from flockopt.observation import blank_rows
from flockopt.range_sensor import GOLDEN_ANGLE, RangeSensor


class HeldScans:
    """Each drone's last scan. Before its first, and when time starts again, no ray has a reading."""

    def __init__(self, sensor: RangeSensor, drones: int) -> None:
        self._sensor = sensor
        self._keys = blank_rows(sensor.keys(), drones)
        self._tick = -1

    def held(self, time: float) -> Observation:
        stale = self._keys["scan_time"] > np.float32(time)
        self._keys["scan"][stale] = self._keys["scan_time"][stale] = 0.0
        return self._keys

    def take(self, scans: Sequence[ArrayLike | None] | Array, obs: Observation, given: Mapping[str, Any]) -> None:
        """`obs` already holds the keys that the user has `given`."""
        if not given.keys() & {"scan_orientation", "orientation"}:
            raise InputError("a scan needs scan_orientation, the quaternion (xyzw) of each drone's body as it scanned")
        if len(scans) != len(obs["position"]):
            raise InputError(f"scan must have an entry for each of the {len(obs['position'])} drones, not {len(scans)}")
        for drone, scan in enumerate(scans):
            if scan is None:
                continue
            self._keys["scan"][drone] = self._checked(drone, scan)
            for name in ("position", "orientation", "time"):
                self._keys[f"scan_{name}"][drone] = obs[f"scan_{name}" if f"scan_{name}" in given else name][drone]
            if not abs(np.linalg.norm(self._keys["scan_orientation"][drone]) - 1) < 0.01:
                raise InputError(f"the orientation of drone {drone}'s scan must be a unit quaternion (xyzw)")

    def cast(self, time: float, positions: Array, scene: Scene) -> None:
        """Scan what stands still in `scene`, if a scan is due."""
        if (tick := math.floor(time * self._sensor.rate + 1e-6)) == self._tick and time > 0:
            return
        self._tick = tick
        half_turn = math.radians(GOLDEN_ANGLE) * tick / 2
        orientation = (0.0, 0.0, math.sin(half_turn), math.cos(half_turn))
        directions = self._sensor.world_directions(orientation)
        still = scene.only(scene.still)
        self._keys["scan"][:] = [still.cast(position, directions, self._sensor.range)[0] for position in positions]
        self._keys["scan_time"][:] = time
        self._keys["scan_position"][:] = positions
        self._keys["scan_orientation"][:] = orientation

    def _checked(self, drone: int, scan: ArrayLike) -> Array:
        sensor = self._sensor
        wanted = f"scan[{drone}] must hold {sensor.count} ranges, or have shape {sensor.shape}"
        try:
            ranges = np.asarray(scan, float)
        except (TypeError, ValueError):
            raise InputError(wanted) from None
        if ranges.shape not in ((sensor.count,), sensor.shape):
            raise InputError(f"{wanted}, not {ranges.shape}")
        return np.where(ranges >= sensor.min_range, np.minimum(ranges, sensor.range), 0.0).ravel()
