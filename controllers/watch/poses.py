"""What a camera's pose is worth to the team, and the search for the best.

Let v_k be the chance that a drone keeps target k in sight from its pose, and s_k = -log(1 - v_k). With S_k the sum of
s_k over the other drones, exp(-S_k) is the chance that none of them does. A pose gains the sum over the targets of
w_k exp(-S_k) v_k, where w_k is the chance that the target is at its estimate. It costs the flight there.

A choice is two targets, which may be the same, and an offset. The drone keeps that offset from their middle, and looks
halfway between them. `SEARCH` stands for no target.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.sharing.known_map import KnownMap, is_blocked, is_free
from flockopt.controllers.tracking.sight import Sight, is_hidden
from flockopt.controllers.tracking.tracks import Estimates
from flockopt.kernel import Vec, add, by_address, clamp, dot, inlined, kernel, load, norm, scale, store, sub, subroutine
from flockopt.team import Team

SEARCH = -1
CHOICE_FLOATS = 5
_OFFSET = 2
SURE = 0.92  # v of a near target in the middle of the picture
_BEARINGS = 12  # of the places round a target
_RINGS = (0.05, 0.4, 0.75)  # their distances, from the least that is kept to the camera's range
_CIRCLED = 5  # the targets round which places are tried
_STEP = 0.3  # m; to the places round the present one
_LEAST_HEIGHT = 0.3  # m; under the hull


class Tune(NamedTuple):
    margin: float = 0.3
    far: float = 0.2
    rim: float = 0.15
    edge: float = 0.45
    soon: float = 0.5
    later: float = 1.5
    girth: float = 0.3
    horizon: float = 8.0
    hold: float = 3.0
    travel: float = 0.02
    detour: float = 1.5
    spread: float = 0.05
    loyalty: float = 0.02
    intrusion: float = 2.0
    missing: float = 0.3
    unknown: float = 0.12
    doubt: float = 0.7
    glance: float = 0.15
    sure: float = SURE
    shared: float = 1.0
    sweep: float = 0.8
    turn: float = 0.01
    first: float = 1.1
    ignore: float = 1.0
    fan: float = 0.85
    fanlen: float = 0.6
    midway: float = 0.3


TUNE = Tune()


class Optics(NamedTuple):
    """The camera, and how the drone may place it."""

    half_width: float  # of the picture, at a depth of 1
    half_height: float
    range: float
    level: float  # the cosine of its pitch
    down: float  # and the sine
    standoff: float
    keep: float  # m; the least distance of a place from a target
    lowest: float  # m
    speed: float
    yaw_rate: float  # zero if the drone cannot turn
    planar: bool
    occluded: bool
    t: Tune
    sight: Sight

    @classmethod
    def of(cls, team: Team) -> Self:
        camera = team.camera
        assert camera
        pitch = math.radians(camera.pitch)
        return cls(
            *camera.half_extent,
            range=float(camera.range),
            level=math.cos(pitch),
            down=math.sin(pitch),
            standoff=float(team.standoff),
            keep=max(team.standoff + TUNE.margin, 0.3 * camera.range),
            lowest=team.radius + _LEAST_HEIGHT,
            speed=float(team.max_speed),
            yaw_rate=team.max_yaw_rate * (team.action == "velocity-yaw"),
            planar=team.planar,
            occluded=team.occlusion,
            t=TUNE,
            sight=Sight.of(team),
        )


@by_address
class Scratch(NamedTuple):
    """For one row at a time."""

    count: Array  # (1,) how many targets are `listed`
    listed: Array  # (K,) those that have a weight
    seen: Array  # (K,) those that are in range of the place that is being tried
    apart: Array  # (K, 3) the way from there to each of them
    clear: Array  # (K,) v, but for the heading
    rank: Array  # (K,)

    @classmethod
    def empty(cls, labels: int) -> Self:
        return cls(
            np.zeros(1, np.int64), *np.zeros((2, labels), np.int64), np.zeros((labels, 3)), *np.zeros((2, labels))
        )


@by_address
class Outlook(NamedTuple):
    """What M rows know when they choose."""

    optics: Optics
    estimates: Estimates
    weight: Array  # (M, K) w
    unseen: Array  # (M, K) exp(-S)
    detected: Array  # (M, K) whether the drone's own track is fresh
    trust: Array  # (M, K) falls while the map says that a target is in view, and the camera does not
    pose: Array  # (M, 4) the drone's position and yaw
    others: Array  # (M, n, 3) the drones that it knows of, or NaN
    low: Array  # (M, 3) the area
    high: Array
    search_worth: Array  # (M,)
    scratch: Scratch


@inlined
def _target(outlook: Outlook, row: int, k: int, time: float) -> Vec:
    return add(load(outlook.estimates.position[row, k]), load(outlook.estimates.velocity[row, k]), time)


@inlined
def _level(a: Vec) -> Vec:
    return (a[0], a[1], 0.0)


@inlined
def _bearing(apart: Vec) -> Vec:
    return scale(_level(apart), 1 / max(math.hypot(apart[0], apart[1]), 1e-9))


@inlined
def _miss(start: Vec, end: Vec, point: Vec) -> float:
    """How near to a point the line comes between its ends, seen from above. Infinite if it is nearest at an end."""
    step, apart = _level(sub(end, start)), _level(sub(point, start))
    along = dot(apart, step) / max(dot(step, step), 1e-9)
    return norm(add(apart, step, -along)) if 0 < along < 1 else math.inf


@inlined
def _list_targets(outlook: Outlook, row: int) -> None:
    scratch = outlook.scratch
    scratch.count[0] = 0
    for k in range(len(scratch.listed)):
        if outlook.weight[row, k] > 0:
            scratch.listed[scratch.count[0]] = k
            scratch.count[0] += 1


@subroutine
def _openness(outlook: Outlook, known: KnownMap, row: int, place: Vec, k: int) -> float:
    """How far the line of sight is clear of walls, now and a little later, and of other targets' bodies."""
    t = outlook.optics.t
    target = _target(outlook, row, k, 0.0)
    if is_hidden(outlook.optics.sight, known, row, place, target):
        return 0.0
    velocity = load(outlook.estimates.velocity[row, k])
    x, y, _ = scale(_bearing(velocity), max(t.later * norm(velocity), t.fanlen))
    share = 1.0
    for side in range(-1, 2):
        turned = (x, y, 0.0) if side == 0 else (0.5 * x - 0.87 * side * y, 0.5 * y + 0.87 * side * x, 0.0)
        if is_blocked(known, row, place, add(target, turned)):
            share *= t.fan
    for c in range(outlook.scratch.count[0]):
        other = outlook.scratch.listed[c]
        if other != k:
            miss = _miss(place, _target(outlook, row, k, t.soon), _target(outlook, row, other, t.soon))
            share *= 1 - 0.7 * outlook.weight[row, other] * clamp(2 - 1.5 * miss / t.girth, 0.0, 1.0)
    return share


