"""The `detection_` keys: the targets that each drone's `Camera` finds, with misses, noise and false alarms.

A target's draws go by its rank among those in view, in the order of their coordinates, and detections are listed by
their measured distance. So nothing that an anonymous camera reports depends on how the targets are numbered.
"""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.camera import Camera
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.marks import POINT, line_marks
from flockopt.envs.records import CONTROL_DT, QUATERNION, EpisodeState, SimState, bounded
from flockopt.envs.sensing.observation import ObservationArrays
from flockopt.envs.sensing.sight import in_line_of_sight
from flockopt.envs.sensing.targets import see_target
from flockopt.geometry.queries import solids_between
from flockopt.geometry.shapes import rotate
from flockopt.kernel import (
    ZERO,
    Vec,
    add,
    by_address,
    dot,
    gaussian,
    inlined,
    kernel,
    load,
    load4,
    norm,
    scale,
    store,
    sub,
    subroutine,
    uniform,
)
from flockopt.observation import TARGET_SLOTS

_NOISE, _MISS, _ALARM = 2**33, 2**36, 2**37  # the first channels of a drone's draws
_ATTEMPTS = 8  # to put a false alarm where the camera can see
_DRAWS = 4  # for each attempt
_DISTANCE, _ID = 3, 4  # the columns of a detection, after its position
_ARC = 6  # straight pieces in the far edge of a cone that is drawn


@by_address
class _Frames(NamedTuple):
    """The cameras, and the newest frame of each."""

    axes: Array
    half_width: float
    half_height: float
    range: float
    noise_growth: float
    false_alarms: float
    found: Array  # (W, N, S, 5), nearest first
    length: Array  # (W, N)


class Detector:
    """All drones take their frames in the same steps, and report detections only in those."""

    def __init__(self, camera: Camera, worlds: int, drones: int) -> None:
        self._camera = camera
        figures = map(float, (*camera.half_extent, camera.range, camera.noise_growth, camera.false_alarms))
        found = np.zeros((worlds, drones, camera.max_detections, _ID + 1))
        self._frames = _Frames._make((camera.axes, *figures, found, np.zeros((worlds, drones), np.int64)))

    def sense(self, batch: Batch, in_view: Array) -> None:
        """Also fills in the `target_` keys and any `sighting_` keys. `in_view`, (W, N, K), is set in every step."""
        obs, frames, worlds = batch.obs, self._frames, batch.worlds
        step = batch.sim.step.copy()
        due = self._camera.last_frame(step, CONTROL_DT) == step
        nearest = np.empty(TARGET_SLOTS)
        _detect(batch.sim, batch.episode, ObservationArrays.of(obs), frames, in_view, due, nearest, worlds)
        found = frames.found[worlds]
        listed = np.arange(found.shape[2]) < (frames.length[worlds] * due[worlds, None])[..., None]
        obs["detection_mask"][worlds] = listed
        obs["detection_position"][worlds] = np.where(listed[..., None], found[..., :3], 0.0)
        if not self._camera.anonymous:
            obs["sighting_mask"][worlds] = obs["sighting_position"][worlds] = 0
            world, drone, slot = np.nonzero(listed)
            at = (worlds[world], drone, found[world, drone, slot, _ID].astype(int))
            obs["sighting_mask"][at] = 1
            obs["sighting_position"][at] = found[world, drone, slot, :3]

    def marks(self, batch: Batch, w: int) -> Array:
        """The outline of each active drone's cone, through its optical axis, and a dot for each newest detection."""
        camera, frames = self._camera, self._frames
        drones = np.flatnonzero(batch.active[w])
        body = batch.sim.body[w, drones, None]
        angles = math.radians(camera.fov) * np.linspace(-0.5, 0.5, _ARC + 1)[:, None]
        outline = np.pad(np.cos(angles) * camera.axes[0] + np.sin(angles) * camera.axes[1], ((1, 1), (0, 0)))
        axis, real = body[..., QUATERNION : QUATERNION + 3], body[..., QUATERNION + 3, None]
        turned = outline + 2 * np.cross(axis, np.cross(axis, outline) + real * outline)
        corners = body[..., :3] + camera.range * turned
        cones = line_marks(corners[:, :-1].reshape(-1, 3), corners[:, 1:].reshape(-1, 3), drones.repeat(_ARC + 2))
        drone, slot = np.nonzero(np.arange(camera.max_detections) < frames.length[w, :, None])
        dots = [np.full(len(drone), POINT), drone, frames.found[w, drone, slot, :3], np.zeros((len(drone), 3))]
        return np.concatenate([cones, np.column_stack(dots)])


@inlined
def _axis(sim: SimState, frames: _Frames, w: int, i: int, axis: int) -> Vec:
    return rotate(load4(sim.body[w, i], QUATERNION), load(frames.axes[axis]))


