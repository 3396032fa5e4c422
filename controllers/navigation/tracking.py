"""Tracks: the obstacles that move or have moved, and drones that have dropped out.

A track holds the last sighting, the drone's own or another's. It fades with time, and ends at once where the drone
sees that nothing is there.
"""

import math
from typing import Any

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Solid, Surroundings
from flockopt.controllers.motion.vectors import horizontal
from flockopt.controllers.navigation.mapping import is_seen_empty, sure_range
from flockopt.controllers.navigation.records import ALL_AXES, PRESENT, Drone, Settings, Track
from flockopt.kernel import ZERO, Vec, add, inlined, load, norm, store, sub, subroutine
from flockopt.team import BOX, CYLINDER, SPHERE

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


@inlined
def speed_of(track: Track) -> float:
    return norm(load(track.velocity))


@inlined
def radius_of(track: Any) -> float:
    """Seen from above. Python calls this too, so it reads the `Track` by its keys."""
    width, depth, _ = load(track["half_size"])
    return math.hypot(width, depth) if track["shape"] == BOX else width


@inlined
def is_at_height(track: Any, height: float, clearance: float) -> bool:
    """Whether it is in the way of a drone that flies at `height`. Python calls this too."""
    return track["shape"] == CYLINDER or abs(track["expected"][2] - height) < track["half_size"][2] + clearance


@inlined
def _apart(track: Track, a: Vec, b: Vec) -> float:
    return norm(horizontal(sub(a, b)) if track.shape == CYLINDER else sub(a, b))


@subroutine
def find_track(settings: Settings, drone: Drone, tracks: Array, solid: Solid, stamp: float) -> int:
    """The track of the obstacle that was sighted as `solid` at `stamp`, or -1."""
    found = -1
    least = math.inf
    for k in range(drone.track_count):
        track = tracks[k]
        is_alike = track.shape == solid.shape and not track.is_drone
        if not is_alike or (solid.shape != BOX and abs(track.half_size[0] - solid.half_size[0]) > _GATE / 3):
            continue
        age = stamp - track.stamp
        miss = _apart(track, add(load(track.center), load(track.velocity), age), solid.center)
        gate = _GATE + 6 * settings.obstacle_noise + 2 * min(abs(age), 1.0) * speed_of(track)
        mismatch = miss + 0.1 * norm(sub(solid.velocity, load(track.velocity)))
        if miss < gate and mismatch < least:
            found = k
            least = mismatch
    return found


@inlined
def _new_track(drone: Drone, tracks: Array, solid: Solid) -> int:
    """Begin a track, in place of the farthest if there is no room."""
    k = drone.track_count
    if k < len(tracks):
        drone.track_count += 1
    else:
        k = 0
        for other in range(len(tracks)):
            distance = norm(sub(load(tracks[other].expected), load(drone.position)))
            if distance > norm(sub(load(tracks[k].expected), load(drone.position))):
                k = other
    track = tracks[k]
    track.shape = solid.shape
    track.is_drone = False
    track.stamp = track.told_at = -math.inf
    track.sends_left = 0
    store(track.half_size, solid.half_size)
    store(track.told_center, solid.center)
    store(track.told_velocity, ZERO)
    return k


@inlined
def _set_sighting(track: Track, solid: Solid, stamp: float) -> None:
    track.stamp = stamp
    store(track.center, solid.center)
    store(track.expected, solid.center)
    store(track.velocity, solid.velocity)
    for axis in range(3):
        track.half_size[axis] = max(track.half_size[axis], solid.half_size[axis])


@inlined
def _is_news(track: Track) -> bool:
    since = track.stamp - track.told_at
    if since >= _NEWS_PERIOD:
        return True
    as_told = add(load(track.told_center), load(track.told_velocity), since + _NEWS_LEAD)
    return _apart(track, as_told, add(load(track.center), load(track.velocity), _NEWS_LEAD)) > _NEWS


@subroutine
def update_track(drone: Drone, tracks: Array, k: int, solid: Solid, stamp: float) -> None:
    """Take a sighting into track k, or into a new one if k is -1. Of two sightings the later holds."""
    if k < 0:
        k = _new_track(drone, tracks, solid)
    track = tracks[k]
    if stamp <= track.stamp:
        return
    if norm(sub(solid.velocity, load(track.velocity))) > 2 * CREEPING or track.stamp == -math.inf:
        drone.is_alerted = True
    _set_sighting(track, solid, stamp)
    if _is_news(track):
        track.sends_left = 1
        track.told_at = stamp
        store(track.told_center, solid.center)
        store(track.told_velocity, solid.velocity)


@inlined
def mark_dropout(settings: Settings, drone: Drone, tracks: Array, place: Vec) -> None:
    """Take the drone at `place` for an obstacle."""
    radius = settings.spacing - settings.clearance
    solid = Solid(int(CYLINDER if settings.wake else SPHERE), (radius, radius, radius), place, ZERO)
    track = tracks[_new_track(drone, tracks, solid)]
    _set_sighting(track, solid, drone.time)
    track.is_drone = True


@inlined
def _has_ended(settings: Settings, drone: Drone, around: Surroundings, track: Track) -> bool:
    _, obstacles, i = around
    age = drone.time - track.stamp
    if age < _UNSEEN:
        return False
    position = load(drone.position)
    expected = load(track.expected)
    is_missing = _apart(track, expected, position) < sure_range(settings, obstacles, i)
    if is_missing and settings.maps_faces:
        is_missing = is_seen_empty(settings, position, obstacles, i, expected)
    return is_missing or age > (_BLOCKING_LIFE if speed_of(track) < CREEPING else _LIFE)


@inlined
def _dropout_has_ended(settings: Settings, drone: Drone, around: Surroundings, track: Track) -> bool:
    """It has when the other drone has moved, and when there is no way round it."""
    neighbors, _, i = around
    place = load(track.center)
    for k in range(neighbors.mask.shape[1]):
        if neighbors.mask[i, k] and norm(sub(load(neighbors.position[i, k]), place)) < settings.spacing / 2:
            track.stamp = drone.time
    is_near = norm(sub(place, load(drone.position))) < min(2 * settings.spacing, settings.sensing_range)
    return drone.routing.no_way or drone.time - track.stamp > (_UNSEEN if is_near else _DROPOUT_LIFE)


@inlined
def end_tracks(settings: Settings, drone: Drone, tracks: Array, around: Surroundings) -> None:
    for k in range(drone.track_count - 1, -1, -1):
        if tracks[k].is_drone:
            has_ended = _dropout_has_ended(settings, drone, around, tracks[k])
        else:
            has_ended = _has_ended(settings, drone, around, tracks[k])
        if has_ended:
            drone.track_count -= 1
            tracks[k] = tracks[drone.track_count]


@inlined
def lay_blockers(drone: Drone, tracks: Array, entries: Array) -> None:
    """Put what stands or creeps after the end of the map `entries`, so that this step's routes go round it."""
    drone.obstacle_count = drone.map_size
    for k in range(drone.track_count):
        if speed_of(tracks[k]) < CREEPING and drone.obstacle_count < len(entries):
            entry = entries[drone.obstacle_count]
            entry.shape = tracks[k].shape
            entry.gone = PRESENT
            entry.exact = ALL_AXES
            store(entry.center, load(tracks[k].expected))
            store(entry.half_size, load(tracks[k].half_size))
            drone.obstacle_count += 1
