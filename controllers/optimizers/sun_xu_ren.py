"""The `barrier` and `adaptive-barrier` controllers."""

from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers._following import POSITION
from flockopt.controllers._obstacles import Obstacles
from flockopt.controllers.optimizers.networked import CURVATURE, SignFlow
from flockopt.controllers.optimizers.pacing import ideal_links
from flockopt.controllers.optimizers.sensed import SensedSign
from flockopt.controllers.optimizers.tangent_planes import Release, tangent_planes, watch_strain
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.optim.runner import Runner
from flockopt.team import Team

_PRINTED_GAINS = {"beta": 5.0, "rate": 1.0, "slack": 1.0}
_SENSED_RATE = 0.5  # 1/s; the stored signs must follow this times the targets' spread
_SENSED_HORIZON = 0.5  # s


class BarrierController(SignFlow):
    """Sun, Xu and Ren (6): sign consensus with a log barrier for each sensed obstacle.

    The barrier keeps a drone's own place (reference plus offset) behind the obstacle's tangent
    plane, `clearance` away, so the whole formation makes the detour. A rigid formation stalls at a
    wall or a gap, so under the planner or the filter only round obstacles wider than the formation
    get a barrier, and a drone that has held the team up for `patience` seconds drops its own until it
    is clear. With `form="printed"` the law runs on measured positions, with the paper's gains.

    Where the drones are silent, the law runs on sensed positions as a `SensedSign`.
    """

    method: ClassVar[Any] = optim.Barrier

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **(_PRINTED_GAINS if gains.get("form") == "printed" else {}) | gains)

    def _flight_gains(self) -> dict[str, Any]:
        team, rate = self.team, _SENSED_RATE if self.team.silent else 2.0
        # Enough for one link to carry the gradients of half the team, twice over.
        beta = team.num_drones * CURVATURE * (rate * self._spread() + team.max_speed)
        schedule = {"rho": 125.0, "rho_growth": 0.01, "rho_max": 500.0, "slack": 0.0}
        if team.fences:  # they define the optimum, so the barrier must stand within a millimetre of them
            schedule |= {"rho": 3000.0 / self._weights()[1], "rho_max": 1e4 / self._weights()[1]}
        law = {"beta": beta, "rate": rate, "precondition": self._preconditions()}
        return schedule | law | {"clearance": 0.08, "patience": 0.25}

    def _needs_messages(self) -> bool:
        return False

    def _form_note(self) -> str:
        if self.team.silent and not self.algorithm.printed:
            return "stored sign on sensed positions, not the printed law"
        return super()._form_note()

    def computation(self, obstacles: bool) -> Hashable:
        return type(self) if self.team.silent else self._dual_ascent(obstacles)

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        if rows is None:
            self._strain = np.zeros(len(obs["time"]))  # seconds of holding the team up; negative once let go
            self._sensed = SensedSign(self.team, *obs["link_id"].shape) if self.team.silent else None
        else:
            self._strain[rows] = 0.0
            if self._sensed:
                self._sensed.restart(rows)

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        rows, slots = obs["obstacle_mask"].shape
        normals, limits = np.zeros((rows, slots, self.team.dim)), np.ones((rows, slots))
        own = (obs["position"], obs["offset"], self._motion)
        tangent_planes(
            Obstacles.of(obs),
            *own,
            self.team.radius + self.gains["clearance"],
            self.filtered,
            self._strain,
            normals,
            limits,
        )
        return self._objective(obs, target, center_velocity=target_velocity, normals=normals, limits=limits)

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
                local.inequalities(state.x)[0] - self.algorithm.penalty(local.time).sigma[:, None] + 0.01, 0.0
            )
            return runner.step(local.shifted(team.dt))
        x = runner.step(local)
        if self.filtered:
            held = np.linalg.norm(state.gradient - local.gradient(x), axis=1) / (CURVATURE * team.num_drones)
            law = Release(team.dt, float(self.gains["patience"]), team.radius + self.gains["clearance"])
            watch_strain(held, self._motion, obs["position"], Obstacles.of(obs), law, self._strain)
        return x

    def command(self, obs: Observation) -> Array:
        if not (self.algorithm.printed or self._sensed):
            return super().command(obs)
        dim, velocity = self.team.dim, np.zeros(obs["position"].shape)
        if self._sensed:
            velocity[:, :dim] = self._sensed_velocity(self._sensed, obs, *self.targets(obs))
        else:
            velocity[:, :dim] = (self.reference(obs, *self.targets(obs)) - obs["position"][:, :dim]) / self.team.dt
        self._clock += self.team.dt
        self._motion[:, POSITION] = obs["position"]
        return velocity

    def goal(self, obs: Observation) -> tuple[Array, Array] | None:
        """A law on measured positions has no reference to route to."""
        return None if self.algorithm.printed or self.team.silent else super().goal(obs)

    def _sensed_velocity(self, sensed: SensedSign, obs: Observation, target: Array, target_velocity: Array) -> Array:
        law, x = self.algorithm, self._flat(obs, "position") - self._flat(obs, "offset")
        self._strain[:] = -1.0 if self.filtered else 0.0  # under the filter, obstacles are left to it
        local, flattest = self._local(obs, target, target_velocity), CURVATURE * self._weights()[0]
        if law.printed:
            pull = law.beta * np.sign(sensed.apart(obs)).sum(axis=1)
        else:
            pull = flattest * sensed.pull(obs, law.beta / flattest)
        velocity = sensed.newton(obs, x, target, target_velocity, law.rate) - (local.minimize(pull, x)[0] - target)
        # The barrier's term, as a backward step: a measured position may lie where the barrier is undefined.
        local.center, local.curvature = x + _SENSED_HORIZON * velocity, local.curvature / (law.rate * _SENSED_HORIZON)
        return (local.minimize(np.zeros_like(x), x, law.penalty(local.time))[0] - x) / _SENSED_HORIZON


class AdaptiveBarrierController(BarrierController):
    """Sun, Xu and Ren (39): `barrier` with a gain that grows until the team agrees."""

    method = optim.AdaptiveBarrier

    def __init__(self, team: Team, **gains: Any) -> None:
        super().__init__(team, **({"growth": 1.0} if gains.get("form") == "printed" else {}) | gains)

    def _flight_gains(self) -> dict[str, Any]:
        weight = self._weights()[2]
        # The rail's penalty leaves the team off it by its distance from the targets over kappa / 2.
        gains = {"beta": 5.0 * weight, "growth": 5.0 * weight * self.team.num_drones, "kappa": 1000.0 * weight}
        return super()._flight_gains() | gains

    def _needs_messages(self) -> bool:
        return True

    def _message_floats(self) -> int:
        return super()._message_floats() + (2 if ideal_links(self.team) else 3 * self.team.max_links)
