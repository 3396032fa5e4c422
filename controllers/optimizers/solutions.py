"""An optimizer's own iterate, apart from the drone and its detours, and how far it is from right.

Internal: `bench` may use the names in `__all__`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.contract import Controller, layers_of
from flockopt.kernel import inlined, kernel, subroutine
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
        places = _by_world(solution.places, active)
        together = np.zeros(len(active))  # by how much the constraints that tie drones to each other are missed
        if self._pairs:
            counted = active[:, self._pairs.pairs].all(axis=2)
            with np.errstate(all="ignore"):  # a method may have diverged
                together = np.where(counted, self._pairs.excess(places), 0.0).max(axis=1, initial=0.0)
        surplus = _by_world(None if self._pairs else solution.surplus, active)
        shared = _by_world(solution.shared, active)
        errors = np.empty((3, len(active)))
        _measure(places, optimum, shared, surplus, _by_world(solution.violation, active), active, together, errors)
        return errors


def _by_world(rows: Array | None, active: Array) -> Array:
    """(W, N, k), where k is zero for None."""
    return np.empty((*active.shape, 0)) if rows is None else np.array(rows, float, order="C").reshape(*active.shape, -1)


@kernel
def _measure(
    places: Array,
    optimum: Array,
    shared: Array,
    surplus: Array,
    violation: Array,
    active: Array,
    together: Array,
    errors: Array,
) -> None:
    """Compiled, since array operations would be a tenth of a recorded flight of five drones."""
    for w in range(len(active)):
        count = 0
        squares = own = 0.0
        is_known = True
        for i in range(active.shape[1]):
            for axis in range(3):
                is_known = is_known and optimum[w, i, axis] == optimum[w, i, axis]
            if active[w, i]:
                count += 1
                own = max(own, _capped(violation[w, i, 0]))
                for axis in range(places.shape[2]):
                    miss = places[w, i, axis] - optimum[w, i, axis]
                    squares += miss * miss
        errors[0, w] = errors[1, w] = errors[2, w] = math.nan
        if count:
            missed = math.sqrt(_moments(surplus[w], active[w], count)[0]) + together[w]
            apart = math.sqrt(_moments(shared[w], active[w], count)[1]) if shared.shape[2] else missed
            errors[0, w] = _capped(math.sqrt(squares / count)) if is_known else math.nan
            errors[1, w] = _capped(apart)
            errors[2, w] = max(own, _capped(missed))


@subroutine
def _moments(rows: Array, active: Array, count: int) -> tuple[float, float]:
    """Of the active rows: the squared length of their mean, and their mean squared distance from it."""
    square = spread = 0.0
    for axis in range(rows.shape[1]):
        mean = 0.0
        for i in range(len(rows)):
            mean += rows[i, axis] / count if active[i] else 0.0
        square += mean * mean
        for i in range(len(rows)):
            spread += (rows[i, axis] - mean) * (rows[i, axis] - mean) if active[i] else 0.0
    return square, spread / count


@inlined
def _capped(error: float) -> float:
    return error if error < _DIVERGED else _DIVERGED
