"""Estimating targets: a Kalman filter on each drone's own sightings, and fusion of the tracks that drones share.

A drone's filter never takes in another's data, so two tracks share no measurement. They do share the target's unknown
motion. Each track therefore carries, beside its covariance, the part of it that comes from measurement noise, and a
fused estimate takes those parts as independent and the rest as fully correlated (split covariance intersection).

The model is constant velocity with white acceleration, alike on every axis, so a covariance has three numbers.
"""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.sharing.flooding import STAMP, Flood, FloodTable, hops_for, publish
from flockopt.kernel import ZERO, Vec, add, by_address, inlined, kernel, load, norm, scale, store, sub

POSITION, VELOCITY, COVARIANCE, NOISE_PART = 1, 4, 7, 10  # in a track, after its stamp
TRACK_FLOATS = 13
SHARED_BYTES = 4 * TRACK_FLOATS + 5  # for a track in a flooded table
MOST_TRACKS = 8  # tracks that are kept of each target; drone i writes the i-th, wrapping round
_FIRST_SPEED = 1.0  # m/s; the standard deviation of a new track's velocity
FRESH = 0.5  # s; a target that was seen no longer ago is in sight
HORIZON = 4.0  # s; the longest that a target is taken to fly straight on
FORGOTTEN = 30.0  # s; after which a lost target may be anywhere
_HOPS = 5
_LEAST_VARIANCE = 1e-12


class MotionModel(NamedTuple):
    dt: float
    acceleration: float  # spectral density, m^2/s^3
    noise: float  # variance of a measured coordinate, m^2
    gate: float  # m; how far from the newest track of a label another may be, to be fused with it


@by_address
class Estimates(NamedTuple):
    """What each row believes of each target now, (M, K)."""

    position: Array  # (M, K, 3)
    velocity: Array  # (M, K, 3)
    variance: Array  # of each coordinate of the position
    age: Array  # seconds since anyone saw it; infinite if nobody has

    @classmethod
    def unknown(cls, rows: int, targets: int) -> "Estimates":
        return cls(*np.zeros((2, rows, targets, 3)), *np.full((2, rows, targets), math.inf))


@inlined
def _propagated(covariance: Vec, time: float, acceleration: float) -> Vec:
    position, both, velocity = covariance
    return (
        position + time * (2 * both + time * (velocity + time * acceleration / 3)),
        both + time * (velocity + time * acceleration / 2),
        velocity + time * acceleration,
    )


@inlined
def _corrected(covariance: Vec, gain: float, velocity_gain: float, noise: float) -> Vec:
    """Joseph's form of the update, which holds for the noise's part of the covariance as for the whole."""
    position, both, velocity = covariance
    return (
        (1 - gain) ** 2 * position + gain**2 * noise,
        (1 - gain) * (both - velocity_gain * position) + gain * velocity_gain * noise,
        velocity - 2 * velocity_gain * both + velocity_gain**2 * (position + noise),
    )


@inlined
def predicted(model: MotionModel, track: Array, now: float) -> tuple[Vec, float]:
    """The track's position at the stamp `now`, and the variance of each coordinate."""
    age = max(now - track[STAMP], 0.0) * model.dt
    variance = max(_propagated(load(track, COVARIANCE), age, model.acceleration)[0], _LEAST_VARIANCE)
    return add(load(track, POSITION), load(track, VELOCITY), min(age, HORIZON)), variance


@inlined
def begin_track(track: Array, measured: Vec, noise: float, speed: float, now: float) -> None:
    """`speed` is the standard deviation of its velocity."""
    store(track, measured, POSITION)
    store(track, ZERO, VELOCITY)
    store(track, (noise, 0.0, speed**2), COVARIANCE)
    store(track, (noise, 0.0, 0.0), NOISE_PART)
    track[STAMP] = now


@inlined
def withdraw(track: Array, now: float) -> None:
    """Make it the record that voids all tracks of its label that are no newer."""
    track[STAMP] = now
    track[COVARIANCE] = -1.0


