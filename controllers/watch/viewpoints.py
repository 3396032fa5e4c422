"""Where a drone stands to see a group of targets."""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.sharing.known_map import KnownMap, is_free
from flockopt.controllers.tracking.sight import Sight, distance, is_hidden
from flockopt.controllers.tracking.tracks import Estimates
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
LOOKAHEAD = 0.7  # s; groups are formed where the targets will be by then
_SIDESTEPS = 4  # to either side, in the search for a clear view


@subroutine
def viewpoint_between(sight: Sight, known: KnownMap, row: int, a: Vec, b: Vec) -> tuple[bool, Vec]:
    """Whether a drone can see both points, and from where: their middle, or else the nearest place beside it."""
    middle = scale(add(a, b), 0.5)
    half = distance(sight, a, b) / 2
    if half > sight.range:
        return False, middle
    across = scale((a[1] - b[1], b[0] - a[0], 0.0), 1 / max(math.hypot(a[0] - b[0], a[1] - b[1]), 1e-9))
    stride = math.sqrt(sight.range**2 - half**2) / _SIDESTEPS
    for attempt in range(2 * _SIDESTEPS + 1):
        viewpoint = add(middle, across, stride * ((attempt + 1) // 2) * (1 if attempt % 2 else -1))
        if is_free(known, row, viewpoint) and not (
            is_hidden(sight, known, row, viewpoint, a) or is_hidden(sight, known, row, viewpoint, b)
        ):
            return True, viewpoint
    return False, middle


@inlined
def _viewpoint_or_first(sight: Sight, known: KnownMap, row: int, a: Vec, b: Vec, first: Vec) -> Vec:
    """Between two targets, or at `first` if no place there has a clear view. Too far apart, they give their middle."""
    clear, viewpoint = viewpoint_between(sight, known, row, a, b)
    return viewpoint if clear or distance(sight, a, b) >= 2 * sight.range else first


@inlined
def _ends(sight: Sight, position: Array, group: Array) -> tuple[int, int]:
    """The two targets of a group that are farthest apart. Empty entries are -1, and the first is not empty."""
    first = group[0]
    second = group[0]
    widest = 0.0
    for a in range(GROUP):
        for b in range(a):
            if min(group[a], group[b]) >= 0:
                width = distance(sight, load(position[group[a]]), load(position[group[b]]))
                if width > widest:
                    first = group[b]
                    second = group[a]
                    widest = width
    return first, second


@kernel
def choose_sidesteps(
    sight: Sight, known: KnownMap, estimates: Estimates, groups: Array, sidesteps: Array, rows: Array
) -> None:
    """The way from a group's middle to a viewpoint with a clear view of it, or else to its first target."""
    for row in rows:
        group = groups[row]
        store(sidesteps[row], ZERO)
        if group[0] < 0:
            continue
        first, second = _ends(sight, estimates.position[row], group)
        a = load(estimates.position[row, first])
        b = load(estimates.position[row, second])
        if first != second:
            viewpoint = _viewpoint_or_first(sight, known, row, a, b, load(estimates.position[row, group[0]]))
            store(sidesteps[row], sub(viewpoint, scale(add(a, b), 0.5)))


@kernel
def follow_groups(
    sight: Sight, estimates: Estimates, groups: Array, sidesteps: Array, goal: Array, drift: Array
) -> None:
    """Set the `goal` and `drift` of each row that has a group. It never leaves the first target out of range."""
    for row, group in enumerate(groups):
        if group[0] < 0:
            continue
        position = estimates.position[row]
        velocity = estimates.velocity[row]
        first, second = _ends(sight, position, group)
        viewpoint = add(scale(add(load(position[first]), load(position[second])), 0.5), load(sidesteps[row]))
        away = sub(viewpoint, load(position[group[0]]))
        store(goal[row], add(load(position[group[0]]), limit(away, sight.range)))
        within = norm(away) <= sight.range
        store(
            drift[row],
            scale(add(load(velocity[first]), load(velocity[second])), 0.5) if within else load(velocity[group[0]]),
        )


def viewpoints_of_pairs(sight: Sight, known: KnownMap, targets: Array, pairs: Array) -> Array:
    """Where `follow_groups` would put R rows, (C, R, 3), for the `pairs`, (C, R, 2), of their `targets`, (R, K, 3)."""
    places = np.empty((*pairs.shape[:2], 3))
    _viewpoints_of_pairs(sight, known, targets, np.ascontiguousarray(pairs), places)
    return places


@kernel
def _viewpoints_of_pairs(sight: Sight, known: KnownMap, targets: Array, pairs: Array, places: Array) -> None:
    for c in range(len(pairs)):
        for row in range(len(targets)):
            a = load(targets[row, pairs[c, row, 0]])
            b = load(targets[row, pairs[c, row, 1]])
            viewpoint = a
            if pairs[c, row, 0] != pairs[c, row, 1]:
                viewpoint = add(a, limit(sub(_viewpoint_or_first(sight, known, row, a, b, a), a), sight.range))
            store(places[c, row], viewpoint)


def sight_distances(sight: Sight, known: KnownMap, places: Array, targets: Array, reach: float) -> Array:
    """From `places`, (C, R, 3), to `targets`, (R, K, 3). Infinite for a target that is hidden or beyond `reach`."""
    distances = np.empty((*places.shape[:2], targets.shape[1]))
    _sight_distances(sight, known, places, targets, reach, distances)
    return distances


@kernel
def _sight_distances(sight: Sight, known: KnownMap, places: Array, targets: Array, reach: float, out: Array) -> None:
    for c in range(len(places)):
        for row in range(len(targets)):
            eye = load(places[c, row])
            for k in range(targets.shape[1]):
                target = load(targets[row, k])
                apart = distance(sight, eye, target)
                out[c, row, k] = apart if apart <= reach and not is_hidden(sight, known, row, eye, target) else math.inf
