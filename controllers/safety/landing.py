"""How near the floor a drone may come: resting on it, taking off and landing."""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.safety.limits import Law, Motion
from flockopt.kernel import Vec, inlined, limit, norm
from flockopt.team import FLOOR_LEVEL, LANDING_SPEED, Team

_PAD, _FUNNEL = 0.06, 2.0  # a drone touches down within this distance (m) of its goal, down a funnel of this slope
_STILL = 0.03  # m/s
_IDLE = 0.1  # m/s; a smaller sideways wish is no reason to take off
_PUSH = 0.02  # m/s; but it is one when avoiding adds this much
_CLIMB = 0.3  # m/s


class Floor(NamedTuple):
    """What counts as resting on the floor, given the errors of measurement."""

    height: float
    speed: float

    @classmethod
    def of(cls, team: Team) -> "Floor":
        error = 4 * team.position_noise + team.position_bias
        return cls(team.radius + FLOOR_LEVEL + error, _STILL + 5 * team.velocity_noise)


class TakeOff:
    """A drone on the floor cannot slide. One that wants to move sideways, or has to, is made to climb."""

    def __init__(self, team: Team) -> None:
        self._planar, self._height = team.planar, Floor.of(team).height
        self._idle, self._push = _IDLE + 5 * team.velocity_noise, _PUSH + 2 * team.velocity_noise
        self._pushed = np.zeros(0, bool)

    def lift(self, obs: Observation, wish: Array) -> Array:
        """`wish`, (M, 3), with that climb."""
        if self._planar or not (low := obs["position"][:, 2] < self._height).any():
            return wish
        sideways, wish = np.hypot(wish[:, 0], wish[:, 1]), wish.copy()
        pushed = self._pushed & (obs["time"] > 0) if len(self._pushed) == len(wish) else False
        leaving = low & ((sideways > self._idle) | pushed)
        wish[leaving, :2] *= _CLIMB / np.maximum(sideways[leaving, None], _CLIMB)
        wish[leaving, 2] = np.maximum(wish[leaving, 2], _CLIMB)
        return wish

    def watch(self, wish: Array, command: Array) -> None:
        """Note what avoiding has made of `wish`."""
        if not self._planar:
            self._pushed = np.hypot(command[:, 0], command[:, 1]) > np.hypot(wish[:, 0], wish[:, 1]) + self._push


def distances_to_pads(team: Team, obs: Observation) -> Array:
    """How far each drone is, sideways, from its goal on the floor. Infinite where the goal is in the air."""
    if team.planar:
        return np.full(len(obs["time"]), np.inf)
    center = obs["target_center"] + obs["offset"] if team.problem == "consensus" else obs["target_center"]
    landing = (center[:, 2] < team.radius + FLOOR_LEVEL + 3 * team.target_noise) & (obs["target_count"] > 0)
    # In the other tasks a drone's place depends on the whole team, so it may land wherever it comes to a stop.
    own_goal = team.problem == "coupled" and not team.cohesion
    distance = np.hypot(*(center - obs["position"])[:, :2].T.astype(float)) if own_goal else 0.0
    return np.where(landing, distance, np.inf)


@inlined
def floor_margin(law: Law, floor: Floor, own: Motion, wish: Vec, to_pad: float) -> float:
    """The gap to keep under the hull. It shrinks below zero as a drone comes to a stop over its pad."""
    sideways = math.hypot(wish[0], wish[1])
    miss = to_pad + law.lag * max(math.hypot(own.velocity[0], own.velocity[1]), sideways)
    margin = min(law.margin + own.sag, _FUNNEL * (miss - _PAD))
    if own.position[2] < floor.height and norm(own.velocity) < floor.speed and sideways < _IDLE:
        return min(margin, own.position[2] - law.radius - law.lag * floor.speed * (wish[2] >= 0))  # it may rest
    return margin


@inlined
def clear_of_the_floor(law: Law, own: Motion, wish: Vec) -> Vec:
    """`wish`, slowed sideways while the drone is so low that a tilt could set it down."""
    if law.planar or own.position[2] - law.radius > law.margin / 2:
        return wish
    x, y, _ = limit((wish[0], wish[1], 0.0), LANDING_SPEED / 2)
    return (x, y, wish[2])
