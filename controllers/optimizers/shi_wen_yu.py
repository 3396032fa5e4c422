"""The `finite-time` and `allocation` controllers, and the protocol with which their paper compares."""

from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.optimizers.networked import CURVATURE, SignFlow
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.team import Team


def allocation_local(team: Team, obs: Observation, time: Array, target: Array, velocity: Array) -> QuadraticLocal:
    """The drones' costs and demands in `allocate`."""
    demand, drift = (obs[key][:, : team.dim].astype(float) for key in ("demand", "demand_velocity"))
    return QuadraticLocal(time, CURVATURE * obs["weight"].astype(float), target, velocity, demand, drift)


class FiniteTimeController(SignFlow):
    """Shi, Wen and Yu (18)/(19): finite-time consensus on the targets' centre, however unequal the weights."""

    method: ClassVar[Any] = optim.FiniteTime

    def _flight_gains(self) -> dict[str, Any]:
        # Enough for one link to carry half the team's gradients within a second, twice over.
        alpha = self.team.num_drones * CURVATURE * (self._spread() + self.team.max_speed)
        return {"alpha": alpha, "precondition": self._preconditions()}

    def computation(self, obstacles: bool) -> Hashable:
        return self._dual_ascent() if self.team.problem == "consensus" else type(self)

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        return self._objective(obs, target, center_velocity=target_velocity)


class AllocationController(FiniteTimeController):
    """Shi, Wen and Yu (30): the drones agree on a price, so that their positions meet the demand."""

    method = optim.Allocation
    problems = ("consensus", "allocation")

    @property
    def heeded(self) -> set[str]:
        """As an allocation, `track` asks only that the drones' mean be the targets' plain mean."""
        return set()

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        if self.team.problem == "allocation":
            return allocation_local(self.team, obs, self._clock, target, target_velocity)
        offset = self._flat(obs, "offset")
        return self._quadratic(offset, demand=target + offset, demand_velocity=target_velocity)

    def _first_iterate(self, obs: Observation, local: QuadraticLocal) -> Array:
        return self._flat(obs, "position")

    def _places(self, obs: Observation, x: Array) -> Array:
        return x


class IdenticalHessianController(SignFlow):
    """Rahili and Ren's protocol, which finds the optimum only when every drone weighs its target alike."""

    method = optim.IdenticalHessian
    _last: Array

    def _flight_gains(self) -> dict[str, Any]:
        printed, reach = self._given.get("form") == "printed", self._spread() / self._weights()[2]
        return {"beta": 1.0 if printed else self.team.num_drones * (reach + self.team.max_speed)}

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        # The law predicts from the target's motion, which a difference of positions gives without drift.
        if self._runner is None or self._restarting is not None:
            fresh = self._clock[:, None] == 0
            self._last = np.where(fresh, target, target if self._runner is None else self._last)
        velocity, self._last = (target - self._last) / self.team.dt, target
        if self._bad_links():  # a stand-in's motion is the drone's own, which would then feed on itself
            velocity[obs["target_count"] == 0] = 0.0
        return self._objective(obs, target, center_velocity=velocity)
