"""Predicting the people among walls whom one drone knows of, and what it costs to meet them.

A person is expected to walk on along the trail, and beyond it along the lane out to open space, and to come back. But
a person may also stop or turn at any moment. That counts the more, the oftener this one has been seen to.
"""

import math

from flockopt.arrays import Array
from flockopt.controllers.motion.obstacles import Surroundings
from flockopt.controllers.motion.vectors import horizontal, unit
from flockopt.controllers.navigation.mapping.free_space import clearance, free_run
from flockopt.controllers.navigation.mapping.storage import Map, map_of, walls_of
from flockopt.controllers.navigation.people.roadmaps import LocalGraph
from flockopt.controllers.navigation.people.space_time import (
    SLICES,
    Footprint,
    TimeExpandedGraph,
    charge,
    mark_path,
    slice_time,
)
from flockopt.controllers.navigation.people.tracking import (
    CREEPING,
    ObstacleTrack,
    is_at_height,
    is_missing,
    radius_of,
)
from flockopt.controllers.navigation.people.trails import (
    MOST_GUESSED,
    SPACING,
    UNSEEN,
    PersonTrail,
    append,
    begin,
    drop_guess_ahead,
    expected,
    heading_at,
    is_near_line,
    known_way,
    mirrored,
    mismatch,
    place_after,
    point_of,
    reverse,
    see,
)
from flockopt.controllers.navigation.records import TRIAL, Drone, PlannerState, Route
from flockopt.controllers.navigation.routing.lattice import Context, Workspace
from flockopt.controllers.navigation.routing.polylines import length_of, point_at
from flockopt.controllers.navigation.routing.search import onward_query, search
from flockopt.controllers.navigation.settings import PlannerSettings
from flockopt.kernel import Vec, add, dot, inlined, kernel, load, norm, sub, subroutine

MOST_PEOPLE = 8
_LANE = 1.2  # m; the farthest wall that a person is taken to keep to
_BEND = 0.3  # m; a lane's direction is taken over this, before and after a point
_BEHIND = 4  # points; the way that a person came is taken over so many, or past a corner it would not be barred
_AGAINST = -0.5  # the cosine below which two directions are opposed
_ONWARD = 1.5  # m; the least that a person is taken to walk beyond the trail, since the lane may go on unseen
_TURNING_POINTS = 24  # of the guess, over which another turning is looked for
_SHORTEST_TURNING = 0.8  # m; a shorter one is a niche
_GUESS_LIFE = 2.0  # s; after which the map may suggest a better one
_STALE = 0.8  # s; of a sighting
_MEMORY = 90.0  # s; of a person who is out of sight
_CONTACT = 500.0  # for each second, with a person on a known trail
_POSSIBLE = 0.2  # of that, on a way that a person may take instead of the expected one
_TURNING = 0.08  # of that, on the way back from beyond the trail, where a walk may well end
_GUESS_TIME = 4.0  # s; over which a guess fades to `_FADED` of itself, with foresight and again with age
_FADED = 0.3
_STEADY = 20.0  # s; a new person is taken to go so long without a surprise
_ESCAPE_TIME = 2.5  # s; for which a stop, a turn or a way straight on is planned for
_ERRATIC = 20.0  # s; times the rate of surprises, how much more a person's line is shunned
_BUFFER = 0.25  # m
_SLACK = 0.9  # s; by which a person may be early or late
_HARDNESS = 10.0  # so a cornered drone gives up its margin rather than fly through the person
_UNTIMELY = 0.12  # of a contact. At full cost, a drone just ahead of a person would rather fly through than stay there


@inlined
def _take_in(people: Array, track: ObstacleTrack) -> bool:
    position = horizontal(load(track.center))
    velocity = horizontal(load(track.velocity))
    best = oldest = 0
    least = math.inf
    for k in range(len(people)):
        unlike = mismatch(people[k], track.stamp, position, velocity) if people[k].count else math.inf
        if unlike < least:
            best = k
            least = unlike
        if (people[k].count > 0, people[k].stamp) < (people[oldest].count > 0, people[oldest].stamp):
            oldest = k
    if least <= 1:
        return track.stamp > people[best].stamp and see(people[best], track.stamp, position, velocity)
    if norm(velocity) > CREEPING:
        begin(people[oldest], radius_of(track), track.stamp, position, velocity)
    return norm(velocity) > CREEPING


