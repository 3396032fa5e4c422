"""A PyBullet scene that mirrors a flight, in the GUI or as images. It simulates nothing.

Internal: `bench` may use the names in `__all__`.
"""

import time
import weakref
from collections import deque
from typing import Any, ClassVar

import numpy as np
import pybullet_data

from flockopt.arrays import Array
from flockopt.envs.batch.worlds import State
from flockopt.envs.physics.client import URDF, Client, pybullet, silenced
from flockopt.envs.rendering.display import require_display
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.errors import UnavailableError

__all__ = ["Viewer", "WindowClosedError"]


_WIDTH, _HEIGHT = 640, 480
_YAW, _PITCH = 20.0, -52.0
_TRAIL_STEP, _TRAIL_POINTS = 0.125, 96  # s, and how many are kept
_GUI_LINKS = 200  # each is a call to the GUI
_LATE, _LONGEST_SKIP, _LONGEST_CATCH_UP = 0.05, 0.2, 2.0  # s
_UPRIGHT = (0, 0, 0, 1)
_TARGET, _OBSTACLE = (0.9, 0.2, 0.15, 1.0), (0.62, 0.6, 0.56, 1.0)
_TRAIL, _LINK = (0.2, 0.45, 0.9), (0.1, 0.65, 0.3)


class WindowClosedError(UnavailableError):
    """The user closed the GUI."""


