"""A flight as images."""

import math
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from flockopt.arrays import Array
from flockopt.envs.rendering.camera import CameraPose, ChaseCamera
from flockopt.envs.rendering.colors import CONTACT, DROPPED_OUT, SHADOW, drone_colors
from flockopt.envs.rendering.drone_model import FRAME_COLOR, drone_model, drone_radii, magnified, placed, target_model
from flockopt.envs.rendering.history import History
from flockopt.envs.rendering.layers import (
    Insight,
    Moment,
    Strokes,
    caption,
    dots,
    overlay,
    present_targets,
    target_colors,
)
from flockopt.envs.rendering.onboard import VIEW_SHARE, OnboardView
from flockopt.envs.rendering.raster import NEAR, Canvas, Lens
from flockopt.envs.rendering.scenery import DrawnScenery, Surface, ground, shaded, shadow, tiles
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State

LENSES = (50.0, 25.0)  # degrees; a long lens keeps a map's walls upright
_DOT = 3.0  # pixels, in a picture 480 high
_LEAST_DRONE = 8.0  # such pixels; a drone of a smaller radius is magnified
_FINENESS = 2  # the picture is drawn this much larger and reduced, for smooth edges
_MOST_HEIGHTS = 12  # drones whose heights are listed in a corner


class Frames:
    """What stands still is painted once for each place of the camera. Over a map, no wall hides a drone."""

    def __init__(
        self, scenery: DrawnScenery, camera: ChaseCamera, history: History, scenario: Scenario, size: tuple[int, int]
    ) -> None:
        self._scenery = scenery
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
        self._radii = drone_radii(scenario)
        self._floor = scenery.map_floor if camera.whole_map else 0.0
        self._still = scenery.still + scenery.cloud_surfaces()
        self._view: CameraPose | None = None
        self._onboard: OnboardView | None = None

    def draw(self, state: State, insight: Insight, layers: set[str]) -> Array:
        """(height, width, 3) uint8."""
        view = self._camera.view(state, VIEW_SHARE if "view" in layers else 0.0)
        if view != self._view:
            self._look(view)
        canvas = self._backdrop.copy()
        metres = self._pixel * view.distance / self._lens.focal_length  # of a pixel, at the focus
        radii = magnified(self._radii, _LEAST_DRONE * metres)
        self._paint(canvas, self._scenery.moving(state))
        for own in dots(insight, layers, self._scenery.top).values():
            canvas.sprinkle(own.points, own.colors, round(own.size * self._pixel))
        image = Image.fromarray(canvas.image)
        self._draw_lines(ImageDraw.Draw(image, "RGBA"), Moment(self._scenario, state, insight, _DOT * metres), layers)
        canvas.image[:] = np.asarray(image)
        self._paint_team(canvas, state, radii)
        image = Image.fromarray(canvas.image).reduce(_FINENESS)
        self._write(ImageDraw.Draw(image), state, insight, layers, radii)
        if "view" in layers:
            self._paste_view(image, state, insight)
        return np.array(image)

    def _paste_view(self, image: Image.Image, state: State, insight: Insight) -> None:
        """In the lower right corner."""
        self._onboard = self._onboard or OnboardView(self._scenario, state, insight.bodies, _FINENESS * self._size)
        inset = self._onboard.draw(state).reduce(_FINENESS)
        image.paste(inset, tuple((self._size - inset.size - self._font_size // 2).tolist()))

    def _look(self, view: CameraPose) -> None:
        axes = np.array(self._camera.axes())
        size = _FINENESS * self._size
        focal_length = size[1] / 2 / math.tan(math.radians(self._camera.field_of_view / 2))
        self._view = view
        self._lens = Lens(view.focus - view.distance * axes[2], axes, focal_length, size)
        self._backdrop = Canvas.blank(self._lens)
        self._backdrop.paint(*ground(np.array(view.focus), self._floor))
        if not self._camera.whole_map:
            self._backdrop.paint(*tiles(np.array(view.focus), 2 * view.distance, self._floor))
        self._paint(self._backdrop, self._still)

    def _paint(self, canvas: Canvas, surfaces: list[Surface]) -> None:
        for surface in surfaces:
            canvas.paint(shadow(surface.triangles, self._floor), SHADOW)
            canvas.paint(surface.triangles, shaded(surface, self._lens.eye - surface.triangles[:, 0]))

    def _paint_team(self, canvas: Canvas, state: State, radii: Array) -> None:
        if self._camera.whole_map:
            canvas.nearness[:] = 0.0
        else:
            present = present_targets(state)
            balls = state.target_position[present, None, None] + 0.5 * radii.min() * target_model()
            self._paint_copies(canvas, balls, target_colors(self._scenario, len(present))[present])
        frame, colored = (placed(part, state.position, state.orientation, radii) for part in drone_model())
        self._paint_copies(canvas, frame, np.array([FRAME_COLOR]))
        self._paint_copies(
            canvas, colored, np.where(np.asarray(state.active, bool)[:, None], self._colors, DROPPED_OUT)
        )

    def _paint_copies(self, canvas: Canvas, copies: Array, colors: Array) -> None:
        """Triangles (L, T, 3, 3), each copy in its colour."""
        triangles = copies.reshape(-1, 3, 3)
        light = shaded(Surface(triangles, (1.0, 1.0, 1.0)), self._lens.eye - triangles[:, 0])
        canvas.paint(triangles, (light.reshape(copies.shape[:3]) * colors[:, None]).reshape(-1, 3))

    def _draw_lines(self, pen: Any, moment: Moment, layers: set[str]) -> None:
        if "trails" in layers:
            self._draw_trails(pen, moment.state)
        for strokes in overlay(moment, layers).values():
            self._draw_strokes(pen, strokes)
        if self._camera.whole_map:
            self._draw_targets(pen, moment.state)
        for contact, position in self._history.contacts:
            outline = {"outline": _ink(CONTACT), "width": round(3 * self._pixel)}
            self._disc(pen, position, 2.2 * self._radii[contact.drone], 4.5 * _DOT, **outline)

    def _draw_trails(self, pen: Any, state: State) -> None:
        for trail, color in zip(self._history.trails(state), self._colors, strict=True):
            pixels, depth = self._lens.project(trail)
            if len(ahead := pixels[depth > NEAR]) > 1:
                pen.line(ahead.ravel().tolist(), fill=_ink(color, 0.6), width=round(1.4 * self._pixel))

    def _draw_strokes(self, pen: Any, strokes: Strokes) -> None:
        pixels, depth = self._lens.project(strokes.segments)
        ahead = (depth > NEAR).all(axis=1)
        width = round(strokes.width * self._pixel)
        for ends, color in zip(pixels[ahead].reshape(-1, 4).tolist(), strokes.colors[ahead].tolist(), strict=True):
            pen.line(ends, fill=_ink(color, strokes.opacity), width=width)

    def _draw_targets(self, pen: Any, state: State) -> None:
        present = present_targets(state)
        colors = target_colors(self._scenario, len(present))
        least = 1.35 * magnified(np.ones(len(self._radii)), _LEAST_DRONE)[0]
        for position, color in zip(state.target_position[present], colors[present], strict=True):
            self._disc(
                pen, position, 1.35 * self._radii.max(), least, outline=_ink(color), width=round(1.4 * self._pixel)
            )

    def _write(self, pen: Any, state: State, insight: Insight, layers: set[str], radii: Array) -> None:
        halo = {"stroke_width": max(round(1.5 * self._scale), 1), "stroke_fill": (255, 255, 255)}
        if "numbers" in layers:
            pixels, depth = self._lens.project(state.position)
            for k in np.flatnonzero(depth > NEAR).tolist():
                gap = 0.9 * radii[k] * self._lens.focal_length / depth[k]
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

    def _disc(self, pen: Any, position: Array, radius: float, least_pixels: float, **style: Any) -> None:
        center, depth = self._lens.project(position)
        if depth > NEAR:
            size = max(radius * self._lens.focal_length / depth, least_pixels * self._pixel)
            pen.ellipse([*(center - size).tolist(), *(center + size).tolist()], **style)


def _ink(color: Any, opacity: float = 1.0) -> tuple[int, ...]:
    return tuple(int(255 * part) for part in (*color, opacity))
