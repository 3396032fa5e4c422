"""The safety filter. docs/safety.md derives its limits and states what they guarantee."""

import math
from typing import Any, NamedTuple

import numpy as np

from flockopt._errors import InputError
from flockopt._kernel import ZERO, Vec, add, clamp, cross, dot, kernel, limit, load, norm, scale, store, sub
from flockopt._types import Array, Observation
from flockopt.controllers._base import Controller, Traffic
from flockopt.controllers._halfspaces import nearest

_REACTION = 0.06  # s; tilting to brake, and the wait for the next control step
_EXCUSED = 0.02  # m/s; a smaller violation is rounding at the margin, not an emergency
_SWERVE_TIME = 0.5  # s; of a moving obstacle's motion, added to the margin where there is room
_TURN_RATE, _MOST_TURN = 3.0, 2.4  # rad/s, rad
_BLOCKED = 0.4  # share of the wished speed below which a drone turns further


class _Law(NamedTuple):
    dt: float
    planar: bool
    radius: float
    margin: float
    rate: float
    lag: float
    braking: float
    top_speed: float
    low: tuple[float, float, float]
    high: tuple[float, float, float]


class _Limits(NamedTuple):
    """One drone's half-spaces: normal . u <= hard always, and <= soft where there is room."""

    normal: Array
    hard: Array
    soft: Array
    used: Array


class SafetyFilter(Controller):
    """Wraps a controller, and moves each command to the nearest one that keeps the drone clear.

    Each drone uses its own row alone. `margin` (m) is the gap to keep, and `rate` (1/s) how fast the
    spare gap may shrink. A blocked drone turns its command until it gets round. When no safe
    command exists it brakes, and the filter reports that in `infeasible` and `infeasible_count`.
    """

    def __init__(self, controller: Controller, **gains: Any) -> None:
        super().__init__(controller.team, **gains)
        self._require_positive("margin", "rate")
        self.controller, controller.filtered = controller, True
        self.infeasible = np.zeros(0, bool)
        """For each row, whether the last step had no safe command."""
        self.infeasible_count = 0
        """Such drone-steps since `reset`."""
        team, margin = self.team, float(self.gains["margin"])
        low, high = np.array(team.geofence or [[-math.inf] * 3, [math.inf] * 3], float).tolist()
        low[2] = max(low[2], 0.0)
        lag, room = team.lag + _REACTION, (team.sensing_range - team.radius - margin) / 2
        if room <= 0:
            raise InputError(f"the safety filter needs a sensing_range above {team.radius + margin:g} m, the hull plus its margin")
        # Two drones that meet head on must be able to stop within what they can sense.
        speeds = np.linspace(0, team.max_speed, 1001)
        stops = [_stopping_distance(speed, lag, team.braking) + speed * team.dt for speed in speeds.tolist()]
        top_speed = float(np.interp(room, stops, speeds))
        limits = (team.radius, margin, float(self.gains["rate"]), lag, team.braking, top_speed)
        self._law = _Law(team.dt, team.planar, *limits, tuple(low), tuple(high))  # type: ignore[arg-type]

    def default_gains(self) -> dict[str, Any]:
        return {"margin": 0.03 + 4 * self.team.position_noise, "rate": 5.0}

    def reset(self, seed: int | None = None) -> None:
        super().reset(seed)
        self.controller.reset(seed)
        self.infeasible_count = 0

    @property
    def traffic(self) -> Traffic:
        return self.controller.traffic

    def start(self, obs: Observation, rows: Array | None) -> None:
        if rows is None:
            count = obs["neighbor_mask"].shape[1] + obs["obstacle_mask"].shape[1] + 6
            self._limits = _Limits(np.zeros((count, 3)), *np.zeros((3, count)))
            self._detour = np.zeros((len(obs["time"]), 2))  # angle, side
        else:
            self._detour[rows] = 0.0

    def command(self, obs: Observation) -> Array:
        wish = self.controller.velocity(obs)
        if not np.isfinite(wish).all():
            drone = np.argwhere(~np.isfinite(wish))[0, 0] % self.team.num_drones
            raise InputError(f"the controller's command for drone {drone} is NaN or infinite")
        safe, self.infeasible = np.empty_like(wish), np.empty(len(wish), bool)
        own = (obs["position"], obs["velocity"], obs["active"])
        drones = (obs["neighbor_mask"], obs["neighbor_position"], obs["neighbor_velocity"])
        obstacles = tuple(obs[f"obstacle_{key}"] for key in ("mask", "distance", "normal", "velocity", "center"))
        self.infeasible_count += _filter(self._law, wish, own, drones, obstacles, self._limits, self._detour, safe, self.infeasible)
        return safe


@kernel
def _stopping_distance(speed: float, lag: float, braking: float) -> float:
    """Negative when receding, which credits only the distance that the drone's lag makes certain."""
    return lag * speed + max(speed - braking * lag, 0.0) ** 2 / (2 * braking)


@kernel
def _add(law: _Law, limits: _Limits, count: int, toward: Vec, hard: float, soft: float) -> int:
    if law.planar:
        toward = (toward[0], toward[1], 0.0)
    length = norm(toward)
    if length < 1e-6 or min(hard, soft) > length * law.top_speed:
        return count
    store(limits.normal[count], scale(toward, 1 / length))
    limits.hard[count], limits.soft[count] = hard / length, min(hard, soft) / length
    return count + 1


