"""The `consensus` baseline."""

from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.baselines.direct import within_bounds
from flockopt.controllers.optimizers.costs import CURVATURE, translated
from flockopt.controllers.optimizers.networked import Optimizer
from flockopt.optim.problems.quadratic import QuadraticLocal


class ConsensusController(Optimizer):
    """Baseline: linear consensus, with a pull towards each drone's own data.

    In `track` it averages the targets, in `navigate` it couples them by the task's cohesion, and
    in `allocate` it averages the shortfall and the inverse weights that share it out.
    """

    method = optim.LinearConsensus
    problems = ("consensus", "coupled", "allocation")
    takes_any_cost = False

    def _message_floats(self) -> int:
        averaged = self.team.dim + (self.team.problem == "allocation")
        return averaged * (2 if self._predicts else 1)

    def _flight_gains(self) -> dict[str, Any]:
        if self.team.problem == "coupled":
            return {"coupling": CURVATURE * self.team.cohesion}
        weight = 1.0 if self.team.problem == "allocation" else self._weights()[1]
        return {"coupling": CURVATURE * self.rounds * weight}

    def _handles(self) -> set[str]:
        return set() if self.team.problem == "allocation" else super()._handles()

    def _needs_messages(self) -> bool:
        return bool(self.gains["coupling"])

    def _check_graph(self, graph: optim.Graph) -> None:
        """Any graph will do: a baseline may be wrong."""

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        local = super()._local(obs, target, target_velocity)
        if self.team.problem == "coupled":
            return translated(local, self._flat(obs, "offset"))
        return self._shortfall(local) if self.team.problem == "allocation" else local

    def _shortfall(self, local: QuadraticLocal) -> QuadraticLocal:
        """The problem of averaging the drones' shortfalls, and their inverse weights."""
        rows, dim = local.center.shape
        self._own_minimum = local.center
        self._softness = dim * CURVATURE / np.trace(local.hessian(local.center), axis1=1, axis2=2)
        center = np.column_stack([local.demand - local.center, self._softness])
        velocity = np.column_stack([local.demand_velocity - local.center_velocity, np.zeros(rows)])
        return QuadraticLocal(local.time, np.full(rows, CURVATURE), center, velocity)

    def _place_velocity(self) -> Array:
        if self.team.problem == "allocation":  # it agrees on no place, so on no velocity of one
            return np.zeros_like(self._own_minimum)
        return super()._place_velocity()

    def _first_iterate(self, obs: Observation, local: QuadraticLocal) -> Array:
        return local.center if self.team.problem == "allocation" else super()._first_iterate(obs, local)

    def _places(self, obs: Observation, x: Array) -> Array:
        if self.team.problem == "allocation":
            return self._own_minimum + x[:, :-1] * (self._softness / x[:, -1])[:, None]
        return within_bounds(self.team, obs, super()._places(obs, x))
