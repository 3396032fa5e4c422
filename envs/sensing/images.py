"""The `depth`, `segmentation` and `rgb` keys: a ray through each pixel of each drone's `Camera`."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.camera import DRONE, FLOOR, NOTHING, OBSTACLE, TARGET, Camera
from flockopt.envs.contract.batch import Batch
from flockopt.envs.contract.sensor import Sensor
from flockopt.envs.records import CONTROL_DT, QUATERNION, EpisodeState, SimState
from flockopt.envs.sensing.casting import BODIES_AND_FLOOR, Fan
from flockopt.errors import InputError
from flockopt.geometry import rays
from flockopt.geometry.shapes import rotate
from flockopt.kernel import Vec, add, by_address, dot, inlined, load, load4, norm, scale, store, sub, vector_kernel
from flockopt.memory import ALWAYS_FITS, available_memory
from flockopt.observation import Keys, blank_rows

MARKER_RADIUS = 0.1  # m; of the ball that shows a target which has no body
_COLORS = np.array([(178, 208, 240), (235, 235, 228), (170, 180, 196), (31, 111, 208), (230, 51, 38)], np.float32)
_AMBIENT = 0.45
_BYTES_PER_PIXEL = 100  # held, in the observation, and while it is shaded
_RADIUS, _LABEL = 3, 4  # the columns of a ball, after its centre


@by_address
class _Film(NamedTuple):
    fan: Fan
    depth_share: Array  # (P,) a pixel's depth over the length of its ray
    range: float
    reach: float  # the length of the longest ray
    id_step: int  # what a target's label grows by with its id
    depth: Array  # (W, N, P)
    label: Array  # (W, N, P)


class Imager(Sensor):
    """Holds each image until the next frame. Drones appear as their spherical hulls."""

    thread_safe = True

    def __init__(self, camera: Camera, worlds: int, drones: int) -> None:
        self._camera = camera
        if not camera.images:
            return
        pixels = camera.pixels.reshape(-1, 3)
        needed = worlds * drones * len(pixels) * _BYTES_PER_PIXEL
        if needed > ALWAYS_FITS and needed > (free := available_memory()):
            raise InputError(
                f"the images of {worlds * drones:,} cameras need about {needed / 2**30:.1f} GiB of memory, and "
                f"{free / 2**30:.1f} GiB is free; lower camera.size, or use fewer worlds"
            )
        length = np.linalg.norm(pixels, axis=1)
        fan = Fan.of(pixels / length[:, None] @ camera.axes, BODIES_AND_FLOOR)
        shape = (worlds, drones, len(pixels))
        ranges = float(camera.range), float(camera.range * length.max())
        self._film = _Film(
            fan, 1 / length, *ranges, int(not camera.anonymous), np.zeros(shape, np.float32), np.zeros(shape, np.int32)
        )
        self._rgb = blank_rows(camera.keys(False), worlds * drones).get("rgb")

    def keys(self) -> Keys:
        return {}  # the `Team` declares them

    def sense_batch(self, batch: Batch) -> None:
        camera, obs, worlds = self._camera, batch.obs, batch.worlds
        step = batch.sim.step[worlds]
        taken = camera.last_frame(step, CONTROL_DT)
        obs["camera_time"][worlds] = taken[:, None] * CONTROL_DT
        if not camera.images:
            return
        film = self._film
        shape = (*film.depth.shape[:2], *camera.size[::-1])
        held = {"depth": film.depth.reshape(shape), "segmentation": film.label.reshape(shape)}
        if len(due := worlds[taken == step]):
            solid_of = batch.episode.solid_of
            labels = np.full(batch.sim.scene.solids.shape[1], OBSTACLE)
            labels[solid_of[solid_of >= 0]] = TARGET + film.id_step * np.flatnonzero(solid_of >= 0)
            balls = np.empty((shape[1] + len(solid_of), _LABEL + 1))
            _render(batch.sim, batch.episode, film, labels, balls, rays.empty_packet(), due)
        if self._rgb is not None:
            held["rgb"] = self._rgb.reshape(*shape, 3)
            if len(due):
                held["rgb"][due] = _shaded(camera, held["depth"][due], held["segmentation"][due])
        for name in camera.images:
            obs[name][worlds] = held[name][worlds]


def _slope(values: Array, axis: int) -> Array:
    """The change from pixel to pixel, on the side where it is smaller, so that it does not reach over an outline."""
    steps = np.moveaxis(np.diff(values, axis=axis), axis, 0)
    before, after = np.concatenate([steps[:1], steps]), np.concatenate([steps, steps[-1:]])
    return np.moveaxis(np.where(np.abs(before) < np.abs(after), before, after), 0, axis)


def _shaded(camera: Camera, depth: Array, label: Array) -> Array:
    """Each kind of thing in its colour, lit from the camera. On a plane, 1 / depth is linear in the pixel's place."""
    _, left, up = np.moveaxis(camera.pixels.astype(np.float32), -1, 0)
    inverse = 1 / np.maximum(depth, 1e-3)
    spacing = left[0, 1] - left[0, 0]
    y, z = _slope(inverse, -1) / spacing, _slope(inverse, -2) / spacing
    x = inverse - left * y - up * z
    facing = inverse / np.sqrt((x * x + y * y + z * z) * (1 + left * left + up * up))
    light = np.where(label == NOTHING, 1, _AMBIENT + (1 - _AMBIENT) * facing)
    return (_COLORS[np.minimum(label, TARGET)] * light[..., None]).astype(np.uint8)


