"""A rollout as one offline web page with a 3-D view and a time slider, through viser.

Internal: `scripts` may use the names in `__all__`.
"""

import importlib.util
import io
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.bench.flights.rollout import Rollout
from flockopt.envs import State
from flockopt.envs.rendering.colors import CONTACT, WALL, drone_colors
from flockopt.envs.rendering.layers import (
    Layers,
    Moment,
    Strokes,
    caption,
    check_layers,
    chosen_layers,
    overlay,
    polylines,
    present_targets,
    target_colors,
)
from flockopt.errors import InputError, missing_extra
from flockopt.files import check_writable, write_text
from flockopt.team import CONTROL_RATE

__all__ = ["check_page_path"]


_RATE = 12  # frames a second
_MOST_FRAMES = 1200
_MOST_BODIES = 120_000  # drones and targets in all frames together
_HIDDEN_LAYERS = {"slots", "goals", "routes", "map"}  # the page's scene tree can switch them on
_MOST_FOR_HIDDEN = 40  # drones
_PATH_POINTS = 600  # of one drone's whole path


def check_page_path(path: str | Path) -> Path:
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {path}: a page's name must end in .html")
    if importlib.util.find_spec("viser") is None:
        raise missing_extra("an HTML replay", "html")
    return check_writable(path)


