"""Where a drone stands to see a group of targets."""

import math
from typing import NamedTuple

from flockopt.arrays import Array
from flockopt.controllers.sharing.known_map import KnownMap, is_blocked, is_free
from flockopt.controllers.watch.tracks import Estimates
from flockopt.kernel import (
    ZERO,
    Vec,
    add,
    inlined,
    kernel,
    limit,
    load,
    norm,
    scale,
    store,
    sub,
    subroutine,
)

GROUP = 3  # the most targets that one drone is given
_SIDESTEPS = 4  # to either side, in the search for a clear view


class Camera(NamedTuple):
    range: float  # m
    planar: bool
    occluded: bool


@inlined
def distance(camera: Camera, a: Vec, b: Vec) -> float:
    x, y, z = sub(a, b)
    return math.sqrt(x * x + y * y + (0.0 if camera.planar else z * z))


@inlined
def is_hidden(camera: Camera, known: KnownMap, row: int, eye: Vec, target: Vec) -> bool:
    return camera.occluded and is_blocked(known, row, eye, target)


@subroutine
def post_between(camera: Camera, known: KnownMap, row: int, a: Vec, b: Vec) -> tuple[bool, Vec]:
    """Whether a drone can see both points, and from where: their middle, or else the nearest place beside it."""
    middle = scale(add(a, b), 0.5)
    half = distance(camera, a, b) / 2
    if half > camera.range:
        return False, middle
    across = scale((a[1] - b[1], b[0] - a[0], 0.0), 1 / max(math.hypot(a[0] - b[0], a[1] - b[1]), 1e-9))
    stride = math.sqrt(camera.range**2 - half**2) / _SIDESTEPS
    for attempt in range(2 * _SIDESTEPS + 1):
        post = add(middle, across, stride * ((attempt + 1) // 2) * (1 if attempt % 2 else -1))
        if is_free(known, row, post) and not (
            is_hidden(camera, known, row, post, a) or is_hidden(camera, known, row, post, b)
        ):
            return True, post
    return False, middle


@inlined
def _ends(camera: Camera, position: Array, group: Array) -> tuple[int, int]:
    """The two targets of a group that are farthest apart. Empty entries are -1, and the first is not empty."""
    first = group[0]
    second = group[0]
    widest = 0.0
    for a in range(GROUP):
        for b in range(a):
            if min(group[a], group[b]) >= 0:
                width = distance(camera, load(position[group[a]]), load(position[group[b]]))
                if width > widest:
                    first = group[b]
                    second = group[a]
                    widest = width
    return first, second


@kernel
def choose_sidesteps(
    camera: Camera, known: KnownMap, estimates: Estimates, groups: Array, sidesteps: Array, rows: Array
) -> None:
    """The way from a group's middle to a post with a clear view of it, or else to its first target."""
    for row in rows:
        group = groups[row]
        store(sidesteps[row], ZERO)
        if group[0] < 0:
            continue
        first, second = _ends(camera, estimates.position[row], group)
        a = load(estimates.position[row, first])
        b = load(estimates.position[row, second])
        if first != second and distance(camera, a, b) < 2 * camera.range:
            clear, post = post_between(camera, known, row, a, b)
            post = post if clear else load(estimates.position[row, group[0]])
            store(sidesteps[row], sub(post, scale(add(a, b), 0.5)))


@kernel
def follow_groups(
    camera: Camera, estimates: Estimates, groups: Array, sidesteps: Array, goal: Array, drift: Array
) -> None:
    """Set the `goal` and `drift` of each row that has a group. It never leaves the first target out of range."""
    for row, group in enumerate(groups):
        if group[0] < 0:
            continue
        position = estimates.position[row]
        velocity = estimates.velocity[row]
        first, second = _ends(camera, position, group)
        post = add(scale(add(load(position[first]), load(position[second])), 0.5), load(sidesteps[row]))
        away = sub(post, load(position[group[0]]))
        store(goal[row], add(load(position[group[0]]), limit(away, camera.range)))
        within = norm(away) <= camera.range
        store(
            drift[row],
            scale(add(load(velocity[first]), load(velocity[second])), 0.5) if within else load(velocity[group[0]]),
        )
