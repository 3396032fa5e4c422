"""Searches that do not fit in one control step. Each gets memory of its own, and goes on at every step."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.navigation.mapping.storage import map_of
from flockopt.controllers.navigation.records import MAIN, PlannerState
from flockopt.controllers.navigation.routing.lattice import Context, Workspace
from flockopt.controllers.navigation.routing.routes import adopt_search, resumed_query
from flockopt.controllers.navigation.routing.search import FOUND, NO_WAY, UNFINISHED, advance, begin, finish
from flockopt.kernel import kernel


class _Attempt(NamedTuple):
    coarseness: float  # the lattice's pitch over the usual one
    nodes: int


# A coarse lattice crosses a large space soon but may miss a narrow door, so only the usual one proves there is no way.
_ATTEMPTS = (_Attempt(1, 100_000), _Attempt(4, 100_000), _Attempt(2, 400_000), _Attempt(1, 3_000_000))


class _Search(NamedTuple):
    attempt: int
    space: Workspace


class LongSearches:
    """Those of the rows whose `routing.searching` is set."""

    def __init__(self) -> None:
        self._running: dict[int, _Search] = {}

    def advance(self, state: PlannerState, waiting: int) -> None:
        """`waiting` is the number of such rows."""
        before = self._running
        self._running = {}
        for row in np.flatnonzero(state.drones["routing"]["searching"]).tolist() if waiting else ():
            attempt, space = before.get(row) or _start(0)
            space = space.holding(state.maps.patches.shape[1])
            settings = state.settings[row : row + 1].copy()
            settings["pitch"] *= _ATTEMPTS[attempt].coarseness
            is_usual = _ATTEMPTS[attempt].coarseness == 1
            outcome = _resume(settings, state, row, space, is_usual, attempt == len(_ATTEMPTS) - 1)
            if outcome == UNFINISHED:
                self._running[row] = _Search(attempt, space)
            elif state.drones["routing"]["searching"][row]:
                self._running[row] = _start(attempt + 1)


def _start(attempt: int) -> _Search:
    return _Search(attempt, Workspace.empty(_ATTEMPTS[attempt].nodes))


@kernel
def _resume(settings: Array, state: PlannerState, row: int, space: Workspace, is_usual: bool, is_last: bool) -> int:
    """Do a step's share of a row's search. The drone takes over the result unless another attempt should follow."""
    drone = state.drones[row]
    context = Context(settings[0], drone, map_of(state.maps, row), space, state.doors[row, : drone.door_count])
    query = resumed_query(context)
    if not space.frontier[0].nodes:
        begin(context, query)
    outcome = advance(context, query)
    if outcome == FOUND or (outcome == NO_WAY and is_usual) or (outcome != UNFINISHED and is_last):
        finish(context, query, outcome, state.routes[row, MAIN])
        adopt_search(context, outcome)
    return outcome
