"""Predicting the people whom one drone knows of, and what it costs to meet them.

A person is expected to keep to the trail on which it has been seen, and to turn where it has turned before. Beyond
that it is expected to follow the lane out to open space, and to come back.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.navigation.mapping.free_space import free_run
from flockopt.controllers.navigation.mapping.storage import Map, map_of, walls_of
from flockopt.controllers.navigation.people.space_time import PredictedObstacle
from flockopt.controllers.navigation.people.tracking import CREEPING, is_at_height, radius_of
from flockopt.controllers.navigation.records import MOST_TRACKS, TRIAL, PlannerState
from flockopt.controllers.navigation.routing.lattice import Context, Workspace
from flockopt.controllers.navigation.routing.polylines import length_of, point_at
from flockopt.controllers.navigation.routing.search import onward_query, search
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import Vec, add, kernel, norm, scale, sub, subroutine

_SPACING = 0.15  # m; of the points of a way
_MOST_POINTS = 100
_LANE = 1.2  # m; the farthest wall that a person is taken to keep to
_BEND = 0.3  # m; a lane's direction is taken over this, before and after a point
_CRUMB = 0.05  # m; between the points of a trail
_MOST_CRUMBS = 600
_ON_TRAIL = 0.2  # m
_AT_END = 10  # points
_WATCHED = 2.0  # s; between two sightings, within which a person cannot have gone far
_GAP = 0.8  # m; a trail is begun anew after a longer stretch that was not seen
_CONTACT = 200.0  # for each second, with a person on a known trail
_GUESSED = 0.3  # of that, on a way that is only expected
_TURNING = 0.05  # of that, on the way back from an end at which it may or may not turn
_GUESS_TIME = 4.0  # s; over which a guess fades to `_FADED` of itself
_FADED = 0.2
_BUFFER = 0.25  # m
_SLACK = 0.9  # s; by which a person may be early or late
_GATE = 0.2  # m; how far from where it can have got to a person is still known again
_STALE = 0.8  # s; of a sighting
_SURE_SIGHT = 1.2  # m; a person this near is among the obstacles that a drone senses
_UNSEEN = 1.0  # s; after which a person who should be in sight is lost
_MEMORY = 90.0  # s; of a person who is out of sight


@subroutine
def _beside(walls: Map, point: Vec, heading: Vec, side: float) -> tuple[Vec, float]:
    """The direction to the left (`side` 1) or the right, and the distance to the wall there."""
    direction = (-side * heading[1], side * heading[0], 0.0)
    return direction, free_run(walls, point, direction, 1e-3, _LANE)


@kernel
def _follow_lane(state: PlannerState, row: int, space: Workspace, start: Vec, heading: Vec, points: Array) -> int:
    """Search the way out to open space, and shift it to keep the person's present distance from the nearer wall."""
    settings = state.settings[row]
    drone = state.drones[row]
    walls = walls_of(map_of(state.maps, row))
    lane = state.routes[row, TRIAL]
    context = Context(settings, drone, walls, space, state.doors[row, :0])
    search(context, onward_query(start, heading, space.reservations[:0], space.nobody), lane)
    left = right = _LANE
    for k in range(4):  # at a corner there is no wall beside it yet
        point = add(start, heading, free_run(walls, start, heading, _BEND, k * _SPACING))
        left = min(left, _beside(walls, point, heading, 1.0)[1])
        right = min(right, _beside(walls, point, heading, -1.0)[1])
    side = 1.0 if left < right else -1.0
    kept = min(left, right)
    count = min(int(length_of(lane) / _SPACING), len(points))
    shift = 0.0
    for k in range(count):
        way = (k + 1) * _SPACING
        point = point_at(lane, way)[0]
        along = sub(point_at(lane, way + _BEND)[0], point_at(lane, max(way - _BEND, 0.0))[0])
        along = scale(along, 1 / max(norm(along), 1e-9))
        direction, distance = _beside(walls, point, along, side)
        if max(distance, kept) < 0.7 * _LANE and distance - kept < shift + _BEND:  # and not into a niche
            shift = distance - kept
        across = _beside(walls, point, along, -side)[1]
        shift = min(max(shift, min(kept - across, 0.0)), max(distance - kept, 0.0))
        points[k, 0], points[k, 1], _ = add(point, direction, shift)
    return count


def follow_lane(state: PlannerState, row: int, space: Workspace, start: Array, heading: Array) -> Array:
    """The points, (K, 2), of a person's way on from `start`, by the map of `row`."""
    points = np.zeros((_MOST_POINTS, 2))
    height = float(state.drones["position"][row, 2])
    place = (float(start[0]), float(start[1]), height)
    direction = (float(heading[0]), float(heading[1]), 0.0)
    return points[: _follow_lane(state, row, space, place, direction, points)]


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


class People:
    def __init__(self, settings: PlannerSettings) -> None:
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

    def discs(self, way_on: WayOn, times: Array) -> list[PredictedObstacle]:
        """Where each person may be at `times`."""
        discs = []
        fading = _FADED + (1 - _FADED) * np.exp(-(times - times[0]) / _GUESS_TIME)
        for walk in self.walks:
            if walk.is_lost:
                continue
            covered = walk.speed * (times - walk.stamp)
            known = walk.predict(way_on, covered[-1])
            radius = walk.radius + self._settings.clearance
            ways = [(walk.way, np.where(covered <= known, 1.0, _GUESSED * fading), _BUFFER)]
            if not walk.turns_ahead:
                straight = walk.position + np.outer([0, 1.5], walk.velocity)
                ways.append((straight, _GUESSED * (covered > known) * (covered < 1.5 * walk.speed), 0.0))
                ways.append((walk.way_back(), _TURNING * (covered > known) * (covered < known + 2.0 * walk.speed), 0.0))
            for way, weight, buffer in ways:
                centers = points_at(way, lengths_along(way), covered)
                discs.append(PredictedObstacle(centers, _CONTACT * weight, radius, buffer, _SLACK, is_person=True))
        return discs


def _mismatch(walk: Walk, stamp: float, position: Array) -> float:
    """How unlike the person a sighting is; up to 1 will do. After a time out of sight, anywhere on its trail does."""
    age = abs(stamp - walk.stamp)
    if age > _UNSEEN:
        return (min(np.hypot(*(walk.expected(stamp) - position)), walk.distance_from_trail(position)) + _GATE) / (
            3 * _GATE
        )
    return float(np.hypot(*(walk.position - position))) / (_GATE + 2 * age * walk.speed)
