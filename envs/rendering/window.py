"""A flight in the PyBullet GUI: paced, with keys for pausing and for the camera."""

import time

import numpy as np

from flockopt.envs.batch.worlds import State
from flockopt.envs.physics.client import pybullet
from flockopt.envs.rendering.camera import Camera, View
from flockopt.envs.rendering.marks import Marks, links
from flockopt.envs.rendering.stage import CONTACT, LINK, Stage
from flockopt.envs.scenarios.scenario import Scenario

LENSES = (90.0, 90.0)  # degrees; PyBullet's own
_MOST_LINKS, _MOST_DOTS = 200, 20_000  # each link is a call to the GUI
_LATE, _LONGEST_SKIP, _LONGEST_CATCH_UP = 0.05, 0.2, 2.0  # s
_LAST_LOOK = 1.5  # s; how long the contact that ends a flight stays on the screen
_TURN, _ZOOM = 10.0, 1.2  # of one key press: degrees, and a factor
_HIDDEN = [0, 0, -1]


class Window:
    """PyBullet reports the GUI's camera only to a process's first client, so keys steer it, or `f` frees it."""

    def __init__(self, stage: Stage, camera: Camera, marks: Marks, scenario: Scenario, state: State) -> None:
        self._stage, self._camera, self._marks, self._scenario = stage, camera, marks, scenario
        self._lines: list[int] = []
        self._trails = self._heads = self._pause_label = -1
        self._marked, self._trail_time, self._drawn_at = 0, -np.inf, -np.inf
        self._view: View | None = None
        self._paused = self._free = False
        self._due = (state.time, time.monotonic())

    def draw(self, state: State, speed: float) -> None:
        """Show `state` when it is due at `speed` times real time, and return once the user has not paused."""
        self._read_keys()
        contact = len(self._marks.contacts) > self._marked
        if self._wait_for(state.time, speed) or contact or self._paused:
            self._update(state)
        hold = _LAST_LOOK if contact and self._scenario.on_collision == "terminate" else 0.0
        if hold or self._paused:
            self._hold(state, time.monotonic() + hold)

    def _wait_for(self, flight_time: float, speed: float) -> bool:
        """Sleep until this moment is due. False if it is late, so that a slow display skips frames, not time."""
        due = self._due[1] + (flight_time - self._due[0]) / speed
        time.sleep(max(due - time.monotonic(), 0.0))
        now = time.monotonic()
        self._due = flight_time, max(due, now - _LONGEST_CATCH_UP)
        return now - due < _LATE or now - self._drawn_at > _LONGEST_SKIP

    def _hold(self, state: State, until: float) -> None:
        while self._paused or time.monotonic() < until:
            if self._paused and self._pause_label < 0:
                self._pause_label = self._stage.call(
                    "addUserDebugText", "paused: space goes on", state.position.mean(axis=0).tolist(), (0, 0, 0), 1.4
                )
            time.sleep(0.03)
            self._read_keys()
            self._aim(state)
        if self._pause_label >= 0:
            self._stage.call("removeUserDebugItem", self._pause_label)
        self._pause_label, self._due = -1, (state.time, time.monotonic())

    def _read_keys(self) -> None:
        camera = self._camera
        for key, event in self._stage.call("getKeyboardEvents").items():
            if not event & pybullet.KEY_WAS_RELEASED:  # PyBullet loses the press of a quick tap, but never its release
                continue
            self._paused ^= key == ord(" ")
            self._free ^= key == ord("f")
            if key == ord("m"):
                camera.frame(not camera.whole_map)
            camera.yaw += _TURN * ((key == pybullet.B3G_RIGHT_ARROW) - (key == pybullet.B3G_LEFT_ARROW))
            camera.pitch += _TURN * ((key == pybullet.B3G_DOWN_ARROW) - (key == pybullet.B3G_UP_ARROW))
            camera.pitch = min(max(camera.pitch, -89.0), -5.0)
            camera.zoom *= _ZOOM ** ((key == ord("o")) - (key == ord("i")))

    def _aim(self, state: State) -> None:
        if self._free:
            self._view = None
        elif (view := self._camera.view(state)) != self._view:
            self._stage.call("resetDebugVisualizerCamera", view.distance, view.yaw, view.pitch, view.focus)
            self._view = view

    def _update(self, state: State) -> None:
        call, marks, whole_map = self._stage.call, self._marks, self._camera.whole_map
        self._stage.move(state)
        self._aim(state)
        shown = [] if whole_map else links(state)[:_MOST_LINKS].tolist()
        self._lines += [-1] * (len(shown) - len(self._lines))
        for k, line in enumerate(self._lines):
            start, end = shown[k] if k < len(shown) else (_HIDDEN, _HIDDEN)
            self._lines[k] = call("addUserDebugLine", start, end, LINK, 1.5, replaceItemUniqueId=line)
        if self._trail_time != marks.trail_time:
            self._trail_time, trails = (
                marks.trail_time,
                marks.trails(state)[:, -max(_MOST_DOTS // len(marks.colors), 1) :],
            )
            dots, colors = trails.reshape(-1, 3).tolist(), np.repeat(marks.colors, trails.shape[1], axis=0).tolist()
            self._trails = call("addUserDebugPoints", dots, colors, 2, replaceItemUniqueId=self._trails)
        if whole_map or self._heads >= 0:  # from that far, a drone's model is a few pixels
            heads = state.position.tolist() if whole_map else [_HIDDEN] * len(marks.colors)
            self._heads = call("addUserDebugPoints", heads, marks.colors.tolist(), 9, replaceItemUniqueId=self._heads)
        for contact, position in marks.contacts[self._marked :]:
            radius = max(1.6 * self._scenario.drones.radius, 0.02 * (self._view.distance if self._view else 0.0))
            self._stage.add((*CONTACT, 0.55), pybullet.GEOM_SPHERE, position.tolist(), radius=radius)
            if contact is marks.contacts[0][0]:
                call("addUserDebugText", str(contact), (position + np.array([0, 0, 2 * radius])).tolist(), CONTACT, 1.2)
        self._marked, self._drawn_at = len(marks.contacts), time.monotonic()
