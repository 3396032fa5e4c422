"""The errors against a task's optimum, and the reward."""

import math
from typing import NamedTuple, Self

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
from flockopt.kernel import ZERO, add, by_address, dot, inlined, kernel, load, norm, store, sub
from flockopt.team import FLOOR_LEVEL

_TRACKING_SCALE = 0.2  # m; the slot error at which half the tracking reward is left
_COMFORT = 0.1  # m; a smaller gap is penalized
_PROXIMITY_WEIGHT = 1.0
_EFFORT_WEIGHT = 0.02
_COLLISION_WEIGHT = 10.0
_FIRST_TERM = len(SCORES)
_TERMS = len(REWARD_TERMS)


@by_address
class Scored(NamedTuple):
    """What `score` needs of `SimState` and `EpisodeState`. Each field adds 0.15 us to a call."""

    body: Array
    clearance: Array
    command: Array
    hits: Array
    max_speed: Array
    may_land: Array
    radius: Array
    active: Array
    places: Array
    scores: Array
    slot_error: Array
    start: Array
    task_reward: Array
    terms: Array
    commands_velocity: bool
    planar: bool

    @classmethod
    def of(cls, sim: SimState, episode: EpisodeState) -> Self:
        return cls(
            sim.body, sim.clearance, sim.command, sim.hits, sim.max_speed, sim.may_land, sim.radius,
            episode.active, episode.places, episode.scores,
            episode.slot_error, episode.start, episode.task_reward, episode.terms,
            sim.params.commands_velocity, sim.params.planar,
        )  # fmt: skip


@kernel
def score(team: Scored, has_optimum: bool, own_reward: bool, worlds: Array) -> None:
    """Fill in `slot_error`, `terms` and `scores`, once the task has set `places`, and say who may land."""
    for w in worlds:
        for i in range(team.body.shape[1]):
            radius = team.radius[i]
            if not has_optimum:
                store(team.places[w, i], (math.nan, math.nan, math.nan))
                team.may_land[w, i] &= team.body[w, i, 2] <= radius + _COMFORT
            elif team.planar:
                team.places[w, i, 2] = team.start[w, i, 2]
            elif team.places[w, i, 2] < radius + FLOOR_LEVEL:
                team.places[w, i, 2] = radius + LEG_LENGTH
                team.may_land[w, i] = True
            elif team.body[w, i, 2] > radius + _COMFORT:
                team.may_land[w, i] = False
        _score_world(team, has_optimum, own_reward, w)


@inlined
def _score_world(team: Scored, has_optimum: bool, own_reward: bool, w: int) -> None:
    scores = team.scores[w]
    size = team.body.shape[1]
    for term in range(_TERMS):
        scores[_FIRST_TERM + term] = 0.0
    drift = ZERO
    squares = 0.0
    worst = 0.0
    clearance = math.inf
    count = 0
    for i in range(size):
        miss = ZERO
        terms = team.terms[w, i]
        terms[TRACKING] = terms[PROXIMITY] = terms[EFFORT] = terms[COLLISION] = 0.0
        if team.active[w, i]:
            miss = sub(load(team.body[w, i]), load(team.places[w, i]))
            effort = load(team.command[w, i]) if team.commands_velocity else load(team.body[w, i], VELOCITY)
            count += 1
            closeness = _TRACKING_SCALE / (_TRACKING_SCALE + norm(miss))
            terms[TRACKING] = team.task_reward[w, i] if own_reward else closeness
            terms[PROXIMITY] = -_PROXIMITY_WEIGHT * min(max(1 - team.clearance[w, i] / _COMFORT, 0.0), 1.0)
            terms[EFFORT] = -_EFFORT_WEIGHT * dot(effort, effort) / team.max_speed[i] ** 2
            terms[COLLISION] = -_COLLISION_WEIGHT * team.hits[w, i]
        error = team.slot_error[w, i] = norm(miss)
        drift = add(drift, miss)
        squares = squares + error * error
        worst = max(worst, error)
        clearance = min(clearance, team.clearance[w, i])
        for term in range(_TERMS):
            scores[_FIRST_TERM + term] += terms[term] * (1 / size)
    scores[CENTER_ERROR] = norm(drift) / max(count, 1)
    scores[SLOT_ERROR] = math.sqrt(squares / max(count, 1))
    scores[MAX_SLOT_ERROR] = worst
    scores[CLEARANCE] = clearance
    if not (has_optimum and count):  # with no drone flying there is no error, which is not an error of zero
        scores[CENTER_ERROR] = scores[SLOT_ERROR] = scores[MAX_SLOT_ERROR] = math.nan
