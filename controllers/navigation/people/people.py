"""The people whom one drone knows of, and what it costs to meet them."""

from typing import Any

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.navigation.people.space_time import Disc
from flockopt.controllers.navigation.people.tracking import CREEPING, is_at_height, radius_of
from flockopt.controllers.navigation.people.walks import Walk, WayOn, lengths_along, points_at
from flockopt.controllers.navigation.records import MOST_TRACKS
from flockopt.controllers.navigation.settings import Settings

_CONTACT = 200.0  # for each second, with a person on a known trail
_GUESSED = 0.3  # of that, on a way that is only expected
_TURNING = 0.05  # of that, on the way back from an end at which it may or may not turn
_GUESS_TIME = 4.0  # s; over which a guess fades to `_FADED` of itself
_FADED = 0.2
_BERTH = 0.25  # m
_SLACK = 0.9  # s; by which a person may be early or late
_GATE = 0.2  # m; how far from where it can have got to a person is still known again
_STALE = 0.8  # s; of a sighting
_SURE_SIGHT = 1.2  # m; a person this near is among the obstacles that a drone senses
_UNSEEN = 1.0  # s; after which a person who should be in sight is lost
_MEMORY = 90.0  # s; of a person who is out of sight


class People:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.walks: list[Walk] = []

    def update(self, drone: Any, tracks: Array) -> bool:
        """Take in the drone's tracks, and say whether a person has done something unexpected."""
        time = float(drone["time"])
        is_surprised = False
        for track in tracks[: drone["track_count"]]:
            velocity = track["velocity"][:2].copy()
            is_level = is_at_height(track, drone["position"][2], self._settings.clearance)
            if is_level and track["stamp"] > time - _STALE and np.hypot(*velocity) > CREEPING:
                is_surprised |= self._take_in(track, velocity)
        self.walks = [walk for walk in self.walks[-MOST_TRACKS:] if time < walk.stamp + _MEMORY]
        sight = min(self._settings.sensing_range, _SURE_SIGHT)
        for walk in self.walks:
            if time > walk.stamp + _UNSEEN and not walk.is_lost:
                walk.is_lost = bool(np.hypot(*(walk.expected(time) - drone["position"][:2])) < sight)
        return is_surprised

    def _take_in(self, track: Any, velocity: Array) -> bool:
        stamp = float(track["stamp"])
        position = track["center"][:2].copy()
        mismatches = [_mismatch(walk, stamp, position) for walk in self.walks]
        if min(mismatches, default=np.inf) > 1:
            self.walks.append(Walk(float(radius_of(track)), stamp, position, velocity, position[None]))
            return True
        walk = self.walks[int(np.argmin(mismatches))]
        if stamp <= walk.stamp:
            return False
        has_turned = np.hypot(*(velocity - walk.velocity)) > 2 * CREEPING
        is_surprise = walk.is_lost or (has_turned and walk.at >= len(walk.trail) - 2)
        walk.see(stamp, position, velocity)
        for earlier in self.walks:
            if earlier.stamp < stamp - _UNSEEN and walk.join(earlier):
                self.walks.remove(earlier)
                break
        return bool(is_surprise)

    def discs(self, way_on: WayOn, times: Array) -> list[Disc]:
        """Where each person may be at `times`."""
        discs = []
        fading = _FADED + (1 - _FADED) * np.exp(-(times - times[0]) / _GUESS_TIME)
        for walk in self.walks:
            if walk.is_lost:
                continue
            covered = walk.speed * (times - walk.stamp)
            known = walk.predict(way_on, covered[-1])
            radius = walk.radius + self._settings.clearance
            ways = [(walk.way, np.where(covered <= known, 1.0, _GUESSED * fading), _BERTH)]
            if not walk.turns_ahead:
                straight = walk.position + np.outer([0, 1.5], walk.velocity)
                ways.append((straight, _GUESSED * (covered > known) * (covered < 1.5 * walk.speed), 0.0))
                ways.append((walk.way_back(), _TURNING * (covered > known) * (covered < known + 2.0 * walk.speed), 0.0))
            for way, weight, berth in ways:
                centers = points_at(way, lengths_along(way), covered)
                discs.append(Disc(centers, _CONTACT * weight, radius, berth, _SLACK, is_person=True))
        return discs


def _mismatch(walk: Walk, stamp: float, position: Array) -> float:
    """How unlike the person a sighting is; up to 1 will do. After a time out of sight, anywhere on its trail does."""
    age = abs(stamp - walk.stamp)
    if age > _UNSEEN:
        return (min(np.hypot(*(walk.expected(stamp) - position)), walk.distance_from_trail(position)) + _GATE) / (
            3 * _GATE
        )
    return float(np.hypot(*(walk.position - position))) / (_GATE + 2 * age * walk.speed)