@inlined
def _name(label: int) -> int:
    """What stands for a label in a packet, where a solid has its number and `rays.NOTHING` is -1. Its own inverse."""
    return -1 - label


@inlined
def _list_ball(film: _Film, balls: Array, count: int, apart: Vec, radius: float, label: int) -> int:
    if not radius < norm(apart) < film.reach + radius:
        return count
    store(balls[count], apart)
    balls[count, _RADIUS] = radius
    balls[count, _LABEL] = label
    return count + 1


@inlined
def _list_balls(sim: SimState, episode: EpisodeState, film: _Film, balls: Array, w: int, origin: Vec) -> int:
    """The drones and the targets with no body, as seen from `origin`, but for those that it is inside."""
    count = 0
    for j in range(sim.body.shape[1]):
        count = _list_ball(film, balls, count, sub(load(sim.body[w, j]), origin), sim.radius[j], DRONE)
    for k in range(len(episode.solid_of)):
        if episode.present[w, k] and episode.solid_of[k] < 0:
            apart = sub(load(episode.target[w, k]), origin)
            count = _list_ball(film, balls, count, apart, MARKER_RADIUS, TARGET + film.id_step * k)
    return count


@inlined
def _expose(sim: SimState, film: _Film, labels: Array, balls: Array, packet: Array, w: int, i: int) -> None:
    origin, orientation = load(sim.body[w, i]), load4(sim.body[w, i], QUATERNION)
    x = rotate(orientation, (1.0, 0.0, 0.0))
    y = rotate(orientation, (0.0, 1.0, 0.0))
    z = rotate(orientation, (0.0, 0.0, 1.0))
    fan = film.fan
    for p in range(len(fan.cone)):
        own = fan.directions[p]
        for lane in range(rays.WIDTH):
            rays.aim(packet, lane, add(add(scale(x, own[0, lane]), y, own[1, lane]), z, own[2, lane]), film.reach)
        rays.stop_at_floor(packet, origin, _name(FLOOR))
        axis = rotate(orientation, load(fan.cone[p]))
        for b in range(len(balls)):
            apart, radius = load(balls[b]), balls[b, _RADIUS]
            if dot(apart, axis) + 2 * radius >= fan.cone[p, 3] * norm(apart):
                rays.stop_at_ball(packet, origin, add(origin, apart), radius, _name(int(balls[b, _LABEL])))
        rays.stop_at_solids(packet, sim.scene, w, origin, film.reach, False)
        for lane in range(rays.WIDTH):
            pixel = fan.reading[p, lane]
            length, name = rays.result(packet, lane)
            depth = length * film.depth_share[pixel]
            label = labels[name] if name >= 0 else _name(name)
            film.depth[w, i, pixel] = min(depth, film.range)
            film.label[w, i, pixel] = label if depth < film.range else NOTHING


@vector_kernel
def _render(
    sim: SimState, episode: EpisodeState, film: _Film, labels: Array, balls: Array, packet: Array, worlds: Array
) -> None:
    for w in worlds:
        for i in range(sim.body.shape[1]):
            count = _list_balls(sim, episode, film, balls, w, load(sim.body[w, i]))
            _expose(sim, film, labels, balls[:count], packet, w, i)
