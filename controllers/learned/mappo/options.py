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

VIEWS = 3  # numbers for a pose and a target: in sight, near the middle of the view, and close by
_STEPS = (0.2, 0.45)  # of the range: the radii of the rings of places round a drone
_CAMERA_STEP = 0.2
_RING = np.exp(1j * math.tau * np.arange(6) / 6)
_HEADINGS = np.array([-0.6, -0.3, 0.0, 0.3, 0.6])  # off the nearest target, in shares of half the field of view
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
    return 2 + (targets + (1 + len(_RING)) * len(_HEADINGS) if has_camera else 2 * targets + len(_STEPS) * len(_RING))


def options(team: Team, sight: Sight, own: Array, search: Array, targets: Array, held: Array) -> tuple[Array, Array]:
    """The poses, (M, C, 4), and which of them exist. `own` is (M, 4), and `targets` are sorted by their distances.

    Beside staying and searching there is a pose at each target. In `watch` there are also short steps every way, and
    either a place between each target and its nearest, or with a camera some headings for each step.
    """
    rows = len(own)
    looking = np.isfinite(search[:, :1])
    first = np.stack([own, np.where(looking, np.column_stack([search, own[:, 3]]), own)], axis=1)
    poses, there = [first], [np.hstack([np.ones_like(looking), looking]), held]
    if team.problem != "watch":
        return np.hstack([first, _facing_x(targets)]), np.hstack(there)
    here = own[:, :1] + 1j * own[:, 1:2]
    flat = targets[..., 0] + 1j * targets[..., 1]
    towards = np.exp(1j * np.angle(flat - here))
    if team.camera:
        at = flat - max(_CAMERA_DISTANCE * sight.range, 1.3 * team.standoff) * towards
        poses.append(np.dstack([at.real, at.imag, targets[..., 2], np.angle(towards)]))
        steps = here + _CAMERA_STEP * sight.range * towards[:, :1] * np.append(0, _RING)
        headings = (np.angle(flat[:, :1] - steps)[..., None] + sight.half_fov * _HEADINGS).reshape(rows, -1)
        steps = steps.repeat(len(_HEADINGS), axis=1)
    else:
        apart = np.where(
            held[:, None] & ~np.eye(held.shape[1], dtype=bool), abs(flat[..., None] - flat[:, None]), np.inf
        )
        partner = targets[np.arange(rows)[:, None], apart.argmin(axis=2)]
        poses += [_facing_x(targets), _facing_x((targets + partner) / 2)]
        there.append(held & (apart.min(axis=2) < 2 * sight.range))
        steps = here + sight.range * towards[:, :1] * np.outer(_STEPS, _RING).ravel()
        headings = np.zeros(steps.shape)
    poses.append(np.dstack([steps.real, steps.imag, np.broadcast_to(own[:, 2:3], steps.shape), headings]))
    there.append(np.broadcast_to(held[:, :1], steps.shape))
    return np.hstack(poses), np.hstack(there)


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
