"""Where a drone stands to see a group of targets."""

import math
from typing import NamedTuple, Self

from flockopt.arrays import Array, Observation
from flockopt.controllers.watch.tracks import Estimates
from flockopt.geometry import crosses, surface
from flockopt.kernel import (
    ZERO,
    Vec,
    add,
    by_address,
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
_BERTH = 0.2  # m; between a post and an obstacle
_SIDESTEPS = 4  # to either side, in the search for a clear view


class Camera(NamedTuple):
    range: float  # m
    planar: bool
    occluded: bool


@by_address
class Walls(NamedTuple):
    """The obstacles that each row knows."""

    mask: Array
    shape: Array
    center: Array
    half_size: Array

    @classmethod
    def of(cls, known: Observation) -> Self:
        return cls._make(known[f"map_{field}"] for field in cls._fields)


@inlined
def distance(camera: Camera, a: Vec, b: Vec) -> float:
    x, y, z = sub(a, b)
    return math.sqrt(x * x + y * y + (0.0 if camera.planar else z * z))


@subroutine
def is_hidden(camera: Camera, walls: Walls, row: int, eye: Vec, target: Vec) -> bool:
    if not camera.occluded:
        return False
    for m in range(walls.mask.shape[1]):
        start = sub(eye, load(walls.center[row, m]))
        if walls.mask[row, m] and crosses(walls.shape[row, m], load(walls.half_size[row, m]), start, sub(target, eye)):
            return True
    return False


@subroutine
def is_free(walls: Walls, row: int, point: Vec) -> bool:
    for m in range(walls.mask.shape[1]):
        apart = sub(point, load(walls.center[row, m]))
        size = load(walls.half_size[row, m])
        near = abs(apart[0]) < size[0] + _BERTH and abs(apart[1]) < size[1] + _BERTH
        if walls.mask[row, m] and near and surface(walls.shape[row, m], size, apart)[0] < _BERTH:
            return False
    return True


@subroutine
def post_between(camera: Camera, walls: Walls, row: int, a: Vec, b: Vec) -> tuple[bool, Vec]:
    """Whether a drone can see both points, and from where: their middle, or else the nearest place beside it."""
    middle = scale(add(a, b), 0.5)
    half = distance(camera, a, b) / 2
    if half > camera.range:
        return False, middle
    across = scale((a[1] - b[1], b[0] - a[0], 0.0), 1 / max(math.hypot(a[0] - b[0], a[1] - b[1]), 1e-9))
    stride = math.sqrt(camera.range**2 - half**2) / _SIDESTEPS
    for attempt in range(2 * _SIDESTEPS + 1):
        post = add(middle, across, stride * ((attempt + 1) // 2) * (1 if attempt % 2 else -1))
        if is_free(walls, row, post) and not (
            is_hidden(camera, walls, row, post, a) or is_hidden(camera, walls, row, post, b)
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
    camera: Camera, walls: Walls, estimates: Estimates, groups: Array, sidesteps: Array, rows: Array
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
            clear, post = post_between(camera, walls, row, a, b)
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
