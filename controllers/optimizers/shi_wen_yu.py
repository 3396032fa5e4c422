"""The `finite-time` and `allocation` controllers, and the protocol with which their paper compares."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.optimizers.costs import CURVATURE
from flockopt.controllers.optimizers.formulations import Formulation, Readings
from flockopt.controllers.optimizers.networked import FORMULATIONS, SignFlow
from flockopt.controllers.optimizers.pacing import nearly_ideal_links
from flockopt.errors import PairingError
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.team import Team


class FiniteTimeController(SignFlow):
    """Shi, Wen and Yu (18)/(19): finite-time consensus on the targets' centre, however unequal the weights."""

    method: ClassVar[Any] = optim.FiniteTime
    default_penalty = 200.0  # a Newton flow is no slower on a steep cost

    def _flight_gains(self) -> dict[str, Any]:
        team = self.team
        weight = self._weights()[1]
        # Enough for one link to carry half the team's gradients within a second, twice over.
        alpha = team.num_drones * CURVATURE * (self._spread() + weight * team.max_speed)
        gains = self._sign_gains() | {"alpha": alpha}
        if team.objective:  # so that it settles as soon, whatever the cost's unit
            gains["phi"] = optim.Phi(optim.Phi().gain * weight**0.5)
        return gains

    def computation(self, obstacles: bool) -> Hashable:
        return self._dual_ascent() if self.formulation.in_formation else type(self)


class MeanPlace(Formulation):
    """`track` as an allocation: the drones' mean must be the targets' plain mean."""

    in_formation = True

    def _built_in(self, now: Readings) -> QuadraticLocal:
        offset = self._flat(now.obs, "offset")
        demand = {"demand": now.target + offset, "demand_velocity": now.target_velocity}
        return QuadraticLocal.observed({}, now.time, CURVATURE, offset, **demand)


class AllocationController(FiniteTimeController):
    """Shi, Wen and Yu (30): the drones agree on a price, so that their positions meet the demand."""

    method = optim.Allocation
    problems = ("consensus", "allocation")
    formulations = FORMULATIONS | {"consensus": MeanPlace}

    def __init__(self, team: Team, **gains: Any) -> None:
        if team.objective and team.problem == "consensus":
            raise PairingError("it solves allocation problems, and this task's is a consensus. Use 'finite-time'")
        super().__init__(team, **gains)

    @property
    def heeded(self) -> set[str]:
        return set()

    def _flight_gains(self) -> dict[str, Any]:
        gains = super()._flight_gains()
        if self.team.objective:  # the signs and phi act on supply, which is in metres whatever the cost's unit
            gains["alpha"] /= self._weights()[1]
            del gains["phi"]
        if self._sample.constraints:
            gains |= {"compliance": 1 / (CURVATURE * self._weights()[1]), "precondition": False}
        return gains

    def _may_penalize(self, formulation: Formulation) -> bool:
        return False

    def _handles(self) -> set[str]:
        return super()._handles() if self.algorithm.compliance and not self._printed else set()


class IdenticalHessianController(SignFlow):
    """Rahili and Ren's protocol, which finds the optimum only when every drone weighs its target alike."""

    method = optim.IdenticalHessian
    problems = ("consensus",)
    _last_center: Array

    def _flight_gains(self) -> dict[str, Any]:
        reach = self._spread() / self._weights()[2]
        return {"beta": 1.0 if self._printed else self.team.num_drones * (reach + self.team.max_speed)}

    def _data(self, obs: Observation, local: QuadraticLocal) -> QuadraticLocal:
        """The law integrates the cost's drift, which a difference of positions gives without a bias."""
        team = self.team
        center = local.center
        last = center if self._runner is None else self._last_center.copy()
        if self._predicts:  # the state has been carried along that far
            width = self.formulation.variables
            last[:, :width] += team.dt * last[:, width:] * (self._runner is not None)
        drift = np.where(self._fresh[:, None], 0.0, center - last) / team.dt
        if not nearly_ideal_links(team):  # a stand-in's motion is the drone's own, which would then feed on itself
            drift[obs["target_count"] == 0] = 0.0
        self._last_center = center
        return replace(local, center_velocity=drift)
