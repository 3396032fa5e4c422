"""Tracking from anonymous detections: each drone's own tracks, and the fusion of tracks that drones number differently.

A drone's own tracks take in only its own detections, so no two drones' tracks share a measurement. Fusion keeps no
memory: it starts from the newest copy of each track, and its result is never sent. So nothing is counted twice,
however often a track is relayed.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads its parts on first use

from flockopt.arrays import Array, Observation
from flockopt.camera import Camera
from flockopt.team import Team

STAMP, POSITION, VELOCITY, COVARIANCE = 0, slice(1, 4), slice(4, 7), slice(7, 10)  # of a track; a stamp of 0 is none
TRACK_FLOATS = 10
_GATE = 16.0  # squared standard deviations
_HITS = 3  # that confirm a track
_TRIAL_FRAMES = 2.5  # without a detection, after which a track that is not confirmed ends
LIFETIME = 2.0  # s; likewise for one that is
_FRESH = 0.5  # s
_SAME = 0.8  # m; the widest gate in fusion. That of a stale track grows from it with age
_FIRST_SPEED = 0.7  # m/s; the standard deviation of a new track's velocity
_LEAST_NOISE = 0.01  # m
_FORBIDDEN = 1e6


def predicted(tracks: Array, time: Array, acceleration: float) -> Array:
    """Tracks after `time` seconds at constant velocity. A covariance has three numbers, alike on every axis."""
    position, both, velocity = np.moveaxis(tracks[..., COVARIANCE], -1, 0)
    moved = tracks.astype(float)
    moved[..., POSITION] += time[..., None] * tracks[..., VELOCITY]
    moved[..., COVARIANCE] = np.stack(
        [
            position + time * (2 * both + time * (velocity + time * acceleration / 3)),
            both + time * (velocity + time * acceleration / 2),
            velocity + time * acceleration,
        ],
        axis=-1,
    )
    return moved


class OwnTracks:
    """Global nearest neighbour association, and a Kalman filter for each track.

    Attributes:
        tracks: (M, S, TRACK_FLOATS), each as of its last detection.
    """

    def __init__(self, team: Team, camera: Camera, rows: int, acceleration: float) -> None:
        self._team, self._camera, self._acceleration = team, camera, acceleration
        self.tracks = np.zeros((rows, camera.max_detections, TRACK_FLOATS))
        self._hits = np.zeros(self.tracks.shape[:2], int)

    @property
    def confirmed(self) -> Array:
        return self._hits >= _HITS

    def restart(self, rows: Array) -> None:
        self.tracks[rows] = self._hits[rows] = 0

    def update(self, obs: Observation, now: Array) -> None:
        """`now` is each row's stamp."""
        team = self._team
        age = (now[:, None] - self.tracks[..., STAMP]) * team.dt
        self._hits[age > np.where(self.confirmed, LIFETIME, _TRIAL_FRAMES / self._camera.rate)] = 0
        if not len(rows := np.flatnonzero(obs["detection_mask"].any(axis=1))):
            return
        ahead = predicted(self.tracks[rows], age[rows], self._acceleration)
        for row, tracks in zip(rows.tolist(), ahead, strict=True):
            points = obs["detection_position"][row, obs["detection_mask"][row] > 0].astype(float)
            growth = self._camera.noise_growth * np.square(points - obs["position"][row]).sum(axis=1)
            noise = np.maximum(team.target_noise + growth, _LEAST_NOISE) ** 2 + team.position_noise**2
            self._take_in(row, tracks, points, noise, now[row])

    def _take_in(self, row: int, tracks: Array, points: Array, noise: Array, now: float) -> None:
        """Confirmed tracks choose first, so that a young one cannot starve them.

        A stale track takes none, since its wide gate would let false alarms keep it alive.
        """
        hits = self._hits[row]
        stale = (now - tracks[:, STAMP]) * self._team.dt > max(_FRESH, _TRIAL_FRAMES / self._camera.rate)
        left = np.ones(len(points), bool)
        for slots in (np.flatnonzero((hits >= _HITS) & ~stale), np.flatnonzero((hits > 0) & (hits < _HITS))):
            if len(slots) and len(free := np.flatnonzero(left)):
                which, whose = _associate(tracks[slots], points[free], noise[free])
                slot, point = slots[which], free[whose]
                self.tracks[row, slot] = _corrected(tracks[slot], points[point], noise[point], now)
                hits[slot] += 1
                left[point] = False
        for empty, new in zip(np.flatnonzero(hits == 0), np.flatnonzero(left), strict=False):
            self.tracks[row, empty] = (now, *points[new], 0, 0, 0, noise[new], 0, _FIRST_SPEED**2)
            hits[empty] = 1


