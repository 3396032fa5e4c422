"""Running an algorithm on a problem, beside the centralized answer."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flockopt.arrays import Array
from flockopt.errors import ProblemError
from flockopt.optim.contract import Algorithm
from flockopt.optim.network.graph import Graph
from flockopt.optim.network.links import Network
from flockopt.optim.problems.kinds import Problem
from flockopt.optim.problems.local import BreakdownError
from flockopt.optim.runner import Runner

_DIVERGED = 1e9


@dataclass(frozen=True)
class Result:
    """A run at T sample times, with N agents and d variables each."""

    time: Array  # (T,)
    x: Array  # (T, N, d)
    optimum: Array  # (T, N, d)
    variables: dict[str, Array]
    """The algorithm's other variables, each (T, N, ...)."""
    status: str
    """`"ok"`, or why the run stopped early: `"diverged"`, `"left-domain"` or `"singular"`."""
    message: str
    messages: int
    floats: int

    @property
    def error(self) -> Array:
        """The largest deviation from the optimum over agents and coordinates, (T,)."""
        return np.abs(self.x - self.optimum).max(axis=(1, 2))


def solve(
    problem: Problem,
    graph: Graph | Any,
    algorithm: Algorithm,
    start: ArrayLike = 0.0,
    *,
    duration: float = 10.0,
    dt: float = 0.01,
    rounds: int = 10,
    delay: float = 0.0,
    loss: float = 0.0,
    seed: int = 0,
    samples: int = 101,
) -> Result:
    """Run `algorithm` for `duration` seconds in steps of `dt`, with up to `rounds` exchanges a step.

    `graph` is a `Graph`, a networkx graph or a list of undirected edges. `start` is one point
    for all agents or one for each. Messages take `delay` seconds, and are lost with probability
    `loss`, drawn from `seed`. A run that breaks down warns, and returns the samples up to then.
    """
    if not (0 < dt <= duration < np.inf and rounds >= 1 and samples >= 2 and 0 <= delay < np.inf and 0 <= loss <= 1):
        raise ProblemError("solve needs 0 < dt <= duration, rounds >= 1, samples >= 2, delay >= 0 and loss in [0, 1]")
    if not isinstance(graph, Graph):
        graph = Graph.from_networkx(graph) if hasattr(graph, "nodes") else Graph(problem.size, graph)
    if graph.size != problem.size:
        raise ProblemError(f"the graph has {graph.size} agents but the problem has {problem.size}")
    x = _starts(problem, start)
    algorithm.check_graph(graph)
    algorithm = algorithm.prepare(problem, graph, x)
    senders, weights = graph.slots()
    rounds = algorithm.rounds(rounds)
    network = Network(graph.size, senders.shape[1], np.array([seed]), rounds, round(delay / dt * rounds), loss)
    network.connect(senders, weights)
    runner = Runner(algorithm, network, x, problem._local(0.0, graph), dt)

    steps = round(duration / dt)
    sampled = set(np.linspace(0, steps, samples).round().astype(int).tolist())
    times, status, message = [], "ok", ""
    history: dict[str, list[Array]] = {name: [] for name in ("x", *algorithm.reported)}
    for step in range(steps + 1):
        try:
            with np.errstate(all="ignore"):
                if step and not np.abs(runner.step(problem._local(step * dt, graph))).max() < _DIVERGED:
                    raise BreakdownError("diverged", "the states diverged; lower the step size or the gains")
        except (BreakdownError, OverflowError) as error:
            status, message = (getattr(error, "status", "diverged"), f"{algorithm.name} at t = {step * dt:g}: {error}")
            warnings.warn(message, RuntimeWarning, stacklevel=2)
            break
        if step in sampled:
            times.append(step * dt)
            for name, values in history.items():
                values.append(getattr(runner.state, name).copy())
    optimum = [x]
    for t in times:
        optimum.append(problem.optimum(t, optimum[-1]))
    variables = {name: np.array(values) for name, values in history.items()}
    path = variables.pop("x")
    return Result(
        np.array(times), path, np.array(optimum[1:]), variables, status, message, network.messages, network.floats
    )


def _starts(problem: Problem, start: ArrayLike) -> Array:
    shape = (problem.size, problem.dim)
    try:
        x = np.asarray(start, dtype=float)
        x = np.array(np.broadcast_to(x[:, None] if problem.dim == x.ndim == 1 else x, shape), order="C")
    except (TypeError, ValueError):
        raise ProblemError(f"start must be one point of {problem.dim} numbers, or have shape {shape}") from None
    if not np.isfinite(x).all():
        raise ProblemError("start must be finite")
    problem._check_start(x)
    return x
