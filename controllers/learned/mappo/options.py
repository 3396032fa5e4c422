"""The poses that a drone of `mappo` may choose from, and what each would see. Nothing here ranks them.

A pose is a place and a heading. The heading matters only with a camera.
"""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.sharing.known_map import KnownMap, is_blocked, is_free
from flockopt.controllers.tracking.sight import Sight, is_hidden
from flockopt.kernel import Vec, kernel, load, store, sub, subroutine
from flockopt.team import Team

VIEWS = 3  # numbers for a pose and a target: in sight, near the middle of the view, and close by or soon in sight
_STEPS = (0.2, 0.45)  # of the range: the radii of the rings of places round a drone
_CAMERA_STEP = 0.2
_RING = np.exp(1j * math.tau * np.arange(6) / 6)
_HEADINGS = np.array([-0.5, 0.0, 0.5])  # off a target, in shares of half the field of view
_FRAMED = 0.75  # of half the field of view; the farthest off its axis that a camera puts a pair of targets
_BEARINGS = 12  # that are tried round a target
_CAMERA_DISTANCE = 0.5  # of the range; from which a camera first looks at a target
_GOAL_RANGE = 0.6  # m; a drone that is so near to a goal "sees" it
_EDGE = 0.15  # of the range and of half the field of view, over which a view fades
_CLOSE = 0.6  # m


def sight_of(team: Team) -> Sight:
    return Sight.of(team) if team.problem == "watch" else Sight(_GOAL_RANGE, team.planar, occluded=False)


def count_options(problem: str | None, has_camera: bool, targets: int) -> int:
    """With the first two, which are to stay and to search."""
    if problem != "watch":
        return 2 + targets
    if has_camera:
        return 2 + 3 * targets + (1 + len(_RING)) * len(_HEADINGS)
    return 2 + 2 * targets + len(_STEPS) * len(_RING)


def options(
    team: Team, sight: Sight, known: KnownMap, own: Array, search: Array, targets: Array, held: Array
) -> tuple[Array, Array]:
    """The poses, (M, C, 4), and which of them exist. `own` is (M, 4), and `targets` are sorted by their distances.

    Beside staying and searching there is a pose at each target. In `watch` there are also short steps every way, and a
    pose for each target together with its nearest. A camera may also turn to each target.
    """
    looking = np.isfinite(search[:, :1])
    first = np.stack([own, np.where(looking, np.column_stack([search, own[:, 3]]), own)], axis=1)
    there = [np.ones_like(looking), looking, held]
    if team.problem != "watch":
        return np.hstack([first, _facing_x(targets)]), np.hstack(there)
    flat = _flat(targets)
    apart = np.where(held[:, None] & ~np.eye(held.shape[1], dtype=bool), abs(flat[..., None] - flat[:, None]), np.inf)
    partners = targets[np.arange(len(own))[:, None], apart.argmin(axis=2)]
    if team.camera:
        *for_targets, steps = _camera_poses(team, sight, known, own, targets, partners, held)
        there += [held & (apart.min(axis=2) < sight.range), held & (abs(flat - _flat(own[:, None])) < sight.range)]
    else:
        here = _flat(own[:, None])
        ring = sight.range * np.exp(1j * np.angle(flat[:, :1] - here)) * np.outer(_STEPS, _RING).ravel()
        for_targets = [_facing_x(targets), _facing_x((targets + partners) / 2)]
        steps = _poses(here + ring, own[:, 2:3], 0.0)
        there.append(held & (apart.min(axis=2) < 2 * sight.range))
    there.append(np.broadcast_to(held[:, :1], steps.shape[:2]))
    return np.hstack([first, *for_targets, steps]), np.hstack(there)


def _camera_poses(
    team: Team, sight: Sight, known: KnownMap, own: Array, targets: Array, partners: Array, held: Array
) -> list[Array]:
    """At each target, abreast of each pair, turned to each target, and the steps, which look near the one it faces."""
    here, flat = _flat(own[:, None]), _flat(targets)
    bearing = np.angle(flat - here)
    distance = max(_CAMERA_DISTANCE * sight.range, 1.3 * team.standoff)
    in_view = bearing.copy()
    _turn_into_view(sight, known, targets, held, distance, in_view)
    half = (_flat(partners) - flat) / 2
    across = 1j * np.exp(1j * np.angle(half))
    across *= np.where(((flat + half - here) / across).real < 0, -1, 1)
    depth = np.maximum(abs(half) / math.tan(_FRAMED * sight.half_fov), distance)
    off_axis = abs(np.angle(np.exp(1j * (bearing - own[:, 3:]))))
    faced = np.where(held, off_axis + abs(flat - here) / sight.range, np.inf).argmin(axis=1, keepdims=True)
    ahead = np.exp(1j * np.take_along_axis(bearing, faced, axis=1))
    steps = (here + _CAMERA_STEP * sight.range * ahead * np.append(0, _RING)).repeat(len(_HEADINGS), axis=1)
    aside = sight.half_fov * np.tile(_HEADINGS, 1 + len(_RING))
    return [
        _poses(flat - distance * np.exp(1j * in_view), targets[..., 2], in_view),
        _poses(flat + half - depth * across, targets[..., 2], np.angle(across)),
        _poses(here, own[:, 2:3], bearing),
        _poses(steps, own[:, 2:3], np.angle(np.take_along_axis(flat, faced, axis=1) - steps) + aside),
    ]


