"""What a camera's pose is worth to the team, and the search for the best.

Let v_k be the chance that a drone keeps target k in sight from its pose, and s_k = -log(1 - v_k). With S_k the sum of
s_k over the other drones, exp(-S_k) is the chance that none of them does. A pose gains the sum over the targets of
w_k exp(-S_k) v_k, where w_k is the chance that the target is at its estimate. Costs are in targets too.

A choice is two targets, which may be the same, and an offset. The drone keeps that offset from their middle, and the
choice is judged as if it looked halfway between them; `headings` turns the camera. `SEARCH` stands for no target.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.motion.stopping import room_corners
from flockopt.controllers.sharing.known_map import KnownMap, is_blocked, is_free
from flockopt.controllers.tracking.sight import Sight, is_hidden
from flockopt.controllers.tracking.tracks import Estimates
from flockopt.kernel import (
    ZERO,
    Vec,
    add,
    by_address,
    clamp,
    dot,
    inlined,
    kernel,
    load,
    norm,
    scale,
    store,
    sub,
    subroutine,
)
from flockopt.team import Team

SEARCH = -1
_OFFSET = 2  # in a choice, after the two targets

SURE = 0.95  # v of a target that is close by, in the middle of the picture
_FAR = 0.2  # what v loses over the whole range
_RIM = 0.07  # of the range; in which v falls to zero at its end
_EDGE = 0.2  # of half the picture; likewise
_SOON = 0.7  # s; places are judged where the targets will be by then
_FAN_TIME, _FAN_LENGTH = 1.5, 0.6  # s, m; how far along each of three headings a target's further way is tried
_CORNER = 0.85  # what is left of v for each of those ways that leads out of sight
BODY = 0.3  # m; the radius that another target is taken to hide
_BEHIND = 0.3  # what v loses behind it
_ARRIVAL = 4.0  # s; a flight of this length halves v
_ARRIVAL_SEEING = 48.0  # s; the same for a target that the drone detects already, and keeps in sight on the way
_BRIEF = 0.5  # s; no target is lost on a shorter flight
_DOUBT = 0.7  # what is left of the trust in a line of sight, each time that it shows nothing
_FORGIVEN = 0.03  # and what returns

_TRAVEL = 0.012  # the cost of a second of flight
_TURN = 0.01  # of a quarter turn
_INTRUSION = 2.0  # of each metre that a place is too near a target
_SAME_SIDE = 0.04  # of looking at a target from where another drone does
_CROWDING, _ELBOW_ROOM = 0.15, 1.0  # of a place where another drone is; m, at which that has fallen to zero
_DETOUR = 1.5  # m; added for a place behind a wall

_MARGIN = 0.4  # m; kept beyond the standoff
_NEAREST = 0.3  # of the range; from nearer, a target soon leaves the picture
_LEAST_HEIGHT = 0.3  # m; under the hull
_BEARINGS = 12  # of the places round a target
_RINGS = (0.05, 0.4, 0.75)  # their distances, from the least that is kept to the range
_CIRCLED = 5  # the targets round which places are tried
_STEP = 0.3  # m; to the places round the present one


class Optics(NamedTuple):
    """The camera, and how the drone may place it."""

    sight: Sight
    half_width: float  # of the picture, at a depth of 1
    half_height: float
    range: float
    level: float  # the cosine of its pitch
    down: float  # and the sine
    standoff: float
    keep: float  # m; the least distance of a place from a target
    low: Vec  # the corners of the geofence
    high: Vec
    lowest: float  # m
    speed: float
    turns: bool

    @classmethod
    def of(cls, team: Team) -> Self:
        camera = team.camera
        assert camera
        half_width, half_height = camera.half_extent
        low, high = room_corners(team)
        return cls(
            sight=Sight.of(team),
            half_width=half_width,
            half_height=half_height,
            range=float(camera.range),
            level=math.cos(math.radians(camera.pitch)),
            down=math.sin(math.radians(camera.pitch)),
            standoff=float(team.standoff),
            keep=max(min(team.standoff + _MARGIN, (team.standoff + camera.range) / 2), _NEAREST * camera.range),
            low=low,
            high=high,
            lowest=team.radius + _LEAST_HEIGHT,
            speed=float(team.max_speed),
            turns=team.action == "velocity-yaw",
        )


@by_address
class PoseScratch(NamedTuple):
    """For one row at a time."""

    size: Array  # (1,) how many targets are `listed`
    listed: Array  # (K,) those that have a weight
    rank: Array  # (K,) how promising each of those is
    seen: Array  # (K,) those that can be seen from the place that is being tried
    apart: Array  # (K, 3) the way from there to each of them
    clear: Array  # (K,) its v, but for the heading

    @classmethod
    def empty(cls, labels: int) -> Self:
        listed, seen = np.zeros((2, labels), np.int64)
        return cls(np.zeros(1, np.int64), listed, np.zeros(labels), seen, np.zeros((labels, 3)), np.zeros(labels))


@by_address
class Outlook(NamedTuple):
    """What M rows know when they choose."""

    optics: Optics
    estimates: Estimates  # those of a `Forecast`
    weight: Array  # (M, K) w
    unseen: Array  # (M, K) exp(-S)
    detected: Array  # (M, K) whether the drone's own track is fresh
    trust: Array  # (M, K) falls while the map says that a target is in view, and the camera does not
    pose: Array  # (M, 4) the drone's position and yaw
    others: Array  # (M, n, 3) the drones that it knows of, or NaN
    search_worth: Array  # (M,)
    is_told: bool  # whether the estimates are the truth, so that whatever is in view counts as detected
    scratch: PoseScratch


@inlined
def target_at(outlook: Outlook, row: int, k: int, time: float) -> Vec:
    return add(load(outlook.estimates.position[row, k]), load(outlook.estimates.velocity[row, k]), time)


@inlined
def _level(a: Vec) -> Vec:
    return (a[0], a[1], 0.0)


@inlined
def _bearing(apart: Vec) -> Vec:
    return scale(_level(apart), 1 / max(math.sqrt(apart[0] ** 2 + apart[1] ** 2), 1e-9))


@inlined
def miss(start: Vec, end: Vec, point: Vec) -> float:
    """How near to a point the line comes between its ends, seen from above. Infinite if it is nearest at an end."""
    step, apart = _level(sub(end, start)), _level(sub(point, start))
    along = dot(apart, step) / max(dot(step, step), 1e-9)
    return norm(add(apart, step, -along)) if 0 < along < 1 else math.inf


@inlined
def _list_targets(outlook: Outlook, row: int) -> None:
    scratch = outlook.scratch
    scratch.size[0] = 0
    for k in range(len(scratch.listed)):
        if outlook.weight[row, k] > 0:
            scratch.listed[scratch.size[0]] = k
            scratch.size[0] += 1


@inlined
def _in_the_open(outlook: Outlook, row: int, place: Vec, k: int, flight: float) -> float:
    """v with the best heading and nothing in the way, from a place that is `flight` seconds away."""
    reach = norm(sub(target_at(outlook, row, k, _SOON), place)) / outlook.optics.range
    arrival = 1 + flight / (_ARRIVAL_SEEING if outlook.detected[row, k] else _ARRIVAL)
    return SURE * clamp((1 - reach) / _RIM, 0.0, 1.0) * max(1 - _FAR * reach, 0.0) / arrival


@subroutine
def _openness(outlook: Outlook, known: KnownMap, row: int, place: Vec, k: int) -> float:
    """How far the line of sight is clear of walls, whichever way the target turns, and of other targets' bodies."""
    target = target_at(outlook, row, k, 0.0)
    if is_hidden(outlook.optics.sight, known, row, place, target):
        return 0.0
    course = load(outlook.estimates.velocity[row, k])
    x, y, _ = scale(_bearing(course), max(_FAN_TIME * norm(course), _FAN_LENGTH))
    share = 1.0
    for side in range(-1, 2):
        turned = (x, y, 0.0) if side == 0 else (0.5 * x - 0.87 * side * y, 0.5 * y + 0.87 * side * x, 0.0)
        if is_blocked(known, row, place, add(target, turned)):
            share *= _CORNER
    target = target_at(outlook, row, k, _SOON)
    for c in range(outlook.scratch.size[0]):
        other = target_at(outlook, row, outlook.scratch.listed[c], _SOON)
        if norm(sub(other, target)) > BODY:
            overlap = clamp(2 - 1.5 * miss(place, target, other) / BODY, 0.0, 1.0)
            share *= 1 - _BEHIND * outlook.weight[row, outlook.scratch.listed[c]] * overlap
    return share


