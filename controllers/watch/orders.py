"""The leader's plan for `watch`, and what a drone makes of its order.

An order is the ids of up to three targets, or else `SEARCH` and a cell.
"""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.sharing.flooding import STAMP
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.sharing.roster import PLACE, Members, give_order, is_heard
from flockopt.controllers.tracking.search import (
    SearchGrid,
    cell_center,
    choose_cell,
    mark_seen,
    weigh_cells,
    weigh_targets,
)
from flockopt.controllers.tracking.sight import PlanningRow, Sight, distance
from flockopt.controllers.tracking.tracks import FRESH, Estimates
from flockopt.controllers.watch.set_cover import SetCover, divide
from flockopt.controllers.watch.viewpoints import GROUP
from flockopt.kernel import ZERO, by_address, inlined, kernel, load, store

SEARCH = -1


@by_address
class Knowledge(NamedTuple):
    """What each row knows, and would plan with if it led."""

    members: Members
    estimates: Estimates
    belief: Array  # (M, K) see `weigh_targets`
    grid: SearchGrid
    sight: Sight
    speed: float
    hears: bool  # its teammates; if not, those out of sight may be watching the missing targets
    team_size: int
    dt: float


@inlined
def _gather_drones(members: Members, row: int, work: SetCover) -> int:
    records = members.table.records[row]
    size = len(work.names)
    count = 0
    for drone in range(size):
        if is_heard(members, row, drone):
            store(work.drones[count], load(records[drone], PLACE))
            work.names[count] = drone
            order = records[size + drone]
            for place in range(GROUP):
                work.held[count, place] = int(order[1 + place]) if order[STAMP] and order[1] != SEARCH else -1
            count += 1
    return count


@inlined
def _send_searchers(planning: PlanningRow, knowledge: Knowledge, known: KnownMap, work: SetCover) -> None:
    members = knowledge.members
    row = planning.row
    for i in range(planning.drones):
        if work.matcher.column_of[i] < 0:
            order = members.table.records[row, len(work.names) + work.names[i]]
            present = int(order[2]) if order[1] == SEARCH else -1
            cell = choose_cell(planning, known, knowledge.grid, load(work.drones[i]), present)
            give_order(members, row, work.names[i], (float(SEARCH), float(cell), 0.0))


@kernel
def plan(knowledge: Knowledge, known: KnownMap, work: SetCover, weight: Array, leaders: Array) -> None:
    """Each of the leading rows gives an order to every drone that it hears."""
    members = knowledge.members
    for row in leaders:
        planning = PlanningRow(row, _gather_drones(members, row, work), knowledge.sight, knowledge.speed, FRESH)
        count = weigh_targets(
            planning, known, knowledge.estimates, knowledge.grid, work.drones, knowledge.belief[row], work.weight
        )
        for k in range(len(weight)):  # the set cover uses up its own copy
            weight[k] = work.weight[k]
        missing, team = (count, planning.drones) if knowledge.hears else (0, knowledge.team_size)
        divide(planning, known, knowledge.estimates, work, missing, team)
        spare = False
        for i in range(planning.drones):
            job = work.matcher.column_of[i]
            spare |= job < 0
            if job >= 0:
                give_order(members, row, work.names[i], load(work.jobs[job]))
            elif not count:
                give_order(members, row, work.names[i], (float(SEARCH), -1.0, 0.0))
        if count:
            time = members.now[row] * knowledge.dt
            mark_seen(planning, known, work.drones, knowledge.grid, time)
            if spare:
                weigh_cells(planning, knowledge.estimates, weight, knowledge.grid, time)
                _send_searchers(planning, knowledge, known, work)


@inlined
def nearest_in_sight(sight: Sight, estimates: Estimates, row: int, position: Array) -> int:
    nearest = -1
    least = math.inf
    for k in range(estimates.age.shape[1]):
        if estimates.age[row, k] < FRESH:
            apart = distance(sight, load(position), load(estimates.position[row, k]))
            if apart < least:
                nearest = k
                least = apart
    return nearest


@kernel
def read_orders(knowledge: Knowledge, position: Array, groups: Array, goal: Array, drift: Array) -> None:
    """Set each row's group, or its `goal` if it is to search. Until it has an order, it takes the nearest target."""
    members = knowledge.members
    estimates = knowledge.estimates
    for row, own in enumerate(members.drone):
        order = members.table.records[row, members.table.records.shape[1] // 2 + own]
        count = 0
        groups[row, :] = -1
        store(drift[row], ZERO)
        if not order[STAMP]:
            groups[row, 0] = nearest_in_sight(knowledge.sight, estimates, row, position[row])
        elif order[1] != SEARCH:
            for k in order[1:]:
                if 0 <= k < estimates.age.shape[1] and estimates.age[row, int(k)] < math.inf:
                    groups[row, count] = int(k)
                    count += 1
        elif order[2] >= 0:
            store(goal[row], cell_center(knowledge.grid, row, int(order[2]), goal[row, 2]))
