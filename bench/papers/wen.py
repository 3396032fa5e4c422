"""Wen and Qin's two examples. Stand-ins: a triangle and a ring, the penalties, and a/b = 3/5.

The first example prints its equality in two ways, so both are run.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from flockopt import optim
from flockopt.arrays import Array
from flockopt.bench.papers.example import Example, solve

_STARTS: dict[int, list[tuple[float, float, float]]] = {
    3: [(2, 1, -1), (4, -3, 2), (1, 2, -2.4)],
    6: [
        (1.2, -2, -2.2),
        (0.8, -2.5, -2.4),
        (0.5, -2.8, -2.6),
        (-0.5, -3, -2.8),
        (-0.2, -3.3, -3.2),
        (-0.7, -3.5, -3.5),
    ],
}


def _linear(slope: Sequence[float]) -> optim.Function:
    gradient = np.array(slope, float)
    return optim.Function(lambda x: gradient @ x, lambda x: gradient)


def _ellipsoid(weights: Array, level: float) -> optim.Function:
    return optim.Function(lambda x: weights @ x**2 - level, lambda x: 2 * weights * x)


def first(last_coefficient: float) -> optim.ConsensusProblem:
    plane = optim.Affine([1, -2, last_coefficient], 1)
    return optim.ConsensusProblem([_linear((1, 3, 4))] * 3, 3, [[_ellipsoid(np.ones(3), 8)]] * 3, plane)


def second() -> optim.ConsensusProblem:
    limits = [[_ellipsoid(np.array([1.0, 1.0, i]), 5)] for i in range(1, 7)]
    return optim.ConsensusProblem([_linear((1, 3, i)) for i in range(1, 7)], 3, limits, optim.Affine([1, 1, -2], 3))


def _run(title: str, problem: optim.ConsensusProblem, sigma: float, coupling: float, printed: bool = False) -> Example:
    algorithm = optim.Projection(sigma=sigma, coupling=coupling, rate=1, form="printed" if printed else "implicit")
    step, tolerance = (5e-4, 0.01 * coupling) if printed else (0.01, 1e-3)  # the chatter grows with the penalties
    graph = optim.Graph.ring(problem.size)
    start = _STARTS[problem.size]
    result = solve(problem, graph, algorithm, start, duration=10, dt=step, rounds=20, samples=201)
    distance = np.linalg.norm(result.x - problem.region.project(result.x), axis=2)  # type: ignore[union-attr]
    panels = {"distance to the equality set": distance}
    return Example(f"Wen, Qin, example {title}", result, 8.0, tolerance, panels=panels, step=step)


EXAMPLES = {
    "wen-1": partial(_run, "1 with A = (1, -2, 3)", first(3), 2, 5),
    "wen-1-variant": partial(_run, "1 with A = (1, -2, 1)", first(1), 2, 5),
    "wen-2": partial(_run, "2", second(), 10, 20),
}