@subroutine
def _is_lost_on_the_way(outlook: Outlook, known: KnownMap, row: int, place: Vec, k: int, flight: float) -> bool:
    """Whether the way to a place leads round a wall, or a wall hides the target from its middle."""
    here = load(outlook.pose[row])
    if is_blocked(known, row, here, place):
        return True
    target = target_at(outlook, row, k, min(flight / 2, 1.0))
    return is_hidden(outlook.optics.sight, known, row, scale(add(here, place), 0.5), target)


@subroutine
def _look_from(outlook: Outlook, known: KnownMap, row: int, place: Vec, flight: float) -> int:
    """Fill in `seen`, `apart` and `clear` for a place, and count them."""
    scratch = outlook.scratch
    count = 0
    nearness = max(1 - norm(sub(place, load(outlook.pose[row]))), 0.0)  # distrust holds within a metre
    for c in range(scratch.size[0]):
        k = scratch.listed[c]
        clear = _in_the_open(outlook, row, place, k, flight) * (1 - nearness * (1 - outlook.trust[row, k]))
        if clear > 0 and outlook.optics.sight.occluded:
            clear *= _openness(outlook, known, row, place, k)
        if clear > 0 and flight > _BRIEF and outlook.detected[row, k]:
            clear /= 1 + flight / _ARRIVAL * _is_lost_on_the_way(outlook, known, row, place, k, flight)
        if clear > 0:
            scratch.seen[count] = k
            store(scratch.apart[count], sub(target_at(outlook, row, k, _SOON), place))
            scratch.clear[count] = clear
            count += 1
    return count


