"""The `consensus` baseline."""

from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.baselines.direct import within_bounds
from flockopt.controllers.optimizers.costs import CURVATURE
from flockopt.controllers.optimizers.formulations import Formulation, OwnPlaces, Readings, SharedDemand
from flockopt.controllers.optimizers.lifting import AllPlaces
from flockopt.controllers.optimizers.networked import FORMULATIONS, Optimizer
from flockopt.optim.problems.pairs import pair_planes
from flockopt.optim.problems.quadratic import QuadraticLocal
from flockopt.team import Team

_TURN_TIME = 1.0  # s; sets how much a lag weighs against a disagreement


class Shortfall(SharedDemand):
    """An allocation as an average: of the drones' shortfalls, and of the inverse weights that share them out."""

    def __init__(self, team: Team) -> None:
        super().__init__(team)
        self.variables = team.dim + 1

    def _costs(self, now: Readings) -> QuadraticLocal:
        local = super()._costs(now)
        rows, dim = local.center.shape
        self._own_minimum = local.center
        self._softness = dim * CURVATURE / np.trace(local.hessian(local.center), axis1=1, axis2=2)
        center = np.column_stack([local.demand - local.center, self._softness])
        velocity = np.column_stack([local.demand_velocity - local.center_velocity, np.zeros(rows)])
        return QuadraticLocal(local.time, np.full(rows, CURVATURE), center, velocity)

    def first(self, obs: Observation, local: QuadraticLocal) -> Array:
        return local.center

    def place(self, x: Array, obs: Observation) -> Array:
        return self._own_minimum + x[:, :-1] * (self._softness / x[:, -1])[:, None]

    def _place_velocity(self) -> Array:
        """The drones agree on no place, so on no velocity of one."""
        return np.zeros_like(self.places)


class ClippedPlaces(OwnPlaces):
    """A coupled problem whose bounds are applied to the solution."""

    @classmethod
    def of(cls, team: Team) -> Formulation:
        return AllPlaces(team) if pair_planes(team.objective, team.num_drones, team.dim) else cls(team)

    def place(self, x: Array, obs: Observation) -> Array:
        return within_bounds(self.team, obs, super().place(x, obs))


class ConsensusController(Optimizer):
    """Baseline: linear consensus, with a pull towards each drone's own data.

    In `track` it averages the targets, in `navigate` it couples them by the task's cohesion, and
    in `allocate` it averages the shortfall and the inverse weights that share it out.
    """

    method = optim.LinearConsensus
    problems = ("consensus", "coupled", "allocation")
    formulations = FORMULATIONS | {"coupled": ClippedPlaces, "allocation": Shortfall}
    takes_any_cost = False

    def _flight_gains(self) -> dict[str, Any]:
        if isinstance(self.formulation, ClippedPlaces):
            return {"coupling": CURVATURE * self.team.cohesion}
        if not self.formulation.agrees:
            return {"coupling": CURVATURE * self.rounds}
        # The disagreement falls as 1 / coupling. The lag that prediction leaves grows as (coupling * hop)^2.
        stiffness = (_TURN_TIME / self._news_times()[0]) ** (2 / 3) if self._predicts else self.rounds
        return {"coupling": CURVATURE * stiffness * self._weights()[1]}

    def _handles(self) -> set[str]:
        return set() if self.team.problem == "allocation" else super()._handles()

    def _needs_messages(self) -> bool:
        return bool(self.gains["coupling"])

    def _check_graph(self, graph: optim.Graph) -> None:
        """Any graph will do: a baseline may be wrong."""
