"""What a learned policy sees: one drone's row, as vectors and as numbers that do not change when the world is turned.

Stored policies depend on this layout, so changing it needs a new policy format.

Internal: `bench` may use the names in `__all__`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers._obstacles import Neighbors, Obstacles
from flockopt.controllers.learned.memory import Gossip, Memory
from flockopt.controllers.safety.limits import fence_corners
from flockopt.kernel import ZERO, Vec, by_address, dot, inlined, kernel, limit, load, norm, scale, store, sub
from flockopt.team import BOX, FLOOR_LEVEL, Team

__all__ = ["OWN_NUMBERS", "OWN_VECTORS", "SIZE", "THING_NUMBERS", "THING_VECTORS", "Senses", "View"]


OWN_VECTORS, OWN_NUMBERS, THING_VECTORS, THING_NUMBERS = 9, 14, 3, 17
THINGS = 15  # the sensed drones and obstacles, and the nearest of the floor and the geofence
_OWN, _THING = 3 * OWN_VECTORS + OWN_NUMBERS, 1 + 3 * THING_VECTORS + THING_NUMBERS
SIZE = _OWN + THINGS * _THING
_REACH = 1.0  # m; a thing fades out towards this gap
_NEAR, _FAR = 0.4, 1.5  # m; the way to the slot is given twice, cut off at each of these
_STOPPING = 0.35  # s
_HABIT_TIME, _BEND_TIME = 1.0, 0.4  # s; over which the drone's velocity and its slot's acceleration are averaged


class View(NamedTuple):
    """Rows of features, taken apart."""

    own_vectors: Any  # (..., OWN_VECTORS, 3)
    own_numbers: Any
    presence: Any  # (..., THINGS, 1) from 1 at contact to 0 for nothing
    thing_vectors: Any  # (..., THINGS, THING_VECTORS, 3)
    thing_numbers: Any

    @classmethod
    def of(cls, rows: Any) -> "View":
        lead, numbers = rows.shape[:-1], 1 + 3 * THING_VECTORS
        things = rows[..., _OWN:].reshape(*lead, THINGS, _THING)
        own = rows[..., : 3 * OWN_VECTORS].reshape(*lead, OWN_VECTORS, 3), rows[..., 3 * OWN_VECTORS : _OWN]
        vectors = things[..., 1:numbers].reshape(*lead, THINGS, THING_VECTORS, 3)
        return cls(*own, things[..., :1], vectors, things[..., numbers:])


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


@by_address
class _Facts(NamedTuple):
    planar: bool
    radius: float
    latency: float
    noise: float
    low: Vec
    high: Vec


class _Self(NamedTuple):
    near: Vec  # the way to the slot, of length 1 from `_NEAR` on
    far: Vec
    velocity: Vec
    drift: Vec


class Senses:
    """Turns the observations of a batch into features, once a tick. `weights` are those of the memory."""

    def __init__(self, gossip: Gossip, weights: Array, keys: Array, obs: Observation) -> None:
        team: Team = gossip.team
        (x, y, z), high = fence_corners(team)
        noise = float(team.position_noise)
        self._facts = _Facts(
            team.planar, float(team.radius), float(team.latency), noise, (x, y, max(z, 0.0)), tuple(high)
        )
        self._dt, self.memory = gossip.dt, Memory(gossip, weights, keys, obs)
        self.drones = _Drones(*np.zeros((len(_Drones._fields), len(obs["time"]), 3)))
        self._fresh = np.ones((len(obs["time"]), 1), bool)

    def restart(self, obs: Observation, rows: Array) -> None:
        self.memory.restart(obs, rows)
        self._fresh[rows] = True
        for array in self.drones:
            array[rows] = 0.0
        self.drones.position[rows] = self.drones.slot[rows] = obs["position"][rows]

    def tick(self, obs: Observation) -> None:
        drones, dt = self.drones, self._dt
        self.memory.exchange(obs)
        drones.slot[:], drift, drones.shift[:] = self.memory.advance(obs)
        drones.bend[:] += (~self._fresh * (drift - drones.drift) - dt * drones.bend) / _BEND_TIME
        drones.acceleration[:] = ~self._fresh * (obs["velocity"] - drones.velocity) / dt
        drones.habit[:] += dt / _HABIT_TIME * (obs["velocity"] - drones.habit)
        drones.position[:], drones.velocity[:], drones.drift[:] = obs["position"], obs["velocity"], drift
        self._fresh[:] = False

    def features(self, obs: Observation) -> Array:
        """(M, SIZE) float32."""
        rows = np.zeros((len(self._fresh), SIZE), np.float32)
        _describe(self._facts, self.drones, Neighbors.of(obs), Obstacles.of(obs), rows)
        return rows


@inlined
def _free(facts: _Facts, a: Vec) -> Vec:
    return (a[0], a[1], 0.0 if facts.planar else a[2])


@inlined
def _left(a: Vec) -> Vec:
    return (-a[1], a[0], 0.0)


@inlined
def _describe_self(facts: _Facts, drones: _Drones, i: int, row: Array) -> _Self:
    way = _free(facts, sub(load(drones.slot[i]), load(drones.position[i])))
    near, far = limit(scale(way, 1 / _NEAR), 1.0), limit(scale(way, 1 / _FAR), 1.0)
    velocity, drift = _free(facts, load(drones.velocity[i])), limit(_free(facts, load(drones.drift[i])), 2.0)
    slower, shift = sub(drift, velocity), limit(_free(facts, sub(load(drones.shift[i]), load(drones.drift[i]))), 0.5)
    bend, push = limit(_free(facts, load(drones.bend[i])), 1.0), scale(_free(facts, load(drones.acceleration[i])), 0.2)
    habit = sub(_free(facts, load(drones.habit[i])), drift)
    for k, vector in enumerate((near, far, _left(near), drift, slower, shift, bend, push, habit)):
        store(row, vector, 3 * k)
    lengths = (norm(near), norm(far), min(10 * norm(way), 1.0), norm(velocity), norm(drift), norm(slower), norm(habit))
    angles = (dot(near, slower), dot(_left(near), slower), dot(near, habit), dot(_left(near), habit))
    for k, number in enumerate((*lengths, *angles, 20 * facts.latency, 200 * facts.noise, 1.0 * facts.planar)):
        row[3 * OWN_VECTORS + k] = number
    return _Self(near, far, velocity, drift)


@inlined
def _describe_thing(own: _Self, gap: float, toward: Vec, theirs: Vec, size: float, drone: float, row: Array) -> None:
    """`size` runs from 0 for a point to 1 for a wall."""
    gap, left, closing = max(gap, 0.0), _left(toward), sub(own.velocity, theirs)
    if gap >= _REACH:
        return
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
    for k, number in enumerate((*gaps, *motion, *wish, toward[2], size, drone)):
        row[1 + 3 * THING_VECTORS + k] = number


@inlined
def _nearest_face(facts: _Facts, position: Vec, landing: bool) -> tuple[float, Vec]:
    least, toward = math.inf, ZERO
    for axis in range(2 if facts.planar else 3):
        for sign, distance in ((-1.0, position[axis] - facts.low[axis]), (1.0, facts.high[axis] - position[axis])):
            if distance < least and not (landing and axis == 2 and sign < 0):
                least, toward = distance, (sign * (axis == 0), sign * (axis == 1), sign * (axis == 2))
    return least - facts.radius, toward


@kernel
def _describe(facts: _Facts, drones: _Drones, neighbors: Neighbors, obstacles: Obstacles, rows: Array) -> None:
    slots = neighbors.mask.shape[1]
    for i in range(len(rows)):
        own, position = _describe_self(facts, drones, i, rows[i]), load(drones.position[i])
        for k in range(THINGS):
            if k == THINGS - 1:
                gap, toward = _nearest_face(facts, position, drones.slot[i, 2] < facts.radius + FLOOR_LEVEL)
                theirs, size = ZERO, 1.0
            elif k < slots and neighbors.mask[i, k]:
                apart, theirs = sub(load(neighbors.position[i, k]), position), load(neighbors.velocity[i, k])
                gap, toward, size = norm(apart) - 2 * facts.radius, scale(apart, 1 / max(norm(apart), 1e-9)), 0.0
            elif k >= slots and obstacles.mask[i, k - slots]:
                distance, theirs = obstacles.distance[i, k - slots], load(obstacles.velocity[i, k - slots])
                gap, toward = distance - facts.radius, scale(load(obstacles.normal[i, k - slots]), -1.0)
                radius = max(norm(sub(load(obstacles.center[i, k - slots]), position)) - distance, 0.0)
                size = 1.0 if obstacles.shape[i, k - slots] == BOX else radius / (radius + 0.3)
            else:
                continue
            row = rows[i, _OWN + k * _THING :]
            _describe_thing(own, gap, _free(facts, toward), _free(facts, theirs), size, 1.0 * (k < slots), row)
