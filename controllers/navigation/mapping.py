"""A drone's map: the still obstacles that it has sensed or been told of.

A map is a list, so it grows with what was seen and with nothing else. Merging two is a union, which
loss, delay and repeats cannot spoil. The observation does not give a box's size, but the centre and
the nearest point bound it from below, so a box grows in the map as more of it is seen.
"""

from flockopt.arrays import Array
from flockopt.controllers._obstacles import Obstacles
from flockopt.controllers.navigation.free_space import distance_to, may_be_within
from flockopt.controllers.navigation.records import Record, Settings
from flockopt.kernel import Vec, add, dot, inlined, kernel, load, norm, store, sub, subroutine
from flockopt.team import BOX, CYLINDER

ALL_AXES = 7
STILL = 1e-3  # m/s
_SAME = 0.01  # m; two sightings that agree this well are of one obstacle
_REPEATS = 2  # how often a change is sent
_FORGET = 30.0  # s; after which the entry of an obstacle that has gone may be reused


@inlined
def _matches(entry: Record, shape: int, center: Vec, half_size: Vec, exact: int) -> bool:
    for axis in range(2 if shape == CYLINDER else 3):
        if abs(entry.center[axis] - center[axis]) > _SAME:
            return False
    for axis in range(3):  # the bars of a cross share their centre, but not their size
        larger = half_size[axis] - entry.half_size[axis]
        if (larger > _SAME and int(entry.exact) >> axis & 1) or (larger < -_SAME and exact >> axis & 1):
            return False
    return entry.shape == shape


@subroutine
def merge(
    drone: Record, known: Array, shape: int, center: Vec, half_size: Vec, exact: int, stamp: float, gone: bool
) -> None:
    """Add a report of an obstacle to the map `known`. Of two reports on whether it is there, the later holds."""
    free = drone.obstacles
    for k in range(drone.obstacles):
        entry = known[k]
        if _matches(entry, shape, center, half_size, exact):
            if gone != (entry.gone > 0) and stamp > entry.stamp:
                entry.gone, entry.stamp, entry.news = gone, stamp, _REPEATS
            if exact & ~int(entry.exact):
                entry.exact, entry.news = exact | int(entry.exact), _REPEATS
            for axis in range(3):
                if half_size[axis] > entry.half_size[axis] + 1e-3:
                    entry.half_size[axis], entry.news = half_size[axis], _REPEATS
            return
        if entry.gone and entry.stamp < drone.time - _FORGET:
            free = k
    if free < len(known) and not gone:
        entry, drone.obstacles = known[free], max(drone.obstacles, free + 1)
        entry.shape, entry.exact, entry.stamp, entry.gone, entry.news = shape, exact, stamp, False, _REPEATS
        store(entry.center, center)
        store(entry.half_size, half_size)


@kernel
def remember(settings: Settings, drones: Array, maps: Array, sensed: Obstacles) -> int:
    """Put what each drone senses into its map. Returns the size of the largest map."""
    largest = 0
    for i in range(len(drones)):
        drone, position = drones[i], load(drones[i].position)
        for k in range(sensed.mask.shape[1]):
            if sensed.mask[i, k] and norm(load(sensed.velocity[i, k])) < STILL:
                center, normal, shape = load(sensed.center[i, k]), load(sensed.normal[i, k]), int(sensed.shape[i, k])
                x, y, z = touch = sub(add(position, normal, -sensed.distance[i, k]), center)
                half_size, exact = (abs(x), abs(y), abs(z)), 0
                if shape == BOX:
                    for axis in range(3):
                        exact |= (abs(normal[axis]) > 1e-4) << axis
                else:
                    radius = dot(touch, normal)
                    half_size, exact = (radius, radius, radius), ALL_AXES
                merge(drone, maps[i], shape, center, half_size, exact, drone.time, k < 0)
        if (drone.step + drone.index) % settings.tick == 0:
            _drop_missing(settings, drone, maps[i], sensed, i)
        largest = max(largest, drone.obstacles)
    return largest


@inlined
def _drop_missing(settings: Settings, drone: Record, known: Array, sensed: Obstacles, i: int) -> None:
    """Mark the obstacles that the drone would sense if they were still there."""
    position, slots = load(drone.position), sensed.mask.shape[1]
    reach = (sensed.distance[i, slots - 1] if sensed.mask[i, slots - 1] else settings.sensing_range) - 0.05
    reach -= 2 * settings.noise
    for k in range(drone.obstacles):
        entry = known[k]
        if may_be_within(entry, position, position, reach) and distance_to(entry, position)[0] < reach:
            seen = False
            for slot in range(slots):
                x, y, z = sub(load(sensed.center[i, slot]), load(entry.center))
                same = max(abs(x), abs(y), 0.0 if entry.shape == CYLINDER else abs(z)) <= _SAME
                seen = seen or (same and sensed.mask[i, slot] > 0)
            if not seen:
                entry.gone, entry.stamp, entry.news = True, drone.time, _REPEATS