@subroutine
def _look_from(outlook: Outlook, known: KnownMap, row: int, place: Vec, flight: float) -> int:
    """Fill in `seen`, `apart` and `clear` for a place that is `flight` seconds away, and count them."""
    optics, scratch = outlook.optics, outlook.scratch
    t = optics.t
    count = 0
    nearness = max(1 - norm(sub(place, load(outlook.pose[row]))), 0.0)
    for c in range(scratch.count[0]):
        k = scratch.listed[c]
        apart = sub(_target(outlook, row, k, t.soon), place)
        reach = norm(apart) / optics.range
        if reach >= 1:
            continue
        clear = t.sure * min((1 - reach) / t.rim, 1.0) * (1 - t.far * reach)
        clear *= 1 - nearness * (1 - outlook.trust[row, k])
        clear /= 1 + flight / (t.horizon * (t.hold if outlook.detected[row, k] else 1.0))
        if optics.occluded:
            clear *= _openness(outlook, known, row, place, k)
            if clear > 0 and outlook.detected[row, k] and nearness < 0.5:
                midway = scale(add(place, load(outlook.pose[row])), 0.5)
                clear *= 1 - t.midway * (1 - _openness(outlook, known, row, midway, k))
        if clear > 0:
            scratch.seen[count] = k
            store(scratch.apart[count], apart)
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
    off = max(across, above) / depth
    return clamp((1 - off) / optics.t.edge, 0.0, 1.0) * (1 - 0.1 * off)


