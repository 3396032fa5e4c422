"""Tracks: the obstacles that move or have moved, and drones that have dropped out.

A track holds the last sighting, the drone's own or another's. It fades with time, and ends at once where the drone
sees that nothing is there.
"""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.base.records import Record, Vector
from flockopt.controllers.motion.obstacles import Surroundings
from flockopt.controllers.motion.vectors import horizontal
from flockopt.controllers.navigation.mapping.storage import Maps, write_patch
from flockopt.controllers.navigation.mapping.told import is_seen_empty, sure_range
from flockopt.controllers.navigation.records import Drone
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import ZERO, Vec, add, inlined, load, norm, store, sub, subroutine
from flockopt.patches import ALL_AXES, ENDLESS, Patch

MOST_TRACKS = 24
STILL = 1e-3  # m/s
CREEPING = 0.1  # m/s; routes go round what is slower
_GATE = 0.15  # m; how far from where it was expected an obstacle is known again, besides what it may have turned
_NEWS = 0.08  # m; a track is sent again when the others would be off by this in `_NEWS_LEAD`
_NEWS_LEAD = 0.5  # s
_NEWS_PERIOD = 0.5  # s; and otherwise this often
_UNSEEN = 0.3  # s; after which a track may be found missing
_LIFE = 3.0  # s; of an unseen track that moves
_BLOCKING_LIFE = 25.0  # s; of one that stands or creeps
_DROPOUT_LIFE = 60.0  # s


class ObstacleTrack(Record):
    """An obstacle that moves or has moved, or a drone that has dropped out."""

    half_size: Vector  # with `radius`, as in a `Patch`
    radius: float
    center: Vector  # at the last sighting
    velocity: Vector
    stamp: float
    is_drone: bool
    expected: Vector  # its centre now
    watched: float  # s; over which it has been followed since the drone last learnt from it
    swerved: float  # the sum of the squared changes of its velocity in that time
    sends_left: int
    told_at: float  # the sighting that was last passed on
    told_center: Vector
    told_velocity: Vector


class Sighting(NamedTuple):
    patch: Patch
    velocity: Vec
    stamp: float


@inlined
def speed_of(track: ObstacleTrack) -> float:
    return norm(load(track.velocity))


@inlined
def radius_of(track: ObstacleTrack) -> float:
    """Seen from above."""
    return math.hypot(track.half_size[0], track.half_size[1]) + track.radius


@inlined
def is_at_height(track: ObstacleTrack, height: float, clearance: float) -> bool:
    """Whether it is in the way of a drone that flies at `height`."""
    return abs(track.expected[2] - height) < track.half_size[2] + track.radius + clearance


@inlined
def _apart(track: ObstacleTrack, a: Vec, b: Vec) -> float:
    return norm(horizontal(sub(a, b)) if track.half_size[2] >= ENDLESS else sub(a, b))


@subroutine
def find_track(settings: PlannerSettings, drone: Drone, tracks: Array, seen: Sighting) -> int:
    """The track of a sighted obstacle, or -1. What is a body's width from a track may be walking beside it."""
    found = -1
    least = math.inf
    for k in range(drone.track_count):
        track = tracks[k]
        if track.is_drone or abs(track.radius - seen.patch.radius) > _GATE:
            continue
        age = seen.stamp - track.stamp
        miss = _apart(track, add(load(track.center), load(track.velocity), age), seen.patch.center)
        gate = _GATE + 6 * settings.obstacle_noise + min(2 * abs(age) * speed_of(track), radius_of(track))
        mismatch = miss + 0.1 * norm(sub(seen.velocity, load(track.velocity)))
        if miss < gate and mismatch < least:
            found = k
            least = mismatch
    return found


@inlined
def _farthest(drone: Drone, tracks: Array) -> tuple[float, int]:
    """The distance and the number of the farthest track."""
    farthest = (0.0, 0)
    for k in range(drone.track_count):
        distance = _apart(tracks[k], load(tracks[k].expected), load(drone.position))
        farthest = (distance, k) if distance > farthest[0] else farthest
    return farthest


@inlined
def _new_track(drone: Drone, tracks: Array, seen: Sighting) -> int:
    """Begin a track, in place of the farthest if there is no room."""
    k = drone.track_count if drone.track_count < len(tracks) else _farthest(drone, tracks)[1]
    drone.track_count = max(drone.track_count, k + 1)
    track = tracks[k]
    track.is_drone = False
    track.stamp = track.told_at = -math.inf
    track.watched = track.swerved = 0.0
    track.sends_left = 0
    store(track.half_size, seen.patch.half_size)
    store(track.told_center, seen.patch.center)
    store(track.told_velocity, ZERO)
    return k


@inlined
def _set_sighting(track: ObstacleTrack, seen: Sighting) -> None:
    track.stamp = seen.stamp
    track.radius = seen.patch.radius
    store(track.center, seen.patch.center)
    store(track.expected, seen.patch.center)
    store(track.velocity, seen.velocity)
    for axis in range(3):
        track.half_size[axis] = max(track.half_size[axis], seen.patch.half_size[axis])