@inlined
def _framing(optics: Optics, heading: Vec, apart: Vec) -> float:
    """From 1 in the middle of the picture to 0 at its edges, which a target may soon cross."""
    ahead = heading[0] * apart[0] + heading[1] * apart[1]
    depth = optics.level * ahead - optics.down * apart[2]
    if depth <= 1e-9:
        return 0.0
    across = abs(heading[0] * apart[1] - heading[1] * apart[0]) / optics.half_width
    above = abs(optics.down * ahead + optics.level * apart[2]) / optics.half_height
    off = min(max(across, above) / depth, 1.0)
    return min((1 - off) / _EDGE, 1.0) * (1 - 0.1 * off)


@inlined
def _facing(outlook: Outlook, row: int) -> Vec:
    return (math.cos(outlook.pose[row, 3]), math.sin(outlook.pose[row, 3]), 0.0)


@inlined
def _between(outlook: Outlook, facing: Vec, a: Vec, b: Vec) -> Vec:
    """The heading for two targets that lie these ways."""
    return _bearing(add(_bearing(a), _bearing(b))) if outlook.optics.turns else facing


@subroutine
def _best_heading(outlook: Outlook, row: int, count: int) -> tuple[float, int, int]:
    """After `_look_from`: the most that a heading gains, and the two targets between which it lies."""
    optics, scratch = outlook.optics, outlook.scratch
    facing = _facing(outlook, row)
    most, first, second = 0.0, SEARCH, SEARCH
    for a in range(count):
        for b in range(a + 1):
            one, other = load(scratch.apart[a]), load(scratch.apart[b])
            heading = _between(outlook, facing, one, other)
            if _framing(optics, heading, one) <= 0 or _framing(optics, heading, other) <= 0:
                continue
            gain = -_TURN * (1 - dot(heading, facing))
            for c in range(count):
                worth = outlook.weight[row, scratch.seen[c]] * outlook.unseen[row, scratch.seen[c]]
                gain += worth * scratch.clear[c] * _framing(optics, heading, load(scratch.apart[c]))
            if gain > most:
                most, first, second = gain, scratch.seen[a], scratch.seen[b]
    return most, first, second


@subroutine
def _flight(outlook: Outlook, known: KnownMap, row: int, place: Vec) -> float:
    """About how many seconds it takes to get there, round walls and targets."""
    here = load(outlook.pose[row])
    way = norm(sub(place, here)) + _DETOUR * is_blocked(known, row, here, place)
    for c in range(outlook.scratch.size[0]):
        gap = miss(here, place, target_at(outlook, row, outlook.scratch.listed[c], 0.0))
        way += 1.5 * max(outlook.optics.standoff - gap, 0.0)
    return way / outlook.optics.speed


