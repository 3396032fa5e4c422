"""What a drone knows of a person who walks among walls: a line, and the person's place on it.

The middle of the line is the trail on which the person has been seen. Beyond each end of that, the line is a guess,
unless the person turned there. It runs the way that the person last walked.
"""

from typing import Annotated

from flockopt.arrays import Array
from flockopt.controllers.base.records import Record, Vector
from flockopt.controllers.motion.vectors import unit
from flockopt.controllers.navigation.people.tracking import CREEPING
from flockopt.kernel import Vec, add, clamp, dot, inlined, load, norm, store, sub, subroutine

SPACING = 0.125  # m; between the points of a line
MOST_GUESSED = 80  # points beyond each end
_MOST_KNOWN = 120  # points before and behind the person
_MOST_POINTS = 2 * (MOST_GUESSED + _MOST_KNOWN) + 1
_ON_LINE = 0.35  # m
_GAP = 0.8  # m; beyond an end of the line, within which a person is taken to have gone on from there
_WATCHED = 2.0  # s; between two sightings, within which a person cannot have gone far
_GATE = 0.2  # m; how far from where it can have got to a person is still known again
_TURN_MISMATCH = 0.4  # of a sighting in which the person has turned round; so two who cross are not swapped
_AT_END = 0.6  # m; a turn farther than this from the end of the trail is a surprise
_FORGIVEN = 1  # surprises; after more, a person is not taken to pace
_BACKWARDS = -0.7  # the cosine below which a person walks against the line
_APPROACH = 2  # points; over which the direction into a junction is taken
_NOWHERE = (1e9, 1e9, 0.0)
UNSEEN = 1.0  # s


class PersonTrail(Record):
    count: int  # of the line's points; zero in an unused record
    first: int  # the trail runs from this point
    last: int  # to this one
    turns_ahead: bool  # the person has been seen to turn at the last
    turns_behind: bool
    turned_ahead_at: Vector  # where the person was last seen to turn when walking this way
    turned_behind_at: Vector
    guessed_at: float  # when the rest of the line was
    radius: float
    stamp: float  # of the last sighting
    position: Vector
    velocity: Vector
    along: float  # the position on the line, in points
    pace: float  # the speed at which the person last walked
    room_ahead: float  # m; that the person can walk straight on
    fork: int  # the point of the guess at which another turning begins
    other_turning: int  # the points for which that is free
    is_standing: bool
    is_lost: bool  # the person is not where expected
    seen_with: int  # a bit for each record whose person has been in sight at the same time, and so is another
    watched: float  # s; in all
    surprises: float  # the stops, turns and new ways in that time
    points: Annotated[Array, ("f4", (_MOST_POINTS, 2))]


@inlined
def point_of(person: PersonTrail, k: int) -> Vec:
    at = min(max(k, 0), person.count - 1)
    return (person.points[at, 0] * 1.0, person.points[at, 1] * 1.0, 0.0)


@inlined
def heading_at(person: PersonTrail, k: int) -> Vec:
    return unit(sub(point_of(person, k + 1), point_of(person, k - 1)))


@inlined
def ends_of(person: PersonTrail) -> tuple[int, int]:
    """The points between which the person is expected to walk to and fro."""
    return person.first if person.turns_behind else 0, person.last if person.turns_ahead else person.count - 1


@inlined
def place_after(person: PersonTrail, way: float) -> Vec:
    """Where the person is after walking so far on, or back if it is negative."""
    low, high = ends_of(person)
    span = max(high - low, 1)
    along = high - abs(abs(person.along + way / SPACING - low) % (2 * span) - span)
    k = int(max(along, 0.0))
    return add(point_of(person, k), sub(point_of(person, k + 1), point_of(person, k)), along - k)


@inlined
def expected(person: PersonTrail, time: float) -> Vec:
    return place_after(person, 0.0 if person.is_standing else person.pace * (time - person.stamp))


@inlined
def mirrored(person: PersonTrail, fork: int, k: int) -> Vec:
    """Point k of the guess, if from point `fork` on it turned right where it turns left."""
    pivot = point_of(person, fork)
    axis = unit(sub(pivot, point_of(person, fork - _APPROACH)))
    beyond = sub(point_of(person, k), pivot)
    return add(sub(pivot, beyond), axis, 2 * dot(beyond, axis))


