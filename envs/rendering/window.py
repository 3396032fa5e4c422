"""A flight in the PyBullet GUI: paced, with keys for pausing, for the camera and for the layers."""

import time

import numpy as np

from flockopt.arrays import Array
from flockopt.envs.physics.client import pybullet
from flockopt.envs.rendering.camera import CameraPose, ChaseCamera
from flockopt.envs.rendering.colors import CONTACT, drone_colors
from flockopt.envs.rendering.history import History
from flockopt.envs.rendering.layers import (
    GUI_LAYERS,
    Insight,
    Moment,
    Strokes,
    caption,
    circles,
    dots,
    overlay,
    polylines,
    present_targets,
    target_colors,
)
from flockopt.envs.rendering.stage import HIDDEN, Stage
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State

LENSES = (90.0, 90.0)  # degrees; PyBullet's own
_LAYER_KEYS = dict(zip(map(ord, "1234567890s"), GUI_LAYERS, strict=True))
_MOST_DOTS = 12_000  # of the lines, and as many of the scans and maps
LEAST_DRONE = 10.0  # pixels; a drone of a smaller radius is magnified
_LATE = 0.05  # s
_LONGEST_SKIP = 0.2  # s
_LONGEST_CATCH_UP = 2.0  # s
_LAST_LOOK = 1.5  # s; how long the contact that ends a flight stays on the screen
_CAPTION_PERIOD = 0.1  # s of flight
_TURN = 10.0  # degrees, of one key press
_ZOOM = 1.2


class Window:
    """PyBullet reports the GUI's camera only to a process's first client, so keys steer it, or `f` frees it."""

    def __init__(self, stage: Stage, camera: ChaseCamera, history: History, scenario: Scenario, height: int) -> None:
        self._stage = stage
        self._camera = camera
        self._history = history
        self._scenario = scenario
        self._height = height
        self._colors = drone_colors(np.arange(scenario.num_drones))
        self._dots = -1  # this and the next two are PyBullet's ids of debug items
        self._caption = -1
        self._numbers: list[int] = []
        self._caption_body = stage.add_ball((0, 0, 0, 0), HIDDEN, 1e-5)
        self._caption_time = -np.inf
        self._marked = 0
        self._drawn_at = -np.inf
        self._view: CameraPose | None = None
        self._paused = False
        self._free = False
        self._due: tuple[float, float] | None = None

    def draw(self, state: State, insight: Insight, layers: set[str], speed: float) -> None:
        """Show `state` when it is due at `speed` times real time, and return once the user has not paused.

        The user's keys change `layers`.
        """
        self._read_keys(layers)
        contact = len(self._history.contacts) > self._marked
        if self._wait_for(state.time, speed) or contact or self._paused:
            self._update(state, insight, layers)
        hold = _LAST_LOOK if contact and self._scenario.on_collision == "terminate" else 0.0
        if hold or self._paused:
            self._hold(state, insight, layers, time.monotonic() + hold)

    def clear(self) -> None:
        """PyBullet's `removeAllUserDebugItems` leaves points behind."""
        if self._dots >= 0:
            self._stage.call("removeUserDebugItem", self._dots)

    def _wait_for(self, flight_time: float, speed: float) -> bool:
        """Sleep until this moment is due. False if it is late, so that a slow display skips frames, not time."""
        last_time, last_due = self._due or (flight_time, time.monotonic())
        due = last_due + (flight_time - last_time) / speed
        time.sleep(max(due - time.monotonic(), 0.0))
        now = time.monotonic()
        self._due = (flight_time, max(due, now - _LONGEST_CATCH_UP))
        return now - due < _LATE or now - self._drawn_at > _LONGEST_SKIP

    def _hold(self, state: State, insight: Insight, layers: set[str], until: float) -> None:
        self._write_caption(state, insight)
        while self._paused or time.monotonic() < until:
            time.sleep(0.03)
            if self._read_keys(layers):
                self._update(state, insight, layers)
                self._write_caption(state, insight)
        self._due = (state.time, time.monotonic())

    def _read_keys(self, layers: set[str]) -> bool:
        """Returns whether there were any. PyBullet loses the press of a quick tap, but never its release."""
        events = self._stage.call("getKeyboardEvents")
        keys = [key for key, event in events.items() if event & pybullet.KEY_WAS_RELEASED]
        for key in keys:
            if key == ord(" "):
                self._paused = not self._paused
            elif key == ord("f"):
                self._free = not self._free
            elif key in _LAYER_KEYS:
                layers ^= {_LAYER_KEYS[key]}
            else:
                _steer(self._camera, key)
        return bool(keys)

    def _update(self, state: State, insight: Insight, layers: set[str]) -> None:
        self._stage.move(state)
        view = self._camera.view(state)
        if not self._free and view != self._view:
            self._stage.call("resetDebugVisualizerCamera", view.distance, view.yaw, view.pitch, view.focus)
            self._stage.place(self._caption_body, self._camera.corner(view).tolist())
        self._view = None if self._free else view
        pixel = 2 * view.distance / self._height  # m
        self._draw_lines(Moment(self._scenario, state, insight, 4 * pixel), layers, pixel)
        self._show_numbers("numbers" in layers, pixel)
        self._mark_contacts(view)
        if abs(state.time - self._caption_time) >= _CAPTION_PERIOD:
            self._write_caption(state, insight)
        self._drawn_at = time.monotonic()

    def _draw_lines(self, moment: Moment, layers: set[str], pixel: float) -> None:
        """As rows of dots: a call to the GUI waits for its next frame, and all dots take one call."""
        state = moment.state
        parts = list(overlay(moment, layers).values())
        if "trails" in layers:
            parts.append(polylines(self._history.trails(state), self._colors))
        if self._camera.whole_map:
            present = present_targets(state)
            own = target_colors(self._scenario, len(present))[present]
            parts.append(circles(state.target_position[present], 1.35 * LEAST_DRONE * pixel, own, sides=16))
        points, colors = _dotted(parts, 2 * pixel)
        for cloud in dots(moment.insight, layers, self._stage.top).values():
            stride = 2 * len(cloud.points) // _MOST_DOTS + 1
            nearer = cloud.points[::stride] - 4 * pixel * self._camera.axes()[2]  # than the surfaces that they lie on
            points = np.vstack([points, nearer])
            colors = np.vstack([colors, cloud.colors[::stride]])
        if not len(points):
            points = np.array([HIDDEN])
            colors = np.zeros((1, 3))
        self._dots = self._stage.call(
            "addUserDebugPoints", points.tolist(), colors.tolist(), 2, replaceItemUniqueId=self._dots
        )

    def _show_numbers(self, shown: bool, pixel: float) -> None:
        """Each is tied to its drone's body, and moves with it."""
        if shown and not self._numbers:
            gap = max(self._scenario.drones.radius, LEAST_DRONE * pixel)
            self._numbers = [
                self._stage.call(
                    "addUserDebugText", str(k), (gap, gap, 0), (0.7 * color).tolist(), 1.3, parentObjectUniqueId=body
                )
                for k, (body, color) in enumerate(zip(self._stage.drones, self._colors, strict=True))
            ]
        while self._numbers and not shown:
            self._stage.call("removeUserDebugItem", self._numbers.pop())

    def _write_caption(self, state: State, insight: Insight) -> None:
        text = caption(state, insight) + ("    paused: space goes on" if self._paused else "")
        placed = {"parentObjectUniqueId": self._caption_body, "replaceItemUniqueId": self._caption}
        self._caption = self._stage.call("addUserDebugText", text, (0, 0, 0), (0, 0, 0), 1.4, **placed)
        self._caption_time = state.time

    def _mark_contacts(self, view: CameraPose) -> None:
        contacts = self._history.contacts
        radius = max(1.6 * self._scenario.drones.radius, 0.02 * view.distance)
        for contact, position in contacts[self._marked :]:
            self._stage.add_ball((*CONTACT, 0.55), position.tolist(), radius)
            if contact is contacts[0][0]:
                above = position + np.array([0, 0, 2 * radius])
                self._stage.call("addUserDebugText", str(contact), above.tolist(), CONTACT, 1.2)
        self._marked = len(contacts)


