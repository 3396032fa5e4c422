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
from flockopt.envs.rendering.colors import CONTACT, SHADOW, drone_colors
from flockopt.envs.rendering.drone_model import FRAME_COLOR, drone_model, drone_radii, magnified, target_model
from flockopt.envs.rendering.layers import (
    Dots,
    Insight,
    Layers,
    Moment,
    Strokes,
    caption,
    check_layers,
    chosen_layers,
    dots,
    overlay,
    polylines,
    present_targets,
    target_colors,
)
from flockopt.envs.rendering.scenery import DrawnScenery, Surface, shadow
from flockopt.errors import InputError, missing_extra
from flockopt.files import check_writable, write_text
from flockopt.team import CONTROL_RATE

__all__ = ["check_page_path"]


_RATE = 12  # frames a second
_MOST_FRAMES = 1200
_MOST_BODIES = 120_000  # drones and targets in all frames together
_HIDDEN_LAYERS = {"slots", "goals", "routes", "map", "links"}  # the page's scene tree can switch them on
_MOST_FOR_HIDDEN = 40  # drones
_MOST_DOTS = 600_000  # of the scans in all frames together, and as many of the maps
_MAP_FRAMES = 60  # in which the maps grow
_EXPOSURE = 0.8  # viser's lights bleach a surface of the full colour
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
        scene = _Page(server, rollout, shown, len(steps))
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


