"""The `finite-time` and `allocation` controllers."""

from typing import Any

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.optimizers.networked import CURVATURE, SignFlow
from flockopt.optim.problems.quadratic import QuadraticLocal


class FiniteTimeController(SignFlow):
    """Shi, Wen and Yu (18)/(19): finite-time consensus on the targets' centre."""

    method = optim.FiniteTime

    def _flight_gains(self) -> dict[str, Any]:
        # Enough for one link to carry half the team's gradients within a second, twice over.
        team = self.team
        return {"alpha": team.num_drones * CURVATURE * (team.target_spread + team.max_speed)}

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        return self._quadratic(target, center_velocity=target_velocity)


class AllocationController(FiniteTimeController):
    """Shi, Wen and Yu (30): the drones agree on a price, so that their positions meet the demand."""

    method = optim.Allocation
    tasks = ("track", "allocate")

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        if self.team.task == "track":
            offset = self._flat(obs, "offset")
            return self._quadratic(offset, demand=target + offset, demand_velocity=target_velocity)
        demand, drift = self._flat(obs, "demand"), self._flat(obs, "demand_velocity")
        curvature = CURVATURE * obs["weight"].astype(float)
        return QuadraticLocal(self._clock, curvature, target, target_velocity, demand, drift)

    def _first_iterate(self, obs: Observation, local: QuadraticLocal) -> Array:
        return self._flat(obs, "position")

    def _places(self, obs: Observation, x: Array) -> Array:
        return x