@kernel
def _add_walls(law: _Law, limits: _Limits, position: Vec, velocity: Vec) -> int:
    """The floor and the geofence."""
    count = 0
    for axis in range(3):
        for sign, distance in ((-1.0, position[axis] - law.low[axis]), (1.0, law.high[axis] - position[axis])):
            spare = distance - law.radius - law.margin - _stopping_distance(sign * velocity[axis], law.lag, law.braking)
            toward = (sign * (axis == 0), sign * (axis == 1), sign * (axis == 2))
            count = _add(law, limits, count, toward, law.rate / 2 * spare, math.inf)
    return count


@kernel
def _add_drone(law: _Law, limits: _Limits, count: int, apart: Vec, own: Vec, theirs: Vec) -> int:
    distance = max(norm(apart), 1e-9)
    toward = scale(apart, 1 / distance)
    mine, other = dot(own, toward), -dot(theirs, toward)
    stops = _stopping_distance(mine, law.lag, law.braking) + _stopping_distance(other, law.lag, law.braking)
    budget = law.rate * (distance - 2 * law.radius - law.margin - stops)
    # Both drones compute this split. The one behind gets more, up to all of it, but neither is ever
    # made to move while the budget lasts, so stopping is always allowed.
    share = clamp((budget + mine - other) / 2, 0.0, budget) if budget > 0 else budget / 2
    return _add(law, limits, count, toward, share, budget - other)


@kernel
def _add_obstacle(law: _Law, limits: _Limits, count: int, distance: float, toward: Vec, own: Vec, theirs: Vec) -> int:
    stop = _stopping_distance(dot(sub(own, theirs), toward), law.lag, law.braking)
    hard = dot(theirs, toward) + 0.75 * law.rate * (distance - law.radius - law.margin - stop)
    return _add(law, limits, count, toward, hard, hard - 0.75 * law.rate * _SWERVE_TIME * norm(theirs))


@kernel
def _relaxed(law: _Law, limits: _Limits, count: int, slack: float, keep_hard: bool) -> bool:
    """Put limits loosened by `slack` into `limits.used`, and say whether any command meets them."""
    for k in range(count):
        limits.used[k] = min(limits.soft[k] + slack, limits.hard[k]) if keep_hard else limits.hard[k] + slack
    return nearest(limits.normal, limits.used, count, ZERO, law.top_speed)[0]


@kernel
def _settle(law: _Law, limits: _Limits, count: int) -> float:
    """Loosen the limits as little as possible. Returns by how much the hard ones gave way."""
    if _relaxed(law, limits, count, 0.0, True):
        return 0.0
    keep_hard, low, high = _relaxed(law, limits, count, 0.0, False), 0.0, 0.0
    for k in range(count):
        high = max(high, limits.hard[k] - limits.soft[k] if keep_hard else -limits.hard[k])
    for _ in range(10):
        if _relaxed(law, limits, count, (low + high) / 2, keep_hard):
            high = (low + high) / 2
        else:
            low = (low + high) / 2
    _relaxed(law, limits, count, high + 1e-6, keep_hard)
    return 0.0 if keep_hard else high


@kernel
def _rightwards(wish: Vec) -> Vec:
    """At right angles to `wish`, of the same length, and opposite for opposite wishes."""
    steep = abs(wish[2]) > 0.95 * norm(wish)
    right = cross(wish, (1.0, 0.0, 0.0) if steep else (0.0, 0.0, 1.0))
    return scale(right, norm(wish) / max(norm(right), 1e-12))


@kernel
def _filter(
    law: _Law,
    wishes: Array,
    own: tuple[Array, Array, Array],
    drones: tuple[Array, Array, Array],
    obstacles: tuple[Array, Array, Array, Array, Array],
    limits: _Limits,
    detour: Array,
    safe: Array,
    infeasible: Array,
) -> int:
    emergencies = 0
    for i in range(len(wishes)):
        position, velocity, wish = load(own[0][i]), load(own[1][i]), load(wishes[i])
        wish = limit((wish[0], wish[1], 0.0 if law.planar else wish[2]), law.top_speed)
        count = _add_walls(law, limits, position, velocity)
        inside, clipped = nearest(limits.normal, limits.hard, count, wish, law.top_speed)
        wish = clipped if inside else wish  # there is no way round a wall, so it starts no detour
        right, side = _rightwards(wish), 0.0
        for k in range(obstacles[0].shape[1]):
            if obstacles[0][i, k]:
                toward, before = scale(load(obstacles[2][i, k]), -1.0), count
                count = _add_obstacle(law, limits, count, obstacles[1][i, k], toward, velocity, load(obstacles[3][i, k]))
                if side == 0 and count > before and dot(load(limits.normal[before]), wish) > limits.soft[before]:
                    side = -1.0 if dot(sub(load(obstacles[4][i, k]), position), right) > 0 else 1.0
        for k in range(drones[0].shape[1]):
            if drones[0][i, k]:
                count = _add_drone(law, limits, count, sub(load(drones[1][i, k]), position), velocity, load(drones[2][i, k]))
        emergency = _settle(law, limits, count) > _EXCUSED
        infeasible[i] = emergency and own[2][i]
        emergencies += infeasible[i]

        # Go right of drones, and past the nearer end of the first obstacle met, for the whole detour.
        angle = detour[i, 0]
        if angle == 0 or detour[i, 1] == 0:
            detour[i, 1] = side
        turned = add(scale(wish, math.cos(angle)), right, math.sin(angle) * (detour[i, 1] or 1.0))
        command = nearest(limits.normal, limits.used, count, ZERO if emergency else turned, law.top_speed)[1]
        blocked = dot(command, turned) < _BLOCKED**2 * dot(wish, wish) and norm(wish) > _EXCUSED
        detour[i, 0] = clamp(angle + (_TURN_RATE if blocked else -_TURN_RATE / 2) * law.dt, 0.0, _MOST_TURN)
        store(safe[i], command)
    return emergencies
