"""Showing a flight, in the GUI or as images.

Internal: `bench` may use the names in `__all__`.
"""

import weakref
from typing import ClassVar

from flockopt.arrays import Array
from flockopt.envs.batch.worlds import State
from flockopt.envs.physics.client import Client, pybullet, silenced
from flockopt.envs.physics.contacts import Contact
from flockopt.envs.rendering import frames, window
from flockopt.envs.rendering.camera import Camera
from flockopt.envs.rendering.display import require_display
from flockopt.envs.rendering.marks import Marks
from flockopt.envs.rendering.stage import Stage
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.errors import UnavailableError

__all__ = ["Viewer", "WindowClosedError"]


_UNUSED = (pybullet.COV_ENABLE_GUI, pybullet.COV_ENABLE_MOUSE_PICKING, pybullet.COV_ENABLE_KEYBOARD_SHORTCUTS)


class WindowClosedError(UnavailableError):
    """The user closed the GUI."""


class Viewer:
    """A PyBullet client of its own that mirrors a flight, whichever engine flies it."""

    _windows: ClassVar[weakref.WeakSet["Viewer"]] = weakref.WeakSet()

    def __init__(self, gui: bool) -> None:
        if gui:
            require_display()
            if self._windows:
                raise UnavailableError("PyBullet allows one GUI in a process; close the other environment first")
            self._windows.add(self)
        self._gui, self._client = gui, Client("--width=1024 --height=768" if gui else None)
        self._scenario: Scenario | None = None

    def show(
        self, scenario: Scenario, state: State, speed: float = 1.0, contacts: tuple[Contact, ...] = ()
    ) -> Array | None:
        """Draw `state` of a resolved scenario: in the GUI, paced to `speed` times real time, or as an image.

        Those of the episode's `contacts` that have happened by then are marked.
        """
        try:
            if scenario is not self._scenario:
                with silenced():
                    self._build(scenario, state)
            self._marks.update(state, contacts)
            if not self._gui:
                return self._frames.draw(state)
            self._window.draw(state, speed)
        except pybullet.error as error:
            if self._gui and not pybullet.isConnected(self._client.id):
                raise WindowClosedError("the GUI window was closed") from error
            raise
        return None

    def close(self) -> None:
        self._windows.discard(self)
        self._client.close()

    def _build(self, scenario: Scenario, state: State) -> None:
        for feature in (*_UNUSED, pybullet.COV_ENABLE_RENDERING):
            pybullet.configureDebugVisualizer(feature, 0, physicsClientId=self._client.id)
        camera = Camera(scenario, state, (window if self._gui else frames).LENSES)
        stage = Stage(self._client, scenario, state, plain_floor=camera.whole_map)
        self._scenario, self._marks = scenario, Marks(len(state.position), camera.whole_map)
        if self._gui:
            stage.call("configureDebugVisualizer", pybullet.COV_ENABLE_SHADOWS, not camera.whole_map)
            stage.call("configureDebugVisualizer", pybullet.COV_ENABLE_RENDERING, 1)
            self._window = window.Window(stage, camera, self._marks, scenario, state)
        else:
            self._frames = frames.Frames(stage, camera, self._marks, scenario)