@inlined
def _is_seen_as_another(people: Array, k: int) -> bool:
    """Whether a person has since turned up near this one's line, and the two have never been in sight together.

    One who is seen in two places, and not on the way between them, gets two records.
    """
    is_twin = False
    for j in range(len(people)):
        later = people[j].stamp - people[k].stamp
        if people[j].count and abs(later) < _STALE:
            people[k].seen_with |= 1 << j
        elif people[j].count and later > 0 and not people[k].seen_with >> j & 1:
            is_twin |= is_near_line(people[k], load(people[j].position))
    return is_twin


@subroutine
def watch_people(settings: PlannerSettings, drone: Drone, tracks: Array, around: Surroundings, people: Array) -> bool:
    """Take in the drone's tracks, and say whether a person has done something unexpected."""
    is_surprised = False
    for k in range(drone.track_count):
        track = tracks[k]
        is_level = is_at_height(track, drone.position[2], settings.clearance)
        if is_level and track.stamp > drone.time - _STALE and not track.is_drone:
            is_surprised |= _take_in(people, track)
    for k in range(len(people)):
        person = people[k]
        if drone.time > person.stamp + _MEMORY:
            person.count = 0
        elif person.count and _is_seen_as_another(people, k):
            person.is_lost = True
        elif person.count and drone.time > person.stamp + UNSEEN:
            place = add(expected(person, drone.time), (0.0, 0.0, drone.position[2] * 1.0))
            person.is_lost |= is_missing(settings, drone, around, place)
    return is_surprised


@subroutine
def _beside(walls: Map, point: Vec, heading: Vec, side: float) -> tuple[Vec, float]:
    """The direction to the left (`side` 1) or the right, and the distance to the wall there."""
    direction = (-side * heading[1], side * heading[0], 0.0)
    return direction, free_run(walls, point, direction, 1e-3, _LANE)