@inlined
def known_way(person: PersonTrail) -> float:
    """How far the person can walk on, and turn where seen to, without leaving the trail."""
    ahead = (person.last - person.along) * SPACING
    if not person.turns_ahead:
        return ahead
    return 1e9 if person.turns_behind else ahead + (person.last - person.first) * SPACING


@subroutine
def reverse(person: PersonTrail) -> None:
    end = person.count - 1
    points = person.points
    for k in range(person.count // 2):
        for axis in range(2):
            points[k, axis], points[end - k, axis] = points[end - k, axis], points[k, axis]
    person.first, person.last = end - person.last, end - person.first
    person.turns_ahead, person.turns_behind = person.turns_behind, person.turns_ahead
    ahead, behind = load(person.turned_ahead_at), load(person.turned_behind_at)
    store(person.turned_ahead_at, behind)
    store(person.turned_behind_at, ahead)
    person.along = end - person.along


@subroutine
def append(person: PersonTrail, toward: Vec) -> None:
    """Lengthen the line as far towards a point as whole spacings go."""
    while person.count < _MOST_POINTS and norm(sub(toward, point_of(person, person.count))) >= SPACING:
        end = point_of(person, person.count)
        person.points[person.count, 0], person.points[person.count, 1], _ = add(end, unit(sub(toward, end)), SPACING)
        person.count += 1


@inlined
def drop_guess_ahead(person: PersonTrail) -> None:
    """Also forget as much of the trail as is too far ahead to keep."""
    if person.last > person.along + _MOST_KNOWN:
        person.last = int(person.along) + _MOST_KNOWN
        person.turns_ahead = False
    person.count = person.last + 1


@inlined
def _nearest(person: PersonTrail, position: Vec, within: float) -> tuple[int, float]:
    """The nearest point of the line, `within` so many metres along it from the last sighting; and its distance."""
    best = (0, 1e9)
    for k in range(person.count):
        distance = norm(sub(point_of(person, k), position))
        if distance < best[1] and abs(k - person.along) * SPACING < within:
            best = (k, distance)
    return best


@inlined
def is_near_line(person: PersonTrail, position: Vec) -> bool:
    return _nearest(person, position, 1e9)[1] < _GAP


@subroutine
def begin(person: PersonTrail, radius: float, stamp: float, position: Vec, velocity: Vec) -> None:
    person.count = 2
    person.first = 0
    person.last = 1
    person.along = 1.0
    person.points[0, 0], person.points[0, 1], _ = add(position, unit(velocity), -SPACING)
    person.points[1, 0], person.points[1, 1], _ = position
    person.turns_ahead = person.turns_behind = person.is_standing = person.is_lost = False
    store(person.turned_ahead_at, _NOWHERE)
    store(person.turned_behind_at, _NOWHERE)
    person.guessed_at = -1e9
    person.watched = person.surprises = 0.0
    person.seen_with = person.fork = person.other_turning = 0
    person.room_ahead = 1e9
    person.radius = radius
    person.stamp = stamp
    person.pace = norm(velocity)
    store(person.position, position)
    store(person.velocity, velocity)


@subroutine
def mismatch(person: PersonTrail, stamp: float, position: Vec, velocity: Vec) -> float:
    """How unlike the person a sighting is; up to 1 will do.

    After a time out of sight, any place on the line does that the person can have reached, and best one on the trail.
    """
    age = abs(stamp - person.stamp)
    if age <= UNSEEN:
        moved = 0.5 * norm(sub(load(person.position), position)) / (_GATE + 2 * age * person.pace)
        turned = norm(sub(velocity, load(person.velocity))) / (norm(velocity) + person.pace)
        return moved + _TURN_MISMATCH * turned * (moved < 1 - _TURN_MISMATCH)
    k, distance = _nearest(person, position, _GAP + 2 * age * person.pace)
    if distance > (_GAP if k in (0, person.count - 1) else _ON_LINE):
        return 1e9
    beyond = max(person.first - k, k - person.last, 0) * SPACING
    return 1 - 0.5 / (1 + norm(sub(expected(person, stamp), position)) + 2 * beyond)


@inlined
def _surprise(person: PersonTrail) -> None:
    """Whoever has stopped or turned in mid-trail may not turn at its ends."""
    person.surprises += 1
    person.turns_ahead = person.turns_behind = False
    person.guessed_at = -1e9


@inlined
def _turns_by_habit(person: PersonTrail) -> bool:
    """Note a turn at the last sighting, and say whether the one before was there too."""
    is_habit = norm(sub(load(person.position), load(person.turned_ahead_at))) < _ON_LINE
    store(person.turned_ahead_at, load(person.position))
    return is_habit


@inlined
def _end_trail(person: PersonTrail, turn: float) -> None:
    end = person.count - 1
    append(person, add(point_of(person, end), heading_at(person, end), max(turn + 0.5 - end, 0.0) * SPACING))
    person.last = min(max(person.first + 1, round(turn)), person.count - 1)
    person.count = person.last + 1
    person.turns_ahead = True


@inlined
def _note_turn(person: PersonTrail, k: int, age: float) -> None:
    """The person is back at point k, `age` seconds after the last sighting. That tells where an unseen turn was."""
    turn = (person.along + k + person.pace * age / SPACING) / 2
    is_early = (person.last - turn) * SPACING > _AT_END
    is_watched = age < _WATCHED
    if is_watched and _turns_by_habit(person):  # what lies beyond was another's way, or a wrong guess
        person.surprises = max(person.surprises - 1, 0.0)
        _end_trail(person, turn)
    elif is_early:
        if is_watched:
            _surprise(person)
    elif not person.turns_ahead and person.surprises <= _FORGIVEN and (is_watched or turn <= person.count):
        _end_trail(person, max(turn, person.last))


@subroutine
def _extend(person: PersonTrail, k: int, position: Vec) -> None:
    """Lengthen the trail to a position that is nearest to point k. The guess up to there has come true."""
    if person.turns_ahead:
        if norm(sub(position, point_of(person, person.last))) < _ON_LINE:  # the very turn may not have been seen
            return
        _surprise(person)
    person.count = max(person.last, k - 2) + 1
    append(person, position)
    person.last = person.count - 1
    person.guessed_at = -1e9


@inlined
def _lay_trail(person: PersonTrail, k: int, distance: float, position: Vec) -> int:
    """Make the trail pass through a position that is so far from point k. Returns the point that is then nearest."""
    if k >= person.last:
        _extend(person, k, position)
        return person.last
    if k <= person.first and dot(sub(position, point_of(person, person.first)), heading_at(person, person.first)) < 0:
        reverse(person)
        _extend(person, person.count - 1 - k, position)
        reverse(person)
        return person.first
    if distance < _ON_LINE:
        return k
    _surprise(person)
    person.last = max(k, person.first + 1)
    _extend(person, k, position)
    return person.last


@inlined
def _heading_walked(person: PersonTrail, k: int, is_watched: bool) -> Vec:
    """At point k. One who takes another turning than was guessed has not turned back."""
    return (
        unit(load(person.velocity))
        if is_watched and k >= person.last and not person.is_standing
        else heading_at(person, k)
    )


@subroutine
def see(person: PersonTrail, stamp: float, position: Vec, velocity: Vec) -> bool:
    """Take in a sighting, and say whether it was not what the drone has planned for."""
    age = stamp - person.stamp
    is_watched = age < _WATCHED
    is_standing = norm(velocity) <= CREEPING
    miss = norm(sub(expected(person, stamp), position))
    surprises = person.surprises
    if is_standing and not person.is_standing:
        _surprise(person)
    k, distance = _nearest(person, position, _GAP + 2 * age * person.pace if is_watched else 1e9)
    if not is_standing and dot(_heading_walked(person, k, is_watched), unit(velocity)) < _BACKWARDS:
        if not person.is_standing:
            _note_turn(person, k, age)
        reverse(person)
        k = max(person.count - 1 - k, 0)
    k = _lay_trail(person, k, distance, position)
    person.along = k + clamp(dot(sub(position, point_of(person, k)), heading_at(person, k)) / SPACING, -1.0, 1.0)
    has_turned = norm(sub(velocity, load(person.velocity))) > 2 * CREEPING and k >= person.last - 1
    is_news = person.is_lost or has_turned or miss > _ON_LINE or is_standing != person.is_standing
    person.watched += age * is_watched
    person.stamp = stamp
    person.pace = person.pace if is_standing else norm(velocity)
    person.is_standing = is_standing
    person.is_lost = False
    store(person.position, position)
    store(person.velocity, velocity)
    return is_news or person.surprises > surprises
