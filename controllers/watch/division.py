"""Dividing the targets among the drones.

The leader covers the targets greedily with groups that one drone can see, most targets first. Drones that are
left over search while a target is missing, and else split the widest groups. The Hungarian method then matches
drones to groups.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.watch.posts import GROUP, Camera, distance, is_hidden, post_between
from flockopt.controllers.watch.tracks import Estimates
from flockopt.kernel import Vec, add, by_address, inlined, load, store, subroutine
from flockopt.matching import Matcher, match

FRESH = 0.5  # s; a target that was seen no longer ago is in sight
_LOOKAHEAD = 0.7  # s; groups are formed where the targets will be by then
_LEAST_WEIGHT = 0.2  # a target that is less likely to be at its estimate is searched for instead
_MISSED = 0.6  # what is left of that likelihood each time that a drone looks there in vain
_TRAVEL = 0.1  # targets that a post is worth less for each second of flight to it
_WIDTH = 0.1  # and for being as wide as the drone's view
_LOYALTY = 0.15  # and more for being a drone's group already
_PAIRS = 6  # candidate groups for each target, at the most


@by_address
class Division(NamedTuple):
    """Scratch space for one leader at a time. It has N drones, K targets and C candidate groups."""

    drones: Array  # (N, 3) those that are heard
    names: Array  # (N,) their numbers
    held: Array  # (N, GROUP) their present groups
    ahead: Array  # (K, 3) where the targets will be
    weight: Array  # (K,) the chance that a target is there, until a group has taken it
    members: Array  # (C, GROUP)
    post: Array  # (C, 3)
    bonus: Array  # (C,) what a group is worth beyond its targets
    jobs: Array  # (N, GROUP) the chosen groups
    job_post: Array  # (N, 3)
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
            post=np.zeros((candidates, 3)),
            bonus=np.zeros(candidates),
            jobs=np.zeros((drones, GROUP), np.int64),
            job_post=np.zeros((drones, 3)),
            matcher=Matcher.empty(drones),
        )


class Leader(NamedTuple):
    row: int
    drones: int  # how many it hears
    camera: Camera
    speed: float  # of the drones


@inlined
def is_looked_at(leader: Leader, known: KnownMap, work: Division, point: Vec) -> bool:
    for i in range(leader.drones):
        eye = load(work.drones[i])
        if distance(leader.camera, eye, point) < leader.camera.range and not is_hidden(
            leader.camera, known, leader.row, eye, point
        ):
            return True
    return False


@subroutine
def weigh_targets(leader: Leader, known: KnownMap, estimates: Estimates, belief: Array, work: Division) -> int:
    """Set `ahead` and `weight`, and return how many targets are missing. `belief` remembers looking in vain."""
    row = leader.row
    missing = 0
    for k in range(len(belief)):
        age = estimates.age[row, k]
        position = load(estimates.position[row, k])
        store(work.ahead[k], add(position, load(estimates.velocity[row, k]), _LOOKAHEAD))
        weight = 0.0
        if age < FRESH:
            belief[k] = weight = 1.0
        elif age < math.inf and belief[k] >= _LEAST_WEIGHT:
            if is_looked_at(leader, known, work, position):
                belief[k] *= _MISSED
            weight = belief[k] / (1 + 0.02 * age**2)
        work.weight[k] = weight if weight >= _LEAST_WEIGHT else 0.0
        missing += weight < _LEAST_WEIGHT
    return missing


@inlined
def _is_held(leader: Leader, work: Division, a: int, b: int) -> bool:
    for i in range(leader.drones):
        has_a = has_b = False
        for k in work.held[i]:
            has_a |= k == a
            has_b |= k == b
        if has_a and has_b:
            return True
    return False


@inlined
def _third_target(camera: Camera, work: Division, a: int, b: int, post: Vec, reach: float) -> int:
    """Another target within `reach` of the post, or -1."""
    third = -1
    for k in range(len(work.weight)):
        if k != a and k != b and work.weight[k] and distance(camera, post, load(work.ahead[k])) < reach:
            third = k
    return third


@inlined
def _propose(leader: Leader, work: Division, c: int, a: int, b: int, post: Vec) -> None:
    """Candidate `c` is the group of `a` and `b`, which may be the same, and of a third if one is between them."""
    camera = leader.camera
    width = distance(leader.camera, post, load(work.ahead[a]))
    work.members[c, 0] = a
    work.members[c, 1] = -1
    work.members[c, 2] = -1
    if b != a:
        work.members[c, 1] = b
        work.members[c, 2] = _third_target(camera, work, a, b, post, max(width, 0.8 * camera.range))
    nearest = math.inf
    for i in range(leader.drones):
        nearest = min(nearest, distance(camera, post, load(work.drones[i])))
    store(work.post[c], post)
    work.bonus[c] = (
        _LOYALTY * _is_held(leader, work, a, b) - _TRAVEL * nearest / leader.speed - _WIDTH * width / camera.range
    )


@subroutine
def _list_candidates(leader: Leader, known: KnownMap, work: Division, pairs: bool) -> int:
    count = 0
    for a in range(len(work.weight)):
        if not work.weight[a]:
            continue
        _propose(leader, work, count, a, a, load(work.ahead[a]))
        count += 1
        last = count + (_PAIRS if pairs else 0)
        for b in range(a):
            if work.weight[b] and count < last:
                clear, post = post_between(leader.camera, known, leader.row, load(work.ahead[a]), load(work.ahead[b]))
                if clear:
                    _propose(leader, work, count, a, b, post)
                    count += 1
    return count


@inlined
def _worth(work: Division, c: int) -> float:
    """Nothing if another group has taken one of the two targets that define it."""
    worth = 0.0
    for place, k in enumerate(work.members[c]):
        if k >= 0 and not work.weight[k] and place < 2:
            return -math.inf
        if k >= 0:
            worth += work.weight[k]
    return worth + work.bonus[c]


@inlined
def _take(work: Division, c: int, job: int) -> None:
    """The likeliest target comes first in the job, since the drone keeps to that one if it cannot see all."""
    store(work.job_post[job], load(work.post[c]))
    for place in range(GROUP):
        likeliest = -1
        for k in work.members[c]:
            if k >= 0 and work.weight[k] and (likeliest < 0 or work.weight[k] > work.weight[likeliest]):
                likeliest = k
        work.jobs[job, place] = likeliest
        if likeliest >= 0:
            work.weight[likeliest] = 0.0


@subroutine
def _cover(leader: Leader, work: Division, candidates: int) -> int:
    for job in range(leader.drones):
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
    return leader.drones


@inlined
def _split_widest(leader: Leader, work: Division, jobs: int) -> bool:
    """Give the target that is farthest from its group's post a job of its own, if any shares a group."""
    job = -1
    place = 0
    widest = -1.0
    for j in range(jobs):
        for p in range(1, GROUP):
            if work.jobs[j, p] >= 0:
                width = distance(leader.camera, load(work.job_post[j]), load(work.ahead[work.jobs[j, p]]))
                if width > widest:
                    job = j
                    place = p
                    widest = width
    if job < 0:
        return False
    work.jobs[jobs, :] = -1
    work.jobs[jobs, 0] = work.jobs[job, place]
    store(work.job_post[jobs], load(work.ahead[work.jobs[jobs, 0]]))
    work.jobs[job, place] = -1
    return True


@subroutine
def divide(leader: Leader, known: KnownMap, work: Division, missing: int) -> None:
    """Fill in `jobs`, and match the drones to them: `matcher.column_of` is each drone's job, or -1."""
    enough = len(work.weight) <= leader.drones and not missing
    jobs = _cover(leader, work, _list_candidates(leader, known, work, not enough))
    while jobs + missing < leader.drones and _split_widest(leader, work, jobs):
        jobs += 1
    for i in range(leader.drones):
        for job in range(jobs):
            cost = distance(leader.camera, load(work.drones[i]), load(work.job_post[job]))
            cost += leader.camera.range * is_hidden(
                leader.camera, known, leader.row, load(work.drones[i]), load(work.job_post[job])
            )
            work.matcher.cost[i, job] = cost**2 - 0.25 * leader.camera.range**2 * (work.held[i, 0] == work.jobs[job, 0])
    match(work.matcher, leader.drones, jobs)