class _Page:
    def __init__(self, server: Any, rollout: Rollout, layers: set[str], frames: int) -> None:
        self._scene = server.scene
        self._rollout = rollout
        self._layers = layers
        self._kept = layers | (_HIDDEN_LAYERS if rollout.scenario.num_drones <= _MOST_FOR_HIDDEN else set())
        self._lines: dict[str, Any] = {}
        self._most_scanned = _MOST_DOTS // frames
        self._mapped_until = -1
        self._scenery = DrawnScenery(rollout.scenario, rollout.state(0), rollout.insight(0).bodies, rollout["position"])
        self._marked = 0
        low, high = _bounds(rollout, self._scenery)
        extent = max(float((high - low).max()), 2.0)
        self._dot = extent / 200
        self._radii = magnified(drone_radii(rollout.scenario), 4 * self._dot)
        self._radius = float(self._radii.max())
        middle = (low + high) / 2
        server.initial_camera.look_at = middle
        server.initial_camera.position = middle + extent * np.array([0.0, -0.45, 0.7])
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
        self._add_obstacles()
        self._add_team()

    def show(self, step: int) -> None:
        state = self._rollout.state(step)
        insight = self._rollout.insight(step)
        self._caption.text = caption(state, insight)
        self._move(state)
        for name, strokes in overlay(Moment(self._rollout.scenario, state, insight, self._dot), self._kept).items():
            self._draw(name, strokes)
        if scans := dots(insight, self._kept & {"scans"}, self._scenery.top).get("scans"):
            self._add_dots("/scans", scans, len(scans.points) // self._most_scanned + 1, "scans" in self._layers)
        self._grow_map(step)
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
        frame, colored = drone_model()
        self._drones = [
            self._add_copies("/drones/frames", frame, np.tile(FRAME_COLOR, (len(colors), 1)), self._radii),
            self._add_copies("/drones/rotors", colored, colors, self._radii),
        ]
        count = len(start.target_position)
        self._targets = None
        if count:
            ball = 0.45 * self._radii.min() * target_model()
            self._targets = self._add_copies("/targets", ball, target_colors(rollout.scenario, count), np.ones(count))
        numbered = range(len(colors) if "numbers" in self._layers else 0)
        self._numbers = [self._scene.add_label(f"/numbers/{k}", str(k), anchor="bottom-left") for k in numbered]
        if "trails" in self._layers:
            paths = rollout["position"][:: len(rollout) // _PATH_POINTS + 1].swapaxes(0, 1)
            self._draw("trails", polylines(paths, colors)._replace(opacity=0.6))

    def _add_copies(self, name: str, triangles: Array, colors: Array, scales: Array) -> Any:
        poses = np.tile([1.0, 0, 0, 0], (len(colors), 1)), np.zeros((len(colors), 3))
        style = {"batched_colors": _bytes(colors), "batched_scales": scales.astype(np.float32), "lod": "off"}
        return self._scene.add_batched_meshes_simple(name, *_indexed(triangles), *poses, flat_shading=True, **style)

    def _add_surface(self, name: str, surface: Surface) -> None:
        color = tuple(round(255 * _EXPOSURE * part) for part in surface.color)
        self._scene.add_mesh_simple(name, *_indexed(surface.triangles), color=color, flat_shading=True, side="double")

    def _add_dots(self, name: str, own: Dots, stride: int = 1, visible: bool = True) -> None:
        colors = np.rint(255 * own.colors[::stride]).astype(np.uint8)
        style = {"point_size": own.size * self._dot / 3, "point_shape": "circle", "precision": "float32"}
        self._scene.add_point_cloud(name, own.points[::stride], colors, visible=visible, **style)

    def _add_obstacles(self) -> None:
        scenery = self._scenery
        for k, surface in enumerate(scenery.still):
            self._add_surface(f"/obstacles/{k}", surface)
            self._add_surface(f"/shadows/{k}", Surface(shadow(surface.triangles, 0.0), SHADOW))
        if len(scenery.cloud.points):
            self._add_dots("/obstacles/points", scenery.cloud._replace(size=6 * scenery.cloud.size / self._dot))
        self._props = [self._scene.add_frame(f"/moving/{k}", show_axes=False) for k in range(len(scenery.props))]
        for k, prop in enumerate(scenery.props):
            for j, surface in enumerate(prop.surfaces):
                self._add_surface(f"/moving/{k}/{j}", surface)

    def _grow_map(self, step: int) -> None:
        """Add the points that were mapped since the last time, under their drone. None is taken away again."""
        rollout = self._rollout
        due = step >= min(self._mapped_until + len(rollout) // _MAP_FRAMES, len(rollout) - 1)
        if "occupied" not in rollout or "map" not in self._kept or not due or step == self._mapped_until:
            return
        if self._mapped_until < 0:
            self._scene.add_frame("/maps", show_axes=False, visible="map" in self._layers)
        since = rollout["occupied"][:, 0]
        new = rollout["occupied"][(self._mapped_until < since) & (since <= step), 2:]
        for drone in np.unique(new[:, 0]):
            own = dots(Insight(occupied=new[new[:, 0] == drone]), {"map"}, self._scenery.top)["map"]
            self._add_dots(f"/maps/{drone:.0f}/{step}", own, len(since) // _MOST_DOTS + 1)
        self._mapped_until = step

    def _move(self, state: State) -> None:
        for part in self._drones:
            part.batched_positions = state.position.astype(np.float32)
            part.batched_wxyzs = state.orientation[:, [3, 0, 1, 2]].astype(np.float32)
        if self._targets is not None:
            present = present_targets(state)
            self._targets.batched_positions = np.where(present[:, None], state.target_position, 0).astype(np.float32)
            self._targets.batched_scales = present.astype(np.float32)
        for label, position in zip(self._numbers, state.position, strict=False):
            label.position = position + self._radius * np.array([1, 1, 0.5])
        for frame, prop in zip(self._props, self._scenery.props, strict=True):
            frame.visible = (pose := prop.pose(state)) is not None
            if pose is not None:
                frame.position = pose[:3]
                frame.wxyz = pose[[6, 3, 4, 5]]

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


def _bounds(rollout: Rollout, scenery: DrawnScenery) -> tuple[Array, Array]:
    """Of the flight, and of as much of the scenery as leaves the flight a good part of the picture."""
    targets = rollout["target_position"]
    if "target_present" in rollout:
        targets = targets[rollout["target_present"].astype(bool)]
    points = np.vstack([rollout["position"].reshape(-1, 3), targets.reshape(-1, 3)])
    low, high = points.min(axis=0), points.max(axis=0)
    spare = (high - low).max() / 2
    points = np.vstack([points, scenery.outline(rollout.state(0)).clip(low - spare, high + spare)])
    return points.min(axis=0), points.max(axis=0)


def _indexed(triangles: Array) -> tuple[Array, Array]:
    vertices, corners = np.unique(triangles.reshape(-1, 3).astype(np.float32), axis=0, return_inverse=True)
    return vertices, corners.reshape(-1, 3)


def _bytes(colors: Array) -> Array:
    """viser takes arrays of colours as linear intensities."""
    return np.rint(255 * colors**2.2).astype(np.uint8)