@inlined
def is_withdrawal(track: Array) -> bool:
    return track[COVARIANCE] < 0


@inlined
def correct(model: MotionModel, track: Array, measured: Vec, noise: float, now: float) -> None:
    time = max(now - track[STAMP], 0.0) * model.dt
    covariance = _propagated(load(track, COVARIANCE), time, model.acceleration)
    noise_part = _propagated(load(track, NOISE_PART), time, 0.0)
    gain = covariance[0] / (covariance[0] + noise)
    velocity_gain = covariance[1] / (covariance[0] + noise)
    expected = add(load(track, POSITION), load(track, VELOCITY), time)
    innovation = sub(measured, expected)
    store(track, add(expected, innovation, gain), POSITION)
    store(track, add(load(track, VELOCITY), innovation, velocity_gain), VELOCITY)
    store(track, _corrected(covariance, gain, velocity_gain, noise), COVARIANCE)
    store(track, _corrected(noise_part, gain, velocity_gain, noise), NOISE_PART)
    track[STAMP] = now


@kernel
def filter_sightings(model: MotionModel, own: Array, seen: Array, measured: Array, now: Array) -> None:
    """Fold this step's sightings into each row's `own` tracks, (M, K, TRACK_FLOATS)."""
    for row in range(len(own)):
        for k in range(own.shape[1]):
            if not seen[row, k]:
                continue
            track = own[row, k]
            if track[STAMP] and (now[row] - track[STAMP]) * model.dt < HORIZON:
                correct(model, track, load(measured[row, k]), model.noise, now[row])
            else:
                begin_track(track, load(measured[row, k]), model.noise, _FIRST_SPEED, now[row])


@kernel
def _share(table: FloodTable, own: Array, index: Array, now: Array, period: int) -> None:
    """Once in `period` steps, flood those of the `own` tracks that are newer than the team's."""
    kept = table.records.shape[1] // own.shape[1]
    for row in range(len(own)):
        if int(now[row] - 1) % period:
            continue
        for k in range(own.shape[1]):
            slot = k * kept + index[row] % kept
            record = table.records[row, slot]
            if own[row, k, STAMP] > record[STAMP]:
                for field in range(1, len(record)):
                    record[field] = own[row, k, field]
                publish(table, row, slot, own[row, k, STAMP])


class _Sums(NamedTuple):
    weight: float
    position: Vec
    velocity: Vec
    independent: float  # the noise's part of the variance
    correlated: float  # the standard deviation of the rest
    age: float


class _Newest(NamedTuple):
    """Of the tracks under one label."""

    stamp: float
    position: Vec
    withdrawn: float  # the stamp of the newest withdrawal


@inlined
def _newer(newest: _Newest, model: MotionModel, track: Array, now: float) -> _Newest:
    if is_withdrawal(track):
        return _Newest(newest.stamp, newest.position, max(newest.withdrawn, np.float64(track[STAMP])))
    if track[STAMP] > newest.stamp:
        return _Newest(np.float64(track[STAMP]), predicted(model, track, now)[0], newest.withdrawn)
    return newest


@inlined
def _added(sums: _Sums, model: MotionModel, track: Array, now: float, newest: _Newest) -> _Sums:
    """A weight of 1 / variance^2 favours fresh tracks, since stale ones all miss the same manoeuvre."""
    age = max(now - track[STAMP], 0.0) * model.dt
    position, variance = predicted(model, track, now)
    if track[STAMP] <= newest.withdrawn or norm(sub(position, newest.position)) > model.gate:
        return sums
    noise_part = min(max(_propagated(load(track, NOISE_PART), age, 0.0)[0], 0.0), variance)
    weight = 1 / variance**2
    velocity = load(track, VELOCITY)
    return _Sums(
        sums.weight + weight,
        add(sums.position, position, weight),
        add(sums.velocity, velocity, weight * (age < HORIZON)),
        sums.independent + weight**2 * noise_part,
        sums.correlated + weight * math.sqrt(variance - noise_part),
        min(sums.age, age),
    )


