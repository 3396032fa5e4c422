"""What a drone's camera sees, as an inset of a video."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from flockopt.arrays import Array
from flockopt.camera import Camera
from flockopt.envs.contract.marks import CIRCLE, POINT
from flockopt.envs.rendering.colors import TARGET, drone_color, drone_colors
from flockopt.envs.rendering.drone_model import FRAME_COLOR, drone_model, drone_radii, placed, target_model
from flockopt.envs.rendering.layers import present_targets
from flockopt.envs.rendering.raster import NEAR, Canvas, Lens
from flockopt.envs.rendering.scenery import DrawnScenery, Surface, ground, shaded, tiles
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State
from flockopt.geometry.solids import Solid

VIEW_SHARE = 0.3  # of the picture's width or height, at the most
_TOP = 100.0  # m; where endless obstacles end
_HAZE = 0.7  # how far what lies beyond the camera's range fades to white
_BALL = 0.1  # m; the radius of a target, where no body hides it
_DOT = 0.02  # of the inset's width; the radius of a detection


class OnboardView:
    """Of drone 0, with its detections and tracks. A drone with no camera looks through the default one.

    `size` is that of the whole picture, and `bodies` are as in `Insight`.
    """

    def __init__(self, scenario: Scenario, state: State, bodies: Sequence[Solid], size: Array) -> None:
        self._camera = camera = scenario.camera.device() if scenario.camera else Camera()
        self._scenery = scenery = DrawnScenery(scenario, state, bodies, top=_TOP)
        self._still = scenery.still + scenery.cloud_surfaces()
        self._size = np.maximum(np.array(camera.size) * VIEW_SHARE * min(size / camera.size), 1).astype(int)
        self._radii = drone_radii(scenario)

    def draw(self, state: State) -> Image.Image:
        lens = self.lens(state)
        canvas = Canvas.blank(lens)
        canvas.paint(*ground(lens.eye, 0.0))
        canvas.paint(*tiles(lens.eye, 16.0, 0.0))
        for surface in (*self._still, *self._scenery.moving(state), *self._team_and_targets(state)):
            canvas.paint(surface.triangles, 0.85 * shaded(surface, lens.eye - surface.triangles[:, 0]))
        far = canvas.nearness * self._camera.range < 1
        canvas.image[far] = 255 - (1 - _HAZE) * (255 - canvas.image[far])
        image = Image.fromarray(canvas.image)
        pen = ImageDraw.Draw(image)
        if state.marks is not None:
            _draw_marks(pen, lens, state.marks[state.marks[:, 1] <= 0])
        pen.rectangle([0, 0, *(self._size - 1).tolist()], outline=drone_color(0), width=max(self._size[0] // 100, 1))
        return image

    def lens(self, state: State) -> Lens:
        ahead, left, up = placed(self._camera.axes[None], np.zeros((1, 3)), state.orientation[:1])[0, 0]
        focal_length = self._size[0] / 2 / self._camera.half_extent[0]
        return Lens(state.position[0], np.array([-left, up, ahead]), focal_length, self._size)

    def _team_and_targets(self, state: State) -> list[Surface]:
        balls = state.target_position[present_targets(state), None, None] + _BALL * target_model()
        frames, hulls = (placed(part, state.position, state.orientation, self._radii)[1:] for part in drone_model())
        surfaces = [Surface(balls.reshape(-1, 3, 3), TARGET), Surface(frames.reshape(-1, 3, 3), FRAME_COLOR)]
        near = np.linalg.norm(state.position[1:] - state.position[0], axis=1) < 3 * self._camera.range
        surfaces += [Surface(hulls[k], tuple(drone_colors(np.array([k + 1]))[0])) for k in np.flatnonzero(near)]
        return [surface for surface in surfaces if len(surface.triangles)]


def _draw_marks(pen: ImageDraw.ImageDraw, lens: Lens, marks: Array) -> None:
    """Points as dots, and circles as rings that face the camera. No wall hides them."""
    for (kind, *_, radius, _, _), center, depth in zip(marks.tolist(), *lens.project(marks[:, 2:5]), strict=True):
        if depth > NEAR and kind in (POINT, CIRCLE):
            size = _DOT * lens.size[0] if kind == POINT else radius * lens.focal_length / depth
            box = [*(center - size).tolist(), *(center + size).tolist()]
            pen.ellipse(box, drone_color(0) if kind == POINT else None, drone_color(0), max(lens.size[0] // 130, 1))
