"""Each task's optimum, the errors against it, and the reward."""

import math

from flockopt.envs.batch.records import (
    CENTER_ERROR,
    CLEARANCE,
    MAX_SLOT_ERROR,
    NAVIGATE,
    SCORES,
    SLOT_ERROR,
    TRACK,
    EpisodeState,
    SimState,
)
from flockopt.envs.sensing.observation import ObservationArrays
from flockopt.kernel import ZERO, add, dot, inlined, load, norm, store, sub
from flockopt.optim.problems.closed_forms import allocate_places, navigate_places, track_places

_TRACKING_SCALE = 0.2  # m; the slot error at which half the tracking reward is left
_COMFORT = 0.1  # m; a smaller gap is penalized
_PROXIMITY, _EFFORT, _COLLISION = 1.0, 0.02, 10.0
_FIRST_TERM = len(SCORES)


@inlined
def _solve(sim: SimState, episode: EpisodeState, obs: ObservationArrays, w: int) -> None:
    params, goal, offset, places = sim.params, episode.goal[w], episode.offset[w], episode.places[w]
    if params.task == TRACK:
        if not track_places(goal, episode.counted[w], offset, places):
            center = ZERO  # nobody senses a target: measure against all of them
            for target in episode.target[w]:
                center = add(center, load(target), 1 / episode.target.shape[1])
            for i in range(len(places)):
                store(places[i], add(center, load(offset[i])))
    elif params.task == NAVIGATE:
        low, high = obs.bounds_low[w, 0], obs.bounds_high[w, 0]
        navigate_places(goal, offset, episode.links[w], params.cohesion, low, high, places)
    else:
        allocate_places(goal, obs.demand[w], episode.weight, episode.active[w], places)
    if params.planar:
        for i in range(len(places)):
            places[i, 2] = episode.start[w, i, 2]


@inlined
def score(sim: SimState, episode: EpisodeState, obs: ObservationArrays, w: int) -> None:
    """Fill in `places`, `slot_error`, `terms` and `scores` for one world."""
    _solve(sim, episode, obs, w)
    scores, size = episode.scores[w], sim.body.shape[1]
    scores[_FIRST_TERM:] = 0.0
    drift, squares, worst, clearance, count = ZERO, 0.0, 0.0, math.inf, 0
    for i in range(size):
        miss, terms = ZERO, episode.terms[w, i]
        terms[:] = 0.0
        if episode.active[w, i]:
            miss, command = sub(load(sim.body[w, i]), load(episode.places[w, i])), load(sim.command[w, i])
            count += 1
            terms[0] = _TRACKING_SCALE / (_TRACKING_SCALE + norm(miss))
            terms[1] = -_PROXIMITY * min(max(1 - sim.clearance[w, i] / _COMFORT, 0.0), 1.0)
            terms[2] = -_EFFORT * dot(command, command) / sim.params.max_speed**2
            terms[3] = -_COLLISION * sim.hits[w, i]
        error = episode.slot_error[w, i] = norm(miss)
        drift, squares, worst = add(drift, miss), squares + error * error, max(worst, error)
        clearance = min(clearance, sim.clearance[w, i])
        for term in range(len(terms)):
            scores[_FIRST_TERM + term] += terms[term] * (1 / size)
    scores[CENTER_ERROR], scores[SLOT_ERROR] = norm(drift) / max(count, 1), math.sqrt(squares / max(count, 1))
    scores[MAX_SLOT_ERROR], scores[CLEARANCE] = worst, clearance
