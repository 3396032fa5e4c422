"""From a camera's detections to labelled tracks.

A drone matches each frame to its own tracks by global nearest neighbour. A detection that is left over starts a
tentative track. Its score is the log-likelihood ratio of a target against false alarms, and confirms or ends it
(Wald's sequential test).

A track's label is its slot in the drone's table. With ids, that is the id. Without, every drone labels its own tracks,
and three rules make the team's labels agree, whatever was lost or late on the way.

- A confirmed track takes the label of the team's estimate that it coincides with; or else that of a lost target which
  could have come there; or else one that is not in use.
- Of two labels on one target, the higher is given up.
- Of two targets under one label, the one that the higher-numbered drone tracks is labelled anew.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.sharing.flooding import STAMP
from flockopt.controllers.tracking.tracks import (
    FORGOTTEN,
    FRESH,
    TRACK_FLOATS,
    Estimates,
    MotionModel,
    begin_track,
    correct,
    is_withdrawal,
    predicted,
    withdraw,
)
from flockopt.kernel import Vec, by_address, dot, inlined, kernel, load, sub, subroutine
from flockopt.matching import Matcher, match
from flockopt.team import Team

_GATE = 16.0  # squared standard deviations; a detection lies within it 999 times in 1,000
_CONFIRMED = 8.0  # the score that confirms a track; about one false alarm in 3,000 reaches it
_REJECTED = -4.0
_LEAST_ALARMS = 0.02  # in a frame; a camera that is said to have none is not quite believed
_VISIBLE = 0.5  # the share of the cone that is taken to be open, into which the false alarms fall
_UNLIKELY = 0.02  # a tentative track ends after a run of misses that is as unlikely as this
_FIRST_SPEED = 0.7  # m/s; the standard deviation of a tentative track's velocity
_SAME = 0.2  # m; two tracks that are nearer are of one target, whatever their variances
_OTHER = 0.45  # m; and they must be farther than this to be taken for two
_STRAY = 0.5  # m/s; how fast a lost target may leave its estimate
_REVIEW_STEPS = 4  # between two looks at the labels, for a drone that detects nothing
_FORBIDDEN = 1e6


@by_address
class Association(NamedTuple):
    """For M rows with K labels, whose frames hold up to D detections."""

    tentative: Array  # (M, D, TRACK_FLOATS)
    score: Array  # (M, D); minus infinity in an empty slot
    claimed: Array  # (M, D) the id that they gave, or -1
    drone: Array  # (M,)
    first_label: Array  # (M,) where a row starts to look for a free label, so that two seldom pick the same
    slots: Array  # scratch: the tracks that are being matched
    left: Array  # scratch: the detections that no track has taken
    matcher: Matcher
    frame: float  # s
    patience: float  # s; for which a tentative track waits for a detection
    fresh: float  # s; for which a confirmed track takes detections after its last
    dim: int  # of the space in which false alarms fall
    hit: float  # what a detection adds to a score, but for its distance and the variance
    miss: float
    noise: float  # m; the standard deviation of a near detection
    noise_growth: float
    own_noise: float  # m^2; what the drone's own position and the radio's rounding add to the variance

    @classmethod
    def empty(cls, team: Team, drones: Array, labels: int) -> Self:
        camera = team.camera
        assert camera
        shape = (len(drones), camera.max_detections)
        size = max(labels, camera.max_detections)
        frame = max(1 / camera.rate, team.dt)
        sector = math.radians(camera.fov) / 2 * camera.range**2
        room = (
            _VISIBLE
            * sector
            * (1.0 if team.planar else 4 / 3 * camera.range * math.sin(math.atan(camera.half_extent[1])))
        )
        detection = min(max(team.detection, 0.05), 0.95)
        patience = frame * (math.log(_UNLIKELY) / math.log(1 - detection) + 1)
        return cls(
            tentative=np.zeros((*shape, TRACK_FLOATS)),
            score=np.full(shape, -math.inf),
            claimed=np.zeros(shape, np.int64),
            drone=drones,
            first_label=drones * labels // team.num_drones,
            slots=np.zeros(size, np.int64),
            left=np.zeros(size, np.int64),
            matcher=Matcher.empty(min(size, 4 * camera.max_detections)),
            frame=frame,
            patience=patience,
            fresh=max(FRESH, patience),
            dim=team.dim,
            hit=math.log(detection * room / max(camera.false_alarms, _LEAST_ALARMS) / math.tau ** (team.dim / 2)),
            miss=math.log(1 - detection),
            noise=max(team.target_noise, 0.01),
            noise_growth=float(camera.noise_growth),
            own_noise=team.position_noise**2 + team.quantization**2 / 12,
        )


@by_address
class Frame(NamedTuple):
    """One step's detections, and what the rows knew before it."""

    mask: Array  # (M, D), or with ids (M, K)
    points: Array
    has_ids: bool
    eye: Array  # (M, 3)
    now: Array  # (M,)
    own: Array  # (M, K, TRACK_FLOATS)
    shared: Array  # (M, K * kept, TRACK_FLOATS)
    estimates: Estimates
    late: float  # s; how long it may take to hear of another drone's detection


