"""The centralized reference."""

import numpy as np

from flockopt import optim
from flockopt.arrays import Array, Observation
from flockopt.controllers.optimizers.costs import CURVATURE
from flockopt.controllers.optimizers.networked import Optimizer
from flockopt.kernel import kernel
from flockopt.optim.problems.closed_forms import allocate_places, navigate_places, track_places
from flockopt.optim.problems.quadratic import QuadraticLocal, team_optimum
from flockopt.optim.problems.stated import StatedOptimum


class CentralController(Optimizer):
    """The reference: sees every drone's data, and runs Shi, Wen and Yu (10) towards the exact optimum."""

    method = optim.Central
    problems = ("consensus", "coupled", "allocation")
    distributed = False
    takes_any_cost = False
    _optimum: Array

    def _handles(self) -> set[str]:
        return {"inequalities", "equalities"}

    def _check_graph(self, graph: optim.Graph) -> None:
        """It uses no links."""

    def _bad_links(self) -> bool:
        return False

    def start(self, obs: Observation, rows: Array | None) -> None:
        super().start(obs, rows)
        team = self.team
        if rows is not None:
            self._optimum[rows] = obs["position"][rows]
            return
        self._optimum = obs["position"].astype(float)
        self._solver = team.objective and StatedOptimum(team.objective, team.num_drones, team.dim, team.cohesion)

    def _local(self, obs: Observation, target: Array, target_velocity: Array) -> QuadraticLocal:
        dim = self.team.dim
        last = self._optimum[:, :dim].copy()
        if self._solver:
            self._optimum[:, :dim] = self._solver.places(obs, last)
        else:
            self._solve_built_in(obs, target)
        optimum = self._optimum[:, :dim].copy()
        velocity = (optimum - last) / self.team.dt * ~self._fresh[:, None]
        return QuadraticLocal(self._clock.copy(), np.full(len(optimum), CURVATURE), optimum, velocity)

    def _solve_built_in(self, obs: Observation, target: Array) -> None:
        team = self.team
        goal = obs["position"].astype(float)
        goal[:, : team.dim] = target
        active = obs["active"] > 0
        if team.problem == "consensus":
            _track(team.num_drones, goal, active & (obs["target_count"] > 0), obs["offset"], self._optimum)
            if self.heeded:
                self._weigh_and_bound(obs, target, active)
        elif team.problem == "coupled":
            low = obs["bounds_low"]
            high = obs["bounds_high"]
            _navigate(team.num_drones, goal, obs["offset"], obs["link_id"], team.cohesion, low, high, self._optimum)
        else:
            _allocate(team.num_drones, goal, obs["demand"], obs["weight"], active, self._optimum)

    def _weigh_and_bound(self, obs: Observation, target: Array, active: Array) -> None:
        size = self.team.num_drones
        offset = self._flat(obs, "offset")
        counted = (active & (obs["target_count"] > 0)).reshape(-1, size)
        counted |= ~counted.any(axis=1, keepdims=True)  # with no target in sight, the stand-ins count
        center = team_optimum(self._objective(obs, target), counted, active.reshape(-1, size))
        self._optimum[:, : self.team.dim] = np.repeat(center, size, axis=0) + offset

    def _first_iterate(self, obs: Observation, local: QuadraticLocal) -> Array:
        return self._flat(obs, "position")

    def _places(self, obs: Observation, x: Array) -> Array:
        return x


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
