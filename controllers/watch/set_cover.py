"""Dividing the targets among the drones, by greedy set cover.

The leader covers the targets greedily with groups that one drone can see, most targets first. Drones that are
left over search while a target is missing, and else split the widest groups. The Hungarian method then matches
drones to groups.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.tracking.sight import PlanningRow, Sight, distance, is_hidden
from flockopt.controllers.tracking.tracks import Estimates
from flockopt.controllers.watch.viewpoints import GROUP, LOOKAHEAD, viewpoint_between
from flockopt.kernel import Vec, add, by_address, inlined, load, store, subroutine
from flockopt.matching import Matcher, match

_TRAVEL = 0.1  # targets that a viewpoint is worth less for each second of flight to it
_WIDTH = 0.1  # and for being as wide as the drone's view
_HYSTERESIS = 0.15  # and more for being a drone's group already
_PAIRS = 6  # candidate groups for each target, at the most


@by_address
class SetCover(NamedTuple):
    """Scratch space for one leader at a time. It has N drones, K targets and C candidate groups."""

    drones: Array  # (N, 3) those that are heard
    names: Array  # (N,) their numbers
    held: Array  # (N, GROUP) their present groups
    ahead: Array  # (K, 3) where the targets will be
    weight: Array  # (K,) the chance that a target is there, until a group has taken it
    members: Array  # (C, GROUP)
    viewpoint: Array  # (C, 3)
    bonus: Array  # (C,) what a group is worth beyond its targets
    jobs: Array  # (N, GROUP) the chosen groups
    job_viewpoint: Array  # (N, 3)
    matcher: Matcher

    @classmethod
    def empty(cls, drones: int, targets: int) -> Self:
        candidates = (1 + _PAIRS) * targets
        return cls(
            drones=np.zeros((drones, 3)),
            names=np.zeros(drones, np.int64),
            held=np.zeros((drones, GROUP), np.int64),
            ahead=np.zeros((targets, 3)),
            weight=np.zeros(targets),
            members=np.zeros((candidates, GROUP), np.int64),
            viewpoint=np.zeros((candidates, 3)),
            bonus=np.zeros(candidates),
            jobs=np.zeros((drones, GROUP), np.int64),
            job_viewpoint=np.zeros((drones, 3)),
            matcher=Matcher.empty(drones),
        )


@inlined
def _is_held(planning: PlanningRow, work: SetCover, a: int, b: int) -> bool:
    for i in range(planning.drones):
        has_a = has_b = False
        for k in work.held[i]:
            has_a |= k == a
            has_b |= k == b
        if has_a and has_b:
            return True
    return False


@inlined
def _third_target(sight: Sight, work: SetCover, a: int, b: int, viewpoint: Vec, reach: float) -> int:
    """Another target within `reach` of the viewpoint, or -1."""
    third = -1
    for k in range(len(work.weight)):
        if k != a and k != b and work.weight[k] and distance(sight, viewpoint, load(work.ahead[k])) < reach:
            third = k
    return third


@inlined
def _propose(planning: PlanningRow, work: SetCover, c: int, a: int, b: int, viewpoint: Vec) -> None:
    """Candidate `c` is the group of `a` and `b`, which may be the same, and of a third if one is between them."""
    sight = planning.sight
    width = distance(planning.sight, viewpoint, load(work.ahead[a]))
    work.members[c, 0] = a
    work.members[c, 1] = -1
    work.members[c, 2] = -1
    if b != a:
        work.members[c, 1] = b
        work.members[c, 2] = _third_target(sight, work, a, b, viewpoint, max(width, 0.8 * sight.range))
    nearest = math.inf
    for i in range(planning.drones):
        nearest = min(nearest, distance(sight, viewpoint, load(work.drones[i])))
    store(work.viewpoint[c], viewpoint)
    work.bonus[c] = (
        _HYSTERESIS * _is_held(planning, work, a, b) - _TRAVEL * nearest / planning.speed - _WIDTH * width / sight.range
    )


@subroutine
def _list_candidates(planning: PlanningRow, known: KnownMap, work: SetCover, pairs: bool) -> int:
    count = 0
    for a in range(len(work.weight)):
        if not work.weight[a]:
            continue
        _propose(planning, work, count, a, a, load(work.ahead[a]))
        count += 1
        last = count + (_PAIRS if pairs else 0)
        for b in range(a):
            if work.weight[b] and count < last:
                clear, viewpoint = viewpoint_between(
                    planning.sight, known, planning.row, load(work.ahead[a]), load(work.ahead[b])
                )
                if clear:
                    _propose(planning, work, count, a, b, viewpoint)
                    count += 1
    return count


@inlined
def _worth(work: SetCover, c: int) -> float:
    """Nothing if another group has taken one of the two targets that define it."""
    worth = 0.0
    for place, k in enumerate(work.members[c]):
        if k >= 0 and not work.weight[k] and place < 2:
            return -math.inf
        if k >= 0:
            worth += work.weight[k]
    return worth + work.bonus[c]


@inlined
def _take(work: SetCover, c: int, job: int) -> None:
    """The likeliest target comes first in the job, since the drone keeps to that one if it cannot see all."""
    store(work.job_viewpoint[job], load(work.viewpoint[c]))
    for place in range(GROUP):
        likeliest = -1
        for k in work.members[c]:
            if k >= 0 and work.weight[k] and (likeliest < 0 or work.weight[k] > work.weight[likeliest]):
                likeliest = k
        work.jobs[job, place] = likeliest
        if likeliest >= 0:
            work.weight[likeliest] = 0.0


@subroutine
def _cover(planning: PlanningRow, work: SetCover, candidates: int) -> int:
    for job in range(planning.drones):
        best = -1
        most = -math.inf
        for c in range(candidates):
            worth = _worth(work, c)
            if worth > most:
                best = c
                most = worth
        if best < 0:
            return job
        _take(work, best, job)
    return planning.drones


@inlined
def _split_widest(planning: PlanningRow, work: SetCover, jobs: int) -> bool:
    """Give the target that is farthest from its group's viewpoint a job of its own, if any shares a group."""
    job = -1
    place = 0
    widest = -1.0
    for j in range(jobs):
        for p in range(1, GROUP):
            if work.jobs[j, p] >= 0:
                width = distance(planning.sight, load(work.job_viewpoint[j]), load(work.ahead[work.jobs[j, p]]))
                if width > widest:
                    job = j
                    place = p
                    widest = width
    if job < 0:
        return False
    work.jobs[jobs, :] = -1
    work.jobs[jobs, 0] = work.jobs[job, place]
    store(work.job_viewpoint[jobs], load(work.ahead[work.jobs[jobs, 0]]))
    work.jobs[job, place] = -1
    return True