@inlined
def _facing(outlook: Outlook, row: int) -> Vec:
    return (math.cos(outlook.pose[row, 3]), math.sin(outlook.pose[row, 3]), 0.0)


@inlined
def _between(outlook: Outlook, row: int, a: Vec, b: Vec) -> Vec:
    """The heading for two targets that lie these ways."""
    return _bearing(add(_bearing(a), _bearing(b))) if outlook.optics.yaw_rate else _facing(outlook, row)


@inlined
def _turn_cost(outlook: Outlook, row: int, heading: Vec) -> float:
    return outlook.optics.t.turn * (1 - dot(heading, _facing(outlook, row)))


@subroutine
def _best_heading(outlook: Outlook, row: int, count: int) -> tuple[float, int, int]:
    """After `_look_from`: the most that a heading gains, and the two targets between which it lies."""
    scratch = outlook.scratch
    most, first, second = 0.0, SEARCH, SEARCH
    for a in range(count):
        for b in range(a + 1):
            heading = _between(outlook, row, load(scratch.apart[a]), load(scratch.apart[b]))
            if (
                a != b
                and min(
                    _framing(outlook.optics, heading, load(scratch.apart[a])),
                    _framing(outlook.optics, heading, load(scratch.apart[b])),
                )
                <= 0
            ):
                continue
            gain = -_turn_cost(outlook, row, heading)
            for c in range(count):
                worth = outlook.weight[row, scratch.seen[c]] * outlook.unseen[row, scratch.seen[c]]
                gain += worth * scratch.clear[c] * _framing(outlook.optics, heading, load(scratch.apart[c]))
            if gain > most:
                most, first, second = gain, scratch.seen[a], scratch.seen[b]
    return most, first, second


@subroutine
def _flight(outlook: Outlook, known: KnownMap, row: int, place: Vec) -> float:
    """About how many seconds it takes to get there, round walls and targets."""
    here = load(outlook.pose[row])
    way = norm(sub(place, here)) + outlook.optics.t.detour * is_blocked(known, row, here, place)
    for c in range(outlook.scratch.count[0]):
        miss = _miss(here, place, _target(outlook, row, outlook.scratch.listed[c], 0.0))
        way += 1.5 * max(outlook.optics.standoff - miss, 0.0)
    return way / outlook.optics.speed


@subroutine
def _place_cost(outlook: Outlook, known: KnownMap, row: int, place: Vec) -> float:
    """For being in a wall or outside the area, too near a target, or on the side of one from which another looks."""
    optics = outlook.optics
    t = optics.t
    cost = 0.0 if is_free(known, row, place) else 1.0
    for axis in range(2):
        cost += not outlook.low[row, axis] <= place[axis] <= outlook.high[row, axis]
    for c in range(outlook.scratch.count[0]):
        k = outlook.scratch.listed[c]
        target = _target(outlook, row, k, t.soon)
        apart = sub(place, target)
        distance = norm(_level(apart) if optics.planar else apart)
        cost += t.intrusion * outlook.weight[row, k] * max(optics.keep - distance, 0.0)
        for i in range(outlook.others.shape[1] if distance < optics.range and outlook.unseen[row, k] < 0.5 else 0):
            theirs = sub(load(outlook.others[row, i]), target)
            if norm(theirs) < optics.range:
                cost += t.spread * max(2 * dot(_bearing(apart), _bearing(theirs)) - 1, 0.0)
    return cost


@inlined
def _middle(estimates: Array, row: int, first: int, second: int) -> Vec:
    return scale(add(load(estimates[row, first]), load(estimates[row, second])), 0.5)


