"""Sun, Xu and Ren, section V. Stand-ins: edges (i, i + 1) and (i, i + 4); x_i(0) = (4 cos i, 4 sin 2i)."""

from dataclasses import replace
from functools import partial
from math import cos, sin
from typing import Any

import numpy as np

from flockopt import optim
from flockopt.bench.papers.example import Example, solve

GRAPH = optim.Graph(12, [(i, (i + hop) % 12) for i in range(12) for hop in (1, 4)])
START = np.array([(4 * cos(i), 4 * sin(2 * i)) for i in range(1, 13)])
_SCHEDULE: dict[str, Any] = {"rho": 10.0, "rho_growth": 0.05, "slack": 30.0, "slack_decay": 1.0, "rho_max": 1e6}
_CURVATURE = np.diag([1.0, 3.0])
_SADDLE = np.array([[0.0, 1.0], [1.0, 0.0]])


def _cost(i: int) -> optim.Function:
    """(x + i sin t)^2 / 2 + 3 (y - i cos t)^2 / 2, less its constant."""
    return optim.Quadratic(_CURVATURE, lambda t: (i * sin(t), -3 * i * cos(t)))


def setup(number: int, **gains: Any) -> tuple[optim.ConsensusProblem, optim.Barrier]:
    if number == 1:
        second: Any = optim.Function(lambda x, t: x[0] * x[1] - 5 * t, lambda x, t: x[::-1], lambda x, t: _SADDLE)
        algorithm = replace(optim.Barrier(beta=15, **_SCHEDULE), **gains)
    else:
        second = optim.Affine(np.ones((1, 2)), lambda t: t + 3)
        algorithm = replace(optim.AdaptiveBarrier(beta=5, kappa=12, alpha=15, growth=1, **_SCHEDULE), **gains)
    constraints = [[optim.HalfSpace(np.array([-1.0, 1.0]), cos)]] * 6 + [[second]] * 6
    return optim.ConsensusProblem([_cost(i) for i in range(1, 13)], 2, constraints), algorithm


def _run(number: int, printed: bool = False) -> Example:
    literal = {"form": "printed"} | ({"dead_band": 0.0} if number == 2 else {})
    problem, algorithm = setup(number, **literal if printed else {})
    step, tolerance = ((5e-4, 0.25) if number == 1 else (2e-4, 1.5)) if printed else (0.01, 1e-3)
    result = solve(problem, GRAPH, algorithm, START, duration=20, dt=step, rounds=60, samples=201)
    reference = [
        algorithm.penalized_optimum(problem, t, x[0]) for t, x in zip(result.time, result.optimum, strict=True)
    ]
    margins = [
        problem.local(t, GRAPH).inequalities(x)[0][: 12 // number] - algorithm.penalty(np.array(t)).sigma
        for t, x in zip(result.time, result.x, strict=True)
    ]
    panels = {"inequalities minus slack": np.array(margins)}
    if number == 2:
        panels |= {
            "equality residual": result.x[:, 6:].sum(axis=2) - result.time[:, None] - 3,
            "gains w": result.variables["gain"],
        }
    title = f"Sun, Xu, Ren, example {number}: algorithm {'(6)' if number == 1 else '(39)'}"
    return Example(title, result, 10.0, tolerance, np.array(reference)[:, None], panels, step=step)


EXAMPLES = {"sun-1": partial(_run, 1), "sun-2": partial(_run, 2)}