@subroutine
def _place_cost(outlook: Outlook, known: KnownMap, row: int, place: Vec) -> float:
    """For being in a wall or past the fence, too near a target or a drone, or where another looks from too."""
    optics = outlook.optics
    cost = 0.0 if is_free(known, row, place) else 1.0
    for axis in range(3):
        cost += not optics.low[axis] <= place[axis] <= optics.high[axis]
    for c in range(outlook.scratch.size[0]):
        k = outlook.scratch.listed[c]
        target = target_at(outlook, row, k, _SOON)
        apart = sub(place, target)
        distance = norm(_level(apart) if optics.sight.planar else apart)
        cost += _INTRUSION * outlook.weight[row, k] * max(optics.keep - distance, 0.0)
        for i in range(outlook.others.shape[1] if distance < optics.range and outlook.unseen[row, k] < 0.5 else 0):
            theirs = sub(load(outlook.others[row, i]), target)
            if norm(theirs) < optics.range:
                cost += _SAME_SIDE * max(2 * dot(_bearing(apart), _bearing(theirs)) - 1, 0.0)
    for i in range(outlook.others.shape[1]):
        gap = norm(sub(load(outlook.others[row, i]), place))
        if gap < _ELBOW_ROOM:
            cost += _CROWDING * (1 - gap / _ELBOW_ROOM)
    return cost


@inlined
def _middle(vectors: Array, row: int, first: int, second: int) -> Vec:
    return scale(add(load(vectors[row, first]), load(vectors[row, second])), 0.5)


@inlined
def _flyable(outlook: Outlook, row: int, place: Vec) -> Vec:
    """At the drone's height in planar flight, and else above the floor."""
    height = outlook.pose[row, 2] if outlook.optics.sight.planar else max(place[2], outlook.optics.lowest)
    return (place[0], place[1], height)


@inlined
def _place_of(outlook: Outlook, row: int, choice: Array) -> Vec:
    middle = _middle(outlook.estimates.position, row, int(choice[0]), int(choice[1]))
    return _flyable(outlook, row, add(middle, load(choice, _OFFSET)))


@inlined
def _is_tracked(outlook: Outlook, row: int, choice: Array) -> bool:
    if choice[0] == SEARCH:
        return False
    return min(outlook.weight[row, int(choice[0])], outlook.weight[row, int(choice[1])]) > 0


@subroutine
def _try(outlook: Outlook, known: KnownMap, row: int, wanted: Vec, most: float, best: Array) -> float:
    """Make it the `best` choice if some heading there is worth more than `most`. Returns the larger worth."""
    scratch = outlook.scratch
    place = _flyable(outlook, row, wanted)
    flight = norm(sub(place, load(outlook.pose[row]))) / outlook.optics.speed
    bound = -_TRAVEL * flight
    for c in range(scratch.size[0]):  # most places are ruled out here, before any line of sight is traced
        k = scratch.listed[c]
        bound += outlook.weight[row, k] * outlook.unseen[row, k] * _in_the_open(outlook, row, place, k, flight)
    if bound <= most:
        return most
    cost = _place_cost(outlook, known, row, place)
    if bound - cost <= most:
        return most
    flight = _flight(outlook, known, row, place)
    gain, first, second = _best_heading(outlook, row, _look_from(outlook, known, row, place, flight))
    worth = gain - cost - _TRAVEL * flight
    if first == SEARCH or worth <= most:
        return most
    best[0], best[1] = first, second
    store(best, sub(place, _middle(outlook.estimates.position, row, first, second)), _OFFSET)
    return worth


@subroutine
def _try_round(outlook: Outlook, known: KnownMap, row: int, k: int, most: float, best: Array) -> float:
    """`_try` rings of places from which the camera's axis meets target `k`."""
    optics = outlook.optics
    target = target_at(outlook, row, k, _SOON)
    for ring in _RINGS:
        radius = optics.keep + ring * max(optics.range - optics.keep, 0.0)
        for turn in range(_BEARINGS):
            angle = math.tau * (turn + ring) / _BEARINGS
            back = (optics.level * math.cos(angle), optics.level * math.sin(angle), optics.down)
            most = _try(outlook, known, row, add(target, back, radius), most, best)
    return most