@inlined
def _within_reach(outlook: Outlook, row: int, place: Vec) -> Vec:
    """At the drone's height in planar flight, and else above the floor."""
    height = outlook.pose[row, 2] if outlook.optics.planar else max(place[2], outlook.optics.lowest)
    return (place[0], place[1], height)


@inlined
def _place_of(outlook: Outlook, row: int, choice: Array) -> Vec:
    middle = _middle(outlook.estimates.position, row, int(choice[0]), int(choice[1]))
    return _within_reach(outlook, row, add(middle, load(choice, _OFFSET)))


@inlined
def _is_tracked(outlook: Outlook, row: int, choice: Array) -> bool:
    if choice[0] == SEARCH:
        return False
    return min(outlook.weight[row, int(choice[0])], outlook.weight[row, int(choice[1])]) > 0


@subroutine
def _try(outlook: Outlook, known: KnownMap, row: int, wanted: Vec, most: float, best: Array) -> float:
    """Make it the `best` choice if some heading there is worth more than `most`. Returns the larger worth."""
    optics, scratch = outlook.optics, outlook.scratch
    t = optics.t
    place = _within_reach(outlook, row, wanted)
    flight = norm(sub(place, load(outlook.pose[row]))) / optics.speed
    bound = -t.travel * flight
    for c in range(scratch.count[0]):  # most places are ruled out here, before any line of sight is traced
        k = scratch.listed[c]
        reach = norm(sub(_target(outlook, row, k, t.soon), place)) / optics.range
        if reach < 1:
            late = 1 + flight / (t.horizon * (t.hold if outlook.detected[row, k] else 1.0))
            bound += outlook.weight[row, k] * outlook.unseen[row, k] * t.sure * (1 - t.far * reach) / late
    if bound <= most:
        return most
    cost = _place_cost(outlook, known, row, place)
    if bound - cost <= most:
        return most
    flight = _flight(outlook, known, row, place)
    gain, first, second = _best_heading(outlook, row, _look_from(outlook, known, row, place, flight))
    worth = gain - cost - t.travel * flight
    if first == SEARCH or worth <= most:
        return most
    best[0], best[1] = first, second
    store(best, sub(place, _middle(outlook.estimates.position, row, first, second)), _OFFSET)
    return worth


@inlined
def _next_to_circle(outlook: Outlook) -> int:
    scratch = outlook.scratch
    best = 0
    for c in range(scratch.count[0]):
        if scratch.rank[c] > scratch.rank[best]:
            best = c
    scratch.rank[best] = -1.0
    return scratch.listed[best]


@kernel
def propose(outlook: Outlook, known: KnownMap, rows: Array, present: Array, best: Array) -> None:
    """The `best` choice for each of these rows: near its `present` place, or round a target that is near and unseen."""
    optics, scratch = outlook.optics, outlook.scratch
    for r, row in enumerate(rows):
        _list_targets(outlook, row)
        best[r, :] = 0.0
        best[r, 0] = best[r, 1] = SEARCH
        here = load(outlook.pose[row])
        most = _try(outlook, known, row, here, 0.0, best[r])
        last = _place_of(outlook, row, present[r]) if _is_tracked(outlook, row, present[r]) else here
        for turn in range(9):
            step = (math.cos(turn * math.pi / 4), math.sin(turn * math.pi / 4), 0.0)
            most = _try(outlook, known, row, add(last, step, _STEP * (turn < 8)), most, best[r])
        for c in range(scratch.count[0]):
            k = scratch.listed[c]
            way = norm(sub(_target(outlook, row, k, 0.0), here)) / optics.range
            scratch.rank[c] = outlook.weight[row, k] * (0.1 + outlook.unseen[row, k]) / (1 + way**2)
        for _ in range(min(scratch.count[0], _CIRCLED)):
            target = _target(outlook, row, _next_to_circle(outlook), optics.t.soon)
            for ring in _RINGS:
                radius = optics.keep + ring * max(optics.range - optics.keep, 0.0)
                for turn in range(_BEARINGS):
                    angle = math.tau * (turn + ring) / _BEARINGS
                    back = (optics.level * math.cos(angle), optics.level * math.sin(angle), optics.down)
                    most = _try(outlook, known, row, add(target, back, radius), most, best[r])


