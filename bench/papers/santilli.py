"""Santilli et al., section VI. Stand-ins: the signals' sine terms, and the first seven entries of b(0)."""

import numpy as np

from flockopt import optim
from flockopt.bench.papers.example import Example

_A = [
    [4.73, -0.06, 0.36, 0, 0, 0, 0, -0.32, 0, 0],
    [0.79, 4.02, 0, 0, 0, 0, 0.47, 0, 0, 0.59],
    [-0.15, 0, 4.64, 0, 0, 0, 0, 0, 0.26, 0.08],
    [0, 0, 0, 3.63, 0, 0.08, 0.7, 0, 0, 0],
    [0, 0, 0, 0, 3.74, 0.01, 0, 0, -0.19, 0],
    [0, 0, 0, 0.01, 0.2, 4.6, 0.45, 0, -0.08, 0],
    [0, -0.08, 0, 0.01, 0, 0.29, 3.94, 0, 0, 0],
]
_Q = [
    [7.02, 1.41, 1.02, 0, 0, 0, 0, 0.13, 0, 0],
    [1.41, 6.54, 0, 0, 0, 0, 0.24, 0, 0, 0.63],
    [1.02, 0, 6.86, 0, 0, 0, 0, 0, 1.14, 0.14],
    [0, 0, 0, 4.62, 0, 0.55, 0.83, 0, 0, 0],
    [0, 0, 0, 0, 5.26, 0.74, 0, 0, 0.52, 0],
    [0, 0, 0, 0.55, 0.74, 7.51, 1.79, 0, 1.01, 0],
    [0, 0.24, 0, 0.83, 0, 1.79, 7, 0, 0, 0],
    [0.13, 0, 0, 0, 0, 0, 0, 5.25, 0.62, 0],
    [0, 0, 1.14, 0, 0.52, 1.01, 0, 0.62, 8.41, 0],
    [0, 0.63, 0.14, 0, 0, 0, 0, 0, 0, 7.03],
]
_LINEAR = np.array([0.93, 0.92, -0.5, 0.05, -0.49, -0.6, 0.08, -0.1, -0.02, -0.19])
_BOUND = np.array([-0.48, 0.46, 0.18, 0.72, -0.33, 0.17, 1.0])

PROBLEM = optim.GraphQP(
    _Q,
    lambda t: _LINEAR + 0.89 * np.sin(0.1 * np.arange(1, 11) * t),
    _A,
    lambda t: _BOUND + 0.89 * np.sin(0.1 * np.arange(3, 10) * t),
)


def _run() -> Example:
    result = optim.solve(PROBLEM, PROBLEM.graph(), optim.KKTFlow(), duration=20, dt=1 / 48, rounds=40, samples=481)
    margins = [PROBLEM.A @ x[:, 0] - PROBLEM._signals(t)[1] for t, x in zip(result.time, result.x, strict=True)]
    panels = {"multipliers": result.variables["multipliers"][:, :7], "Ax - b": np.array(margins)}
    return Example("Santilli et al.: algorithm (7)", result, 5.0, panels=panels)


EXAMPLES = {"santilli": _run}
