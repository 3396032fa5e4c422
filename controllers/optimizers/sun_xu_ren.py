"""The `barrier` and `adaptive-barrier` controllers."""

from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers._obstacles import Obstacles
from flockopt.controllers.optimizers.networked import CURVATURE, Optimizer
from flockopt.kernel import add, dot, kernel, limit, load, norm, scale, sub
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.optim.runner import Runner
from flockopt.team import BOX, SPHERE, Team

_PRINTED_GAINS = {"beta": 5.0, "rate": 1.0, "slack": 1.0}
_LEASH = 0.1  # m; how far from the drone its planes may face, so that the reference cannot run round ahead of it
_SLIDE = 0.35  # the displacement, as a share of the radius of the curve, up to which sliding is smooth
_NOTICEABLE = 0.02  # m of displacement
_LET_GO = 3.0  # s; the least time for which a drone drops its barrier
_STALL_SPEED = 0.02  # m/s; or a quarter of the speed of the drone's own target, if that is more


class BarrierController(Optimizer):
    """Sun, Xu and Ren (6): sign consensus with a log barrier for each sensed obstacle.

    The barrier keeps a drone's own place (reference plus offset) behind the obstacle's tangent
    plane, `clearance` away, so the whole formation makes the detour. A rigid formation can stall,
    for instance at a gap narrower than itself. Under the safety filter, a drone that has held the
    team up for `patience` seconds drops its barrier until it has caught up, and the filter takes it
    round. With `form="printed"` the law runs on measured positions, with the paper's gains.
    """

    method = optim.Barrier

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **(_PRINTED_GAINS if gains.get("form") == "printed" else {}) | gains)

    def _flight_gains(self) -> dict[str, Any]:
        team, rate = self.team, 2.0
        # Enough for one link to carry the gradients of half the team, twice over.
        beta = team.num_drones * CURVATURE * (rate * team.target_spread + team.max_speed)
        schedule = {"rho": 125.0, "rho_growth": 0.01, "rho_max": 500.0, "slack": 0.0}
        return schedule | {"beta": beta, "rate": rate, "clearance": 0.08, "patience": 0.25}

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
            self._strain = np.zeros(len(obs["time"]))  # seconds of holding the team up; negative once let go
        else:
            self._strain[rows] = 0.0

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        rows, slots = obs["obstacle_mask"].shape
        normals, limits = np.zeros((rows, slots, self.team.dim)), np.ones((rows, slots))
        own = (obs["position"], obs["offset"], self._motion)
        _tangent_planes(
            Obstacles.of(obs), *own, self.team.radius + self.gains["clearance"], self._strain, normals, limits
        )
        return self._quadratic(target, center_velocity=target_velocity, normals=normals, limits=limits)

    def _first_iterate(self, obs: Observation, local: QuadraticLocal) -> Array:
        x = super()._first_iterate(obs, local)
        # A drone may start within `clearance` of an obstacle, where the barrier is undefined.
        fresh = slice(None) if self._restarting is None else self._restarting
        local.limits[fresh] += np.maximum(local.inequalities(x)[0] + 0.01, 0.0)[fresh]  # type: ignore[index]
        return x

    def _step(self, runner: Runner, obs: Observation, local: QuadraticLocal) -> Array:
        team, state = self.team, runner.state
        if self.algorithm.printed:
            state.x = super()._first_iterate(obs, local)
            local.limits += np.maximum(
                local.inequalities(state.x)[0] - self.algorithm._penalty(local.time).sigma[:, None] + 0.01, 0.0
            )
            return runner.step(local.shifted(team.dt))
        x = runner.step(local)
        if self.filtered:
            held = np.linalg.norm(state.gradient - local.gradient(x), axis=1) / (CURVATURE * team.num_drones)
            sensed = (obs["position"], obs["target_center_velocity"], Obstacles.of(obs))
            law = (team.dt, float(self.gains["patience"]), team.radius + self.gains["clearance"])
            _watch_strain(held, self._motion, *sensed, law, self._strain)
        return x

    def command(self, obs: Observation) -> Array:
        if not self.algorithm.printed:
            return super().command(obs)
        dim, velocity = self.team.dim, np.zeros(obs["position"].shape)
        velocity[:, :dim] = (self.reference(obs, *self.targets(obs)) - obs["position"][:, :dim]) / self.team.dt
        self._clock += self.team.dt
        self._motion[:, 0] = obs["position"]
        return velocity


class AdaptiveBarrierController(BarrierController):
    """Sun, Xu and Ren (39): `barrier` with a gain that grows until the team agrees."""

    method = optim.AdaptiveBarrier

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **({"growth": 1.0} if gains.get("form") == "printed" else {}) | gains)

    def _flight_gains(self) -> dict[str, Any]:
        return super()._flight_gains() | {"beta": 5.0, "growth": 5.0 * self.team.num_drones}


@kernel
def _tangent_planes(
    obstacles: Obstacles,
    positions: Array,
    offset: Array,
    motion: Array,
    keep_off: float,
    strain: Array,
    normals: Array,
    limits: Array,
) -> None:
    for i in range(len(positions)):
        position = load(positions[i])
        anchor = add(position, limit(sub(load(motion[i, 0]), position), _LEASH))
        for k in range(normals.shape[1]):
            if not obstacles.mask[i, k] or strain[i] < 0:
                continue
            outward, center = load(obstacles.normal[i, k]), load(obstacles.center[i, k])
            touch = add(position, outward, -obstacles.distance[i, k])
            if obstacles.shape[i, k] != BOX:
                # Facing the reference rather than the drone keeps the drone's dynamics out of the loop.
                x, y, z = sub(anchor, center)
                away = (x, y, z if obstacles.shape[i, k] == SPHERE else 0.0)
                outward = scale(away, 1 / max(norm(away), 1e-9))
                touch = add(center, outward, norm(sub(touch, center)))
            if normals.shape[2] == 3 or abs(outward[2]) < 0.95:  # overhead, there is no way out in the plane
                limits[i, k] = dot(outward, sub(position, touch)) - keep_off
                for a in range(normals.shape[2]):
                    normals[i, k, a] = -outward[a]
                    limits[i, k] -= outward[a] * (position[a] - offset[i, a])


@kernel
def _watch_strain(
    held: Array,
    motion: Array,
    positions: Array,
    drift: Array,
    obstacles: Obstacles,
    law: tuple[float, float, float],
    strain: Array,
) -> None:
    """`held` is how far each drone's barrier displaces the team."""
    dt, patience, keep_off = law
    for i in range(len(held)):
        position = load(positions[i])
        if strain[i] < 0:
            caught_up = norm(sub(load(motion[i, 0]), position)) < _LEASH
            clear = not obstacles.mask[i, 0] or obstacles.distance[i, 0] > 3 * keep_off
            strain[i] = 0.0 if caught_up and clear and strain[i] < -_LET_GO else strain[i] - dt
            continue
        # A formation slides smoothly only round a curve that is wide compared with its displacement.
        curve = norm(sub(load(obstacles.center[i, 0]), position)) if obstacles.shape[i, 0] != BOX else 2 * keep_off
        stalled = held[i] > _NOTICEABLE and norm(load(motion[i, 1])) < max(_STALL_SPEED, norm(load(drift[i])) / 4)
        if obstacles.mask[i, 0] and (stalled or held[i] > _SLIDE * curve):
            strain[i] = strain[i] + dt if strain[i] < patience else -dt
        else:
            strain[i] = max(strain[i] - dt / 4, 0.0)
