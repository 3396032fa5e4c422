"""The bodies that stand for a flight's drones, targets and obstacles in a PyBullet client. It simulates nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pybullet_data

from flockopt.arrays import Array
from flockopt.envs.physics.client import URDF, Client, pybullet
from flockopt.envs.rendering.colors import OBSTACLE, WALL, drone_colors
from flockopt.envs.rendering.layers import present_targets, target_colors
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State
from flockopt.team import DRONE_RADIUS

HIDDEN = (0, 0, -1000)
_MAP_FLOOR = (1.0, 1.0, 0.98)
_UPRIGHT = (0, 0, 0, 1)


class Stage:
    def __init__(self, client: Client, scenario: Scenario, state: State, plain_floor: bool) -> None:
        """`plain_floor` lays a map on white; the chequered floor shows a following camera's motion."""
        self._client = client
        scale = scenario.drones.radius / DRONE_RADIUS
        self.call("resetSimulation")
        self.call("removeAllUserDebugItems")
        if plain_floor:  # just under a planar flight, so that the walls of a maze are low and its lanes open
            flown = np.vstack([state.position, state.target_position[present_targets(state)]])
            lowest = flown[:, 2].min() - scenario.drones.radius
            level = max(lowest - 0.2, 0.0) if scenario.planar else 0.0
            self.add(
                _MAP_FLOOR, pybullet.GEOM_BOX, (*state.position[0, :2], level - 0.01), halfExtents=(300, 300, 0.01)
            )
        else:
            self.call("loadURDF", f"{pybullet_data.getDataPath()}/plane.urdf")
        self.drones = [self.call("loadURDF", URDF, globalScaling=scale) for _ in state.position]
        for body, color in zip(self.drones, drone_colors(np.arange(len(self.drones))).tolist(), strict=True):
            self.call("changeVisualShape", body, -1, rgbaColor=(*color, 1.0))
        colors = target_colors(scenario, len(state.target_position)).tolist()
        self.targets = [self.add(color, pybullet.GEOM_SPHERE, HIDDEN, radius=0.03 * scale) for color in colors]
        # Pillars and walls are drawn to just above the flight, so that they hide little of it.
        heights = [row[3] for target in scenario.targets for row in target.waypoints or () if not scenario.planar]
        top = max([state.position[:, 2].max(), *heights]) + scenario.drones.radius + 0.09
        self._heights = np.full(len(scenario.obstacles), np.nan)  # where a body's middle is not its obstacle's
        self._obstacles = [
            self._obstacle(k, obstacle, state.obstacle_position[k], top, scenario.planar, plain_floor)
            for k, obstacle in enumerate(scenario.obstacles)
        ]
        self._placed = np.full(state.obstacle_position.shape, np.nan)

    def call(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        return getattr(pybullet, name)(*arguments, physicsClientId=self._client.id, **keywords)

    def add(self, color: Sequence[float], shape: int, position: Any = (0, 0, 0), **size: Any) -> int:
        visual = self.call("createVisualShape", shape, rgbaColor=(*color, 1.0)[:4], specularColor=(0, 0, 0), **size)
        return self.call("createMultiBody", 0, -1, visual, position)

    def place(self, body: int, position: Any, orientation: Any = _UPRIGHT) -> None:
        self.call("resetBasePositionAndOrientation", body, position, orientation)

    def move(self, state: State) -> None:
        for body, position, turn in zip(self.drones, state.position.tolist(), state.orientation.tolist(), strict=True):
            self.place(body, position, turn)
        targets = np.where(present_targets(state)[:, None], state.target_position, HIDDEN)
        for body, position in zip(self.targets, targets.tolist(), strict=True):
            self.place(body, position)
        self.move_obstacles(state)

    def move_obstacles(self, state: State) -> bool:
        """Returns whether any has moved."""
        moved = np.flatnonzero((state.obstacle_position != self._placed).any(axis=1)).tolist()
        self._placed = state.obstacle_position.copy()
        for k in moved:
            x, y, z = self._placed[k].tolist()
            if self._obstacles[k] >= 0:
                position = (x, y, z if np.isnan(self._heights[k]) else self._heights[k])
                self.place(self._obstacles[k], position)
        return bool(moved)

    def hide_team(self) -> None:
        for body in (*self.drones, *self.targets):
            self.place(body, HIDDEN)

    def _obstacle(self, k: int, obstacle: Any, center: Array, top: float, planar: bool, from_above: bool) -> int:
        """Its body, or -1 for a ceiling over a map."""
        if obstacle.shape == "sphere":
            return self.add(OBSTACLE, pybullet.GEOM_SPHERE, radius=obstacle.radius)
        if obstacle.shape == "cylinder":
            self._heights[k] = top / 2
            return self.add(WALL if from_above else OBSTACLE, pybullet.GEOM_MESH, **_pillar(obstacle.radius, top))
        half = [length / 2 for length in obstacle.size]
        bottom = center[2] - half[2]
        if from_above and not obstacle.waypoints and bottom >= top:
            return -1
        if planar and not obstacle.waypoints and bottom < top < center[2] + half[2]:
            half[2] = (top - bottom) / 2
            self._heights[k] = (top + bottom) / 2
        color = WALL if from_above and planar else (*(WALL if from_above else OBSTACLE), 0.7)
        return self.add(color, pybullet.GEOM_BOX, halfExtents=half)


def _pillar(radius: float, height: float, sides: int = 48) -> dict[str, list]:
    """A cylinder's side and top as a mesh. PyBullet's own cylinder looks like a boulder at this size."""
    angle = np.linspace(0, 2 * np.pi, sides + 1)
    up = np.array([0.0, 0.0, 1.0])
    rim = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    vertices = np.vstack([radius * rim + sign * height / 2 * up for sign in (-1, 1, 1)])
    low, high, top = np.arange(len(vertices)).reshape(3, -1)
    faces = [
        (low[k], low[k + 1], high[k + 1], low[k], high[k + 1], high[k], top[0], top[k], top[k + 1])
        for k in range(sides)
    ]
    normals = np.vstack([rim, rim, np.tile(up, (len(rim), 1))])
    return {"vertices": vertices.tolist(), "indices": np.ravel(faces).tolist(), "normals": normals.tolist()}
