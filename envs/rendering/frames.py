"""A flight as images, from PyBullet's software renderer."""

from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from flockopt.arrays import Array
from flockopt.envs.physics.client import pybullet
from flockopt.envs.rendering.camera import Camera, View
from flockopt.envs.rendering.colors import CONTACT, drone_colors
from flockopt.envs.rendering.history import History
from flockopt.envs.rendering.layers import Insight, Moment, Strokes, caption, overlay, present_targets, target_colors
from flockopt.envs.rendering.stage import Stage
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State

LENSES = (50.0, 25.0)  # degrees; a long lens keeps a map's walls upright
_NEAR = 0.05  # m
_DOT = 3.0  # pixels, in a picture 480 high
_FINENESS = 2  # lines are drawn this much larger and reduced, for smooth edges
_MOST_HEIGHTS = 12  # drones whose heights are listed in a corner
_DROPPED_OUT = (0.75, 0.75, 0.75)


class Frames:
    """On a map the drones are too small for their model: they are discs over a picture that is rendered once."""

    def __init__(
        self, stage: Stage, camera: Camera, history: History, scenario: Scenario, size: tuple[int, int]
    ) -> None:
        self._stage = stage
        self._camera = camera
        self._history = history
        self._scenario = scenario
        self._size = np.array(size)
        self._scale = min(size[0] / 640, size[1] / 480)
        self._pixel = _FINENESS * max(self._scale, 0.5)  # the unit of widths and of dots, in pixels as drawn
        self._font_size = max(round(15 * self._scale), 9)
        self._small_size = max(round(12 * self._scale), 8)
        self._font = ImageFont.load_default(self._font_size)
        self._small_font = ImageFont.load_default(self._small_size)
        self._colors = drone_colors(np.arange(scenario.num_drones))
        self._view: View | None = None
        self._rendered_once = camera.whole_map and not any(obstacle.waypoints for obstacle in scenario.obstacles)
        if camera.whole_map:
            stage.hide_team()

    def draw(self, state: State, insight: Insight, layers: set[str]) -> Array:
        """(height, width, 3) uint8."""
        view = self._camera.view(state)
        if not self._camera.whole_map:
            self._stage.move(state)
        if not self._camera.whole_map or self._stage.move_obstacles(state) or view != self._view:
            self._render(view)
        image = self._scenery.copy()
        pen = ImageDraw.Draw(image, "RGBA")
        if "trails" in layers:
            self._draw_trails(pen, state)
        dot = _DOT * self._pixel * view.distance / self._focal_length
        for strokes in overlay(Moment(self._scenario, state, insight, dot), layers).values():
            self._draw_strokes(pen, strokes)
        if self._camera.whole_map:
            self._draw_team(pen, state)
        for _, position in self._history.contacts:
            outline = {"outline": _ink(CONTACT), "width": round(3 * self._pixel)}
            self._disc(pen, position, 2.2 * self._scenario.drones.radius, 3 * _DOT, **outline)
        image = image.reduce(_FINENESS)
        self._write(ImageDraw.Draw(image), state, insight, layers)
        return np.array(image)

    def _render(self, view: View) -> None:
        fine = (_FINENESS * self._size).tolist()
        width, height = fine if self._rendered_once else self._size.tolist()
        pose = pybullet.computeViewMatrixFromYawPitchRoll(view.focus, view.distance, view.yaw, view.pitch, 0, 2)
        lens = pybullet.computeProjectionMatrixFOV(
            self._camera.field_of_view, width / height, _NEAR, 20 * view.distance
        )
        light = {}
        if self._camera.whole_map:
            light = {"lightDirection": (-0.3, 0.2, 1), "lightAmbientCoeff": 0.62, "lightDiffuseCoeff": 0.38}
        pixels = self._stage.call(
            "getCameraImage", width, height, pose, lens, flags=pybullet.ER_NO_SEGMENTATION_MASK, **light
        )[2]
        scenery = Image.fromarray(np.reshape(pixels, (height, width, 4)).astype(np.uint8)[..., :3])
        self._scenery = scenery.resize(fine, Image.Resampling.NEAREST)
        self._view = view
        self._projection = np.reshape(pose, (4, 4)) @ np.reshape(lens, (4, 4))
        self._focal_length = lens[5] * fine[1] / 2  # pixels

    def _draw_trails(self, pen: Any, state: State) -> None:
        for trail, color in zip(self._history.trails(state), self._colors, strict=True):
            pixels, depth = self._project(trail)
            if len(ahead := pixels[depth > _NEAR]) > 1:
                pen.line(ahead.ravel().tolist(), fill=_ink(color, 0.6), width=round(1.4 * self._pixel))

    def _draw_strokes(self, pen: Any, strokes: Strokes) -> None:
        """The software renderer draws no lines of its own."""
        pixels, depth = self._project(strokes.segments)
        ahead = (depth > _NEAR).all(axis=1)
        width = round(strokes.width * self._pixel)
        for ends, color in zip(pixels[ahead].reshape(-1, 4).tolist(), strokes.colors[ahead].tolist(), strict=True):
            pen.line(ends, fill=_ink(color, strokes.opacity), width=width)

    def _draw_team(self, pen: Any, state: State) -> None:
        radius = self._scenario.drones.radius
        present = present_targets(state)
        colors = target_colors(self._scenario, len(present))
        for position, color in zip(state.target_position[present], colors[present], strict=True):
            self._disc(pen, position, 1.9 * radius, 1.9 * _DOT, outline=_ink(color), width=round(1.6 * self._pixel))
        for position, color, active in zip(state.position, self._colors, state.active, strict=True):
            fill = _ink(color if active else _DROPPED_OUT)
            self._disc(pen, position, radius, 1.3 * _DOT, fill=fill, outline=(30, 30, 30))

    def _write(self, pen: Any, state: State, insight: Insight, layers: set[str]) -> None:
        halo = {"stroke_width": max(round(1.5 * self._scale), 1), "stroke_fill": (255, 255, 255)}
        if "numbers" in layers:
            pixels, depth = self._project(state.position)
            for k in np.flatnonzero(depth > _NEAR).tolist():
                gap = max(0.8 * self._scenario.drones.radius * self._focal_length / depth[k], 1.6 * _DOT * self._pixel)
                corner = ((pixels[k] + (gap, -gap)) / _FINENESS).tolist()
                pen.text(corner, str(k), _ink(0.8 * self._colors[k]), self._small_font, "ls", **halo)
        margin = self._font_size / 2
        if "heights" in layers and len(state.position) <= _MOST_HEIGHTS:
            lines = [f"{k}: {height:.2f} m high" for k, height in enumerate(state.position[:, 2])]
            for k, line in enumerate(lines):
                corner = (margin, self._size[1] - margin - 1.25 * self._small_size * (len(lines) - k))
                pen.text(corner, line, _ink(0.8 * self._colors[k]), self._small_font, **halo)
        pen.text((margin, margin), caption(state, insight), (30, 30, 30), self._font, **halo)
        if self._history.contacts:
            pen.text((margin, 3.6 * margin), str(self._history.contacts[-1][0]), _ink(CONTACT), self._font, **halo)

    def _project(self, points: Array) -> tuple[Array, Array]:
        """The pixels (..., 2) and depths (...) of points (..., 3). Pixels mean nothing behind the camera."""
        clip = points @ self._projection[:3] + self._projection[3]
        flat = clip[..., :2] / np.maximum(clip[..., 3:], _NEAR)
        return (flat * (1, -1) + 1) * (_FINENESS * self._size / 2), clip[..., 3]

    def _disc(self, pen: Any, position: Array, radius: float, least_pixels: float, **style: Any) -> None:
        center, depth = self._project(position)
        if depth > _NEAR:
            size = max(radius * self._focal_length / depth, least_pixels * self._pixel)
            pen.ellipse([*(center - size).tolist(), *(center + size).tolist()], **style)


def _ink(color: Any, opacity: float = 1.0) -> tuple[int, ...]:
    return tuple(int(255 * part) for part in (*color, opacity))
