"""Where a camera looks from where its drone is now, which may be far from the pose that the drone has chosen.

A heading is worth the interest of the targets in its picture, and what a search may find there. A target is of little
interest while another drone detects it, and of more while others have only set out for it. So a drone covers for the
others on its way, and with one target it looks for more on either side.
"""

import math

import numpy as np

from flockopt.arrays import Array, Observation
from flockopt.controllers.sharing.known_map import KnownMap
from flockopt.controllers.tracking.sight import bearings_within, is_hidden
from flockopt.controllers.watch.poses import BODY, Outlook, miss, target_at
from flockopt.kernel import Vec, clamp, inlined, kernel, load, norm, sub
from flockopt.team import Team

_BACKUP = 0.3  # what is left of the interest in a target that another drone detects
_PROMISED = 0.6  # the least interest in one that no other does, whatever they claim
_CHOSEN = 0.2  # added for the two targets of the drone's choice, even while they are hidden
_CHOSEN_REACH = 1.3  # of the range; up to which that holds
_REACH, _RIM = 1.1, 0.15  # of the range; the interest falls to zero at the first, over the second
_BEHIND = 0.6  # what is left of it behind another target
_DISCOVERY = 2.5  # the worth of a target that is found, against one that is kept
_EDGE = 0.1  # of half the picture; in which a target's worth falls to zero at its end
_CENTERING = 0.2  # what it loses from the middle to there
_TURN = 0.05  # the share of its worth that a heading loses for each radian to turn
_LEAD = 0.1  # s; about how long the drone takes to follow, beyond the latency
_NOTHING = 1e-3  # if no heading is worth more, the drone spins


class Headings:
    """`promise`, (M, B), is how many targets each row expects to find at each of B even headings."""

    def __init__(self, team: Team, outlook: Outlook, promise: Array) -> None:
        self._outlook = outlook
        self._promise = promise
        self._lead = _LEAD + team.latency
        self._interest = np.zeros(outlook.weight.shape)
        self._worth = np.zeros(promise.shape[1])

    def restart(self, rows: Array) -> None:
        self._interest[rows] = 0.0

    def review(self, known: KnownMap, rows: Array, choices: Array, is_left: Array) -> None:
        """After these rows have chosen. `is_left`, (R, K), marks the targets that no other drone detects."""
        _weigh(self._outlook, known, rows, choices, is_left, self._interest)

    def turn(self, obs: Observation, yaw: Array) -> None:
        """In every step, set the wanted `yaw`: NaN to look all round."""
        eyes = obs["position"] + self._lead * obs["velocity"]
        _turn(self._outlook, self._lead, self._interest, self._promise, eyes, obs["yaw"], self._worth, yaw)


@inlined
def _clearness(outlook: Outlook, known: KnownMap, row: int, eye: Vec, k: int) -> float:
    """The share of the interest in a target within reach that walls and other targets leave."""
    sight = outlook.optics.sight
    target = target_at(outlook, row, k, 0.0)
    if not outlook.detected[row, k] and is_hidden(sight, known, row, eye, target):
        return 0.0
    share = outlook.trust[row, k]
    for j in range(outlook.weight.shape[1] if sight.occluded else 0):
        other = target_at(outlook, row, j, 0.0)
        if outlook.weight[row, j] and norm(sub(other, target)) > BODY > 1.5 * miss(eye, target, other):
            share *= _BEHIND
    return share


@kernel
def _weigh(outlook: Outlook, known: KnownMap, rows: Array, choices: Array, is_left: Array, interest: Array) -> None:
    for r, row in enumerate(rows):
        eye = load(outlook.pose[row])
        for k in range(interest.shape[1]):
            interest[row, k] = 0.0
            reach = norm(sub(target_at(outlook, row, k, 0.0), eye)) / outlook.optics.range
            if not outlook.weight[row, k] or reach > _CHOSEN_REACH:
                continue
            unseen = outlook.unseen[row, k]
            need = unseen + (1 - unseen) * _PROMISED if is_left[r, k] else unseen * _BACKUP
            need *= clamp((_REACH - reach) / _RIM, 0.0, 1.0) * _clearness(outlook, known, row, eye, k)
            is_chosen = choices[row, 0] == k or choices[row, 1] == k
            interest[row, k] = outlook.weight[row, k] * (need + _CHOSEN * is_chosen)


@kernel
def _turn(
    outlook: Outlook, lead: float, interest: Array, promise: Array, eyes: Array, facing: Array, worth: Array, yaw: Array
) -> None:
    half_fov = outlook.optics.sight.half_fov
    count = len(worth)
    step = math.tau / count
    for row in range(len(yaw)):
        for b in range(count):
            worth[b] = _DISCOVERY * promise[row, b]
        for k in range(interest.shape[1]):
            if interest[row, k]:
                apart = sub(target_at(outlook, row, k, lead), load(eyes[row]))
                bearing, first, end = bearings_within(apart, half_fov, count)
                for b in range(first, end):
                    off = abs(b * step - bearing) / half_fov
                    worth[b % count] += interest[row, k] * min((1 - off) / _EDGE, 1.0) * (1 - _CENTERING * off * off)
        yaw[row], most = math.nan, _NOTHING
        for b in range(count):
            if worth[b] > most:
                away = abs((b * step - facing[row] + math.pi) % math.tau - math.pi)
                if worth[b] / (1 + _TURN * away) > most:
                    yaw[row], most = b * step, worth[b] / (1 + _TURN * away)