@inlined
def _follow_lane(walls: Map, lane: Route, start: Vec, heading: Vec, person: PersonTrail) -> None:
    """Append a way to the line, shifted to keep the person's present distance from the nearer wall."""
    left = right = _LANE
    for k in range(4):  # at a corner there is no wall beside it yet
        point = add(start, heading, free_run(walls, start, heading, _BEND, k * SPACING))
        left = min(left, _beside(walls, point, heading, 1.0)[1])
        right = min(right, _beside(walls, point, heading, -1.0)[1])
    side = 1.0 if left < right else -1.0
    kept = min(left, right)
    shift = 0.0
    for k in range(min(int(length_of(lane) / SPACING), MOST_GUESSED) // 2):
        way = 2 * (k + 1) * SPACING
        point = point_at(lane, way)[0]
        along = unit(sub(point_at(lane, way + _BEND)[0], point_at(lane, max(way - _BEND, 0.0))[0]))
        direction, distance = _beside(walls, point, along, side)
        if max(distance, kept) < 0.7 * _LANE and distance - kept < shift + _BEND:  # and not into a niche
            shift = distance - kept
        across = _beside(walls, point, along, -side)[1]
        shift = min(max(shift, min(kept - across, 0.0)), max(distance - kept, 0.0))
        append(person, horizontal(add(point, direction, shift)))


@subroutine
def _room_ahead(walls: Map, person: PersonTrail, start: Vec, heading: Vec, most: float) -> float:
    """A person keeps as far from the wall ahead as from the one beside, which leaves a drone the corner."""
    short = max(clearance(walls, start, start, 2 * person.radius) - person.radius / 2, 0.0)
    return max(free_run(walls, start, heading, person.radius / 2, most + short) - short, 0.0)


@subroutine
def _guess_ahead(context: Context, lane: Route, person: PersonTrail) -> None:
    """Search the way out to open space, and go straight on where that ends.

    Straight on also holds if it leads there as soon, or if the person has just turned away, into a dead end.
    """
    walls = context.obstacles
    space = context.space
    start = add(point_of(person, person.last), (0.0, 0.0, context.drone.position[2] * 1.0))
    heading = heading_at(person, person.last)
    came = unit(sub(point_of(person, person.last), point_of(person, person.last - _BEHIND)))
    search(context, onward_query(start, came, space.reservations[:0], space.nobody), lane)
    straight = add(start, heading, length_of(lane))
    room = context.settings.wide + context.settings.spacing
    is_open = clearance(walls, straight, straight, room) >= room
    walking = unit(load(person.velocity))
    is_at_end = person.along > person.last - 1 and dot(walking, came) > _AGAINST
    has_turned_away = is_at_end and dot(walking, unit(sub(point_at(lane, 2 * _BEND)[0], start))) < _AGAINST
    if has_turned_away:
        append(person, add(load(person.position), walking, _room_ahead(walls, person, start, walking, _BEND)))
    elif not (is_open and clearance(walls, start, straight, person.radius) >= person.radius):
        _follow_lane(walls, lane, start, heading, person)
    end = add(point_of(person, person.count), (0.0, 0.0, start[2]))
    heading = walking if has_turned_away else heading_at(person, person.count - 1)
    onward = max(_ONWARD - (person.count - 1 - person.last) * SPACING, 0.0)
    append(person, horizontal(add(end, heading, _room_ahead(walls, person, end, heading, onward))))


@inlined
def _leaves_guess(person: PersonTrail, fork: int, k: int) -> bool:
    return norm(sub(mirrored(person, fork, k), point_of(person, k))) > 2 * person.radius


@inlined
def _look_ahead(walls: Map, person: PersonTrail, drone: Vec) -> None:
    """Find how far the person can go straight on, and the other turning off the guess that passes nearest the drone."""
    up = (0.0, 0.0, drone[2])
    start = add(load(person.position), up)
    person.room_ahead = _room_ahead(walls, person, start, unit(load(person.velocity)), _ESCAPE_TIME * person.pace)
    person.fork, person.other_turning = person.last, 0
    end = min(person.count, person.last + _TURNING_POINTS)
    least = math.inf
    for fork in range(person.last, end):
        nearest, free = math.inf, 0
        for k in range(fork + 1, end):
            place = add(mirrored(person, fork, k), up)
            if clearance(walls, place, place, person.radius) < 0.75 * person.radius:
                break
            free += 1
            if _leaves_guess(person, fork, k):
                nearest = min(nearest, norm(sub(place, drone)))
        rank = nearest - free * SPACING / 2  # of two images of one turning, the longer runs along it
        if free * SPACING > _SHORTEST_TURNING and rank < least:
            person.fork, person.other_turning, least = fork, free, rank


@kernel
def guess_lanes(state: PlannerState, row: int, space: Workspace, people: Array) -> None:
    """Renew the guesses beyond both ends of each trail, by the map of `row`."""
    drone = state.drones[row]
    context = Context(state.settings[row], drone, walls_of(map_of(state.maps, row)), space, state.doors[row, :0])
    for k in range(len(people)):
        person = people[k]
        if not person.count:
            continue
        if drone.time >= person.guessed_at + _GUESS_LIFE:
            person.guessed_at = drone.time
            for _ in range(2):
                drop_guess_ahead(person)
                if not person.turns_ahead:
                    _guess_ahead(context, state.routes[row, TRIAL], person)
                reverse(person)
        _look_ahead(context.obstacles, person, load(drone.position))


@inlined
def surprise_rate(person: PersonTrail) -> float:
    """Stops, turns and new ways in a second."""
    return (person.surprises + 0.3) / (person.watched + _STEADY)


@inlined
def _fading(seconds: float) -> float:
    return _FADED + (1 - _FADED) * math.exp(-seconds / _GUESS_TIME)


@inlined
def _write_expected(settings: PlannerSettings, person: PersonTrail, age: float, grid: TimeExpandedGraph) -> None:
    """It counts in full for as long as the person is on the trail and is unlikely to have stopped or turned."""
    known = min(known_way(person) / person.pace, 1 / surprise_rate(person) if person.surprises else math.inf)
    off_line = sub(load(person.position), place_after(person, 0.0))
    for k in range(SLICES):
        ahead = slice_time(settings, k)
        center = add(expected(person, person.stamp + age + ahead), off_line, max(1 - (age + ahead) / _GUESS_TIME, 0.0))
        grid.centers[k, 0], grid.centers[k, 1], _ = center
        grid.costs[k] = _CONTACT * (1.0 if age + ahead <= known else _fading(age) * _fading(ahead))


@inlined
def _write_surprise(
    settings: PlannerSettings, person: PersonTrail, age: float, speed: float, grid: TimeExpandedGraph
) -> None:
    """The person goes on from where expected now, at another `speed` along the line."""
    walked = 0.0 if person.is_standing else person.pace * age
    chance = _POSSIBLE if person.is_standing else min(_ESCAPE_TIME * surprise_rate(person), _POSSIBLE)
    if known_way(person) < walked + person.pace * _SLACK:
        chance = max(chance, _TURNING)
    for k in range(SLICES):
        ahead = slice_time(settings, k)
        grid.centers[k, 0], grid.centers[k, 1], _ = place_after(person, walked + speed * min(ahead, _ESCAPE_TIME))
        grid.costs[k] = _CONTACT * chance * (ahead < _ESCAPE_TIME)


@inlined
def _write_straight(settings: PlannerSettings, person: PersonTrail, age: float, grid: TimeExpandedGraph) -> None:
    """Off the trail, the person may go straight on where the lane is guessed to bend or end."""
    for k in range(SLICES):
        ahead = age + slice_time(settings, k)
        center = add(
            load(person.position), load(person.velocity), min(ahead, _ESCAPE_TIME, person.room_ahead / person.pace)
        )
        grid.centers[k, 0], grid.centers[k, 1], _ = center
        grid.costs[k] = _CONTACT * _POSSIBLE * (known_way(person) / person.pace < ahead < _ESCAPE_TIME)


@inlined
def _write_other_turning(settings: PlannerSettings, person: PersonTrail, age: float, grid: TimeExpandedGraph) -> None:
    """At a junction beyond the trail, it is as likely as the one that is guessed."""
    for k in range(SLICES):
        ahead = slice_time(settings, k)
        walked = round(person.along + person.pace * (age + ahead) / SPACING)
        at = min(walked, person.fork + person.other_turning)
        grid.centers[k, 0], grid.centers[k, 1], _ = mirrored(person, person.fork, at)
        is_on_it = at > person.fork and walked - at < person.pace * _SLACK / SPACING
        is_possible = is_on_it and _leaves_guess(person, person.fork, at)
        grid.costs[k] = _CONTACT * _fading(age) * _fading(ahead) * is_possible


@inlined
def _charge_person(
    settings: PlannerSettings, person: PersonTrail, age: float, roadmap: LocalGraph, grid: TimeExpandedGraph
) -> None:
    radius = person.radius + settings.clearance
    weight = 1 + _ERRATIC * surprise_rate(person) * (person.surprises > 0)
    for k in range(person.count):
        is_known = person.first <= k <= person.last
        mark_path(
            settings.pitch, roadmap, grid, point_of(person, k), radius, weight if is_known else 1.0 - person.is_lost
        )
    if person.is_lost:
        return
    _write_expected(settings, person, age, grid)
    charge(settings, roadmap, grid, Footprint(radius, _BUFFER, _SLACK, _UNTIMELY, _HARDNESS))
    bare = Footprint(radius, 0.0, _SLACK, _UNTIMELY, 0.0)
    _write_surprise(settings, person, age, -person.pace, grid)
    charge(settings, roadmap, grid, bare)
    if person.is_standing:
        _write_surprise(settings, person, age, person.pace, grid)
    else:
        _write_other_turning(settings, person, age, grid)
        charge(settings, roadmap, grid, bare)
        _write_straight(settings, person, age, grid)
    charge(settings, roadmap, grid, bare)


@kernel
def charge_people(
    settings: PlannerSettings, time: float, people: Array, roadmaps: Array, row: int, grid: TimeExpandedGraph
) -> None:
    for k in range(len(people)):
        if people[k].count:
            _charge_person(settings, people[k], time - people[k].stamp, roadmaps[row], grid)