def _steer(camera: ChaseCamera, key: int) -> None:
    if key == ord("m"):
        camera.frame(not camera.whole_map)
    camera.yaw += {pybullet.B3G_RIGHT_ARROW: _TURN, pybullet.B3G_LEFT_ARROW: -_TURN}.get(key, 0.0)
    camera.pitch += {pybullet.B3G_DOWN_ARROW: _TURN, pybullet.B3G_UP_ARROW: -_TURN}.get(key, 0.0)
    camera.pitch = min(max(camera.pitch, -89.0), -5.0)
    camera.zoom *= {ord("o"): _ZOOM, ord("i"): 1 / _ZOOM}.get(key, 1.0)


def _dotted(parts: list[Strokes], spacing: float) -> tuple[Array, Array]:
    """Points (P, 3) along the segments, at least `spacing` apart, and their colours (P, 3)."""
    segments = np.concatenate([np.zeros((0, 2, 3)), *(part.segments for part in parts)])
    colors = np.concatenate([np.zeros((0, 3)), *(part.colors for part in parts)])
    spans = segments[:, 1] - segments[:, 0]
    lengths = np.linalg.norm(spans, axis=1)
    ends = np.cumsum(lengths)
    along = np.arange(0, lengths.sum() - 1e-9, max(spacing, lengths.sum() / _MOST_DOTS))
    which = np.searchsorted(ends, along, side="right")
    share = 1 - (ends[which] - along) / lengths[which]
    return segments[which, 0] + share[:, None] * spans[which], colors[which]
