"""The owner of the routing state. A search that does not fit in a control step gets memory of its own, and goes on."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.navigation.mapping.storage import map_of
from flockopt.controllers.navigation.records import MAIN, PlannerState
from flockopt.controllers.navigation.routing.lattice import Context, Workspace
from flockopt.controllers.navigation.routing.routes import Routing, adopt_search, resumed_query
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


class Router:
    """Each row's `Routing`, which `update_route` works on, and its long search if it is `searching`."""

    def __init__(self, rows: int) -> None:
        self.routings = Routing.zeros(rows)
        self._running: dict[int, _Search] = {}

    def restart(self, rows: Array) -> None:
        self.routings[rows] = 0
        self._running = {row: search for row, search in self._running.items() if not rows[row]}

    def search_on(self, state: PlannerState, waiting: int) -> None:
        """`waiting` rows are searching. One that has just begun has done this step's share already."""
        before = self._running
        self._running = {}
        for row in np.flatnonzero(state.drones["searching"]).tolist() if waiting else ():
            if row not in before:
                self._running[row] = _start(0)
                continue
            attempt, space = before[row]
            space = space.holding(state.maps.patches.shape[1])
            settings = state.settings[row : row + 1].copy()
            settings["pitch"] *= _ATTEMPTS[attempt].coarseness
            is_usual = _ATTEMPTS[attempt].coarseness == 1
            outcome = _resume(settings, state, self.routings, row, space, is_usual, attempt == len(_ATTEMPTS) - 1)
            if outcome == UNFINISHED:
                self._running[row] = _Search(attempt, space)
            elif state.drones["searching"][row]:
                self._running[row] = _start(attempt + 1)


def _start(attempt: int) -> _Search:
    return _Search(attempt, Workspace.empty(_ATTEMPTS[attempt].nodes))


@kernel
def _resume(
    settings: Array, state: PlannerState, routings: Array, row: int, space: Workspace, is_usual: bool, is_last: bool
) -> int:
    """Do a step's share of a row's search. The drone takes over the result unless another attempt should follow."""
    drone = state.drones[row]
    context = Context(settings[0], drone, map_of(state.maps, row), space, state.doors[row, : drone.door_count])
    query = resumed_query(context, routings[row])
    if not space.frontier[0].nodes:
        begin(context, query)
    outcome = advance(context, query)
    if outcome == FOUND or (outcome == NO_WAY and is_usual) or (outcome != UNFINISHED and is_last):
        finish(context, query, outcome, state.routes[row, MAIN])
        adopt_search(context, routings[row], outcome)
    return outcome