@inlined
def _squared(a: Vec, b: Vec) -> float:
    return dot(sub(a, b), sub(a, b))


@inlined
def _age(model: MotionModel, track: Array, now: float) -> float:
    return max(now - track[STAMP], 0.0) * model.dt if track[STAMP] and not is_withdrawal(track) else math.inf


@inlined
def _variance(work: Association, frame: Frame, row: int, d: int) -> float:
    reach = _squared(load(frame.points[row, d]), load(frame.eye[row]))
    return (work.noise + work.noise_growth * reach) ** 2 + work.own_noise


@inlined
def _cost(model: MotionModel, work: Association, frame: Frame, row: int, slot: int, d: int, new: bool) -> float:
    """But for a constant, the negative log-likelihood that detection `d` is of this track, `new` or confirmed."""
    if frame.has_ids and d != (work.claimed[row, slot] if new else slot):
        return _FORBIDDEN
    position, variance = predicted(model, work.tentative[row, slot] if new else frame.own[row, slot], frame.now[row])
    variance += _variance(work, frame, row, d)
    apart = sub(position, load(frame.points[row, d]))
    squared = dot(apart, apart) / variance
    counted = squared - (work.dim == 2) * apart[2] ** 2 / variance
    return (counted + work.dim * math.log(variance)) / 2 if squared < _GATE else _FORBIDDEN


@subroutine
def _take_in(model: MotionModel, work: Association, frame: Frame, row: int, tracks: int, left: int, new: bool) -> int:
    """Correct the listed tracks, `new` or confirmed, by the likeliest detections. Returns how many are then left."""
    table = work.tentative[row] if new else frame.own[row]
    now = frame.now[row]
    for t in range(tracks):
        for c in range(left):
            work.matcher.cost[t, c] = _cost(model, work, frame, row, work.slots[t], work.left[c], new)
    match(work.matcher, tracks, left)
    still_left = 0
    for c in range(left):
        d, t = work.left[c], work.matcher.row_of[c]
        cost = _cost(model, work, frame, row, work.slots[t], d, new) if t >= 0 else _FORBIDDEN
        if cost < _FORBIDDEN:
            track = table[work.slots[t]]
            if new:
                misses = max(round(_age(model, track, now) / work.frame) - 1, 0)
                work.score[row, work.slots[t]] += min(work.hit - cost, _CONFIRMED - 1) + misses * work.miss
            correct(model, track, load(frame.points[row, d]), _variance(work, frame, row, d), now)
        else:
            work.left[still_left] = d
            still_left += 1
    return still_left


@inlined
def _is_held(model: MotionModel, work: Association, frame: Frame, row: int, k: int) -> bool:
    """Whether the drone has just detected a target under this label."""
    return _age(model, frame.own[row, k], frame.now[row]) < 1.5 * work.frame


@subroutine
def _label_for(model: MotionModel, work: Association, frame: Frame, row: int, track: Array) -> int:
    estimates = frame.estimates
    labels = frame.own.shape[1]
    position, variance = predicted(model, track, frame.now[row])
    best, least = -1, math.inf
    for turn in range(labels):
        k = (work.first_label[row] + turn) % labels
        age = estimates.age[row, k]
        if _is_held(model, work, frame, row, k):
            continue
        rank = 2.0 if age >= FORGOTTEN else 3 + 1 / (1 + age)  # in a full table, the oldest makes way
        if age < FORGOTTEN:
            is_seen = age < work.fresh + frame.late
            gate = max(math.sqrt(_GATE * (variance + estimates.variance[row, k])), _OTHER)
            apart = math.sqrt(_squared(position, load(estimates.position[row, k])))
            share = apart / (gate if is_seen else 2 * _OTHER + _STRAY * age)
            if share < 1:
                rank = share if is_seen else 1 + share
            elif is_seen:
                continue
        if rank < least:
            best, least = k, rank
    return best


@inlined
def _move(source: Array, target: Array) -> None:
    for field in range(TRACK_FLOATS):
        target[field] = source[field]
        source[field] = 0.0


@subroutine
def _confirm(model: MotionModel, work: Association, frame: Frame, row: int) -> None:
    for slot in range(work.score.shape[1]):
        if work.score[row, slot] >= _CONFIRMED:
            track = work.tentative[row, slot]
            label = work.claimed[row, slot] if frame.has_ids else _label_for(model, work, frame, row, track)
            if label >= 0:
                _move(track, frame.own[row, label])
                work.score[row, slot] = -math.inf


