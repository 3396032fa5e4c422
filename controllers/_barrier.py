"""The `barrier` and `adaptive-barrier` controllers."""

from typing import Any

import numpy as np

from flockopt import optim
from flockopt._kernel import kernel, load, norm, sub
from flockopt._team import Team
from flockopt._types import Array, Observation
from flockopt.controllers._networked import CURVATURE, Optimizer
from flockopt.optim._quadratic import QuadraticLocal
from flockopt.optim._runner import Runner

_PRINTED_GAINS = {"beta": 5.0, "rate": 1.0, "slack": 1.0}
_DRAGGED = 0.4  # m; one drone's barrier holding the whole team this far back
_STALL_SPEED = 0.05  # m/s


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
        return schedule | {"beta": beta, "rate": rate, "clearance": 0.08, "patience": 1.0}

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
            self._strain = np.zeros(len(obs["time"]))  # seconds of holding the team up; below -1 once let go
        else:
            self._strain[rows] = 0.0

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        rows, slots = obs["obstacle_mask"].shape
        normals, limits = np.zeros((rows, slots, self.team.dim)), np.ones((rows, slots))
        sensed = (obs["obstacle_mask"], obs["obstacle_normal"], obs["obstacle_distance"], obs["position"], obs["offset"])
        _tangent_planes(*sensed, self.team.radius + self.gains["clearance"], self._strain, normals, limits)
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
            local.limits += np.maximum(local.inequalities(state.x)[0] - self.algorithm._penalty(local.time).sigma[:, None] + 0.01, 0.0)
            return runner.step(local.shifted(team.dt))
        x = runner.step(local)
        if self.filtered:
            held = np.linalg.norm(state.gradient - local.gradient(x), axis=1) / (CURVATURE * team.num_drones)
            sensed = (obs["position"], obs["obstacle_mask"], obs["obstacle_distance"])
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
    mask: Array,
    outward: Array,
    distance: Array,
    position: Array,
    offset: Array,
    keep_off: float,
    strain: Array,
    normals: Array,
    limits: Array,
) -> None:
    for i in range(len(mask)):
        for k in range(mask.shape[1]):
            if mask[i, k] and strain[i] >= 0:
                limits[i, k] = distance[i, k] - keep_off
                for a in range(normals.shape[2]):
                    normals[i, k, a] = -outward[i, k, a]
                    limits[i, k] += normals[i, k, a] * (position[i, a] - offset[i, a])
                if normals.shape[2] == 2 and abs(outward[i, k, 2]) > 0.95:  # overhead: no way out in the plane
                    normals[i, k], limits[i, k] = 0.0, 1.0


@kernel
def _watch_strain(
    held: Array, motion: Array, position: Array, mask: Array, distance: Array, law: tuple[float, float, float], strain: Array
) -> None:
    dt, patience, keep_off = law
    for i in range(len(held)):
        if strain[i] < 0:
            caught_up = norm(sub(load(motion[i, 0]), load(position[i]))) < 0.05
            if caught_up and strain[i] < -1 - 2 * patience and not (mask[i, 0] and distance[i, 0] < 2 * keep_off):
                strain[i] = 0.0
            else:
                strain[i] -= dt
        elif held[i] > _DRAGGED or (held[i] > 0.01 and norm(load(motion[i, 1])) < _STALL_SPEED):
            strain[i] = strain[i] + dt if strain[i] < patience else -1.0
        else:
            strain[i] = max(strain[i] - dt / 4, 0.0)
