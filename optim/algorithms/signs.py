"""The coupling sum_j a_ij sgn(x_i - x_j), as printed and without chatter."""

import math

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import clamp, inlined, kernel
from flockopt.optim.network.links import Inbox


def differences(own: Array, inbox: Inbox, column: int = 0) -> Array:
    """Own value minus each neighbour's, (M, D, d); zero where nothing has been heard."""
    return (own[:, None] - inbox.values[..., column : column + own.shape[1]]) * inbox.heard[..., None]


def weighted_sum(per_link: Array, inbox: Inbox) -> Array:
    return np.einsum("ms,msd->md", inbox.weight, per_link)


def joined(*messages: Array) -> Array:
    """Several messages as one."""
    rows, slots = len(messages[0]), max(message.shape[1] for message in messages)
    return np.concatenate([np.broadcast_to(m, (rows, slots, m.shape[2])) for m in messages], axis=2)


class ImplicitSign:
    """Backward Euler for the sign: each link stores a value in [-1, 1] that its ends agree on.

    A link's `total` is its signs integrated over time. In a step it may leave `base` by at most
    `bound`, and it takes the value that makes both ends' next points equal, if it can. That is a
    projected gradient ascent, warm-started from the last step, with one iteration a round.

    The two ends hold opposite totals, so the team's sum is untouched. On links that lose or
    delay messages they would drift apart, so there each message carries the total as well.
    With `ball`, the sign of a vector is its direction rather than the sign of each entry.
    """

    def __init__(self, inbox: Inbox, dim: int, ball: bool = False) -> None:
        rows, slots = inbox.sender.shape
        self.total, self.base = np.zeros((rows, slots, dim)), np.zeros((rows, slots, dim))
        self.bound, self.sum = np.zeros((rows, slots)), np.zeros((rows, dim))
        self.trial = np.zeros((rows, 1, dim + 1))  # the next point, and how far a unit total moves it
        self.metric = np.zeros((rows, dim, dim))
        self._ball = ball

    @property
    def point(self) -> Array:
        return self.trial[:, 0, :-1]

    def open(self, inbox: Inbox, bound: Array, decay: float) -> Array:
        """Begin a step in which the totals decay by `decay`. Returns their warm-started sum."""
        self.bound = bound
        _open(self.total, self.base, bound, inbox.heard, decay, inbox.reliable, self._ball, self.sum)
        return self.sum

    def aim(self, inbox: Inbox, point: Array, metric: Array) -> None:
        """Set the next point for the present totals; a change c in their sum moves it by -metric @ c."""
        self.metric = metric
        _aim(point, metric, inbox.sender, self.trial)

    def message(self, inbox: Inbox) -> Array:
        return self.trial if inbox.reliable else joined(self.trial, self.total)

    def sweep(self, inbox: Inbox, column: int = 0) -> None:
        """One iteration, reading the neighbours' messages from `column` on."""
        _sweep(
            inbox.values,
            column,
            inbox.fresh,
            inbox.reliable,
            self._ball,
            self.total,
            self.base,
            self.bound,
            self.metric,
            self.trial,
            self.sum,
        )

    def load(self) -> Array:
        """The largest stored sign on each link, in [0, 1]."""
        return np.abs(self.total - self.base).max(axis=2) / np.maximum(self.bound, 1e-300)


@inlined
def _confine(total: Array, base: Array, bound: float, ball: bool) -> None:
    squared = 0.0
    for a in range(len(total) if ball else 0):
        squared += (total[a] - base[a]) ** 2
    shrink = bound / math.sqrt(squared) if squared > bound * bound else 1.0
    for a in range(len(total)):
        total[a] = base[a] + clamp((total[a] - base[a]) * shrink, -bound, bound)


@kernel
def _open(
    total: Array, base: Array, bound: Array, heard: Array, decay: float, reliable: bool, ball: bool, sums: Array
) -> None:
    sums[:] = 0.0
    for i in range(len(total)):
        for slot in range(total.shape[1]):
            for a in range(total.shape[2]):
                last = total[i, slot, a] if heard[i, slot] else 0.0
                # Repeating the last step's sign is a prediction, which stale messages would destabilize.
                repeat = reliable and heard[i, slot]
                total[i, slot, a] = decay * last + last - base[i, slot, a] if repeat else last
                base[i, slot, a] = decay * last
            _confine(total[i, slot], base[i, slot], bound[i, slot], ball)
            for a in range(total.shape[2]):
                sums[i, a] += total[i, slot, a]


@kernel
def _aim(point: Array, metric: Array, sender: Array, trial: Array) -> None:
    for i in range(len(point)):
        degree, largest = 0, 1e-300
        for j in sender[i]:
            degree += j >= 0
        for a in range(point.shape[1]):
            trial[i, 0, a], row = point[i, a], 0.0
            for entry in metric[i, a]:
                row += abs(entry)
            largest = max(largest, row)
        trial[i, 0, -1] = degree * largest


@kernel
def _sweep(
    values: Array,
    column: int,
    fresh: Array,
    reliable: bool,
    ball: bool,
    total: Array,
    base: Array,
    bound: Array,
    metric: Array,
    trial: Array,
    sums: Array,
) -> None:
    dim = total.shape[2]
    for i in range(len(total)):
        for slot in range(total.shape[1]):
            if fresh[i, slot]:
                theirs, own = values[i, slot, column:], total[i, slot]
                pace = 1 / (trial[i, 0, dim] + theirs[dim])
                for a in range(dim):
                    pull = pace * (trial[i, 0, a] - theirs[a])
                    own[a] = own[a] + pull if reliable else (own[a] - theirs[dim + 1 + a] + pull) / 2
                _confine(own, base[i, slot], bound[i, slot], ball)
        for a in range(dim):
            now = 0.0
            for slot in range(total.shape[1]):
                now += total[i, slot, a]
            for b in range(dim):
                trial[i, 0, b] -= metric[i, b, a] * (now - sums[i, a])
            sums[i, a] = now
