"""Timing `optim.solve` on quadratic costs beside tvopt, where that is installed.

Internal: `scripts` may use the names in `__all__`.
"""

import itertools
import statistics
import time
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array

__all__ = ["solver_speeds"]

SIZES = ((100, 5), (10, 50))  # agents and dimensions
ITERATIONS = 500
_PASSES = 3
_PENALTY = 1.0
_RELAXATION = 0.7
_STEP = 0.02


def _costs(agents: int, dim: int) -> tuple[Array, Array]:
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(agents, dim, dim)) / np.sqrt(dim)
    return roots @ roots.swapaxes(1, 2) + np.eye(dim), rng.normal(size=(agents, dim))


def _ours(algorithm: optim.Algorithm, graph: optim.Graph, hessians: Array, linears: Array) -> Callable[[], Array]:
    """A whole call of `solve`, with its checks and its centralized reference."""
    problem = optim.ConsensusProblem(list(map(optim.Quadratic, hessians, linears)), linears.shape[1])
    return lambda: optim.solve(problem, graph, algorithm, duration=ITERATIONS / 10, dt=1, samples=2).x[-1]


def _theirs(method: str, graph: optim.Graph, hessians: Array, linears: Array) -> Callable[[], Array]:
    from tvopt import costs, distributed_solvers, networks

    cost = costs.SeparableCost([costs.Quadratic(h, b[:, None]) for h, b in zip(hessians, linears, strict=True)])
    problem = {"f": cost, "network": networks.Network(graph.adjacency())}
    if method == "ADMM":
        return lambda: distributed_solvers.admm(problem, _PENALTY, _RELAXATION, num_iter=ITERATIONS)[0][:, 0].T
    return lambda: distributed_solvers.aug_dgm(problem, _STEP, num_iter=ITERATIONS)[:, 0].T


def solver_speeds() -> list[dict[str, Any]]:
    """For each method and size, CPU microseconds an iteration and the last error: ours, and tvopt's if installed."""
    algorithms = {
        "ADMM": optim.ADMM(penalty=_PENALTY, relaxation=_RELAXATION),
        "gradient tracking": optim.GradientTracking(alpha=_STEP, momentum=0.0),
    }
    rows = []
    for (agents, dim), (method, algorithm) in itertools.product(SIZES, algorithms.items()):
        graph = optim.Graph.random(agents)
        hessians, linears = _costs(agents, dim)
        optimum = np.linalg.solve(hessians.sum(axis=0), -linears.sum(axis=0))
        runs = {"flockopt": _ours(algorithm, graph, hessians, linears)}
        if find_spec("tvopt"):
            runs["tvopt"] = _theirs(method, graph, hessians, linears)
        row: dict[str, Any] = {"method": method, "agents": agents, "dim": dim}
        times: dict[str, list[float]] = {name: [] for name in runs}
        for _, (name, call) in itertools.product(range(_PASSES), runs.items()):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # the errors are reported
                began = time.process_time()
                answer = call()
            times[name].append(time.process_time() - began)
            row[f"{name}_error"] = float(np.abs(answer - optimum).max())
        row |= {f"{name}_us": 1e6 * statistics.median(seconds) / ITERATIONS for name, seconds in times.items()}
        rows.append(row | {"ratio": row["tvopt_us"] / row["flockopt_us"] if "tvopt" in runs else None})
    return rows
