"""Shi, Wen and Yu, section IV. Stand-ins: a ring of six, the starts, and the centralized cost."""

from collections.abc import Callable
from functools import partial
from math import pi, sin
from typing import Any

import numpy as np

from flockopt import optim
from flockopt.bench.papers.example import Example, solve

GRAPH = optim.Graph.ring(6)
START = np.array([0.1, 0.9, 0.3, 0.7, 0.5, 0.8])
_INDICES = np.arange(1, 7)


def _cost(i: int) -> optim.Function:
    return optim.Quadratic(i, lambda t: [sin(0.1 * i * t)])


def _demand(i: int, t: float) -> float:
    return i + sin(t + i * pi / 6)


_COSTS = [_cost(i) for i in range(1, 7)]
CONSENSUS = optim.ConsensusProblem(_COSTS, 1)
ALLOCATION = optim.AllocationProblem(_COSTS, [partial(_demand, i) for i in range(1, 7)])
CENTRAL = optim.ConsensusProblem([lambda x, t: x[0] ** 2 / 2 + np.log(np.cosh(x[0])) - 2 * sin(t) * x[0]], 1)


def _setup(printed: bool, **gains: Any) -> tuple[dict[str, Any], float]:
    """The gains and the step. The paper's examples use the laws without feedback."""
    return (gains | {"form": "printed", "feedback": False}, 5e-4) if printed else (gains, 0.01)


def _central(printed: bool = False) -> Example:
    gains, step = _setup(printed)
    step = max(step, 1e-3)
    result = solve(CENTRAL, [], optim.Central(**gains), 2.0, duration=10, dt=step, samples=201)
    return Example("Shi, Wen, Yu: centralized (10)/(14)", result, 1.0, panels={"z": result.variables["z"]}, step=step)


def _consensus(rho: float, printed: bool = False) -> Example:
    gains, step = _setup(printed, alpha=4, rho=rho)
    result = solve(CONSENSUS, GRAPH, optim.FiniteTime(**gains), START, duration=20, dt=step, samples=401)
    title = f"Shi, Wen, Yu: consensus (18)/(19), rho = {rho:g}"
    panels = {"z": result.variables["z"]}
    return Example(title, result, 2.0, 1e-2 if printed else 1e-3, panels=panels, step=step)


def _allocation(printed: bool = False) -> Example:
    gains, step = _setup(printed, alpha=10)
    start = START / _INDICES  # the paper gives the first prices
    result = solve(ALLOCATION, GRAPH, optim.Allocation(**gains), start, duration=20, dt=step, samples=401)
    panels = {"prices": result.variables["price"]}
    return Example("Shi, Wen, Yu: allocation (30)", result, 2.0, 5e-2 if printed else 1e-3, panels=panels, step=step)


def _comparison(printed: bool = False) -> Example:
    algorithm = optim.IdenticalHessian(beta=1, form="printed" if printed else "implicit")
    step = _setup(printed)[1]
    result = solve(CONSENSUS, GRAPH, algorithm, START, duration=20, dt=step, samples=201)
    mean_minimiser = -np.mean(np.sin(0.1 * _INDICES * result.time[:, None]) / _INDICES, axis=1)
    title = "Shi, Wen, Yu: the identical-Hessian protocol misses"
    panels = {"link gains": result.variables["gains"]}
    return Example(title, result, 10.0, 1e-2 if printed else 1e-3, mean_minimiser[:, None, None], panels, step=step)


EXAMPLES: dict[str, Callable[..., Example]] = {
    "shi-central": _central,
    "shi-consensus": partial(_consensus, 0.0),
    "shi-consensus-rho": partial(_consensus, 2.0),
    "shi-allocation": _allocation,
    "shi-identical-hessian": _comparison,
}
