"""The targets that a drone of `mappo` knows. In `watch` it has the tracker and the search that its rivals have."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.base.command import Tracked
from flockopt.controllers.base.radio import Channel
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.tracking.search import Search
from flockopt.controllers.tracking.sight import Sight
from flockopt.controllers.tracking.tracker import Tracker
from flockopt.team import Team

_SHARE_RATE = 4.0  # Hz
_TRACKS_SHARE = 0.7  # of a limited bandwidth
_HEEDED = 2.0  # s; the standoff is kept from tracks that are no older


class KnownTargets(NamedTuple):
    position: Array  # (M, K, 3)
    velocity: Array  # (M, K, 3)
    weight: Array  # (M, K) the chance that each is there; zero for an empty slot
    age: Array  # (M, K) seconds since a drone saw it
    own_age: Array  # (M, K) seconds since this drone did
    is_alone: Array  # (M, K) whether no other drone sees it
    search: Array  # (M, 3) where to look for others, or NaN
    missing: Array  # (M,) how many are known to be lost


class TargetSource(Protocol):
    share: float
    """What it takes of a limited bandwidth."""

    def restart(self, rows: Array) -> None: ...

    def update(self, obs: Observation) -> Tracked | None:
        """One control step. Gives the targets from which a standoff is to be kept."""

    def read(self, obs: Observation, known: KnownMap, due: Array, others: Array) -> KnownTargets:
        """`others`, (M, S, 4), are the places and headings of the drones that each row has heard, or NaN."""


def target_source(team: Team, channel: Callable[[str, float], Channel], obs: Observation) -> TargetSource:
    if team.problem != "watch":
        return _Goals(team)
    return _Sightings(channel("tracks", _TRACKS_SHARE), obs)


class _Goals:
    share = 0.0

    def __init__(self, team: Team) -> None:
        self._fence = np.array(team.geofence or [[-np.inf] * 3, [np.inf] * 3], np.float32)[:, : team.dim]

    def restart(self, rows: Array) -> None:
        """It remembers nothing."""

    def update(self, obs: Observation) -> None:
        """Every drone is told all goals."""

    def read(self, obs: Observation, known: KnownMap, due: Array, others: Array) -> KnownTargets:
        position = obs["goal_position"]
        low, high = self._fence
        is_open = (obs["goal_mask"] > 0) & (
            (low <= position[..., : len(low)]) & (position[..., : len(low)] <= high)
        ).all(2)
        nowhere = np.full((len(due), 3), np.nan)
        told = np.zeros(is_open.shape)
        return KnownTargets(
            position, obs["goal_velocity"], is_open.astype(float), told, told, told, nowhere, np.zeros(len(due))
        )


class _Sightings:
    share = _TRACKS_SHARE

    def __init__(self, channel: Channel, obs: Observation) -> None:
        self._team = team = channel.team
        self._tracker = Tracker(team, obs)
        self._tracker.share(channel, obs, _SHARE_RATE)
        count, labels = self._tracker.estimates.age.shape
        self._search = Search(team, Sight.of(team), count, labels, self._tracker.late)

    def restart(self, rows: Array) -> None:
        self._tracker.restart(rows)
        self._search.restart(rows)

    def update(self, obs: Observation) -> Tracked | None:
        self._tracker.update(obs)
        estimates = self._tracker.estimates
        return Tracked(estimates.position, estimates.velocity, estimates.age < _HEEDED) if self._team.standoff else None

    def read(self, obs: Observation, known: KnownMap, due: Array, others: Array) -> KnownTargets:
        estimates, search = self._tracker.estimates, self._search
        search.update(obs, known, estimates, np.flatnonzero(due), others[due, :, : 4 if self._team.camera else 3])
        place = np.where((search.missing[:, None] > 0) | self._team.anonymous, search.place, np.nan)
        sightings = estimates.age, self._tracker.own_age(), self._tracker.is_left_to_me(np.arange(len(due)))
        return KnownTargets(estimates.position, estimates.velocity, search.weight, *sightings, place, search.missing)