def _associate(tracks: Array, points: Array, noise: Array) -> tuple[Array, Array]:
    """The likeliest pairs of a track and a detection within its gate."""
    variance = tracks[:, COVARIANCE][:, :1] + noise
    squared = np.square(tracks[:, None, POSITION] - points).sum(axis=2) / variance
    cost = np.where(squared < _GATE, squared + 3 * np.log(variance), _FORBIDDEN)
    which, whose = scipy.optimize.linear_sum_assignment(cost)
    gated = cost[which, whose] < _FORBIDDEN
    return which[gated], whose[gated]


def _corrected(tracks: Array, points: Array, noise: Array, now: float) -> Array:
    position, both, velocity = tracks[:, COVARIANCE].T
    gain, velocity_gain = position / (position + noise), both / (position + noise)
    innovation = points - tracks[:, POSITION]
    return np.column_stack(
        [
            np.full(len(tracks), now),
            tracks[:, POSITION] + gain[:, None] * innovation,
            tracks[:, VELOCITY] + velocity_gain[:, None] * innovation,
            *((1 - gain) * position, (1 - gain) * both, velocity - velocity_gain * both),
        ]
    )


class Fused(NamedTuple):
    """The targets that each row believes in, (M, C)."""

    position: Array  # (M, C, 3)
    velocity: Array  # (M, C, 3)
    age: Array  # seconds since its last detection; infinite in an empty slot


def fuse(tracks: Array, now: Array, dt: float, acceleration: float) -> Fused:
    """Group the tracks of all drones, (M, drones, S, TRACK_FLOATS), by target, and average each group.

    From the surest on, a track joins the nearest group within its gate that has none from the same drone, or else
    starts one. A weight of 1 / variance^2 favours fresh tracks, since stale ones all miss the same manoeuvre.
    """
    count, drones, slots, _ = tracks.shape
    tracks = tracks.reshape(count, -1, TRACK_FLOATS)
    age = np.maximum(now[:, None] - tracks[..., STAMP], 0.0) * dt
    alive = (tracks[..., STAMP] > 0) & (age <= LIFETIME)
    size = max(int(alive.sum(axis=1).max()), 1)
    tracks = predicted(tracks, age, acceleration)
    variances = np.where(alive, np.maximum(tracks[..., COVARIANCE][..., 0], _LEAST_NOISE**2 / 10), np.inf)
    rows = np.arange(count)
    state, weight, variance = np.zeros((count, size, 6)), np.zeros((count, size)), np.zeros((count, size))
    youngest = np.full((count, size), np.inf)
    members = np.zeros((count, size, drones), bool)
    for index in np.argsort(variances, axis=1, kind="stable")[:, :size].T:
        own, own_variance, own_age = tracks[rows, index, 1:7], variances[rows, index], age[rows, index]
        squared = np.where(weight > 0, np.square(state[..., :3] - own[:, None, :3]).sum(axis=2), np.inf)
        is_stale = own_age[:, None] > _FRESH
        gate = np.where(
            is_stale,
            _SAME**2 * (1 + own_age[:, None]),
            np.minimum(_GATE * (variance + own_variance[:, None]), _SAME**2),
        )
        fits = (squared < gate) & (is_stale | ~members[rows, :, index // slots])
        group = np.where(fits.any(axis=1), np.where(fits, squared, np.inf).argmin(axis=1), (weight > 0).sum(axis=1))
        live = alive[rows, index]
        at = (rows[live], group[live])
        variance[at] = np.where(weight[at] > 0, variance[at], own_variance[live])
        weight[at] += own_variance[live] ** -2
        state[at] += (own_variance[live] ** -2 / weight[at])[:, None] * (own[live] - state[at])
        youngest[at] = np.minimum(youngest[at], own_age[live])
        members[(*at, index[live] // slots)] |= ~is_stale[live, 0]
    used = max(int((weight > 0).sum(axis=1).max()), 1)
    return Fused(state[:, :used, :3], state[:, :used, 3:], youngest[:, :used])