class Viewer:
    _windows: ClassVar[weakref.WeakSet["Viewer"]] = weakref.WeakSet()

    def __init__(self, gui: bool) -> None:
        if gui:
            require_display()
            if self._windows:
                raise UnavailableError("PyBullet allows one GUI in a process; close the other environment first")
            self._windows.add(self)
        self._gui, self._client = gui, Client("--width=1024 --height=768" if gui else None)
        self._scenario: Scenario | None = None

    def show(self, scenario: Scenario, state: State, speed: float = 1.0) -> Array | None:
        """Draw `state` of a resolved scenario: in the GUI, paced to `speed` times real time, or as an image."""
        try:
            if scenario is not self._scenario:
                with silenced():
                    self._build(scenario, state)
            self._extend_trail(state)
            if not self._gui:
                self._move(state)
                return self._image(state)
            if self._wait_for(state.time, speed):
                self._move(state)
                self._update_window(state)
        except pybullet.error as error:
            if self._gui and not pybullet.isConnected(self._client.id):
                raise WindowClosedError("the GUI window was closed") from error
            raise
        return None

    def close(self) -> None:
        self._windows.discard(self)
        self._client.close()

    def _call(self, name: str, *arguments: Any, **keywords: Any) -> Any:
        return getattr(pybullet, name)(*arguments, physicsClientId=self._client.id, **keywords)

    def _body(self, color: tuple[float, ...], shape: int, **size: Any) -> int:
        visual = self._call("createVisualShape", shape, rgbaColor=color, specularColor=(0, 0, 0), **size)
        return self._call("createMultiBody", 0, -1, visual)

    def _build(self, scenario: Scenario, state: State) -> None:
        self._call("resetSimulation")
        self._call("removeAllUserDebugItems")
        for panel in (pybullet.COV_ENABLE_GUI, pybullet.COV_ENABLE_RENDERING, pybullet.COV_ENABLE_MOUSE_PICKING):
            self._call("configureDebugVisualizer", panel, 0)
        self._call("loadURDF", f"{pybullet_data.getDataPath()}/plane.urdf")
        self._drones = [self._call("loadURDF", URDF) for _ in state.position]
        self._targets = [self._body(_TARGET, pybullet.GEOM_SPHERE, radius=0.03) for _ in state.target_position]
        # Pillars are endless; they are drawn just above the flight so that they hide little of it.
        self._top = float(max(state.position[:, 2].max(), state.target_position[:, 2].max())) + 0.15
        self._obstacles = []
        for obstacle in scenario.obstacles:
            if obstacle.size:
                half = [length / 2 for length in obstacle.size]
                body = self._body((*_OBSTACLE[:3], 0.7), pybullet.GEOM_BOX, halfExtents=half)
            elif obstacle.shape == "sphere":
                body = self._body(_OBSTACLE, pybullet.GEOM_SPHERE, radius=obstacle.radius)
            else:
                body = self._body(_OBSTACLE, pybullet.GEOM_MESH, **_pillar(obstacle.radius or 0.0, self._top))
            self._obstacles.append(body)
        self._scenario, self._focus = scenario, state.position.mean(axis=0)
        reach = np.linalg.norm(np.vstack([state.position, state.target_position]) - self._focus, axis=1).max()
        self._distance = float(max(1.9 * reach, 2.2))
        self._trail: deque[tuple[float, Array]] = deque(maxlen=_TRAIL_POINTS)
        self._lines: list[int] = []
        self._drawn_at = -np.inf
        self._dots, self._last = -1, (state.time, time.monotonic())
        # The GUI has a wider lens than the images, so its camera stands nearer.
        self._call("resetDebugVisualizerCamera", 0.6 * self._distance, _YAW, _PITCH, self._focus.tolist())
        self._call("configureDebugVisualizer", pybullet.COV_ENABLE_RENDERING, 1)

    def _move(self, state: State) -> None:
        assert self._scenario is not None
        obstacles = state.obstacle_position.copy()
        obstacles[[obstacle.shape == "cylinder" for obstacle in self._scenario.obstacles], 2] = self._top / 2
        places = np.vstack([state.position, state.target_position, obstacles]).tolist()
        turns = state.orientation.tolist()
        for k, body in enumerate((*self._drones, *self._targets, *self._obstacles)):
            self._call("resetBasePositionAndOrientation", body, places[k], turns[k] if k < len(turns) else _UPRIGHT)
        self._focus = state.position.mean(axis=0)

    def _extend_trail(self, state: State) -> None:
        if not self._trail or state.time >= self._trail[-1][0] + _TRAIL_STEP - 1e-9:
            self._trail.append((state.time, state.position))
            self._stale_trail = True

    def _wait_for(self, flight_time: float, speed: float) -> bool:
        """Sleep until this moment is due. False if it is late, so that a slow display skips frames, not time."""
        due = self._last[1] + (flight_time - self._last[0]) / speed
        time.sleep(max(due - time.monotonic(), 0.0))
        now = time.monotonic()
        self._last = flight_time, max(due, now - _LONGEST_CATCH_UP)
        return now - due < _LATE or now - self._drawn_at > _LONGEST_SKIP

    def _image(self, state: State) -> Array:
        from PIL import Image, ImageDraw

        view = pybullet.computeViewMatrixFromYawPitchRoll(self._focus.tolist(), self._distance, _YAW, _PITCH, 0, 2)
        lens = pybullet.computeProjectionMatrixFOV(50, _WIDTH / _HEIGHT, 0.05, 20 * self._distance)
        pixels = self._call("getCameraImage", _WIDTH, _HEIGHT, view, lens, flags=pybullet.ER_NO_SEGMENTATION_MASK)[2]
        image = Image.fromarray(np.reshape(pixels, (_HEIGHT, _WIDTH, 4)).astype(np.uint8)[..., :3])
        camera, pen = np.reshape(view, (4, 4)) @ np.reshape(lens, (4, 4)), ImageDraw.Draw(image, "RGBA")

        def draw(points: Array, color: tuple[float, ...], opacity: int) -> None:
            clip = points @ camera[:3] + camera[3]
            if (clip[:, 3] > 0.05).all():  # the software renderer draws no lines of its own
                flat = (clip[:, :2] / clip[:, 3:] * (1, -1) + 1) * (_WIDTH / 2, _HEIGHT / 2)
                pen.line(flat.ravel().tolist(), fill=(*(int(255 * part) for part in color), opacity))

        for trail in np.stack([*(places for _, places in self._trail), state.position], axis=1):
            draw(trail, _TRAIL, 130)
        for link in _links(state):
            draw(link, _LINK, 220)
        pen.text((8, 6), f"t = {state.time:.1f} s", fill=(30, 30, 30), font_size=15)
        return np.array(image)

    def _update_window(self, state: State) -> None:
        links = _links(state)[:_GUI_LINKS].tolist()
        self._lines += [-1] * (len(links) - len(self._lines))
        for k, line in enumerate(self._lines):
            start, end = links[k] if k < len(links) else ([0, 0, -1], [0, 0, -1])
            self._lines[k] = self._call("addUserDebugLine", start, end, _LINK, 1.5, replaceItemUniqueId=line)
        if self._stale_trail:
            self._stale_trail = False
            dots = np.concatenate([places for _, places in self._trail])[-20_000:].tolist()
            self._dots = self._call("addUserDebugPoints", dots, [_TRAIL] * len(dots), 2, replaceItemUniqueId=self._dots)
        yaw, pitch, distance = self._call("getDebugVisualizerCamera")[8:11]  # the user's own view is kept
        if state.time > self._trail[0][0] and distance > 0:
            self._call("resetDebugVisualizerCamera", distance, yaw, pitch, self._focus.tolist())
        self._drawn_at = time.monotonic()


def _pillar(radius: float, height: float, sides: int = 48) -> dict[str, list]:
    """A cylinder's side and top as a mesh. PyBullet's own cylinder looks like a boulder at this size."""
    angle, up = np.linspace(0, 2 * np.pi, sides + 1), np.array([0.0, 0.0, 1.0])
    rim = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    vertices = np.vstack([radius * rim + sign * height / 2 * up for sign in (-1, 1, 1)])
    low, high, top = np.arange(len(vertices)).reshape(3, -1)
    faces = [
        (low[k], low[k + 1], high[k + 1], low[k], high[k + 1], high[k], top[0], top[k], top[k + 1])
        for k in range(sides)
    ]
    normals = np.vstack([rim, rim, np.tile(up, (len(rim), 1))])
    return {"vertices": vertices.tolist(), "indices": np.ravel(faces).tolist(), "normals": normals.tolist()}


def _links(state: State) -> Array:
    """Both ends of each link, (L, 2, 3)."""
    pairs = {(min(i, j), max(i, j)) for i, row in enumerate(state.links.tolist()) for j in row if j >= 0}
    return state.position[np.array(sorted(pairs), int).reshape(-1, 2)]
