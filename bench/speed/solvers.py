"""Timing `optim.solve` on quadratic costs beside tvopt, where that is installed."""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from flockopt import optim
from flockopt.arrays import Array
from flockopt.bench.speed.timing import side_by_side

SIZES = ((100, 5), (10, 50))  # agents and dimensions
ITERATIONS = 1000
_PENALTY, _RELAXATION, _STEP = 1.0, 0.7, 0.02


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


def solver_speeds(seconds: float = 0.0) -> list[dict[str, Any]]:
    """For each method and size: microseconds an iteration and the last error, ours and (if installed) tvopt's."""
    methods = {"ADMM": optim.ADMM(penalty=_PENALTY, relaxation=_RELAXATION)}
    algorithms = methods | {"gradient tracking": optim.GradientTracking(alpha=_STEP, momentum=0.0)}
    rows = []
    for agents, dim in SIZES:
        graph, (hessians, linears) = optim.Graph.random(agents), _costs(agents, dim)
        optimum = np.linalg.solve(hessians.sum(axis=0), -linears.sum(axis=0))
        for method, algorithm in algorithms.items():
            runs = {"flockopt": _ours(algorithm, graph, hessians, linears)}
            if find_spec("tvopt"):
                runs["tvopt"] = _theirs(method, graph, hessians, linears)
            row: dict[str, Any] = {"method": method, "agents": agents, "dim": dim}

            def run(name: str, call: Callable[[], Array], row: dict[str, Any] = row, optimum: Array = optimum) -> None:
                row[f"{name}_error"] = float(np.abs(call() - optimum).max())

            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # the errors are reported
                times = side_by_side({name: partial(run, name, call) for name, call in runs.items()}, seconds)
            row |= {f"{name}_us": 1e6 * time / ITERATIONS for name, time in times.items()}
            rows.append(row | {"ratio": times["tvopt"] / times["flockopt"] if "tvopt" in times else None})
    return rows
