"""Judging whether a run has converged, and saying what to change if it has not."""

from typing import NamedTuple

import numpy as np

from flockopt.arrays import Array
from flockopt.optim.contract import Algorithm
from flockopt.optim.network.graph import Graph
from flockopt.optim.problems.kinds import Problem

_LONGEST_LAG = 0.1  # of the run
_LARGEST_OFFSET = 0.02  # of the answer's size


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


def complaint(run: Run, tolerance: float) -> str:
    """Why the last sample is not an answer, or nothing if it is."""
    t, x = float(run.time[-1]), run.x[-1]
    answer = run.x if run.optimum is None else run.optimum
    size = max(np.abs(answer[len(answer) // 2 :]).max(), min(np.abs(run.x - answer[-1]).max(), 1.0))
    size = size if np.abs(answer[-1]).max() > 1e-7 else max(size, 1e-3)
    apart = run.problem.disagreement(x, t)
    error = 0.0 if run.optimum is None else float(np.abs(x - run.optimum[-1]).max())
    haggling = 0.0 if run.prices is None else float(np.ptp(run.prices[-1], axis=0).max())
    if run.prices is not None and run.optimum is None:  # a difference in price, as the amount that it would move
        apart = max(apart, haggling / run.problem.scales(x, t).curvature)
    allowed = tolerance * size
    if max(apart / 2, error) > allowed:
        allowed += _trail(run)
    if apart > 2 * allowed:
        return f"the agents still disagree by {apart:.3g}; {run.algorithm.remedy(True)}"
    if run.optimum is not None and error > allowed:
        allowed += min(1.1 * run.algorithm.offset(run.problem, t, run.optimum[-1]), _LARGEST_OFFSET * size)
    if error > allowed:
        disagree = run.prices is not None and haggling > tolerance * np.abs(run.prices[-1]).max()
        return (
            f"the agents end {error:.3g} from the optimum, where {allowed:.3g} is forgiven; "
            f"{run.algorithm.remedy(disagree)}"
        )
    if run.problem._is_maximum(x, t):
        return "the agents rest on a maximum or a saddle, so the summed cost is not convex; check its sign"
    return ""


def _trail(run: Run) -> float:
    """How far the problem moves in the time by which the method is known to lag. A still problem gets nothing."""
    t = float(run.time[-1])
    scales = run.problem.scales(run.x[-1], t)
    lag = run.dt + min(run.algorithm.lag(scales, run.graph, run.iteration), _LONGEST_LAG * t)
    trail = scales.drift / scales.most * lag
    if run.optimum is not None:
        earlier = run.problem._optima([max(t - lag * share, 0.0) for share in (1, 2)], run.optimum[-1])
        trail = max(trail, np.abs(earlier - run.optimum[-1]).max())
    elif hasattr(run.problem.local(t, run.graph), "demand"):
        trail = max(trail, np.abs(run.problem.local(t).demand - run.problem.local(t - lag).demand).max())
    return float(trail)
