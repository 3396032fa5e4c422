"""Each task's optimum, the errors against it, and the reward."""

import math

from flockopt._kernel import ZERO, add, dot, inlined, load, norm, store, sub
from flockopt._optimum import allocate_places, navigate_places, track_places
from flockopt.envs._observation import Senses
from flockopt.envs._scene import (
    CENTER_ERROR,
    CLEARANCE,
    MAX_SLOT_ERROR,
    NAVIGATE,
    SCORES,
    SLOT_ERROR,
    TRACK,
    Mission,
    Scene,
)

_TRACKING_SCALE = 0.2  # m; the slot error at which half the tracking reward is left
_COMFORT = 0.1  # m; a smaller gap is penalized
_PROXIMITY, _EFFORT, _COLLISION = 1.0, 0.02, 10.0
_FIRST_TERM = len(SCORES)


@inlined
def _solve(scene: Scene, mission: Mission, senses: Senses, w: int) -> None:
    rules, goal, offset, places = scene.rules, mission.goal[w], mission.offset[w], mission.places[w]
    if rules.task == TRACK:
        if not track_places(goal, mission.counted[w], offset, places):
            center = ZERO  # nobody senses a target: measure against all of them
            for target in mission.target[w]:
                center = add(center, load(target), 1 / mission.target.shape[1])
            for i in range(len(places)):
                store(places[i], add(center, load(offset[i])))
    elif rules.task == NAVIGATE:
        low, high = senses.bounds_low[w, 0], senses.bounds_high[w, 0]
        navigate_places(goal, offset, mission.links[w], rules.cohesion, low, high, places)
    else:
        allocate_places(goal, senses.demand[w], mission.weight, mission.active[w], places)
    if rules.planar:
        for i in range(len(places)):
            places[i, 2] = mission.start[w, i, 2]


@inlined
def score(scene: Scene, mission: Mission, senses: Senses, w: int) -> None:
    """Fill in `places`, `slot_error`, `terms` and `scores` for one world."""
    _solve(scene, mission, senses, w)
    scores, size = mission.scores[w], scene.body.shape[1]
    scores[_FIRST_TERM:] = 0.0
    drift, squares, worst, clearance, count = ZERO, 0.0, 0.0, math.inf, 0
    for i in range(size):
        miss, terms = ZERO, mission.terms[w, i]
        terms[:] = 0.0
        if mission.active[w, i]:
            miss, command = sub(load(scene.body[w, i]), load(mission.places[w, i])), load(scene.command[w, i])
            count += 1
            terms[0] = _TRACKING_SCALE / (_TRACKING_SCALE + norm(miss))
            terms[1] = -_PROXIMITY * min(max(1 - scene.clearance[w, i] / _COMFORT, 0.0), 1.0)
            terms[2] = -_EFFORT * dot(command, command) / scene.rules.max_speed**2
            terms[3] = -_COLLISION * scene.hits[w, i]
        error = mission.slot_error[w, i] = norm(miss)
        drift, squares, worst = add(drift, miss), squares + error * error, max(worst, error)
        clearance = min(clearance, scene.clearance[w, i])
        for term in range(len(terms)):
            scores[_FIRST_TERM + term] += terms[term] * (1 / size)
    scores[CENTER_ERROR], scores[SLOT_ERROR] = norm(drift) / max(count, 1), math.sqrt(squares / max(count, 1))
    scores[MAX_SLOT_ERROR], scores[CLEARANCE] = worst, clearance