def _flat(points: Array) -> Array:
    """Seen from above, as complex numbers."""
    return points[..., 0] + 1j * points[..., 1]


def _poses(places: Array, heights: Array, headings: Array | float) -> Array:
    return np.stack(np.broadcast_arrays(places.real, places.imag, heights, headings), axis=2)


def _facing_x(places: Array) -> Array:
    return np.concatenate([places, np.zeros_like(places[..., :1])], axis=2)


def views(sight: Sight, known: KnownMap, poses: Array, there: Array, targets: Array, held: Array) -> Array:
    """How each of a row's poses, (M, P, 4), would see each of its targets, as far as it knows: (M, P, K, VIEWS)."""
    seen = np.zeros((*there.shape, held.shape[1], VIEWS), np.float32)
    _see(sight, known, np.ascontiguousarray(poses, float), np.ascontiguousarray(there), targets, held, seen)
    return seen


def obstructions(known: KnownMap, own: Array, poses: Array, there: Array) -> Array:
    """Whether a known obstacle is at each pose, and whether one is on the straight way there: (M, P, 2)."""
    found = np.zeros((*there.shape, 2), np.float32)
    _obstruct(known, own, poses, there, found)
    return found


@subroutine
def _view(sight: Sight, known: KnownMap, row: int, pose: Array, target: Vec) -> Vec:
    eye = load(pose)
    x, y, z = sub(target, eye)
    squared = x * x + y * y + (0.0 if sight.planar else z * z)
    close = 1 / (1 + squared / _CLOSE**2) ** 2
    if squared >= sight.range**2:
        return (0.0, 0.0, close)
    off = 0.0  # the axis, in shares of half the field of view
    if sight.half_fov < math.pi:
        off = abs((math.atan2(y, x) - pose[3] + math.pi) % math.tau - math.pi) / sight.half_fov
    if off >= 1 or is_hidden(sight, known, row, eye, target):
        return (0.0, 0.0, close)
    depth = 1 - math.sqrt(squared) / sight.range
    return (min(depth / _EDGE, 1.0) * min((1 - off) / _EDGE, 1.0), min(2 * depth, 1.0) * (1 - off * off), close)


@kernel
def _see(sight: Sight, known: KnownMap, poses: Array, there: Array, targets: Array, held: Array, seen: Array) -> None:
    for row in range(len(poses)):
        for p in range(poses.shape[1]):
            for k in range(targets.shape[1]):
                if there[row, p] and held[row, k]:
                    store(seen[row, p, k], _view(sight, known, row, poses[row, p], load(targets[row, k])))


@kernel
def _obstruct(known: KnownMap, own: Array, poses: Array, there: Array, found: Array) -> None:
    for row in range(len(poses)):
        for p in range(1, poses.shape[1]):
            if there[row, p]:
                found[row, p, 0] = not is_free(known, row, load(poses[row, p]))
                found[row, p, 1] = is_blocked(known, row, load(own[row]), load(poses[row, p]))


@kernel
def _turn_into_view(sight: Sight, known: KnownMap, targets: Array, held: Array, reach: float, bearing: Array) -> None:
    """Turn each line of sight about its target, by as little as brings its start to a free place with a view."""
    for row in range(len(targets)):
        for k in range(targets.shape[1]):
            target = load(targets[row, k])
            for tried in range(_BEARINGS if held[row, k] else 0):
                angle = bearing[row, k] + math.tau / _BEARINGS * ((tried + 1) // 2) * (1 if tried % 2 else -1)
                eye = sub(target, (reach * math.cos(angle), reach * math.sin(angle), 0.0))
                if is_free(known, row, eye) and not is_hidden(sight, known, row, eye, target):
                    bearing[row, k] = angle
                    break
