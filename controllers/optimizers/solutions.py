"""An optimizer's own iterate, apart from the drone and its detours, and how far it is from right.

Internal: `bench` may use the names in `__all__`.
"""

from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.contract import Controller, layers_of
from flockopt.optim.problems.pairs import pair_planes
from flockopt.team import Team

__all__ = ["SOLUTION_ERRORS", "SolutionErrors"]

SOLUTION_ERRORS = ("reference_error", "disagreement", "violation")
_DIVERGED = 1e9  # m; stands for an error that is larger, or not a number


class Solution(NamedTuple):
    """What M drones have computed in a step. A controller that solves a problem gives one from `last_solution()`."""

    places: Array  # (M, dim)
    shared: Array | None  # (M, k) each one's copy of what all should agree on; None where there is no such thing
    violation: Array  # (M,) how far it lies outside the drone's own constraints
    surplus: Array | None = None  # (M, dim) in an allocation, the place less the demand


class SolutionErrors:
    """Measures the solution of the one layer of a controller that has any. docs/benchmarks.md defines the errors."""

    def __init__(self, team: Team, controller: Controller) -> None:
        solvers: list[Any] = [layer for layer in layers_of(controller) if hasattr(layer, "last_solution")]
        peers = solvers[0]._layer_peers if solvers else None  # in a list of controllers, the drones that run it
        is_everyones = len(solvers) == 1 if peers is None else peers.all()
        self.solver = solvers[0] if is_everyones else None
        self._team = team
        self._pairs = pair_planes(team.objective, team.num_drones, team.dim)

    def measure(self, optimum: Array, active: Array) -> Array:
        """`SOLUTION_ERRORS` of each world, (3, W), against the `optimum` (W, N, 3) of the last step's data."""
        solution = self.solver.last_solution() if self.solver else None
        if solution is None or len(solution.places) != active.size:
            return np.full((3, len(active)), np.nan)
        count = active.sum(axis=1)
        weight = (active / np.maximum(count, 1)[:, None])[..., None]

        def mean(rows: Array) -> Array:
            return np.sum(np.where(weight > 0, weight * rows.reshape(*active.shape, -1), 0.0), axis=1, keepdims=True)

        def length(squares: Array) -> Array:
            return np.sqrt(squares.sum(axis=(1, 2)))

        places = solution.places.reshape(*active.shape, -1)
        with np.errstate(all="ignore"):  # a method may have diverged
            error = length(mean((places - optimum[..., : self._team.dim]) ** 2))
            together = np.zeros(len(active))  # by how much the constraints that tie drones to each other are missed
            if solution.surplus is not None:
                together = length(mean(solution.surplus) ** 2)
            if self._pairs:
                counted = active[:, self._pairs.pairs].all(axis=2)
                together = np.where(counted, self._pairs.excess(places), 0.0).max(axis=1, initial=0.0)
            apart = together
            if solution.shared is not None:
                shared = solution.shared.reshape(*active.shape, -1)
                apart = length(mean((shared - mean(shared)) ** 2))
            own = np.where(active, solution.violation.reshape(active.shape), 0.0).max(axis=1)
        errors = np.fmin([error, apart, np.maximum(own, together)], _DIVERGED)
        errors[0, np.isnan(optimum).any(axis=(1, 2))] = np.nan
        return np.where(count > 0, errors, np.nan)
