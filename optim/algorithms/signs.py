"""The coupling sum_j a_ij sgn(x_i - x_j) without chatter, and the default gains that go with it."""

import math
from typing import Any, NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.kernel import clamp, inlined, kernel
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.model import flat_costs

RELEASE = 2.0  # 1/s; the rate at which an agent lets go of what it had agreed with a neighbour that has left
_TREND_DAMPING = 0.5  # 1/s
_ILL_CONDITIONED = 5.0


def authority(algorithm: Any, size: int, steepness: float) -> float:
    """A sign's default gain: enough for one link to carry the whole team. Only a printed form pays for more."""
    return size * steepness * (1.0 if algorithm.printed else 20.0)


def needs_preconditioning(algorithm: Any, scales: Any) -> bool:
    return scales.condition > _ILL_CONDITIONED if algorithm.precondition is None else bool(algorithm.precondition)


def may_extrapolate(algorithm: Any, problem: Problem, start: Array) -> bool:
    """Whether a link may start a step from its last sign. With few rounds, models of flat costs would then ring."""
    if algorithm.extrapolate is not None:
        return bool(algorithm.extrapolate)
    return not flat_costs(problem.local(), start).any()


def sign_remedy(algorithm: Any, gain: str, value: float | None) -> str:
    other = "lower dt if they chatter" if algorithm.printed else "else rounds or duration"
    return f"raise {gain} (now {value:g}), or {other}"


def _staleness(inbox: Any) -> float:
    return 0.0 if inbox.reliable else inbox.unreliability


def joined(*messages: Array) -> Array:
    """Several messages as one."""
    slots = max(message.shape[1] for message in messages)
    return np.concatenate([m if m.shape[1] == slots else m.repeat(slots, axis=1) for m in messages], axis=2)


class _Links(NamedTuple):
    total: Array  # (M, D, d)
    base: Array  # (M, D, d)
    bound: Array  # (M, D)
    remainder: Array  # (M, d)
    sum: Array  # (M, d)


class _Heard(NamedTuple):
    """What a sweep reads of the inbox. The sign's part of a message starts at `column`."""

    said: Array
    values: Array
    fresh: Array
    column: int
    reliable: bool
    share: float  # of a step, which is shortened as messages grow stale
    resolution: float