def save_html(
    rollout: Rollout, path: str | Path, progress: Callable[[float], None] = lambda share: None, *, layers: Layers = ()
) -> None:
    """Write `rollout` to `path` as a page that plays it in 3-D, in any browser and without a network.

    It runs in real time; a long flight or a large team gets fewer frames a second. `layers` are as for `save_video`.
    """
    path = check_page_path(path)
    check_layers(layers, rollout.arrays)
    shown = chosen_layers(layers, rollout.scenario, links=False)
    bodies = rollout["position"].shape[1] + rollout["target_position"].shape[1]
    frames = max(min(_MOST_FRAMES, _MOST_BODIES // bodies), 2)
    stride = max(CONTROL_RATE // _RATE, math.ceil(len(rollout) / frames))
    steps = sorted({*range(stride - 1, len(rollout), stride), 0, len(rollout) - 1})
    with _server() as server:
        scene = _Scene(server, rollout, shown)
        scene.show(0)
        recording = server.get_scene_serializer()
        clock = 0.0
        for done, step in enumerate(steps, 1):
            recording.insert_sleep(float(rollout["time"][step]) - clock)
            clock = float(rollout["time"][step])
            scene.show(step)
            progress(done / len(steps))
        page = recording.as_html()
    write_text(path, page)


@contextmanager
def _server() -> Iterator[Any]:
    """viser records a scene only through a running server. Nobody is meant to connect, so its banners are dropped."""
    import viser

    with redirect_stdout(io.StringIO()):
        server = viser.ViserServer(host="127.0.0.1", port=0, verbose=False)
    try:
        yield server
    finally:
        with redirect_stdout(io.StringIO()):
            server.stop()


class _Scene:
    def __init__(self, server: Any, rollout: Rollout, layers: set[str]) -> None:
        self._scene = server.scene
        self._rollout = rollout
        self._layers = layers
        self._kept = layers | (_HIDDEN_LAYERS if rollout.scenario.num_drones <= _MOST_FOR_HIDDEN else set())
        self._lines: dict[str, Any] = {}
        self._obstacles: dict[int, tuple[Any, Array]] = {}
        """Of each that moves: its handle, and the way from its centre to its body's."""
        self._marked = 0
        low, high = _bounds(rollout)
        extent = max(float((high - low).max()), 2.0)
        self._dot = extent / 200
        self._radius = max(rollout.scenario.drones.radius, 1.5 * self._dot)
        middle = (low + high) / 2
        server.initial_camera.look_at = middle
        server.initial_camera.position = middle + extent * np.array([0.0, -0.45, 0.6])
        self._scene.configure_default_lights(cast_shadow=False)
        faint = {"cell_color": (235, 235, 235), "section_color": (210, 210, 210), "shadow_opacity": 0.0}
        self._scene.add_grid("/floor", 1.5 * extent, 1.5 * extent, position=(*middle[:2], 0.0), **faint)
        self._caption = self._scene.add_label(
            "/clock",
            "",
            position=(middle[0], high[1], high[2] + 0.1 * extent),
            anchor="bottom-center",
            font_screen_scale=1.2,
        )
        self._add_obstacles(top=high[2] + self._radius)
        self._add_team()

    def show(self, step: int) -> None:
        state = self._rollout.state(step)
        insight = self._rollout.insight(step)
        self._caption.text = caption(state, insight)
        self._move(state)
        for name, strokes in overlay(Moment(self._rollout.scenario, state, insight, self._dot), self._kept).items():
            self._draw(name, strokes)
        for contact in self._rollout.contacts[self._marked :]:
            if contact.time <= state.time + 1e-9:
                at = self._rollout["position"][
                    min(int(np.searchsorted(self._rollout["time"], contact.time)), step), contact.drone
                ]
                self._scene.add_icosphere(
                    f"/contacts/{self._marked}", 2 * self._radius, CONTACT, opacity=0.5, position=at
                )
                self._marked += 1

    def _add_team(self) -> None:
        rollout = self._rollout
        start = rollout.state(0)
        colors = drone_colors(np.arange(len(start.position)))
        self._drones = self._add_bodies("/drones", start.position, colors, self._radius * np.array([1, 1, 0.35]))
        count = len(start.target_position)
        self._targets = None
        if count:
            own = target_colors(rollout.scenario, count)
            self._targets = self._add_bodies("/targets", np.zeros((count, 3)), own, np.full(3, 0.6 * self._radius))
        numbered = range(len(colors) if "numbers" in self._layers else 0)
        self._numbers = [self._scene.add_label(f"/numbers/{k}", str(k), anchor="bottom-left") for k in numbered]
        if "trails" in self._layers:
            paths = rollout["position"][:: len(rollout) // _PATH_POINTS + 1].swapaxes(0, 1)
            self._draw("trails", polylines(paths, colors)._replace(opacity=0.6))

    def _add_bodies(self, name: str, positions: Array, colors: Array, half_size: Array) -> Any:
        vertices, faces = _ball()
        upright = np.tile([1.0, 0, 0, 0], (len(positions), 1))
        return self._scene.add_batched_meshes_simple(
            name, vertices * half_size, faces, upright, positions, batched_colors=_bytes(colors), lod="off"
        )

    def _add_obstacles(self, top: float) -> None:
        """Pillars and walls are drawn to just above the flight, so that they hide little of it."""
        paths = self._rollout["obstacle_position"]
        for k, obstacle in enumerate(self._rollout.scenario.obstacles):
            name = f"/obstacles/{k}"
            center = paths[0, k].astype(float)
            if obstacle.shape == "sphere":
                body = self._scene.add_icosphere(name, obstacle.radius, WALL, opacity=0.8)
            elif obstacle.size is None:
                body = self._scene.add_cylinder(name, obstacle.radius, top, WALL, opacity=0.8)
                center[2] = top / 2
            else:
                length, width, height = obstacle.size
                bottom = center[2] - height / 2
                if not obstacle.waypoints and bottom < top < bottom + height:
                    height = top - bottom
                    center[2] = bottom + height / 2
                body = self._scene.add_box(name, WALL, (length, width, height), opacity=0.7 if bottom < top else 0.15)
            body.position = center
            if np.ptp(paths[:, k], axis=0).any():
                self._obstacles[k] = (body, center - paths[0, k])

    def _move(self, state: State) -> None:
        self._drones.batched_positions = state.position.astype(np.float32)
        self._drones.batched_wxyzs = state.orientation[:, [3, 0, 1, 2]].astype(np.float32)
        if self._targets is not None:
            present = present_targets(state)
            self._targets.batched_positions = np.where(present[:, None], state.target_position, 0).astype(np.float32)
            self._targets.batched_scales = present.astype(np.float32)
        for label, position in zip(self._numbers, state.position, strict=False):
            label.position = position + self._radius * np.array([1, 1, 0.5])
        for k, (body, shift) in self._obstacles.items():
            body.position = state.obstacle_position[k] + shift

    def _draw(self, name: str, strokes: Strokes) -> None:
        """viser's lines are opaque, so a faint one is mixed with white. It records only what changes."""
        if name not in self._lines and not len(strokes.segments):
            return
        points = strokes.segments.astype(np.float32)
        colors = np.repeat(_bytes(1 - strokes.opacity * (1 - strokes.colors))[:, None], 2, axis=1)
        if not len(points):
            points = np.zeros((1, 2, 3), np.float32)
            colors = np.zeros((1, 2, 3), np.uint8)
        if name in self._lines:
            self._lines[name].points = points
            self._lines[name].colors = colors
            return
        style = {"thickness": 1.5 * strokes.width, "thickness_units": "screen", "visible": name in self._layers}
        self._lines[name] = self._scene.add_line_segments(f"/{name}", points, colors, **style)


def _bounds(rollout: Rollout) -> tuple[Array, Array]:
    targets = rollout["target_position"]
    if "target_present" in rollout:
        targets = targets[rollout["target_present"].astype(bool)]
    points = np.vstack([rollout["position"].reshape(-1, 3), targets.reshape(-1, 3)])
    return points.min(axis=0), points.max(axis=0)


def _ball() -> tuple[Array, Array]:
    """The vertices and faces of a unit ball."""
    import trimesh  # comes with viser

    ball = trimesh.creation.icosphere(subdivisions=2)
    return np.array(ball.vertices), np.array(ball.faces)


def _bytes(colors: Array) -> Array:
    """viser takes arrays of colours as linear intensities."""
    return np.rint(255 * colors**2.2).astype(np.uint8)
