"""The safety filter. docs/safety.md states what it guarantees."""

import math
from typing import Any

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers._obstacles import Obstacles
from flockopt.controllers.contract import Controller, Traffic
from flockopt.controllers.safety.detour import ANGLE, MEMORY, SETTLED, rightwards, steer
from flockopt.controllers.safety.halfspaces import nearest
from flockopt.controllers.safety.limits import (
    Law,
    Limits,
    add_drone,
    add_obstacle,
    add_walls,
    settle,
    stopping_distance,
)
from flockopt.errors import InputError
from flockopt.kernel import ZERO, dot, kernel, limit, load, scale, store, sub
from flockopt.team import BOX

_EXCUSED = 0.02  # m/s; a smaller violation is rounding at the margin, not an emergency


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
        lag, room = team.lag + team.reaction, (team.sensing_range - team.radius - margin) / 2
        if room <= 0:
            raise InputError(
                f"the safety filter needs a sensing_range above {team.radius + margin:g} m, the hull plus its margin"
            )
        # Two drones that meet head on must be able to stop within what they can sense.
        speeds = np.linspace(0, team.max_speed, 1001)
        stops = [stopping_distance(speed, lag, team.braking) + speed * team.dt for speed in speeds.tolist()]
        top_speed = float(np.interp(room, stops, speeds))
        limits = (team.radius, margin, float(self.gains["rate"]), lag, team.braking, top_speed)
        self._law = Law(team.dt, team.planar, *limits, tuple(low), tuple(high))

    def default_gains(self) -> dict[str, Any]:
        return {"margin": 0.03 + 4 * self.team.position_noise, "rate": 0.3 / self.team.reaction}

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
            self._limits = Limits(np.zeros((count, 3)), *np.zeros((3, count)))
            self._detour = np.zeros((len(obs["time"]), len(MEMORY)))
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
        obstacles = Obstacles.of(obs)
        memory = (self._limits, self._detour)
        self.infeasible_count += _filter(self._law, wish, own, drones, obstacles, *memory, safe, self.infeasible)
        return safe


@kernel
def _filter(
    law: Law,
    wishes: Array,
    own: tuple[Array, Array, Array],
    drones: tuple[Array, Array, Array],
    obstacles: Obstacles,
    limits: Limits,
    detour: Array,
    safe: Array,
    infeasible: Array,
) -> int:
    (positions, velocities, active), (sensed, their_positions, their_velocities) = own, drones
    emergencies = 0
    for i in range(len(wishes)):
        position, velocity, wish = load(positions[i]), load(velocities[i]), load(wishes[i])
        wish = limit((wish[0], wish[1], 0.0 if law.planar else wish[2]), law.top_speed)
        count = add_walls(law, limits, position, velocity)
        inside, clipped = nearest(limits.normal, limits.hard, count, wish, law.top_speed)
        wish = clipped if inside else wish  # there is no way round the floor or the fence
        side, in_the_way, round_ones = 0.0, 0, 0
        for k in range(obstacles.mask.shape[1]):
            if obstacles.mask[i, k]:
                toward, drift, row = scale(load(obstacles.normal[i, k]), -1.0), load(obstacles.velocity[i, k]), count
                count = add_obstacle(law, limits, count, obstacles.distance[i, k], toward, velocity, drift)
                if count > row and dot(load(limits.normal[row]), wish) > limits.soft[row]:
                    rightward = dot(sub(load(obstacles.center[i, k]), position), rightwards(wish)) > 0
                    side = side or (-1.0 if rightward else 1.0)
                    in_the_way, round_ones = in_the_way + 1, round_ones + (obstacles.shape[i, k] != BOX)
        if (
            detour[i, ANGLE]
            and not round_ones
            and dot(nearest(limits.normal, limits.hard, count, wish, law.top_speed)[1], wish) > dot(wish, wish) / 2
        ):
            detour[i, SETTLED] = False  # at an opening between walls, the next wall chooses anew
        blocker, worst = ZERO, 0.0
        for k in range(sensed.shape[1]):
            if sensed[i, k]:
                apart, row = sub(load(their_positions[i, k]), position), count
                count = add_drone(law, limits, count, apart, velocity, load(their_velocities[i, k]))
                excess = dot(load(limits.normal[row]), wish) - limits.hard[row] if count > row else 0.0
                in_the_way += excess > 0
                if excess > worst:
                    blocker, worst = load(their_velocities[i, k]), excess
        infeasible[i] = settle(law, limits, count) > _EXCUSED and active[i] > 0
        if infeasible[i]:
            emergencies += 1
            store(safe[i], nearest(limits.normal, limits.used, count, ZERO, law.top_speed)[1])
        else:
            store(safe[i], steer(law, limits, count, wish, blocker, side, in_the_way == round_ones == 1, detour[i]))
    return emergencies
