"""Where the camera stands: behind the team, or above the whole map."""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.batch.worlds import State
from flockopt.envs.scenarios.scenario import Scenario

ASPECT = 4 / 3
_FOLLOWING = (20.0, -52.0)  # yaw and pitch in degrees
_ROOM = 0.35  # m; kept in view around a drone's hull
_LEAST_HALF_VIEW = 16  # hull radii from the middle of the picture to its top
_CLOSING = 0.5  # 1/s; how fast the camera comes nearer again. It backs away at once
_LARGEST_MAP = 60.0  # m; on a larger one the team is followed, unless it is spread over much of it
_WALLS = 4  # so many still boxes make a map, even when the targets move


class View(NamedTuple):
    focus: tuple[float, float, float]
    distance: float
    yaw: float
    pitch: float


class Camera:
    """Keeps every drone in view. `lenses` gives the degrees from top to bottom: when following, and over a map."""

    def __init__(self, scenario: Scenario, state: State, lenses: tuple[float, float]) -> None:
        self._lenses, self._radius = lenses, scenario.drones.radius
        self._map = _map_corners(scenario, state)
        still = all(len({row[1:] for row in target.waypoints or ()}) == 1 for target in scenario.targets)
        walls = sum(obstacle.shape == "box" and not obstacle.waypoints for obstacle in scenario.obstacles)
        size, spread = np.ptp(self._map, axis=0).max(), np.ptp(state.position, axis=0).max()
        self.frame(bool((walls >= _WALLS or (still and scenario.obstacles)) and size < max(_LARGEST_MAP, 3 * spread)))

    def frame(self, whole_map: bool) -> None:
        """Show the whole map from above, or follow the team."""
        self.whole_map, self.zoom = whole_map, 1.0
        self.field_of_view = self._lenses[whole_map]
        # The wider the lens, the more a slanted view distorts a map.
        self.yaw, self.pitch = (0.0, -72.0 - self.field_of_view / 6) if whole_map else _FOLLOWING
        self._slope = math.tan(math.radians(self.field_of_view / 2))
        self._distance, self._time = 0.0, 0.0

    def view(self, state: State) -> View:
        drones, room = state.position, self._radius + _ROOM
        if self.whole_map:
            low, high = self._map.min(axis=0), self._map.max(axis=0)
            focus, points = (low + high) / 2, np.vstack([self._map, drones, state.target_position])
            distance = max(self._fit(points - focus, room / 2), self._distance)
        else:
            focus = drones.mean(axis=0)
            reach = np.linalg.norm(drones - focus, axis=1).max()
            near = np.linalg.norm(state.target_position - focus, axis=1) < 2 * reach + 2.0
            distance = self._fit(np.vstack([drones, state.target_position[near]]) - focus, room)
            distance += max(self._distance - distance, 0.0) * math.exp(-_CLOSING * abs(state.time - self._time))
        self._distance, self._time = distance, state.time
        return View(tuple(focus.tolist()), self.zoom * distance, self.yaw, self.pitch)

    def _fit(self, offsets: Array, room: float) -> float:
        """The least distance from which points at these offsets from the focus are in view, with room to spare."""
        yaw, pitch = math.radians(self.yaw), math.radians(self.pitch)
        right = np.array([math.cos(yaw), math.sin(yaw), 0.0])
        ahead = np.array([-math.sin(yaw) * math.cos(pitch), math.cos(yaw) * math.cos(pitch), math.sin(pitch)])
        aside = np.maximum((np.abs(offsets @ right) + room) / ASPECT, np.abs(offsets @ np.cross(right, ahead)) + room)
        return max(float((aside / self._slope - offsets @ ahead).max()), _LEAST_HALF_VIEW * self._radius / self._slope)


def _map_corners(scenario: Scenario, state: State) -> Array:
    """The corners (8, 3) of the box that holds the starts, the targets' paths and the obstacles' outlines."""
    paths = [np.array(target.waypoints)[:, 1:] for target in scenario.targets]
    flown = np.vstack([state.position, *paths])
    low, high = flown.min(axis=0), flown.max(axis=0)
    for obstacle, center in zip(scenario.obstacles, state.obstacle_position[:, :2], strict=True):
        half = np.divide(obstacle.size[:2], 2) if obstacle.size else obstacle.radius
        low[:2], high[:2] = np.minimum(low[:2], center - half), np.maximum(high[:2], center + half)
    return np.stack(np.meshgrid(*zip(low, high, strict=True)), axis=-1).reshape(-1, 3)
