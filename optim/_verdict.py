"""Judging whether a run has converged, and saying what to change if it has not.

Every distance is compared coordinate by coordinate, with that coordinate's own size.
"""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.contract import Algorithm
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems import accuracy
from flockopt.optim.problems.kinds import Problem

_LONGEST_LAG = 0.1  # of the run
_LARGEST_TRAIL = 0.15  # of a coordinate's size
_LARGEST_OFFSET = 0.02  # the same


class Run(NamedTuple):
    problem: Problem
    graph: Graph
    algorithm: Algorithm
    dt: float
    iteration: float  # s
    time: Array
    x: Array
    optimum: Array | None
    prices: Array | None

    @property
    def end(self) -> float:
        return float(self.time[-1])


class Verdict(NamedTuple):
    complaint: str
    """Why the last sample is not an answer; empty if it is."""
    optimum_error: float
    """How far the last reference optimum may be from a true one; NaN without a reference."""


def judge(run: Run, tolerance: float) -> Verdict:
    problem = run.problem
    t = run.end
    x = run.x[-1]
    answers = run.x if run.optimum is None else run.optimum
    size = accuracy.sizes(problem, answers[len(answers) // 2 :], t, np.abs(run.x - answers[-1]).max(axis=0))
    allowed = tolerance * size
    if _misfit(run, allowed) or (np.abs(x - answers[-1]) > allowed).any():
        allowed = allowed + _trail(run, size)
    complaint = _misfit(run, allowed)
    uncertainty = np.full(x.shape, np.nan)
    if run.optimum is not None:
        uncertainty = accuracy.optimum_error(problem, run.optimum[-1], t, size)
        if complaint is None or complaint.of_constraint:
            allowed = allowed + _offset(run, run.optimum[-1], allowed, size)
            complaint = _misfit(run, allowed)
    if complaint:
        text = f"{complaint.text}; {run.algorithm.remedy(not complaint.of_constraint)}"
    elif problem._is_maximum(x, t):
        text = "the agents rest on a maximum or a saddle, so the summed cost is not convex; check its sign"
    elif run.optimum is None:
        text = ""
    else:
        text, uncertainty = _against_reference(run, run.optimum[-1], allowed, uncertainty, tolerance)
    return Verdict(text, float(uncertainty.max()))


class _Misfit(NamedTuple):
    text: str
    of_constraint: bool


def _misfit(run: Run, allowed: Array) -> _Misfit | None:
    """What can be held against the last points without knowing the optimum."""
    problem = run.problem
    t = run.end
    x = run.x[-1]
    apart = problem._apart(x, t)
    if run.prices is not None and run.optimum is None:  # a difference in price, as the amount that it would move
        apart = np.maximum(apart, np.ptp(run.prices[-1], axis=0) / problem.scales(x, t).curvature)
    if (beyond := apart > 2 * allowed.max(axis=0)).any():
        return _Misfit(f"the agents still disagree by {apart[beyond].max():.3g}", of_constraint=False)
    if problem._breach(x, t, allowed) > 1:
        distance = problem._breach(x, t, np.ones(x.shape))
        hint = ", and perhaps no point meets them all" if run.optimum is None else ""
        return _Misfit(f"the agents end {distance:.3g} outside a constraint{hint}", of_constraint=True)
    return None


def _against_reference(
    run: Run, optimum: Array, allowed: Array, uncertainty: Array, tolerance: float
) -> tuple[str, Array]:
    """The complaint against points that fit together, and the reference's error in the light of them."""
    problem = run.problem
    t = run.end
    x = run.x[-1]
    if (np.abs(x - optimum) > allowed).any() and not (uncertainty > allowed).any():
        rival = accuracy.rival(problem, optimum, t, x, allowed)
        if rival.better:
            uncertainty = np.maximum(uncertainty, np.abs(rival.x - optimum))
        elif rival.tied:
            along = np.clip(rival.x, x - allowed / 2, x + allowed / 2)  # the solver may have wandered along the tie
            optimum = along if accuracy.trades_evenly(problem, rival.x, along, t) else rival.x
    if (uncertainty > allowed).any():
        worst = uncertainty[uncertainty > allowed].max()
        return (
            f"it cannot be judged, since the reference optimum may itself be {worst:.3g} off; "
            "check that the costs are convex, give their gradients, and leave out large constants"
        ), uncertainty
    error = np.abs(x - optimum)
    if not (error > allowed).any():
        return "", uncertainty
    worst = np.unravel_index((error / allowed).argmax(), error.shape)
    prices = np.zeros((1, 1)) if run.prices is None else run.prices[-1]
    haggling = bool(np.ptp(prices, axis=0).max() > tolerance * np.abs(prices).max())
    return (
        f"the agents end {error[worst]:.3g} from the optimum in coordinate {worst[1]}, "
        f"where {allowed[worst]:.3g} is forgiven; {run.algorithm.remedy(haggling)}"
    ), uncertainty


def _offset(run: Run, optimum: Array, allowed: Array, size: Array) -> Array | float:
    """How far from the optimum the method settles by design."""
    if not (np.abs(run.x[-1] - optimum) > allowed).any():
        return 0.0
    return np.minimum(1.1 * run.algorithm.offset(run.problem, run.end, optimum), _LARGEST_OFFSET * size)


def _trail(run: Run, size: Array) -> Array:
    """How far the problem moves in the time by which the method is known to lag. A still problem gets nothing."""
    problem = run.problem
    t = run.end
    x = run.x[-1]
    lag = run.dt + min(run.algorithm.lag(problem.scales(x, t), run.graph, run.iteration), _LONGEST_LAG * t)
    earlier = [max(t - lag * share, 0.0) for share in (1, 2)]
    trail = problem._drift(x, earlier[0], t, size)
    if run.optimum is not None:
        optima = problem._optima([t, *earlier, 5 * t / 6, 2 * t / 3, t / 2], run.optimum[-1])
        trail = np.maximum(trail, np.abs(optima[1:3] - optima[0]).max(axis=0))  # among ties, like with like
        size = np.maximum(size, problem._pooled(np.abs(optima).max(axis=0)))  # whatever was sampled
    return np.minimum(problem._pooled(trail), _LARGEST_TRAIL * size)