@inlined
def _most_promising(scratch: PoseScratch) -> int:
    """Of the targets that it has not given yet."""
    best = 0
    for c in range(scratch.size[0]):
        if scratch.rank[c] > scratch.rank[best]:
            best = c
    scratch.rank[best] = -1.0
    return scratch.listed[best]


@kernel
def propose(outlook: Outlook, known: KnownMap, rows: Array, present: Array, best: Array) -> None:
    """Improve on `best` for each of these rows: near its `present` place, or round a target that is near and unseen."""
    scratch = outlook.scratch
    for r, row in enumerate(rows):
        _list_targets(outlook, row)
        here = load(outlook.pose[row])
        most = _try(outlook, known, row, here, 0.0, best[r])
        last = _place_of(outlook, row, present[r]) if _is_tracked(outlook, row, present[r]) else here
        for turn in range(9):
            step = (math.cos(turn * math.pi / 4), math.sin(turn * math.pi / 4), 0.0)
            most = _try(outlook, known, row, add(last, step, _STEP * (turn > 0)), most, best[r])
        for c in range(scratch.size[0]):
            k = scratch.listed[c]
            way = norm(sub(target_at(outlook, row, k, 0.0), here)) / outlook.optics.range
            scratch.rank[c] = outlook.weight[row, k] * (0.1 + outlook.unseen[row, k]) / (1 + way**2)
        for _ in range(min(scratch.size[0], _CIRCLED)):
            most = _try_round(outlook, known, row, _most_promising(scratch), most, best[r])


@kernel
def assess(outlook: Outlook, known: KnownMap, rows: Array, choices: Array, terms: Array, costs: Array) -> None:
    """For C `choices` of each of R rows: the `terms` s, (C, R, K), which must be zero, and the `costs`, (C, R)."""
    scratch = outlook.scratch
    for r, row in enumerate(rows):
        _list_targets(outlook, row)
        facing = _facing(outlook, row)
        for option in range(len(choices)):
            choice = choices[option, r]
            if not _is_tracked(outlook, row, choice):
                costs[option, r] = -outlook.search_worth[row] if choice[0] == SEARCH else math.inf
                continue
            place = _place_of(outlook, row, choice)
            flight = _flight(outlook, known, row, place)
            first, second = (
                target_at(outlook, row, int(choice[0]), _SOON),
                target_at(outlook, row, int(choice[1]), _SOON),
            )
            heading = _between(outlook, facing, sub(first, place), sub(second, place))
            for c in range(_look_from(outlook, known, row, place, flight)):
                view = scratch.clear[c] * _framing(outlook.optics, heading, load(scratch.apart[c]))
                terms[option, r, scratch.seen[c]] = -math.log(1 - view)
            turn = _TURN * (1 - dot(heading, facing))
            costs[option, r] = _place_cost(outlook, known, row, place) + turn + _TRAVEL * flight


@kernel
def renew_trust(outlook: Outlook, known: KnownMap, rows: Array) -> None:
    """A wall that is not on the map yet shows only by what it hides."""
    scratch = outlook.scratch
    for row in rows:
        _list_targets(outlook, row)
        for k in range(outlook.trust.shape[1]):
            outlook.trust[row, k] = 1.0 if outlook.detected[row, k] else min(outlook.trust[row, k] + _FORGIVEN, 1.0)
        for c in range(_look_from(outlook, known, row, load(outlook.pose[row]), 0.0)):
            k = scratch.seen[c]
            if _framing(outlook.optics, _facing(outlook, row), load(scratch.apart[c])) > 0.5:
                outlook.detected[row, k] |= outlook.is_told
                outlook.trust[row, k] *= 1.0 if outlook.detected[row, k] else _DOUBT


@kernel
def follow(estimates: Estimates, choices: Array, goal: Array, drift: Array) -> None:
    """Set the `goal` and `drift` of each row that watches."""
    for row, choice in enumerate(choices):
        store(drift[row], ZERO)
        if choice[0] != SEARCH:
            first, second = int(choice[0]), int(choice[1])
            store(goal[row], add(_middle(estimates.position, row, first, second), load(choice, _OFFSET)))
            store(drift[row], _middle(estimates.velocity, row, first, second))