@kernel
def assess(outlook: Outlook, known: KnownMap, rows: Array, choices: Array, terms: Array, costs: Array) -> None:
    """For C `choices` of each of R rows: the `terms` s, (C, R, K), which must be zero, and the `costs`, (C, R)."""
    scratch = outlook.scratch
    t = outlook.optics.t
    for r, row in enumerate(rows):
        _list_targets(outlook, row)
        for option in range(len(choices)):
            choice = choices[option, r]
            if not _is_tracked(outlook, row, choice):
                costs[option, r] = -outlook.search_worth[row] if choice[0] == SEARCH else math.inf
                continue
            place = _place_of(outlook, row, choice)
            flight = _flight(outlook, known, row, place)
            first, second = _target(outlook, row, int(choice[0]), t.soon), _target(outlook, row, int(choice[1]), t.soon)
            heading = _between(outlook, row, sub(first, place), sub(second, place))
            for c in range(_look_from(outlook, known, row, place, flight)):
                view = scratch.clear[c] * _framing(outlook.optics, heading, load(scratch.apart[c]))
                terms[option, r, scratch.seen[c]] = -math.log(1 - view)
            cost = _place_cost(outlook, known, row, place) + _turn_cost(outlook, row, heading)
            costs[option, r] = cost + t.travel * flight


@kernel
def renew_trust(outlook: Outlook, known: KnownMap, rows: Array) -> None:
    """A wall that is not on the map yet shows only by what it hides."""
    scratch = outlook.scratch
    for row in rows:
        _list_targets(outlook, row)
        for k in range(outlook.trust.shape[1]):
            outlook.trust[row, k] = 1.0 if outlook.detected[row, k] else min(outlook.trust[row, k] + 0.03, 1.0)
        for c in range(_look_from(outlook, known, row, load(outlook.pose[row]), 0.0)):
            k = scratch.seen[c]
            is_framed = _framing(outlook.optics, _facing(outlook, row), load(scratch.apart[c])) > 0.5
            if is_framed and not outlook.detected[row, k]:
                outlook.trust[row, k] *= outlook.optics.t.doubt


@kernel
def aim(outlook: Outlook, known: KnownMap, rows: Array, choices: Array, looks: Array) -> None:
    """Set the two targets between which each of these rows `looks`. On the way to its place, those may be others."""
    t = outlook.optics.t
    for row in rows:
        _list_targets(outlook, row)
        looks[row, 0], looks[row, 1] = int(choices[row, 0]), int(choices[row, 1])
        here = load(outlook.pose[row])
        if _is_tracked(outlook, row, choices[row]):
            way = norm(sub(_place_of(outlook, row, choices[row]), here))
            if way > 2 * _STEP:
                gain, first, second = _best_heading(outlook, row, _look_from(outlook, known, row, here, 0.0))
                if gain > t.glance:
                    looks[row, 0], looks[row, 1] = first, second
                elif way > outlook.optics.range / 2:
                    looks[row, 0] = looks[row, 1] = SEARCH


@kernel
def follow(
    estimates: Estimates, choices: Array, looks: Array, position: Array, goal: Array, drift: Array, yaw: Array
) -> None:
    """Set the `goal` and `drift` of each row that watches, and the `yaw` at which it looks: NaN to look all round."""
    for row, choice in enumerate(choices):
        store(drift[row], (0.0, 0.0, 0.0))
        if choice[0] != SEARCH:
            first, second = int(choice[0]), int(choice[1])
            store(goal[row], add(_middle(estimates.position, row, first, second), load(choice, _OFFSET)))
            store(drift[row], _middle(estimates.velocity, row, first, second))
        yaw[row] = math.nan
        if looks[row, 0] != SEARCH:
            a = _bearing(sub(load(estimates.position[row, looks[row, 0]]), load(position[row])))
            b = _bearing(sub(load(estimates.position[row, looks[row, 1]]), load(position[row])))
            yaw[row] = math.atan2(a[1] + b[1], a[0] + b[0])
