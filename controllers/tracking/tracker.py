"""The tracker that every controller of `watch` has."""

import math

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.links import drone_indices
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.sharing.flooding import STAMP, stamps
from flockopt.controllers.tracking.association import Association, Frame, associate
from flockopt.controllers.tracking.tracks import (
    COVARIANCE,
    FRESH,
    MOST_TRACKS,
    SHARED_BYTES,
    TRACK_FLOATS,
    Estimates,
    MotionModel,
    SharedTracks,
    filter_sightings,
    use_own_tracks,
)
from flockopt.team import Team

ACCELERATION = 0.1  # m^2/s^3
SHARE_RATE = 24.0  # Hz
_LEAST_NOISE = 1e-3  # m
_REPORTED = 2.0  # s; a track with no id that has gone longer with no detection is looked for, but is no estimate
_SAME_TARGET = 0.6  # m; from the newest track of a label to another that is fused with it


def track_slots(team: Team) -> int:
    """How many labels there are: the ids, or else room for a full frame and two more targets for each drone."""
    return team.camera.max_detections + 2 * team.num_drones if team.camera and team.anonymous else team.num_targets


def shared_bytes(team: Team) -> int:
    """What `Tracker.share` needs for a row."""
    return SHARED_BYTES * MOST_TRACKS * track_slots(team)


class Tracker:
    """Each row's tracks from its own sensor, with or without ids, and after `share` their fusion with the team's.

    `acceleration` (m^2/s^3) is the spectral density of the targets' unknown acceleration.

    Attributes:
        own: (M, K, TRACK_FLOATS) the drone's own tracks, by label.
        estimates: what it believes now. A label that is not in use has an infinite age.
        late: about how many seconds it may take to hear of another drone's detection.
    """

    is_told = False
    """True for a reference whose estimates are filled in from the truth."""

    def __init__(self, team: Team, obs: Observation, acceleration: float = ACCELERATION, slots: int = 0) -> None:
        self._team = team
        rows, slots = len(obs["time"]), slots or track_slots(team)
        noise = max(team.target_noise, _LEAST_NOISE) ** 2 + team.quantization**2 / 12
        self.model = MotionModel(team.dt, float(acceleration), noise, _SAME_TARGET if team.anonymous else math.inf)
        self.own = np.zeros((rows, slots, TRACK_FLOATS))
        self.estimates = Estimates.unknown(rows, slots)
        self.late = 0.0
        self._association = Association.empty(team, drone_indices(team, rows), slots) if team.camera else None
        self._shared: SharedTracks | None = None
        self._unshared = np.zeros((rows, 0, TRACK_FLOATS), np.float32)
        self._now = stamps(team, obs)

    def share(self, channel: Channel, obs: Observation, rate: float = SHARE_RATE) -> None:
        """Flood the tracks on this channel, so many times a second or as it allows."""
        team = self._team
        self._shared = SharedTracks(channel, obs, min(team.num_drones, MOST_TRACKS), rate, self.own.shape[1])
        self.late = self._shared.late + team.delay * min(team.num_drones // 2, 3)

    def restart(self, rows: Array) -> None:
        self.own[rows] = 0.0
        self.estimates.age[rows] = self.estimates.variance[rows] = math.inf
        if self._association:
            self._association.score[rows] = -math.inf
        if self._shared:
            self._shared.restart(rows)

    def update(self, obs: Observation) -> None:
        """Call it in every control step."""
        now = stamps(self._team, obs)
        self.observe(obs, now)
        self.fuse(obs, now)

    def observe(self, obs: Observation, now: Array) -> None:
        """The first half of `update`, which renews the `own` tracks."""
        self._now = now
        has_ids = not self._team.anonymous
        name = "sighting" if has_ids else "detection"
        mask, points = obs[f"{name}_mask"], obs[f"{name}_position"]
        if not self._association:
            filter_sightings(self.model, self.own, mask, points, now)
        else:
            shared = self._shared.records if self._shared else self._unshared
            frame = Frame(mask, points, has_ids, obs["position"], now, self.own, shared, self.estimates, self.late)
            associate(self.model, self._association, frame)

    def fuse(self, obs: Observation, now: Array) -> None:
        """The second half, which renews the `estimates`."""
        if self._shared:
            self._shared.update(obs, now, self.model, self.own, self.estimates)
        else:
            use_own_tracks(self.model, self.own, now, self.estimates)

    def own_age(self, rows: Array | slice = slice(None)) -> Array:
        """The seconds since each of these rows itself detected each target, (R, K). Infinite if it never has."""
        stamp = self.own[rows, :, STAMP]
        is_track = (stamp > 0) & (self.own[rows, :, COVARIANCE] > 0)
        return np.where(is_track, (self._now[rows, None] - stamp) * self._team.dt, math.inf)

    def is_left_to_me(self, rows: Array, fresh: float = FRESH) -> Array:
        """Whether no other drone has detected each target for `fresh` seconds, (R, K). Without `share`, False."""
        if not self._shared:
            return np.zeros((len(rows), self.own.shape[1]), bool)
        return self._shared.others_age(rows, self._now) > fresh + self.late

    def reported(self) -> Array:
        """The estimated positions as `Controller.target_estimates` gives them."""
        oldest = _REPORTED + self.late if self._team.anonymous else math.inf
        return np.where((self.estimates.age < oldest)[..., None], self.estimates.position, np.nan)
