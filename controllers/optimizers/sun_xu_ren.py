"""The `barrier` and `adaptive-barrier` controllers."""

from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers._obstacles import Obstacles
from flockopt.controllers.navigation.tangent_planes import tangent_planes, watch_strain
from flockopt.controllers.optimizers.networked import CURVATURE, Optimizer
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.optim.runner import Runner
from flockopt.team import Team

_PRINTED_GAINS = {"beta": 5.0, "rate": 1.0, "slack": 1.0}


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
        tangent_planes(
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
            watch_strain(held, self._motion, *sensed, law, self._strain)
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
