"""The centralized reference."""

from typing import ClassVar

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.optimizers.costs import CURVATURE
from flockopt.controllers.optimizers.formulations import Formulation, Readings, violation_of
from flockopt.controllers.optimizers.networked import Optimizer
from flockopt.kernel import kernel
from flockopt.optim.problems.closed_forms import allocate_places, navigate_places, track_places
from flockopt.optim.problems.placement import shared_variables
from flockopt.optim.problems.quadratic import QuadraticLocal, team_optimum
from flockopt.optim.problems.stated import StatedOptimum


class Solved(Formulation):
    """The whole problem is solved at once, and each drone's cost is the distance from its optimal place."""

    @property
    def _cost_width(self) -> int:
        return shared_variables(self.team.objective) or self.team.dim

    def start(self, rows: int, heeded: set[str], takes_any_cost: bool) -> None:
        super().start(rows, heeded, takes_any_cost)
        team = self.team
        self.stated = None
        self._optimum = np.zeros((rows, 3))
        self._solver = team.objective and StatedOptimum(team.objective, team.num_drones, team.dim, team.cohesion)

    def _costs(self, now: Readings) -> QuadraticLocal:
        self._optimum[now.fresh] = now.obs["position"][now.fresh]
        last = self._optimum[:, : self.team.dim].copy()
        optimum = self._optimum[:, : self.team.dim] = self._solve(now)
        velocity = (optimum - last) / self.team.dt * ~now.fresh[:, None]
        return QuadraticLocal(now.time, np.full(len(optimum), CURVATURE), optimum, velocity)

    def _solve(self, now: Readings) -> Array:
        """The optimal places, (M, dim)."""
        dim = self.team.dim
        if self._solver:
            return self._solver.places(now.obs, self._optimum[:, :dim])
        goal = now.obs["position"].astype(float)
        goal[:, :dim] = now.target
        self._solve_built_in(now, goal, now.obs["active"] > 0)
        return self._optimum[:, :dim].copy()

    def violation(self, obs: Observation) -> Array:
        return violation_of(*self._solver.last) if self._solver else super().violation(obs)

    def shared(self, obs: Observation) -> Array | None:
        return np.zeros((len(self.places), 1))

    def _solve_built_in(self, now: Readings, goal: Array, active: Array) -> None:
        raise NotImplementedError


class _SolvedConsensus(Solved):
    in_formation = True

    def _solve_built_in(self, now: Readings, goal: Array, active: Array) -> None:
        size = self.team.num_drones
        counted = active & (now.obs["target_count"] > 0)
        _track(size, goal, counted, now.obs["offset"], self._optimum)
        if self._heeded_keys:
            counted = counted.reshape(-1, size)
            counted |= ~counted.any(axis=1, keepdims=True)  # with no target in sight, the stand-ins count
            center = team_optimum(self._built_in(now), counted, active.reshape(-1, size))
            self._optimum[:, : self.team.dim] = np.repeat(center, size, axis=0) + self._flat(now.obs, "offset")


class _SolvedCoupled(Solved):
    def _solve_built_in(self, now: Readings, goal: Array, active: Array) -> None:
        obs = now.obs
        bounds = (obs["bounds_low"], obs["bounds_high"])
        _navigate(self.team.num_drones, goal, obs["offset"], obs["link_id"], self.team.cohesion, *bounds, self._optimum)


class _SolvedAllocation(Solved):
    def _solve_built_in(self, now: Readings, goal: Array, active: Array) -> None:
        _allocate(self.team.num_drones, goal, now.obs["demand"], now.obs["weight"], active, self._optimum)


class CentralController(Optimizer):
    """The reference: sees every drone's data, and runs Shi, Wen and Yu (10) towards the exact optimum."""

    method = optim.Central
    problems: ClassVar[tuple[str | None, ...]] = ("consensus", "coupled", "allocation")
    formulations: ClassVar[dict[str | None, type[Formulation]]] = {
        "consensus": _SolvedConsensus,
        "coupled": _SolvedCoupled,
        "allocation": _SolvedAllocation,
    }
    distributed = False
    takes_any_cost = False

    def _handles(self) -> set[str]:
        return {"inequalities", "equalities"}

    def _check_graph(self, graph: optim.Graph) -> None:
        """It uses no links."""


@kernel
def _track(size: int, goal: Array, counted: Array, offset: Array, places: Array) -> None:
    for first in range(0, len(goal), size):
        team = slice(first, first + size)
        track_places(goal[team], counted[team], offset[team], places[team])


@kernel
def _navigate(
    size: int, goal: Array, offset: Array, links: Array, cohesion: float, low: Array, high: Array, places: Array
) -> None:
    for first in range(0, len(goal), size):
        team = slice(first, first + size)
        navigate_places(goal[team], offset[team], links[team], cohesion, low[first], high[first], places[team])


@kernel
def _allocate(size: int, goal: Array, demand: Array, weight: Array, active: Array, places: Array) -> None:
    for first in range(0, len(goal), size):
        team = slice(first, first + size)
        allocate_places(goal[team], demand[team], weight[team], active[team], places[team])