@inlined
def _is_news(track: ObstacleTrack) -> bool:
    since = track.stamp - track.told_at
    if since >= _NEWS_PERIOD:
        return True
    as_told = add(load(track.told_center), load(track.told_velocity), since + _NEWS_LEAD)
    return _apart(track, as_told, add(load(track.center), load(track.velocity), _NEWS_LEAD)) > _NEWS


@subroutine
def update_track(drone: Drone, tracks: Array, k: int, seen: Sighting) -> None:
    """Take a sighting into track k, or into a new one if k is -1. Of two sightings the later holds."""
    if k < 0:
        is_full = drone.track_count == len(tracks)
        if is_full and norm(horizontal(sub(seen.patch.center, load(drone.position)))) > _farthest(drone, tracks)[0]:
            return
        k = _new_track(drone, tracks, seen)
    track = tracks[k]
    if seen.stamp <= track.stamp:
        return
    change = norm(sub(seen.velocity, load(track.velocity)))
    drone.is_alerted |= change > 2 * CREEPING or track.stamp == -math.inf
    if seen.stamp - track.stamp < 2 * _NEWS_PERIOD:
        track.watched += seen.stamp - track.stamp
        track.swerved += change**2
    _set_sighting(track, seen)
    if _is_news(track):
        track.sends_left = 1
        track.told_at = seen.stamp
        store(track.told_center, seen.patch.center)
        store(track.told_velocity, seen.velocity)


@inlined
def mark_dropout(settings: PlannerSettings, drone: Drone, tracks: Array, place: Vec) -> None:
    """Take the drone at `place` for an obstacle."""
    radius = settings.spacing - settings.clearance
    seen = Sighting(Patch(place, (0.0, 0.0, ENDLESS if settings.wake else 0.0), radius), ZERO, drone.time)
    track = tracks[_new_track(drone, tracks, seen)]
    _set_sighting(track, seen)
    track.is_drone = True


@inlined
def is_missing(settings: PlannerSettings, drone: Drone, around: Surroundings, place: Vec) -> bool:
    """Whether the drone would sense something that it does not know the whereabouts of, if that were at `place`."""
    _, obstacles, i = around
    position = load(drone.position)
    is_near = norm(sub(place, position)) < sure_range(settings, obstacles, i)
    return is_near and (not settings.maps_points or is_seen_empty(settings, position, obstacles, i, place))


@inlined
def _has_ended(settings: PlannerSettings, drone: Drone, around: Surroundings, track: ObstacleTrack) -> bool:
    age = drone.time - track.stamp
    if age < _UNSEEN:
        return False
    x, y, z = load(track.expected)
    place = (x, y, drone.position[2] * 1.0 if track.half_size[2] >= ENDLESS else z)
    return age > (_BLOCKING_LIFE if speed_of(track) < CREEPING else _LIFE) or is_missing(settings, drone, around, place)


@inlined
def _dropout_has_ended(settings: PlannerSettings, drone: Drone, around: Surroundings, track: ObstacleTrack) -> bool:
    """It has when the other drone has moved, and when there is no way round it."""
    neighbors, _, i = around
    place = load(track.center)
    for k in range(neighbors.mask.shape[1]):
        if neighbors.mask[i, k] and norm(sub(load(neighbors.position[i, k]), place)) < settings.spacing / 2:
            track.stamp = drone.time
    is_near = norm(sub(place, load(drone.position))) < min(2 * settings.spacing, settings.sensing_range)
    return drone.no_way or drone.time - track.stamp > (_UNSEEN if is_near else _DROPOUT_LIFE)


@inlined
def end_tracks(settings: PlannerSettings, drone: Drone, tracks: Array, around: Surroundings) -> None:
    """Move each track to where it is expected now, and drop those that have ended."""
    for k in range(drone.track_count - 1, -1, -1):
        store(tracks[k].expected, add(load(tracks[k].center), load(tracks[k].velocity), drone.time - tracks[k].stamp))
        if tracks[k].is_drone:
            has_ended = _dropout_has_ended(settings, drone, around, tracks[k])
        else:
            has_ended = _has_ended(settings, drone, around, tracks[k])
        if has_ended:
            drone.track_count -= 1
            tracks[k] = tracks[drone.track_count]


@inlined
def lay_blockers(drone: Drone, tracks: Array, maps: Maps, row: int) -> None:
    """Put what stands or creeps after the map's patches, so that this step's routes go round it."""
    contents = maps.contents[row]
    contents.obstacles = contents.patches
    for k in range(drone.track_count):
        track = tracks[k]
        if speed_of(track) < CREEPING and contents.obstacles < maps.patches.shape[1]:
            patch = Patch(load(track.expected), load(track.half_size), track.radius)
            write_patch(maps.patches[row, contents.obstacles], patch, ALL_AXES)
            contents.obstacles += 1
