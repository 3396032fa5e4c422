"""How near the floor a drone may come: resting on it, taking off and landing.

The floor is a wall, except for a drone that rests on it or is over its pad, which is a goal at floor level.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.motion.stopping import stopping_lag
from flockopt.kernel import Vec, inlined, limit, norm
from flockopt.team import FLOOR_LEVEL, LANDING_SPEED, Team

_FUNNEL_RADIUS = 0.06  # m; under the filter, a drone touches down this near to its goal
_FUNNEL_SLOPE = 2.0
_PAD_RADIUS = 0.1  # m; the same for controllers that do their own avoiding
_RESTING_SPEED = 0.03  # m/s
_IDLE = 0.1  # m/s; a smaller sideways command is no reason to take off
_PUSH = 0.02  # m/s; but it is one when avoiding adds this much
_CLIMB = 0.3  # m/s
ORCA_TOUCHDOWN = 0.1  # m/s; the speeds at which the two controllers may meet the floor
DMPC_TOUCHDOWN = LANDING_SPEED / 3


class Floor(NamedTuple):
    """What a drone needs to know of itself near the floor."""

    resting_height: float  # lower than this and slower than `resting_speed`, it is taken to rest
    resting_speed: float
    radius: float
    lag: float

    @classmethod
    def of(cls, team: Team) -> Self:
        error = 4 * team.position_noise + team.position_bias
        speed = _RESTING_SPEED + 5 * team.velocity_noise
        return cls(team.radius + FLOOR_LEVEL + error, speed, float(team.radius), stopping_lag(team))


class LiftOff:
    """A drone on the floor cannot slide. One that wants to move sideways, or has to, is made to climb."""

    def __init__(self, team: Team) -> None:
        self._planar = team.planar
        self._team = team
        self._resting_gap = Floor.of(team).resting_height - team.radius
        self._idle = _IDLE + 5 * team.velocity_noise
        self._push = _PUSH + 2 * team.velocity_noise
        self._last = (np.zeros((0, 3)), np.zeros((0, 3)))

    def lift(self, obs: Observation, nominal: Array) -> Array:
        """The commands `nominal`, (M, 3), with that climb."""
        if self._planar or not np.count_nonzero(low := _under_hull(self._team, obs["position"]) < self._resting_gap):
            return nominal
        sideways = np.hypot(nominal[:, 0], nominal[:, 1])
        before, after = (np.hypot(last[:, 0], last[:, 1]) for last in self._last)
        pushed = (after > before + self._push) & (obs["time"] > 0) if len(after) == len(nominal) else False
        leaving = low & ((sideways > self._idle) | pushed)
        lifted = nominal.copy()
        lifted[leaving, :2] *= _CLIMB / np.maximum(sideways[leaving, None], _CLIMB)
        lifted[leaving, 2] = np.maximum(lifted[leaving, 2], _CLIMB)
        return lifted

    def watch(self, nominal: Array, command: Array) -> None:
        """Note what avoiding has made of `nominal`."""
        if not self._planar:
            self._last = (nominal.copy(), command.copy())


def _under_hull(team: Team, places: Array) -> Array:
    """The gap to the floor of each row's drone, if it were at its place."""
    radius = team.drones.radius[drone_indices(team, len(places))] if team.per_drone else team.radius
    return places[:, 2] - radius


def distances_to_pads(team: Team, obs: Observation) -> Array | None:
    """How far each drone is, sideways, from its goal on the floor. Infinite for a goal in the air; None if all are."""
    if team.planar:
        return None
    center = obs["target_center"] + obs["offset"] if team.problem == "consensus" else obs["target_center"]
    if not np.count_nonzero(is_low := _under_hull(team, center) < FLOOR_LEVEL + 3 * team.target_noise):
        return None
    # In the other tasks a drone's place depends on the whole team, so it may land wherever it comes to a stop.
    own_goal = team.problem == "coupled" and not team.cohesion
    distance = np.hypot(*(center - obs["position"])[:, :2].T.astype(float)) if own_goal else 0.0
    return np.where(is_low & (obs["target_count"] > 0), distance, np.inf)


def is_over_pad(team: Team, obs: Observation, goal: Array) -> Array:
    """For each row, whether it is coming to a stop over its `goal`, and that lies on the floor."""
    miss = np.hypot(*(goal - obs["position"])[:, :2].T)
    speed = np.hypot(*obs["velocity"][:, :2].T)
    return (_under_hull(team, goal) < FLOOR_LEVEL) & (miss + team.lag * speed < _PAD_RADIUS)


@inlined
def floor_margin(floor: Floor, margin: float, height: float, velocity: Vec, nominal: Vec, to_pad: float) -> float:
    """The gap to keep under the hull. It shrinks from `margin` to below zero as a drone stops over its pad."""
    sideways = math.hypot(nominal[0], nominal[1])
    miss = to_pad + floor.lag * max(math.hypot(velocity[0], velocity[1]), sideways)
    margin = min(margin, _FUNNEL_SLOPE * (miss - _FUNNEL_RADIUS))
    if height < floor.resting_height and norm(velocity) < floor.resting_speed and sideways < _IDLE:
        slack = floor.lag * floor.resting_speed if nominal[2] >= 0 else 0.0
        return min(margin, height - floor.radius - slack)  # it may rest
    return margin


@inlined
def slow_near_floor(floor: Floor, margin: float, height: float, nominal: Vec) -> Vec:
    """The command `nominal`, slowed sideways while the drone is so low that a tilt could set it down."""
    if height - floor.radius > margin / 2:
        return nominal
    x, y, _ = limit((nominal[0], nominal[1], 0.0), LANDING_SPEED / 2)
    return (x, y, nominal[2])