@inlined
def _begin_tentative(work: Association, frame: Frame, row: int, left: int) -> None:
    c = 0
    for slot in range(work.score.shape[1]):
        if c < left and work.score[row, slot] == -math.inf:
            d = work.left[c]
            variance = _variance(work, frame, row, d)
            begin_track(work.tentative[row, slot], load(frame.points[row, d]), variance, _FIRST_SPEED, frame.now[row])
            work.score[row, slot] = 0.0
            work.claimed[row, slot] = d if frame.has_ids else -1
            c += 1


@inlined
def _heard(model: MotionModel, work: Association, frame: Frame, row: int, k: int, entry: int) -> bool:
    """Whether that entry of the label's shared tracks is fresh."""
    kept = frame.shared.shape[1] // frame.own.shape[1]
    return _age(model, frame.shared[row, k * kept + entry], frame.now[row]) < work.fresh + frame.late


@subroutine
def _must_yield(model: MotionModel, work: Association, frame: Frame, row: int, k: int) -> bool:
    kept = frame.shared.shape[1] // frame.own.shape[1]
    own, own_variance = predicted(model, frame.own[row, k], frame.now[row])
    mine = work.drone[row] % kept if kept else -1
    for entry in range(mine + 1):
        if _heard(model, work, frame, row, k, entry):
            theirs, variance = predicted(model, frame.shared[row, k * kept + entry], frame.now[row])
            is_apart = _squared(own, theirs) > max(2 * _GATE * (own_variance + variance), _OTHER**2)
            if is_apart and (entry < mine or own < theirs):  # in a large team, drones share an entry
                return True
    return False


@subroutine
def _lower_twin(model: MotionModel, work: Association, frame: Frame, row: int, k: int) -> int:
    """A lower label on the same target, or -1. Two labels that one drone tracks at once are two targets."""
    estimates = frame.estimates
    own, variance = predicted(model, frame.own[row, k], frame.now[row])
    for j in range(k):
        if estimates.age[row, j] >= work.fresh + 2 * frame.late:
            continue
        is_twin = _age(model, frame.own[row, j], frame.now[row]) >= work.fresh
        gate = max(min(_GATE * (variance + estimates.variance[row, j]), _OTHER**2), _SAME**2)
        if is_twin and _squared(own, load(estimates.position[row, j])) < gate:
            for entry in range(frame.shared.shape[1] // frame.own.shape[1]):
                is_twin &= not (_heard(model, work, frame, row, j, entry) and _heard(model, work, frame, row, k, entry))
            if is_twin:
                return j
    return -1


@subroutine
def _agree(model: MotionModel, work: Association, frame: Frame, row: int) -> None:
    own = frame.own[row]
    for k in range(len(own)):
        if _age(model, own[k], frame.now[row]) >= work.fresh + 2 * frame.late:
            continue
        yields = own[k, STAMP] == frame.now[row] and _must_yield(model, work, frame, row, k)
        label = _label_for(model, work, frame, row, own[k]) if yields else _lower_twin(model, work, frame, row, k)
        if label >= 0:
            _move(own[k], own[label])
            if not yields:
                withdraw(own[k], frame.now[row])


@inlined
def _list_confirmed(model: MotionModel, work: Association, frame: Frame, row: int) -> int:
    """A stale track takes no detection, since its wide gate would let false alarms keep it alive."""
    count = 0
    for k in range(frame.own.shape[1]):
        if count < len(work.matcher.cost) and _age(model, frame.own[row, k], frame.now[row]) < work.fresh:
            work.slots[count] = k
            count += 1
    return count


@inlined
def _list_tentative(model: MotionModel, work: Association, frame: Frame, row: int) -> int:
    count = 0
    for slot in range(work.score.shape[1]):
        if work.score[row, slot] > _REJECTED and _age(model, work.tentative[row, slot], frame.now[row]) < work.patience:
            work.slots[count] = slot
            count += 1
        else:
            work.score[row, slot] = -math.inf
    return count


@kernel
def associate(model: MotionModel, work: Association, frame: Frame) -> None:
    """Fold the frame into each row's `own` tracks. Confirmed tracks choose first, so that none is starved."""
    for row in range(len(frame.now)):
        left = 0
        for d in range(frame.mask.shape[1]):
            if frame.mask[row, d] and left < work.score.shape[1]:
                work.left[left] = d
                left += 1
        is_due = left > 0 or int(frame.now[row]) % _REVIEW_STEPS == 0
        if left:
            left = _take_in(model, work, frame, row, _list_confirmed(model, work, frame, row), left, False)
            left = _take_in(model, work, frame, row, _list_tentative(model, work, frame, row), left, True)
            _confirm(model, work, frame, row)
            _begin_tentative(work, frame, row, left)
        if is_due and not frame.has_ids:
            _agree(model, work, frame, row)
