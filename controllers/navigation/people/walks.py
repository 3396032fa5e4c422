"""What a drone has learned of each person's walk, and where it expects the person to go.

A person is expected to keep to the trail on which it has been seen, and to turn where it has turned before. Beyond
that it is expected to follow the lane out to open space, and to come back.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from flockopt.arrays import Array

_CRUMB = 0.05  # m; between the points of a trail
_MOST_CRUMBS = 600
_ON_TRAIL = 0.2  # m
_AT_END = 10  # points
_WATCHED = 2.0  # s; between two sightings, within which a person cannot have gone far
_GAP = 0.8  # m; a trail is begun anew after a longer stretch that was not seen

WayOn = Callable[[Array, Array], Array]
"""From a place and a heading, the corners of the way that a person would take from there."""


def lengths_along(points: Array) -> Array:
    return np.concatenate([[0.0], np.hypot(*np.diff(points, axis=0).T).cumsum()])


def points_at(points: Array, known: Array, wanted: Array) -> Array:
    """Interpolate `points`, which stand at the `known` lengths or times."""
    return np.column_stack([np.interp(wanted, known, points[:, 0]), np.interp(wanted, known, points[:, 1])])


@dataclass(eq=False)
class Walk:
    """One person, as last seen at `stamp`. The trail runs the way that it was going, and it was at point `at`."""

    radius: float
    stamp: float
    position: Array
    velocity: Array
    trail: Array
    at: int = 0
    turns_ahead: bool = False  # it has been seen to turn at the trail's last point
    turns_behind: bool = False
    is_lost: bool = False  # it is not where it was expected
    way: Array = field(default_factory=lambda: np.zeros((0, 2)))  # from `position`, as last predicted

    @property
    def speed(self) -> float:
        return float(np.hypot(*self.velocity))

    def expected(self, time: float) -> Array:
        if len(self.way) < 2:
            return self.position + (time - self.stamp) * self.velocity
        return points_at(self.way, lengths_along(self.way), np.array([(time - self.stamp) * self.speed]))[0]

    def distance_from_trail(self, position: Array) -> float:
        return float(np.hypot(*(self.trail - position).T).min())

    def see(self, stamp: float, position: Array, velocity: Array) -> None:
        distances = np.hypot(*(self.trail - position).T)
        at = int(distances.argmin())
        distance = distances[at]
        if distance < _GAP and self._goes_backwards(at, velocity):
            was_at_end = len(self.trail) - self.at < _AT_END and stamp - self.stamp < _WATCHED
            if was_at_end:
                self._turn(stamp - self.stamp, position)
            self._reverse()
            at = len(self.trail) - 1 - at
        self.at = at
        beyond = position - self.trail[-1]
        if len(self.trail) - at < 3 and distance < _GAP and beyond @ velocity > 0:
            self._extend(position)
        elif distance > (_GAP if at == 0 else _ON_TRAIL):
            self.trail = position[None]
            self.at = 0
            self.turns_ahead = self.turns_behind = False
        self.stamp = stamp
        self.position = position
        self.velocity = velocity
        self.is_lost = False
        self.way = self.way[:0]

    def join(self, earlier: Self) -> bool:
        """Take over the trail of a person who was last seen earlier, if this one has just come onto an end of it."""
        for _ in range(2):
            is_near = np.hypot(*(earlier.trail[0] - self.position)) < _ON_TRAIL
            if is_near and not (earlier.turns_behind or earlier._goes_backwards(0, self.velocity)):
                self.trail = np.vstack([self.trail[: self.at + 1], earlier.trail])
                self.turns_ahead = earlier.turns_ahead
                return True
            earlier._reverse()
        return False

    def _turn(self, seconds: float, position: Array) -> None:
        """End the trail where the person must have turned, to be back at `position` so long after it was seen."""
        heading = self.velocity / self.speed
        turn = self.position + heading * (self.speed * seconds + (position - self.position) @ heading) / 2
        if (turn - self.trail[-1]) @ heading > 0:
            self.trail = np.vstack([self.trail, turn])
        self.turns_ahead = True

    def _reverse(self) -> None:
        self.trail = self.trail[::-1]
        self.turns_ahead, self.turns_behind = self.turns_behind, self.turns_ahead

    def _extend(self, position: Array) -> None:
        distance = np.hypot(*(position - self.trail[-1]))
        if self.turns_ahead and distance < 2 * _ON_TRAIL:  # the very turn may not have been seen
            return
        self.turns_ahead = False
        crumbs = np.linspace(self.trail[-1], position, int(distance / _CRUMB) + 1)[1:]
        self.trail = np.vstack([self.trail, crumbs])[-_MOST_CRUMBS:]
        self.at = len(self.trail) - 1

    def _goes_backwards(self, at: int, velocity: Array) -> bool:
        along = self.trail[min(at + 1, len(self.trail) - 1)] - self.trail[max(at - 1, 0)]
        return bool(along @ velocity < -0.5 * np.hypot(*along) * np.hypot(*velocity))

    def predict(self, way_on: WayOn, length: float) -> float:
        """Renew `way`, over `length` metres. Returns how much of it follows a known trail."""
        ahead = np.vstack([self.position, self.trail[self.at + 1 :]])
        known = float(lengths_along(ahead)[-1])
        whole = np.vstack([self.trail[: self.at], ahead])
        if not self.turns_ahead:
            heading = self.velocity if len(ahead) < 4 else ahead[-1] - ahead[-3]
            beyond = way_on(ahead[-1], heading / np.hypot(*heading))
            ahead = np.vstack([ahead, beyond])
            whole = np.vstack([whole, beyond])
        lap = lengths_along(whole)[-1]
        if self.turns_ahead:
            known += np.inf if self.turns_behind else lap
        laps = int(length / max(lap, 1.0)) + 1
        self.way = np.vstack([ahead, *(whole[:: 1 if turn % 2 else -1] for turn in range(laps))])
        return known

    def way_back(self) -> Array:
        """Its way if it turned where its trail ends."""
        ahead = np.vstack([self.position, self.trail[self.at + 1 :]])
        return np.vstack([ahead, self.trail[::-1], self.trail[0] - 2 * self.velocity])
