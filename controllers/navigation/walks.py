"""What a drone has learned of each person's walk, and where it expects the person to go.

A person is expected to keep to the trail on which it has been seen, and to turn where it has turned before. Beyond
that it is expected to follow the lane out to open space, and to come back.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from flockopt.arrays import Array

_CRUMB = 0.08  # m; between the points of a trail
_MOST_CRUMBS = 600
_ON_TRAIL = 0.15  # m
_GAP = 0.8  # m; a trail is begun anew after a longer stretch that was not seen

WayOn = Callable[[Array, Array], Array]
"""From a place and a heading, the corners of the way that a person would take from there."""


def lengths_along(points: Array) -> Array:
    return np.concatenate([[0.0], np.hypot(*np.diff(points, axis=0).T).cumsum()])


def points_at(points: Array, known: Array, wanted: Array) -> Array:
    """Interpolate `points`, which stand at the `known` lengths or times."""
    return np.column_stack([np.interp(wanted, known, points[:, 0]), np.interp(wanted, known, points[:, 1])])


@dataclass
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
        has_reversed = self._goes_backwards(at, velocity) if distances[at] < _ON_TRAIL else False
        if has_reversed:
            was_at_end = len(self.trail) - 1 - self.at < 4 and stamp - self.stamp < 1.0
            self.turns_ahead, self.turns_behind = self.turns_behind, self.turns_ahead or was_at_end
            self.trail = self.trail[::-1]
            at = len(self.trail) - 1 - at
        self.at = at
        if at >= len(self.trail) - 2 and _CRUMB < distances[-1] < _GAP and distances[-1] <= distances[at] + 0.01:
            self.trail = np.vstack([self.trail[1 - _MOST_CRUMBS :], position])
            self.at = len(self.trail) - 1
            self.turns_ahead &= bool(distances[-1] < _ON_TRAIL)
        elif distances[at] > _ON_TRAIL:
            self.trail = position[None]
            self.at = 0
            self.turns_ahead = self.turns_behind = False
        self.stamp = stamp
        self.position = position
        self.velocity = velocity
        self.is_lost = False
        self.way = self.way[:0]

    def _goes_backwards(self, at: int, velocity: Array) -> bool:
        along = self.trail[min(at + 1, len(self.trail) - 1)] - self.trail[max(at - 1, 0)]
        return bool(along @ velocity < -0.3 * np.hypot(*along) * np.hypot(*velocity))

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
