"""The bodies that stand for a flight's drones, targets and obstacles in PyBullet's GUI. It simulates nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.physics.client import Client, pybullet
from flockopt.envs.rendering.colors import SHADOW, drone_colors
from flockopt.envs.rendering.cutting import normals
from flockopt.envs.rendering.drone_model import FRAME_COLOR, drone_model, target_model
from flockopt.envs.rendering.layers import present_targets, target_colors
from flockopt.envs.rendering.scenery import DrawnScenery, Surface, ground, shadow, tiles
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State

HIDDEN = (0, 0, -1000)
_UPRIGHT = (0, 0, 0, 1)
_MOST_TRIANGLES = 20_000  # of one shape; PyBullet takes 131,072 vertices at a time
_SUNK = 0.02  # m; the floor's layers are this far apart, since the GUI tells near depths apart only so well


class Stage:
    def __init__(
        self, client: Client, scenario: Scenario, state: State, scenery: DrawnScenery, radii: Array, whole_map: bool
    ) -> None:
        """The drones are drawn with these `radii`. A map lies on a plain floor, and a followed team over tiles."""
        self._client = client
        self._props = scenery.props
        self.top = scenery.top
        self.call("resetSimulation")
        self.call("removeAllUserDebugItems")
        floor = scenery.map_floor if whole_map else 0.0
        self._add_surface(ground(state.position[0], floor - 2 * _SUNK))
        self._tiles = [] if whole_map else self._add_surface(tiles(np.zeros(2), 16.0, -_SUNK))
        for surface in (*scenery.still, *scenery.cloud_surfaces()):
            self._add_surface(surface)
        for surface in scenery.still:
            self._add_surface(Surface(shadow(surface.triangles, floor), SHADOW))
        self._prop_bodies = [[k for own in prop.surfaces for k in self._add_surface(own)] for prop in scenery.props]
        frame, colored = drone_model()
        self._frames = self._add_copies(frame, radii, np.tile(FRAME_COLOR, (len(radii), 1)))
        self.drones = self._add_copies(colored, radii, drone_colors(np.arange(len(radii))))
        colors = target_colors(scenario, len(state.target_position))
        self._targets = self._add_copies(target_model(), np.full(len(colors), 0.5 * radii.min()), colors)

    def call(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        return getattr(pybullet, name)(*arguments, physicsClientId=self._client.id, **keywords)

    def add_ball(self, color: Sequence[float], position: Any, radius: float) -> int:
        """`color` may have an opacity."""
        return self.call("createMultiBody", 0, -1, self._shape(radius * target_model(), color), position)

    def place(self, body: int, position: Any, orientation: Any = _UPRIGHT) -> None:
        self.call("resetBasePositionAndOrientation", body, position, orientation)

    def move(self, state: State) -> None:
        for k, (position, turn) in enumerate(zip(state.position.tolist(), state.orientation.tolist(), strict=True)):
            self.place(self.drones[k], position, turn)
            self.place(self._frames[k], position, turn)
        targets = np.where(present_targets(state)[:, None], state.target_position, HIDDEN)
        for body, position in zip(self._targets, targets.tolist(), strict=True):
            self.place(body, position)
        for prop, bodies in zip(self._props, self._prop_bodies, strict=True):
            pose = [*HIDDEN, *_UPRIGHT] if (pose_now := prop.pose(state)) is None else pose_now.tolist()
            for body in bodies:
                self.place(body, pose[:3], pose[3:])
        for body in self._tiles:
            self.place(body, [*2 * np.rint(state.position[:, :2].mean(axis=0) / 2), 0.0])

    def _shape(self, triangles: Array, color: Sequence[float]) -> int:
        """With both sides of each triangle, since a mesh need not be closed."""
        triangles = np.concatenate([triangles, triangles[:, ::-1]])
        return self.call(
            "createVisualShape",
            pybullet.GEOM_MESH,
            vertices=triangles.reshape(-1, 3).tolist(),
            indices=list(range(3 * len(triangles))),
            normals=np.repeat(normals(triangles), 3, axis=0).tolist(),
            rgbaColor=(*color, 1.0)[:4],
            specularColor=(0, 0, 0),
        )

    def _add_surface(self, surface: Surface) -> list[int]:
        """Triangles with no area are left out, since the GUI draws them black."""
        triangles, color = surface
        triangles = triangles[np.cross(*np.diff(triangles, axis=1).swapaxes(0, 1)).round(8).any(axis=1)]
        parts = [triangles[k : k + _MOST_TRIANGLES] for k in range(0, len(triangles), _MOST_TRIANGLES)]
        return [self.call("createMultiBody", 0, -1, self._shape(part, color)) for part in parts]

    def _add_copies(self, triangles: Array, scales: Array, colors: Array) -> list[int]:
        """Those of one size and colour share a shape."""
        looks = [(scale, *color) for scale, color in zip(scales.tolist(), colors.tolist(), strict=True)]
        shapes = {look: self._shape(look[0] * triangles, look[1:]) for look in dict.fromkeys(looks)}
        return [self.call("createMultiBody", 0, -1, shapes[look], HIDDEN) for look in looks]