@subroutine
def divide(
    planning: PlanningRow, known: KnownMap, estimates: Estimates, work: SetCover, missing: int, team: int
) -> None:
    """Fill in `jobs`, and match the drones to them: `matcher.column_of` is each drone's job, or -1.

    Targets are grouped only if some are `missing`, or they outnumber the `team`.
    """
    for k in range(len(work.ahead)):
        store(
            work.ahead[k],
            add(load(estimates.position[planning.row, k]), load(estimates.velocity[planning.row, k]), LOOKAHEAD),
        )
    enough = len(work.weight) <= team and not missing
    jobs = _cover(planning, work, _list_candidates(planning, known, work, not enough))
    while jobs + missing < planning.drones and _split_widest(planning, work, jobs):
        jobs += 1
    for i in range(planning.drones):
        for job in range(jobs):
            cost = distance(planning.sight, load(work.drones[i]), load(work.job_viewpoint[job]))
            cost += planning.sight.range * is_hidden(
                planning.sight, known, planning.row, load(work.drones[i]), load(work.job_viewpoint[job])
            )
            work.matcher.cost[i, job] = cost**2 - 0.25 * planning.sight.range**2 * (
                work.held[i, 0] == work.jobs[job, 0]
            )
    match(work.matcher, planning.drones, jobs)
