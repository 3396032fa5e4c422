"""The size of each coordinate of an answer, and how far the centralized optimum can be trusted."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.nonsmooth import askew

_ZERO = 1e-7  # of the whole answer; a coordinate below this has no size of its own
_KINK = 1e-4  # the same; a coordinate below this may be a kink at zero, which the reference finds no better


def sizes(problem: Problem, answers: Array, t: float, travel: Array) -> Array:
    """The size of each coordinate, (N, d), from some `answers` (T, N, d) up to the time `t`.

    It is the answer's own size, or the distance to where the agents would each rather be if that is larger. Where
    both vanish, it is the whole answer's size or the way that the coordinate has had to `travel`, up to 1.
    """
    own = problem._pooled(np.abs(answers).max(axis=0))
    travel = np.minimum(problem._pooled(travel), 1.0)
    whole = own.max() if own.max() > _ZERO * travel.max() else max(travel.max(), 1e-3)
    widths = np.where(own > _KINK * whole, own, whole)
    size = np.maximum(own, np.minimum(problem._pooled(problem._spread(answers[-1], t, widths)), max(whole, 1.0)))
    return np.where(size > _ZERO * min(whole, 1.0), size, np.maximum(travel, min(whole, 1.0)))


class Rival(NamedTuple):
    """What the centralized solver finds from another start, and how its cost compares with the reference's."""

    x: Array
    better: bool
    tied: bool


def rival(problem: Problem, optimum: Array, t: float, start: Array, resolution: Array) -> Rival:
    """Solve again from `start`. Costs tie if they differ by far less than a move by `resolution` changes them."""
    try:
        x = problem.optimum(t, start)
    except (ProblemError, ValueError, ArithmeticError):  # the start is outside a cost's domain
        return Rival(optimum, better=False, tied=False)
    own = problem._costs(optimum, t)
    theirs = problem._costs(x, t)
    with np.errstate(all="ignore"):
        nudged = np.nan_to_num(problem._costs(optimum + resolution, t) - own, posinf=0.0, neginf=0.0)
    noise = 1e-5 * np.abs(theirs - own).sum() + 1e-14 * np.abs(own).sum() + 1e-4 * abs(nudged.sum())
    gap = (theirs - own).sum()
    return Rival(x, better=bool(gap < -noise), tied=bool(abs(gap) <= noise))


def trades_evenly(problem: Problem, one: Array, other: Array, t: float) -> bool:
    """Whether between two answers some agents gain, well above rounding, just what the others lose."""
    costs = problem._costs(one, t)
    gains = problem._costs(other, t) - costs
    traded = np.abs(gains).sum()
    return bool(abs(gains.sum()) <= 1e-5 * traded and traded > 1e-9 * np.abs(costs).sum())


def optimum_error(problem: Problem, optimum: Array, t: float, size: Array) -> Array:
    """An estimate of how far `optimum` is from a true one, (N, d).

    A second solve, from a tenth of `size` away, must end at the same point or at an equally good one. If it ends
    at a worse one, it may be the one that stalled, so a third from the other side decides. If that is worse too,
    the best point on the line through it does. And rounding blurs a numerical gradient, the more so the larger the
    cost's value.
    """
    if problem._exact:
        return np.zeros(optimum.shape)
    aside = problem._pooled(askew(optimum.size).reshape(optimum.shape)) * size / 10
    second = rival(problem, optimum, t, optimum + aside, 1e-3 * size)
    if not (second.tied or second.better):
        second = rival(problem, optimum, t, optimum - aside, 1e-3 * size)
    apart = second.x - optimum if not second.tied else np.zeros(optimum.shape)
    if not (second.tied or second.better):
        apart = apart * _best_step(problem, optimum, apart, t)
    return np.maximum(np.abs(apart), problem._blur(optimum, t, size))


def _best_step(problem: Problem, point: Array, direction: Array, t: float) -> float:
    """The multiple of `direction`, from -1 to 1, by which to move `point` for the least cost."""
    steps = np.linspace(-1, 1, 41)
    with np.errstate(all="ignore"):
        costs = np.array([problem._costs(point + step * direction, t).sum() for step in steps])
    return float(steps[np.nan_to_num(costs, nan=np.inf).argmin()])
