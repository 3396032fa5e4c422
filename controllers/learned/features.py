"""What a policy with a memory sees: one drone's row, as vectors and as numbers that are the same in a turned world.

Stored policies depend on this layout, so changing it needs a new policy format.

Internal: `bench` may use the names in `__all__`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.learned.deep_set import View
from flockopt.controllers.learned.hazards import (
    Hazard,
    Space,
    boundary_hazard,
    drone_hazard,
    free_part,
    obstacle_hazard,
)
from flockopt.controllers.learned.memory import Gossip, Memory
from flockopt.controllers.motion.obstacles import Neighbors, Obstacles
from flockopt.kernel import Vec, by_address, dot, inlined, kernel, limit, load, norm, scale, store, sub
from flockopt.team import FLOOR_LEVEL

__all__ = ["SIZE", "Senses", "view_of"]


OWN_VECTORS = 9
OWN_NUMBERS = 14
THING_VECTORS = 3
THING_NUMBERS = 17
THINGS = 15  # the sensed drones and obstacles, and the nearest of the floor and the geofence
_OWN = 3 * OWN_VECTORS + OWN_NUMBERS
_THING = 1 + 3 * THING_VECTORS + THING_NUMBERS
SIZE = _OWN + THINGS * _THING
_REACH = 1.0  # m; a thing fades out towards this gap
_NEAR, _FAR = 0.4, 1.5  # m; the way to the slot is given twice, cut off at each of these
_STOPPING = 0.35  # s
_HABIT_TIME = 1.0  # s; over which the drone's velocity is averaged
_BEND_TIME = 0.4  # s; and its slot's acceleration


def view_of(rows: Any) -> View:
    """Rows of features, taken apart."""
    lead = rows.shape[:-1]
    numbers = 1 + 3 * THING_VECTORS
    things = rows[..., _OWN:].reshape(*lead, THINGS, _THING)
    return View(
        own_vectors=rows[..., : 3 * OWN_VECTORS].reshape(*lead, OWN_VECTORS, 3),
        own_numbers=rows[..., 3 * OWN_VECTORS : _OWN],
        presence=things[..., :1],
        thing_vectors=things[..., 1:numbers].reshape(*lead, THINGS, THING_VECTORS, 3),
        thing_numbers=things[..., numbers:],
    )


@by_address
class _Drones(NamedTuple):
    """Each is (M, 3)."""

    position: Array
    velocity: Array
    acceleration: Array
    habit: Array  # its mean velocity of late
    slot: Array
    drift: Array  # the velocity that it believes its slot has
    shift: Array  # the slot's own velocity, with the corrections of the belief
    bend: Array  # the slot's acceleration


class _Sensing(NamedTuple):
    latency: float
    noise: float


class _Self(NamedTuple):
    near: Vec  # the way to the slot, of length 1 from `_NEAR` on
    far: Vec
    velocity: Vec
    drift: Vec


class Senses:
    """Turns the observations of a batch into features, once a tick. `weights` are those of the memory."""

    def __init__(self, gossip: Gossip, weights: Array, channel: Channel, obs: Observation) -> None:
        team = gossip.team
        self._space = Space.of(team)
        self._sensing = _Sensing(float(team.latency), float(team.position_noise))
        self._dt = gossip.dt
        self.memory = Memory(gossip, weights, channel, obs)
        self.drones = _Drones(*np.zeros((len(_Drones._fields), len(obs["time"]), 3)))
        self._fresh = np.ones((len(obs["time"]), 1), bool)

    def restart(self, obs: Observation, rows: Array) -> None:
        self.memory.restart(obs, rows)
        self._fresh[rows] = True
        for array in self.drones:
            array[rows] = 0.0
        self.drones.position[rows] = self.drones.slot[rows] = obs["position"][rows]

    def tick(self, obs: Observation) -> None:
        drones = self.drones
        dt = self._dt
        self.memory.exchange(obs)
        drones.slot[:], drift, drones.shift[:] = self.memory.advance(obs)
        drones.bend[:] += (~self._fresh * (drift - drones.drift) - dt * drones.bend) / _BEND_TIME
        drones.acceleration[:] = ~self._fresh * (obs["velocity"] - drones.velocity) / dt
        drones.habit[:] += dt / _HABIT_TIME * (obs["velocity"] - drones.habit)
        drones.position[:] = obs["position"]
        drones.velocity[:] = obs["velocity"]
        drones.drift[:] = drift
        self._fresh[:] = False

    def features(self, obs: Observation) -> Array:
        """(M, SIZE) float32."""
        rows = np.zeros((len(self._fresh), SIZE), np.float32)
        _describe(self._space, self._sensing, self.drones, Neighbors.of(obs), Obstacles.of(obs), rows)
        return rows


@inlined
def _left(a: Vec) -> Vec:
    return (-a[1], a[0], 0.0)


@inlined
def _describe_self(space: Space, sensing: _Sensing, drones: _Drones, i: int, row: Array) -> _Self:
    way = free_part(space, sub(load(drones.slot[i]), load(drones.position[i])))
    near = limit(scale(way, 1 / _NEAR), 1.0)
    far = limit(scale(way, 1 / _FAR), 1.0)
    velocity = free_part(space, load(drones.velocity[i]))
    drift = limit(free_part(space, load(drones.drift[i])), 2.0)
    slower = sub(drift, velocity)
    shift = limit(free_part(space, sub(load(drones.shift[i]), load(drones.drift[i]))), 0.5)
    bend = limit(free_part(space, load(drones.bend[i])), 1.0)
    push = scale(free_part(space, load(drones.acceleration[i])), 0.2)
    habit = sub(free_part(space, load(drones.habit[i])), drift)
    for k, vector in enumerate((near, far, _left(near), drift, slower, shift, bend, push, habit)):
        store(row, vector, 3 * k)
    lengths = (norm(near), norm(far), min(10 * norm(way), 1.0), norm(velocity), norm(drift), norm(slower), norm(habit))
    angles = (dot(near, slower), dot(_left(near), slower), dot(near, habit), dot(_left(near), habit))
    for k, number in enumerate((*lengths, *angles, 20 * sensing.latency, 200 * sensing.noise, 1.0 * space.planar)):
        row[3 * OWN_VECTORS + k] = number
    return _Self(near, far, velocity, drift)


@inlined
def _describe_thing(own: _Self, hazard: Hazard, is_drone: bool, row: Array) -> None:
    gap = max(hazard.gap, 0.0)
    if gap >= _REACH:
        return
    toward = hazard.toward
    left = _left(toward)
    closing = sub(own.velocity, hazard.velocity)
    row[0] = (1 - gap / _REACH) ** 2
    for k, vector in enumerate((toward, left, closing)):
        store(row, vector, 1 + 3 * k)
    at_rest = max(gap - _STOPPING * dot(closing, toward), -0.05)
    gaps = (math.exp(-gap / 0.07), math.exp(-gap / 0.25), gap, math.exp(-at_rest / 0.1))
    motion = (
        dot(closing, toward),
        dot(closing, left),
        norm(closing),
        dot(own.velocity, toward),
        dot(own.velocity, left),
    )
    wish = (
        dot(own.near, toward),
        dot(own.near, left),
        dot(own.far, toward),
        dot(own.drift, toward),
        dot(own.drift, left),
    )
    for k, number in enumerate((*gaps, *motion, *wish, toward[2], hazard.size, 1.0 * is_drone)):
        row[1 + 3 * THING_VECTORS + k] = number


@kernel
def _describe(
    space: Space, sensing: _Sensing, drones: _Drones, neighbors: Neighbors, obstacles: Obstacles, rows: Array
) -> None:
    slots = neighbors.mask.shape[1]
    for i in range(len(rows)):
        own = _describe_self(space, sensing, drones, i, rows[i])
        position = load(drones.position[i])
        for k in range(THINGS):
            if k == THINGS - 1:
                hazard = boundary_hazard(space, position, drones.slot[i, 2] < space.radius + FLOOR_LEVEL)
            elif k < slots and neighbors.mask[i, k]:
                hazard = drone_hazard(space, neighbors, i, k, position)
            elif 0 <= k - slots < obstacles.mask.shape[1] and obstacles.mask[i, k - slots]:
                hazard = obstacle_hazard(space, obstacles, i, k - slots, position)
            else:
                continue
            _describe_thing(own, hazard, k < slots, rows[i, _OWN + k * _THING :])