class ImplicitSign:
    """Backward Euler for the sign: each link stores a value in [-1, 1] that its ends agree on.

    A link's `total` is its signs integrated over time. In a step it may leave `base` by at most
    `bound`, and it takes the value that makes both ends' next points equal, if it can. That is a
    projected gradient ascent, warm-started from the last step, with one iteration a round.

    The two ends hold opposite totals, so the team's sum is untouched. On links that lose or
    delay messages they would drift apart, so there each message carries the total as well. When a
    neighbour leaves, its total joins the `remainder`, which fades: nothing jumps, and no bias stays.

    With `ball`, the sign of a vector is its direction rather than the sign of each entry. With
    `precondition`, an iteration is a Newton step for the link, and messages carry the matrix for it.
    """

    def __init__(self, inbox: Any, dim: int, ball: bool = False, precondition: bool = False) -> None:
        rows, slots = inbox.sender.shape
        self.total = np.zeros((rows, slots, dim))
        self.base = np.zeros((rows, slots, dim))
        self.bound = np.zeros((rows, slots))
        self.sum = np.zeros((rows, dim))
        self.remainder = np.zeros((rows, dim))
        # The next point, then how far a unit total moves it: one number, or the lower half of a matrix.
        self.trial = np.zeros((rows, 1, dim + (dim * (dim + 1) // 2 if precondition else 1)))
        self.metric = np.zeros((rows, dim, dim))
        self._ball = ball
        self._dim = dim

    @property
    def point(self) -> Array:
        return self.trial[:, 0, : self._dim]

    def _links(self) -> tuple[Array, ...]:
        """The fields of `_Links`. Naming them in the kernels instead of here takes 8% off a controller's step."""
        return self.total, self.base, self.bound, self.remainder, self.sum

    def open(self, step: Any, bound: Array, decay: float, predict: bool = True, leak: float = 0.0) -> Array:
        """Begin a step in which the totals decay by `decay`. Returns their warm-started sum.

        Repeating the last step's sign is a prediction, which stale messages would destabilize. Where a
        link may be lost it is damped, or a sign that merely circulates round a cycle would pile up.
        The first guess fades at the rate `leak`.
        """
        self.bound = bound
        inbox = step.inbox
        trend = predict * (1 - _staleness(inbox))
        if decay == 1 and not inbox.steady:
            trend *= math.exp(-_TREND_DAMPING * step.dt * (1.0 if inbox.reliable else _staleness(inbox)))
        fade = min(decay, math.exp(-RELEASE * step.dt))
        _open(self._links(), inbox.changed, decay, trend, fade, math.exp(-leak * step.dt), self._ball)
        return self.sum

    def aim(self, inbox: Any, point: Array, metric: Array) -> None:
        """Set the next point for the present totals; a change c in their sum moves it by -metric @ c."""
        self.metric = metric
        _aim(point, metric, inbox.weight, self.trial)

    def message(self, inbox: Any) -> Array:
        return self.trial if inbox.reliable else joined(self.trial, self.total)

    def sweep(self, inbox: Any, column: int = 0) -> None:
        """One iteration, reading the neighbours' messages from `column` on."""
        scratch = np.empty((self._dim + 1, self._dim))
        # The compiler knows a tuple's length, and unrolls the loops over a flight's position, and velocity.
        axes = tuple(range(self._dim)) if self._dim in (2, 3, 4, 6) else np.arange(self._dim)
        share = 1 - _staleness(inbox) / 2
        heard = (inbox.said, inbox.values, inbox.fresh, column, inbox.reliable, share, float(inbox.resolution))
        _sweep(heard, self._ball, axes, self._links(), self.metric, self.trial, scratch)

    def load(self) -> Array:
        """The largest stored sign on each link, in [0, 1]."""
        return np.abs(self.total - self.base).max(axis=2) / np.maximum(self.bound, 1e-300)


@inlined
def _confine(total: Array, base: Array, bound: float, ball: bool, dim: int) -> None:
    squared = 0.0
    if ball:
        for a in range(dim):
            squared += (total[a] - base[a]) ** 2
    shrink = bound / math.sqrt(squared) if squared > bound * bound else 1.0
    for a in range(dim):
        total[a] = base[a] + clamp((total[a] - base[a]) * shrink, -bound, bound)


@kernel
def _open(arrays: Any, changed: Array, decay: float, trend: float, fade: float, kept: float, ball: bool) -> None:
    links = _Links(*arrays)
    for i in range(len(changed)):
        remainder = links.remainder[i]
        sums = links.sum[i]
        sums[:] = 0.0
        for slot in range(changed.shape[1]):
            total = links.total[i, slot]
            base = links.base[i, slot]
            for a in range(len(total)):
                if changed[i, slot]:
                    remainder[a] = remainder[a] + total[a]
                    total[a] = 0.0
                    base[a] = 0.0
                last = total[a]
                if trend:
                    total[a] = decay * last + trend * (last - base[a])
                total[a] *= kept
                base[a] = decay * last
            _confine(total, base, links.bound[i, slot], ball, len(total))
            for a in range(len(total)):
                sums[a] += total[a]
        for a in range(len(sums)):
            remainder[a] *= fade
            sums[a] += remainder[a]


@kernel
def _aim(point: Array, metric: Array, weight: Array, trial: Array) -> None:
    dim = point.shape[1]
    for i in range(len(point)):
        degree = 0
        largest = 1e-300
        for link in weight[i]:
            degree += link > 0
        degree = max(degree, 1)  # a message in transit may outlast its sender's links
        for a in range(dim):
            trial[i, 0, a] = point[i, a]
            row = 0.0
            for b in range(dim):
                row += abs(metric[i, a, b])
                if trial.shape[2] > dim + 1 and b <= a:
                    trial[i, 0, dim + a * (a + 1) // 2 + b] = degree * metric[i, a, b]
            largest = max(largest, row)
        if trial.shape[2] == dim + 1:
            trial[i, 0, dim] = degree * largest


@inlined
def _newton_pull(own: Array, theirs: Array, margin: float, factor: Array, pull: Array) -> float:
    """Divide the ends' difference by the sum of their matrices, by Cholesky. Returns that sum's trace.

    `margin` is added to the diagonal.
    """
    dim = len(pull)
    trace = dim * margin
    for a in range(dim):
        trace += own[dim + a * (a + 3) // 2] + theirs[dim + a * (a + 3) // 2]
    for a in range(dim):
        for b in range(a + 1):
            entry = own[dim + a * (a + 1) // 2 + b] + theirs[dim + a * (a + 1) // 2 + b]
            if b == a:
                entry += margin
            for c in range(b):
                entry -= factor[a, c] * factor[b, c]
            factor[a, b] = entry / factor[b, b] if b < a else math.sqrt(max(entry, 1e-14 * trace))
        pull[a] = own[a] - theirs[a]
        for b in range(a):
            pull[a] -= factor[a, b] * pull[b]
        pull[a] /= factor[a, a]
    for a in range(dim - 1, -1, -1):
        for b in range(a + 1, dim):
            pull[a] -= factor[b, a] * pull[b]
        pull[a] /= factor[a, a]
    return trace


@inlined
def _newton_length(total: Array, base: Array, bound: float, pull: Array, share: float) -> float:
    """How much of the step `share * pull` the bound allows, up to all of it."""
    length = 1.0
    for a in range(len(pull)):
        if pull[a]:
            room = bound - (total[a] - base[a]) * (1.0 if pull[a] > 0 else -1.0)
            length = min(length, room / (share * abs(pull[a])))
    return length


@inlined
def _ascend(
    own: Array, theirs: Array, heard: _Heard, width: int, total: Array, base: Array, bound: float, scratch: Array
) -> None:
    """Move one link's total towards the value at which its ends' points are equal."""
    dim = len(total)
    pull = scratch[dim]
    share = heard.share
    if not heard.reliable:
        for a in range(dim):
            total[a] = (total[a] - theirs[width + a]) / 2
    length = 0.0
    stiffness = own[dim] + theirs[dim] + 2 * heard.resolution
    if width > dim + 1:
        stiffness = _newton_pull(own, theirs, 2 * dim * heard.resolution, scratch, pull)
        length = _newton_length(total, base, bound, pull, share)
    for a in range(dim):  # a plain step where the bound leaves little of Newton's
        total[a] += share * (length * pull[a] if length > 0.01 else (own[a] - theirs[a]) / stiffness)


@inlined
def _follow(links: _Links, i: int, metric: Array, point: Array, dim: int) -> None:
    """Move agent i's next point by the change in its totals."""
    for a in range(dim):
        now = links.remainder[i, a]
        for slot in range(links.total.shape[1]):
            now += links.total[i, slot, a]
        for b in range(dim):
            point[b] -= metric[i, b, a] * (now - links.sum[i, a])
        links.sum[i, a] = now


@kernel
def _sweep(inbox: Any, ball: bool, axes: Any, arrays: Any, metric: Array, trial: Array, scratch: Array) -> None:
    """Both ends of a link compute with the messages as they were sent, so that their totals stay opposite.

    Rounding may have lowered the stiffness in a message by the links' resolution, which is added back.
    """
    heard, links = _Heard(*inbox), _Links(*arrays)
    said = heard.said
    values = heard.values
    fresh = heard.fresh
    column = heard.column
    dim = len(axes)
    width = trial.shape[2]
    plain = heard.reliable and not ball and width == dim + 1
    for i in range(len(trial)):
        for slot in range(fresh.shape[1]):
            if not fresh[i, slot]:
                continue
            channel = slot if said.shape[1] > 1 else 0
            total = links.total[i, slot]
            base = links.base[i, slot]
            bound = links.bound[i, slot]
            if plain:  # the usual case: `_ascend` and `_confine` without their branches
                stiffness = said[i, channel, column + dim] + values[i, slot, column + dim] + 2 * heard.resolution
                for a in range(dim):
                    moved = total[a] + (said[i, channel, column + a] - values[i, slot, column + a]) / stiffness
                    total[a] = base[a] + clamp(moved - base[a], -bound, bound)
            else:
                _ascend(said[i, channel, column:], values[i, slot, column:], heard, width, total, base, bound, scratch)
                _confine(total, base, bound, ball, dim)
        _follow(links, i, metric, trial[i, 0], dim)
