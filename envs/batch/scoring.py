"""The errors against a task's optimum, and the reward."""

import math

from flockopt.arrays import Array
from flockopt.envs.records import (
    CENTER_ERROR,
    CLEARANCE,
    COLLISION,
    EFFORT,
    LEG_LENGTH,
    MAX_SLOT_ERROR,
    PROXIMITY,
    REWARD_TERMS,
    SCORES,
    SLOT_ERROR,
    TRACKING,
    VELOCITY,
    EpisodeState,
    SimState,
)
from flockopt.kernel import ZERO, add, dot, inlined, kernel, load, norm, store, sub
from flockopt.team import FLOOR_LEVEL

_TRACKING_SCALE = 0.2  # m; the slot error at which half the tracking reward is left
_COMFORT = 0.1  # m; a smaller gap is penalized
_PROXIMITY_WEIGHT = 1.0
_EFFORT_WEIGHT = 0.02
_COLLISION_WEIGHT = 10.0
_FIRST_TERM = len(SCORES)
_TERMS = len(REWARD_TERMS)


@kernel
def score(sim: SimState, episode: EpisodeState, has_optimum: bool, own_reward: bool, worlds: Array) -> None:
    """Fill in `slot_error`, `terms` and `scores`, once the task has set `places`, and say who may land."""
    for w in worlds:
        for i in range(sim.body.shape[1]):
            radius = sim.radius[i]
            if not has_optimum:
                store(episode.places[w, i], (math.nan, math.nan, math.nan))
                sim.may_land[w, i] &= sim.body[w, i, 2] <= radius + _COMFORT
            elif sim.params.planar:
                episode.places[w, i, 2] = episode.start[w, i, 2]
            elif episode.places[w, i, 2] < radius + FLOOR_LEVEL:
                episode.places[w, i, 2] = radius + LEG_LENGTH
                sim.may_land[w, i] = True
            elif sim.body[w, i, 2] > radius + _COMFORT:
                sim.may_land[w, i] = False
        _score_world(sim, episode, has_optimum, own_reward, w)


@inlined
def _score_world(sim: SimState, episode: EpisodeState, has_optimum: bool, own_reward: bool, w: int) -> None:
    scores = episode.scores[w]
    size = sim.body.shape[1]
    for term in range(_TERMS):
        scores[_FIRST_TERM + term] = 0.0
    drift = ZERO
    squares = 0.0
    worst = 0.0
    clearance = math.inf
    count = 0
    for i in range(size):
        miss = ZERO
        terms = episode.terms[w, i]
        terms[TRACKING] = terms[PROXIMITY] = terms[EFFORT] = terms[COLLISION] = 0.0
        if episode.active[w, i]:
            miss = sub(load(sim.body[w, i]), load(episode.places[w, i]))
            effort = load(sim.command[w, i]) if sim.params.commands_velocity else load(sim.body[w, i], VELOCITY)
            count += 1
            closeness = _TRACKING_SCALE / (_TRACKING_SCALE + norm(miss))
            terms[TRACKING] = episode.task_reward[w, i] if own_reward else closeness
            terms[PROXIMITY] = -_PROXIMITY_WEIGHT * min(max(1 - sim.clearance[w, i] / _COMFORT, 0.0), 1.0)
            terms[EFFORT] = -_EFFORT_WEIGHT * dot(effort, effort) / sim.max_speed[i] ** 2
            terms[COLLISION] = -_COLLISION_WEIGHT * sim.hits[w, i]
        error = episode.slot_error[w, i] = norm(miss)
        drift = add(drift, miss)
        squares = squares + error * error
        worst = max(worst, error)
        clearance = min(clearance, sim.clearance[w, i])
        for term in range(_TERMS):
            scores[_FIRST_TERM + term] += terms[term] * (1 / size)
    scores[CENTER_ERROR] = norm(drift) / max(count, 1)
    scores[SLOT_ERROR] = math.sqrt(squares / max(count, 1))
    scores[MAX_SLOT_ERROR] = worst
    scores[CLEARANCE] = clearance
    if not (has_optimum and count):  # with no drone flying there is no error, which is not an error of zero
        scores[CENTER_ERROR] = scores[SLOT_ERROR] = scores[MAX_SLOT_ERROR] = math.nan
