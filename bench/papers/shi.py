"""Shi, Wen and Yu, section IV. Stand-ins: a ring of six, the starts, and the centralized cost."""

from collections.abc import Callable
from functools import partial
from math import pi, sin

import numpy as np

from flockopt import optim
from flockopt.bench.papers.example import Example

GRAPH = optim.Graph.ring(6)
START = np.array([0.1, 0.9, 0.3, 0.7, 0.5, 0.8])
_INDICES = np.arange(1, 7)


def _cost(i: int) -> optim.Function:
    return optim.Function(
        lambda x, t: 0.5 * i * x[0] ** 2 + sin(0.1 * i * t) * x[0],
        lambda x, t: i * x[0] + sin(0.1 * i * t),
        lambda x, t: i,
    )


def _demand(i: int, t: float) -> float:
    return i + sin(t + i * pi / 6)


_COSTS = [_cost(i) for i in range(1, 7)]
CONSENSUS = optim.ConsensusProblem(_COSTS, 1)
ALLOCATION = optim.AllocationProblem(_COSTS, [partial(_demand, i) for i in range(1, 7)])
CENTRAL = optim.ConsensusProblem([lambda x, t: x[0] ** 2 / 2 + np.log(np.cosh(x[0])) - 2 * sin(t) * x[0]], 1)


def _central() -> Example:
    result = optim.solve(CENTRAL, [], optim.Central(), 2.0, duration=10, samples=201)
    return Example("Shi, Wen, Yu: centralized (10)/(14)", result, 1.0, panels={"z": result.variables["z"]})


def _consensus(rho: float) -> Example:
    result = optim.solve(CONSENSUS, GRAPH, optim.FiniteTime(alpha=4, rho=rho), START, duration=20, samples=401)
    return Example(
        f"Shi, Wen, Yu: consensus (18)/(19), rho = {rho:g}", result, 2.0, panels={"z": result.variables["z"]}
    )


def _allocation() -> Example:
    start = START / _INDICES  # the paper gives the first prices
    result = optim.solve(ALLOCATION, GRAPH, optim.Allocation(alpha=10), start, duration=20, samples=401)
    return Example("Shi, Wen, Yu: allocation (30)", result, 2.0, panels={"prices": result.variables["price"]})


def _comparison() -> Example:
    result = optim.solve(CONSENSUS, GRAPH, optim.IdenticalHessian(), START, duration=20, samples=201)
    mean_minimiser = -np.mean(np.sin(0.1 * _INDICES * result.time[:, None]) / _INDICES, axis=1)
    title = "Shi, Wen, Yu: the identical-Hessian protocol misses the optimum"
    return Example(
        title, result, 10.0, reference=mean_minimiser[:, None, None], panels={"link gains": result.variables["gains"]}
    )


EXAMPLES: dict[str, Callable[[], Example]] = {
    "shi-central": _central,
    "shi-consensus": partial(_consensus, 0.0),
    "shi-consensus-rho": partial(_consensus, 2.0),
    "shi-allocation": _allocation,
    "shi-identical-hessian": _comparison,
}
