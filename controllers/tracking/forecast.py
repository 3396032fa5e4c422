"""Where targets are expected to be, for a drone that plans.

A track's filter follows every swerve, so its velocity is too noisy to be carried forward for seconds. A target's course
is that velocity averaged while the target is in sight. A lost target keeps its course, and turns aside at known walls.
"""

import math
from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.controllers.sharing.known_map import KnownMap, is_blocked
from flockopt.controllers.tracking.tracks import FRESH, Estimates
from flockopt.kernel import ZERO, Vec, add, by_address, inlined, kernel, load, norm, store, sub

_SMOOTHING = 0.4  # the weight of the newest velocity, at an update
_UNBROKEN = 1.5  # s; after a longer gap between sightings the average starts anew
_COASTING = 8.0  # s; for which a lost target is taken to keep its course
_WALL_GAP = 0.3  # m; at which it turns aside
_VEER = 0.5  # rad; by up to three times this


@by_address
class _History(NamedTuple):
    time: Array  # (M,) of the row's last update
    seen_at: Array  # (M, K) the time of the newest sighting that it knew then
    samples: Array  # (M, K) the updates that the average holds
    pace: Array


class Forecast:
    """`late` is how many seconds it may take to hear of another drone's sighting.

    Attributes:
        expected: as the tracker's `estimates`, with each target's course for its velocity.
        pace: (M, K) the speed of each course when the target was last seen.
    """

    def __init__(self, estimates: Estimates, late: float) -> None:
        shape = estimates.age.shape
        self._estimates = estimates
        self._fresh = FRESH + late
        self.expected = estimates._replace(position=np.zeros((*shape, 3)), velocity=np.zeros((*shape, 3)))
        self.pace = np.zeros(shape)
        self._history = _History(np.zeros(shape[0]), np.full(shape, -math.inf), np.zeros(shape), self.pace)

    def restart(self, rows: Array) -> None:
        self._history.seen_at[rows] = -math.inf

    def update(self, known: KnownMap, rows: Array, time: Array) -> None:
        """Call it four times a second for each row. `time`, (M,), is in seconds."""
        _update(self._estimates, self.expected, self._history, known, rows, time)

    def follow(self) -> None:
        """Call it in every step, to move the targets that are in sight."""
        estimates = self._estimates
        np.copyto(self.expected.position, estimates.position, where=(estimates.age < self._fresh)[..., None])


@inlined
def _walked(known: KnownMap, row: int, place: Vec, course: Vec, time: float) -> Vec:
    """Where a target is after so long, on the open heading that is nearest to its course."""
    for turn in range(7):
        angle = _VEER * ((turn + 1) // 2) * (1 - 2 * (turn % 2))
        cos, sin = math.cos(angle), math.sin(angle)
        way = (cos * course[0] - sin * course[1], sin * course[0] + cos * course[1], course[2])
        if not is_blocked(known, row, place, add(place, way, time + _WALL_GAP / max(norm(course), 1e-6))):
            return add(place, way, time)
    return place


@kernel
def _update(
    estimates: Estimates, expected: Estimates, history: _History, known: KnownMap, rows: Array, time: Array
) -> None:
    for row in rows:
        now = np.float64(time[row])
        for k in range(estimates.age.shape[1]):
            age, before = estimates.age[row, k], history.seen_at[row, k]
            history.seen_at[row, k] = now - age
            place, course = load(expected.position[row, k]), load(expected.velocity[row, k])
            if now - age > before + 0.01:
                samples = history.samples[row, k] + 1 if now - age < before + _UNBROKEN else 1.0
                course = add(course, sub(load(estimates.velocity[row, k]), course), max(1 / samples, _SMOOTHING))
                place = load(estimates.position[row, k])
                history.samples[row, k], history.pace[row, k] = samples, norm(course)
            elif age < _COASTING:
                place = _walked(known, row, place, course, now - history.time[row])
            else:
                course = ZERO
            store(expected.position[row, k], place)
            store(expected.velocity[row, k], course)
        history.time[row] = now