@inlined
def _look(sim: SimState, episode: EpisodeState, frames: _Frames, w: int, i: int, in_view: Array) -> None:
    forward, left, up = _axis(sim, frames, w, i, 0), _axis(sim, frames, w, i, 1), _axis(sim, frames, w, i, 2)
    for k in range(len(in_view)):
        apart = sub(load(episode.target[w, k]), load(sim.body[w, i]))
        depth = dot(apart, forward)
        framed = abs(dot(apart, left)) < frames.half_width * depth and abs(dot(apart, up)) < frames.half_height * depth
        in_view[k] = False
        if framed and episode.present[w, k] and episode.active[w, i] and norm(apart) <= frames.range:
            in_view[k] = in_line_of_sight(sim, episode, w, i, k)


@subroutine
def _report(sim: SimState, frames: _Frames, w: int, i: int, point: Vec, draw: int, name: int) -> None:
    """Measure `point` from the drone, and put it into the frame's list."""
    apart = sub(point, load(sim.body[w, i]))
    spread = sim.params.target_noise + frames.noise_growth * dot(apart, apart)
    apart = add(apart, gaussian(sim.key[w], sim.step[w], i, _NOISE + draw), spread)
    distance = norm(apart)
    found = frames.found[w, i]
    at = frames.length[w, i]
    frames.length[w, i] = min(at + 1, len(found))
    while at > 0 and found[at - 1, _DISTANCE] > distance:
        for column in range(_ID + 1 if at < len(found) else 0):
            found[at, column] = found[at - 1, column]
        at -= 1
    if at < len(found):
        store(found[at], apart)
        found[at, _DISTANCE] = distance
        found[at, _ID] = name


@inlined
def _false_alarm(sim: SimState, frames: _Frames, w: int, i: int, alarm: int) -> Vec:
    """A point of the cone that nothing hides. In planar flight it is at the drone's height."""
    origin = point = load(sim.body[w, i])
    for attempt in range(_ATTEMPTS):
        channel = _ALARM + _DRAWS * (1 + alarm * _ATTEMPTS + attempt)
        across = frames.half_width * (2 * uniform(sim.key[w], sim.step[w], i, channel) - 1)
        above = frames.half_height * (2 * uniform(sim.key[w], sim.step[w], i, channel + 1) - 1)
        share = uniform(sim.key[w], sim.step[w], i, channel + 2)
        way = add(
            add(_axis(sim, frames, w, i, 0), _axis(sim, frames, w, i, 1), across), _axis(sim, frames, w, i, 2), above
        )
        if sim.params.planar:
            way = (way[0], way[1], 0.0)
        distance = frames.range * share ** (1 / 2 if sim.params.planar else 1 / 3)
        point = add(origin, scale(way, distance / max(norm(way), 1e-9)))
        if point[2] >= 0 and not (sim.params.occlusion and solids_between(sim.scene, w, origin, point, 1, -1) > 0):
            break
    return point


@inlined
def _poisson(mean: float, chance: float) -> int:
    count = 0
    term = math.exp(-mean)
    while chance > term > 0:
        chance -= term
        count += 1
        term *= mean / count
    return count


@inlined
def _take_frame(sim: SimState, episode: EpisodeState, frames: _Frames, w: int, i: int, in_view: Array) -> None:
    targets = episode.target[w]
    for k in range(len(targets)):
        if in_view[k]:
            rank = 0
            for other in range(len(targets)):
                rank += in_view[other] and load(targets[other]) < load(targets[k])
            if uniform(sim.key[w], sim.step[w], i, _MISS + rank) < sim.params.detection:
                _report(sim, frames, w, i, load(targets[k]), 2 * rank, k)
    for alarm in range(_poisson(frames.false_alarms, uniform(sim.key[w], sim.step[w], i, _ALARM))):
        chance = uniform(sim.key[w], sim.step[w], i, _ALARM + _DRAWS * (1 + alarm * _ATTEMPTS) + 3)
        _report(sim, frames, w, i, _false_alarm(sim, frames, w, i, alarm), 2 * alarm + 1, int(chance * len(targets)))


@kernel
def _detect(
    sim: SimState,
    episode: EpisodeState,
    obs: ObservationArrays,
    frames: _Frames,
    in_view: Array,
    due: Array,
    nearest: Array,
    worlds: Array,
) -> None:
    """A camera measures from the drone, so the error of the drone's own position is part of a detection's."""
    for w in worlds:
        for i in range(in_view.shape[1]):
            _look(sim, episode, frames, w, i, in_view[w, i])
            if not due[w]:
                continue
            frames.length[w, i] = 0
            if episode.active[w, i]:
                _take_frame(sim, episode, frames, w, i, in_view[w, i])
            for slot in range(frames.length[w, i]):
                seen = bounded(add(load(obs.position[w, i]), load(frames.found[w, i, slot])))
                store(frames.found[w, i, slot], seen)
                see_target(obs, nearest, w, i, seen, ZERO)
