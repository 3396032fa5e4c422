"""A flight as images, from PyBullet's software renderer."""

from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from flockopt.arrays import Array
from flockopt.envs.batch.worlds import State
from flockopt.envs.physics.client import pybullet
from flockopt.envs.rendering.camera import Camera, View
from flockopt.envs.rendering.marks import Marks, links
from flockopt.envs.rendering.stage import CONTACT, LINK, TARGET, Stage
from flockopt.envs.scenarios.scenario import Scenario

LENSES = (50.0, 25.0)  # degrees; a long lens keeps a map's walls upright
_SIZE = np.array([640, 480])
_NEAR = 0.05  # m
_LEAST_DOT = 3.0  # pixels; the radius of a drone on a large map


class Frames:
    """On a map the drones are too small for their model: they are discs over a picture that is rendered once."""

    def __init__(self, stage: Stage, camera: Camera, marks: Marks, scenario: Scenario) -> None:
        self._stage, self._camera, self._marks, self._radius = stage, camera, marks, scenario.drones.radius
        self._view: View | None = None
        moving = any(obstacle.waypoints for obstacle in scenario.obstacles)
        self._fineness = 2 if camera.whole_map and not moving else 1  # drawn larger and reduced, for smooth edges
        if camera.whole_map:
            stage.hide_team()

    def draw(self, state: State) -> Array:
        """(480, 640, 3) uint8."""
        view, whole_map = self._camera.view(state), self._camera.whole_map
        if not whole_map:
            self._stage.move(state)
        if not whole_map or self._stage.move_obstacles(state) or view != self._view:
            self._render(view)
        image = self._scenery.copy()
        pen = ImageDraw.Draw(image, "RGBA")
        for trail, color in zip(self._marks.trails(state), self._marks.colors, strict=True):
            self._line(pen, trail, _ink(color, 190 if whole_map else 130), 3 if self._fineness > 1 else 1)
        if whole_map:
            self._draw_team(pen, state)
        else:
            for link in links(state):
                self._line(pen, link, _ink(LINK, 220), 1)
        for _, position in self._marks.contacts:
            self._disc(pen, position, 2.2 * self._radius, 9.0, outline=_ink(CONTACT), width=3 * self._fineness)
        image = image.reduce(self._fineness)
        pen = ImageDraw.Draw(image)
        pen.text((8, 6), f"t = {state.time:.1f} s", fill=(30, 30, 30), font_size=15)
        if self._marks.contacts:
            pen.text((8, 26), str(self._marks.contacts[-1][0]), fill=_ink(CONTACT), font_size=15)
        return np.array(image)

    def _render(self, view: View) -> None:
        width, height = (self._fineness * _SIZE).tolist()
        pose = pybullet.computeViewMatrixFromYawPitchRoll(view.focus, view.distance, view.yaw, view.pitch, 0, 2)
        lens = pybullet.computeProjectionMatrixFOV(
            self._camera.field_of_view, width / height, _NEAR, 20 * view.distance
        )
        light = (
            {"lightDirection": (-0.3, 0.2, 1), "lightAmbientCoeff": 0.62, "lightDiffuseCoeff": 0.38}
            if self._camera.whole_map
            else {}
        )
        pixels = self._stage.call(
            "getCameraImage", width, height, pose, lens, flags=pybullet.ER_NO_SEGMENTATION_MASK, **light
        )[2]
        self._scenery = Image.fromarray(np.reshape(pixels, (height, width, 4)).astype(np.uint8)[..., :3])
        self._view, self._projection = view, np.reshape(pose, (4, 4)) @ np.reshape(lens, (4, 4))
        self._focal_length = lens[5] * height / 2  # pixels

    def _draw_team(self, pen: Any, state: State) -> None:
        own = len(state.target_position) == len(state.position)
        for k, position in enumerate(state.target_position):
            color = _ink(self._marks.colors[k] if own else TARGET)
            self._disc(pen, position, 1.9 * self._radius, 1.9 * _LEAST_DOT, outline=color, width=self._fineness + 1)
        for position, color in zip(state.position, self._marks.colors, strict=True):
            self._disc(pen, position, self._radius, 1.3 * _LEAST_DOT, fill=_ink(color), outline=(30, 30, 30))

    def _project(self, points: Array) -> tuple[Array, Array]:
        """Pixels (P, 2) and depths (P,) of the points that lie ahead of the camera."""
        clip = points @ self._projection[:3] + self._projection[3]
        clip = clip[clip[:, 3] > _NEAR]
        return (clip[:, :2] / clip[:, 3:] * (1, -1) + 1) * (self._fineness * _SIZE / 2), clip[:, 3]

    def _line(self, pen: Any, points: Array, color: tuple[int, ...], width: int) -> None:
        if len(pixels := self._project(points)[0]) > 1:  # the software renderer draws no lines of its own
            pen.line(pixels.ravel().tolist(), fill=color, width=width)

    def _disc(self, pen: Any, position: Array, radius: float, least_pixels: float, **style: Any) -> None:
        for center, depth in zip(*self._project(position[None]), strict=True):
            size = max(radius * self._focal_length / depth, least_pixels * self._fineness)
            pen.ellipse([*(center - size).tolist(), *(center + size).tolist()], **style)


def _ink(color: Any, opacity: int = 255) -> tuple[int, ...]:
    return (*(int(255 * part) for part in color), opacity)
