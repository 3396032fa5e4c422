"""Where the camera stands: behind the team, or above the whole map."""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.rendering.layers import present_targets
from flockopt.envs.rendering.scenery import DrawnScenery
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State

_FOLLOWING = (20.0, -52.0)  # yaw and pitch in degrees
_SLANT = -58.0  # the pitch over a map in 3-D, where heights must show
_HEADINGS = (12.0, 78.0)  # and its yaws, of which the one that shows it larger is taken
_ROOM = 0.35  # m; kept in view around a drone's hull
_LEAST_HALF_VIEW = 16  # hull radii from the middle of the picture to its top
_CLOSING = 0.5  # 1/s; how fast the camera comes nearer again. It backs away at once
_LARGEST_MAP = 60.0  # m; on a larger one the team is followed, unless it is spread over much of it
_CAPTION_SHARE = 0.06  # of half the picture's height
_WALLS = 4  # so many still, oblong obstacles make a map, even when the targets move


class CameraPose(NamedTuple):
    focus: tuple[float, float, float]
    distance: float
    yaw: float
    pitch: float


class ChaseCamera:
    """Keeps every drone in view.

    `lenses` gives the degrees from top to bottom, when following and over a map. `aspect` is width over height.
    """

    def __init__(
        self, scenario: Scenario, state: State, scenery: DrawnScenery, lenses: tuple[float, float], aspect: float
    ) -> None:
        self._lenses = lenses
        self._aspect = aspect
        self._radius = scenario.drones.radius
        self._planar = scenario.planar
        self._map = _map_corners(scenario, state, scenery)
        walls = sum(
            _WALLS if solid.compound else solid.half_size[0] != solid.half_size[1] for solid, _ in scenery.fixed
        )
        scatters = scenario.task.problem in ("watch", "assignment")
        is_map = scatters or walls >= _WALLS or (targets_are_still(scenario) and bool(scenario.obstacles))
        spread = np.ptp(state.position, axis=0).max()
        self.frame(is_map and bool(np.ptp(self._map, axis=0).max() < max(_LARGEST_MAP, 3 * spread)))

    def frame(self, whole_map: bool) -> None:
        """Show the whole map from above, or follow the team."""
        self.whole_map = whole_map
        self.zoom = 1.0
        self.field_of_view = self._lenses[whole_map]
        self.yaw, self.pitch = _FOLLOWING
        self._slope = math.tan(math.radians(self.field_of_view / 2))
        if whole_map and self._planar:
            self.yaw = 0.0
            self.pitch = -72.0 - self.field_of_view / 6  # the wider the lens, the more a slant distorts a map
        elif whole_map:
            self.pitch = _SLANT - self.field_of_view / 10
            distances = {}
            for self.yaw in _HEADINGS:
                distances[self._fit(self._map - self._map.mean(axis=0), 0.0)] = self.yaw
            self.yaw = distances[min(distances)]
        self._distance = 0.0
        self._time = 0.0

    def view(self, state: State, covered: float = 0.0) -> CameraPose:
        """A map is kept out of the `covered` share of the picture's width, on the right."""
        drones = state.position
        targets = state.target_position[present_targets(state)]
        room = self._radius + _ROOM
        if self.whole_map:
            focus = self._map.mean(axis=0)
            offsets = np.vstack([self._map, drones, targets]) - focus
            distance = max(self._fit(offsets, room / 2, 1 - covered), self._distance)
            focus = focus + covered * self._aspect * self._slope * self.zoom * distance * self.axes()[0]
        else:
            focus = drones.mean(axis=0)
            reach = np.linalg.norm(drones - focus, axis=1).max()
            near = np.linalg.norm(targets - focus, axis=1) < 2 * reach + 2.0
            distance = self._fit(np.vstack([drones, targets[near]]) - focus, room)
            distance += max(self._distance - distance, 0.0) * math.exp(-_CLOSING * abs(state.time - self._time))
        self._distance = distance
        self._time = state.time
        return CameraPose(tuple(focus.tolist()), self.zoom * distance, self.yaw, self.pitch)

    def corner(self, view: CameraPose) -> Array:
        """A point just inside the upper left corner of the picture, in front of the scene."""
        right, up, ahead = self.axes()
        depth = view.distance / 4
        inward = ahead + self._slope * (0.93 * up - (self._aspect - 0.04) * right)
        return np.array(view.focus) - view.distance * ahead + depth * inward

    def axes(self) -> tuple[Array, Array, Array]:
        """Right, up and ahead."""
        yaw, pitch = np.radians([self.yaw, self.pitch])
        right = np.array([math.cos(yaw), math.sin(yaw), 0.0])
        ahead = np.array([-math.sin(yaw) * math.cos(pitch), math.cos(yaw) * math.cos(pitch), math.sin(pitch)])
        return right, np.cross(right, ahead), ahead

    def _fit(self, offsets: Array, room: float, width: float = 1.0) -> float:
        """The least distance from which points at these offsets from the focus are in view, with room to spare."""
        right, up, ahead = self.axes()
        aside = np.maximum((np.abs(offsets @ right) + room) / (width * self._aspect), np.abs(offsets @ up) + room)
        below_caption = self._slope * (1 - _CAPTION_SHARE)
        least = _LEAST_HALF_VIEW * self._radius / self._slope
        return max(float((aside / below_caption - offsets @ ahead).max()), least)


def targets_are_still(scenario: Scenario) -> bool:
    return all(len({row[1:] for row in target.waypoints or ()}) == 1 for target in scenario.targets)


def _map_corners(scenario: Scenario, state: State, scenery: DrawnScenery) -> Array:
    """The corners (8, 3) of the box that holds the starts, the targets' paths and the obstacles' outlines."""
    paths = [np.array(target.waypoints)[:, 1:] for target in scenario.targets if target.waypoints]
    flown = np.vstack([state.position, *paths])
    low = flown.min(axis=0)
    high = flown.max(axis=0)
    outline = np.vstack([flown, scenery.outline(state)])
    low[:2] = outline[:, :2].min(axis=0)
    high[:2] = outline[:, :2].max(axis=0)
    if not scenario.planar:
        low[2] = 0.0  # the plumb lines end on the floor
        high[2] = max(high[2], min(outline[:, 2].max(), scenery.top))
    return np.stack(np.meshgrid(*zip(low, high, strict=True)), axis=-1).reshape(-1, 3)
