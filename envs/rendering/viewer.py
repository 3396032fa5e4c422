"""Showing a flight, in the GUI or as images.

Internal: `bench` and `scripts` may use the names in `__all__`.
"""

import weakref
from contextlib import nullcontext
from typing import ClassVar

from flockopt.arrays import Array
from flockopt.envs.physics.client import Client, pybullet, silenced
from flockopt.envs.physics.contacts import Contact
from flockopt.envs.rendering import frames, window
from flockopt.envs.rendering.camera import ChaseCamera, targets_are_still
from flockopt.envs.rendering.display import require_display
from flockopt.envs.rendering.drone_model import drone_radii, magnified
from flockopt.envs.rendering.history import History
from flockopt.envs.rendering.layers import Insight, Layers, chosen_layers
from flockopt.envs.rendering.scenery import DrawnScenery
from flockopt.envs.rendering.stage import Stage
from flockopt.envs.scenarios.scenario import Scenario
from flockopt.envs.state import State
from flockopt.errors import UnavailableError

__all__ = ["Viewer", "WindowClosedError"]


_UNUSED = (
    pybullet.COV_ENABLE_SHADOWS,
    pybullet.COV_ENABLE_GUI,
    pybullet.COV_ENABLE_MOUSE_PICKING,
    pybullet.COV_ENABLE_KEYBOARD_SHORTCUTS,
)


class WindowClosedError(UnavailableError):
    """The user closed the GUI."""


class Viewer:
    """Mirrors a flight, whichever engine flies it. The GUI is a PyBullet client of its own.

    `size` is in pixels, and `flown` is as in `DrawnScenery`.
    """

    _windows: ClassVar[weakref.WeakSet["Viewer"]] = weakref.WeakSet()

    def __init__(
        self, gui: bool, size: tuple[int, int] | None = None, layers: Layers = (), flown: Array | None = None
    ) -> None:
        self._gui = gui
        self._size = size or ((1024, 768) if gui else (640, 480))
        self._asked_layers = layers
        self._flown = flown
        self._scenario: Scenario | None = None
        self._bodies = 0
        self._window: window.Window
        if gui:
            require_display()
            if self._windows:
                raise UnavailableError("PyBullet allows one GUI in a process; close the other environment first")
            self._windows.add(self)
            self._client = Client("--width={} --height={}".format(*self._size))

    def show(
        self,
        scenario: Scenario,
        state: State,
        speed: float = 1.0,
        contacts: tuple[Contact, ...] = (),
        insight: Insight | None = None,
    ) -> Array | None:
        """Draw `state` of a resolved scenario: in the GUI, paced to `speed` times real time, or as an image.

        Those of the episode's `contacts` that have happened by then are marked.
        """
        insight = insight or Insight()
        try:
            if scenario is not self._scenario or len(insight.bodies) != self._bodies:
                self._bodies = len(insight.bodies)
                with silenced() if self._gui else nullcontext():  # the window prints as it draws its first frame
                    self._build(scenario, state, DrawnScenery(scenario, state, insight.bodies, self._flown))
            self._history.update(state, contacts)
            if not self._gui:
                return self._frames.draw(state, insight, self._layers)
            self._window.draw(state, insight, self._layers, speed)
        except pybullet.error as error:
            if self._gui and not pybullet.isConnected(self._client.id):
                raise WindowClosedError("the GUI window was closed") from error
            raise
        return None

    def close(self) -> None:
        self._windows.discard(self)
        if self._gui:
            self._client.close()

    def _build(self, scenario: Scenario, state: State, scenery: DrawnScenery) -> None:
        width, height = self._size
        camera = ChaseCamera(scenario, state, scenery, (window if self._gui else frames).LENSES, width / height)
        if self._gui and self._scenario is not None:
            self._window.clear()
        if self._scenario is None:  # what the user's keys have chosen lasts into the next episode
            self._layers = chosen_layers(self._asked_layers, scenario, links=not camera.whole_map)
        self._scenario = scenario
        self._history = History(len(state.position), camera.whole_map and targets_are_still(scenario))
        if not self._gui:
            self._frames = frames.Frames(scenery, camera, self._history, scenario, self._size)
            return
        radii = magnified(drone_radii(scenario), window.LEAST_DRONE * 2 * camera.view(state).distance / height)
        for feature in (*_UNUSED, pybullet.COV_ENABLE_RENDERING):
            pybullet.configureDebugVisualizer(feature, 0, physicsClientId=self._client.id)
        stage = Stage(self._client, scenario, state, scenery, radii, camera.whole_map)
        self._window = window.Window(stage, camera, self._history, scenario, height)
        stage.call("configureDebugVisualizer", pybullet.COV_ENABLE_RENDERING, 1)
