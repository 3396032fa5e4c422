"""Waiting outside a stream of people who are faster than the drone, and crossing it in a lull.

A group that is first sensed a second away may leave no gap within reach, so no manoeuvre makes a stream safe. But
people come in groups, and follow one another. Each track therefore marks the line along which it moves, and the mark
fades. The *traffic* at a place is a power of the sum of the marks. A drone takes the plan with the least

    delay + weight * integral over time of the traffic where it is,

out of flying on, and waiting for a while at a place on its route or behind it. The weight falls as it waits.
"""

import math

from flockopt.arrays import Array
from flockopt.controllers.motion.vectors import horizontal
from flockopt.controllers.navigation.people.tracking import is_at_height
from flockopt.controllers.navigation.records import Drone, Route
from flockopt.controllers.navigation.routing.polylines import length_of, point_at
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import ZERO, Vec, add, clamp, dot, inlined, load, norm, sub, subroutine

_STEP = 0.4  # s of flight between the places that are weighed
_BEHIND = 8  # places
_AHEAD = 12  # places at which a drone may wait
PLACES = _BEHIND + 32
_LONGEST_WAIT = 11  # s; of one plan
_WIDTH = 2.0  # m; to each side of a track's line
_LENGTH = 4.0  # s of its motion, ahead of it and behind
_FADING = 2.0  # s; over which a mark falls to 1/e
_STROLLING = 0.9  # m/s; whoever is slower leaves no mark
_DODGED = 1.5  # times the drone's top speed; a pace at which manoeuvres will do
_FEARED = 0.7  # how much more than that has the full weight
_POWER = 1.3  # above 1, since a group is harder to dodge than its members one by one
_WEIGHT = 3.5
_PATIENCE = 38.0  # s of waiting, after which a drone flies through any stream


@inlined
def _place(settings: PlannerSettings, route: Route, k: int) -> Vec:
    way = (k - _BEHIND) * _STEP * settings.speed
    point, heading, _ = point_at(route, max(way, 0.0))
    return add(point, heading, min(way, 0.0))


@inlined
def _lay_traffic(settings: PlannerSettings, drone: Drone, tracks: Array, route: Route, marks: Array) -> None:
    for k in range(len(marks)):
        marks[k] = 0.0
    for j in range(drone.track_count):
        track = tracks[j]
        velocity = horizontal(load(track.velocity))
        if norm(velocity) > _STROLLING and is_at_height(track, drone.position[2] * 1.0, settings.clearance):
            strength = math.exp((track.stamp - drone.time) / _FADING)
            for k in range(len(marks)):
                apart = horizontal(sub(_place(settings, route, k), load(track.center)))
                along = clamp(dot(apart, velocity) / dot(velocity, velocity), -_LENGTH, _LENGTH)
                marks[k] += strength * max(1 - norm(add(apart, velocity, -along)) / _WIDTH, 0.0)
    for k in range(len(marks)):
        marks[k] **= _POWER


@inlined
def _exposure(marks: Array, first: int, end: int) -> float:
    """The integral of the traffic on the way from one place to another, for a drone that sets off now."""
    total = 0.0
    faded = 1.0
    for k in range(first, end, 1 if end > first else -1):
        total += _STEP * faded * marks[k]
        faded *= math.exp(-_STEP / _FADING)
    return total


@inlined
def _best_place(marks: Array, weight: float) -> int:
    """At which to wait, or -1."""
    best = -1
    least = weight * _exposure(marks, _BEHIND, len(marks))
    for k in range(min(len(marks), _BEHIND + _AHEAD)):
        cost = weight * _exposure(marks, _BEHIND, k) + 2 * _STEP * max(_BEHIND - k, 0)
        faded = weight * math.exp(-_STEP * abs(k - _BEHIND) / _FADING)
        onward = _exposure(marks, k, len(marks))
        for _ in range(_LONGEST_WAIT):
            cost += 1 + faded * marks[k]
            faded *= math.exp(-1 / _FADING)
            if cost + faded * onward < least:
                best = k
                least = cost + faded * onward
    return best


@inlined
def stream_weight(settings: PlannerSettings, pace: float, waited: float) -> float:
    """Of the traffic, for a drone that has seen people at this `pace` and has `waited` so many seconds."""
    danger = clamp((pace / max(settings.speed, _STROLLING) - _DODGED) / _FEARED, 0.0, 1.0)
    return _WEIGHT * danger**_POWER * max(1 - waited / _PATIENCE, 0.0)


@subroutine
def waiting_place(
    settings: PlannerSettings, drone: Drone, tracks: Array, route: Route, weight: float, scratch: Array
) -> tuple[bool, Vec]:
    """Whether the drone should wait, and where."""
    if weight == 0:
        return False, ZERO
    marks = scratch[: min(_BEHIND + 1 + int(length_of(route) / (_STEP * settings.speed)), PLACES)]
    _lay_traffic(settings, drone, tracks, route, marks)
    k = _best_place(marks, weight)
    return k >= 0, _place(settings, route, k)