@kernel
def _fuse(model: MotionModel, own: Array, shared: Array, index: Array, now: Array, estimates: Estimates) -> None:
    """Estimate every target from a row's `own` track and the `shared` ones, of which there may be none."""
    kept = shared.shape[1] // own.shape[1]
    for row in range(len(own)):
        for k in range(own.shape[1]):
            sums = _Sums(0.0, ZERO, ZERO, 0.0, 0.0, math.inf)
            newest = _Newest(0.0, ZERO, 0.0)
            if model.gate < math.inf:
                newest = _newer(newest, model, own[row, k], now[row])
                for entry in range(kept):
                    newest = _newer(newest, model, shared[row, k * kept + entry], now[row])
            use_own = own[row, k, STAMP] > 0
            for entry in range(kept):
                track = shared[row, k * kept + entry]
                if entry != index[row] % kept:
                    counts = track[STAMP] > 0
                else:  # it may be an old copy of the drone's own
                    counts = track[STAMP] > own[row, k, STAMP]
                    use_own &= not counts
                if counts:
                    sums = _added(sums, model, track, now[row], newest)
            if use_own:
                sums = _added(sums, model, own[row, k], now[row], newest)
            estimates.age[row, k] = sums.age
            if sums.weight > 0:
                store(estimates.position[row, k], scale(sums.position, 1 / sums.weight))
                store(estimates.velocity[row, k], scale(sums.velocity, 1 / sums.weight))
                estimates.variance[row, k] = (sums.independent + sums.correlated**2) / sums.weight**2


def use_own_tracks(model: MotionModel, own: Array, now: Array, estimates: Estimates) -> None:
    """Estimate every target from a row's `own` track alone."""
    _fuse(model, own, np.zeros((len(now), 0, TRACK_FLOATS), np.float32), np.zeros(len(now), np.int64), now, estimates)


class SharedTracks:
    """Floods each drone's tracks `rate` times a second, or as the channel allows. It keeps `kept` for each target."""

    def __init__(self, channel: Channel, obs: Observation, kept: int, rate: float, labels: int = 0) -> None:
        team = channel.team
        rows, targets = len(obs["time"]), labels or team.num_targets
        self._flood = Flood(channel, obs, (targets * kept, TRACK_FLOATS))
        self._drone = drone_indices(team, rows)
        self._hops = hops_for(team, _HOPS)
        self._kept, self._dt = kept, team.dt
        self.records = self._flood.table.records
        in_sight = min(targets, (2 if team.anonymous else 3) * team.num_drones)
        needed = self._flood.period_for(min(kept, 1.5) * in_sight, self._hops)  # some are seen twice
        self._period = max(round(1 / (rate * team.dt)), needed)
        self.late = 1.5 * self._period * team.dt
        """About how many seconds it may take to hear of another drone's sighting."""

    def restart(self, rows: Array) -> None:
        self._flood.restart(rows)

    def others_age(self, rows: Array, now: Array) -> Array:
        """The seconds since another drone saw each target, as far as these rows have heard, (R, K)."""
        stamps = self.records[rows, :, STAMP].reshape(len(rows), -1, self._kept)
        stamps[np.arange(len(rows)), :, self._drone[rows] % self._kept] = 0
        newest = stamps.max(axis=2)
        return np.where(newest > 0, (now[rows, None] - newest) * self._dt, math.inf)

    def update(self, obs: Observation, now: Array, model: MotionModel, own: Array, estimates: Estimates) -> None:
        """Send and relay, and fuse what has arrived with the `own` tracks."""
        table = self._flood.table
        _share(table, own, self._drone, now, self._period)
        self._flood.spread(obs, now, self._hops)
        _fuse(model, own, table.records, self._drone, now, estimates)
