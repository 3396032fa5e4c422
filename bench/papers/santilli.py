"""Santilli et al., section VI. Stand-ins: the signals' sine terms, and the first seven entries of b(0).

The paper's gain, alpha = 1706, chatters by about 46,000 times the step. So the printed law is run
for the first hundredth of a second alone, in which it converges, as in the inset of Figure 1c.
"""

import numpy as np

from flockopt import optim
from flockopt.arrays import Array
from flockopt.bench.papers.example import Example, solve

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


def _problem(beta: float) -> optim.GraphQP:
    """The cost times `beta`, as in Remark 4. The optimum is the same."""
    return optim.GraphQP(
        beta * np.array(_Q),
        lambda t: beta * (_LINEAR + 0.89 * np.sin(0.1 * np.arange(1, 11) * t)),
        _A,
        lambda t: _BOUND + 0.89 * np.sin(0.1 * np.arange(3, 10) * t),
    )


PROBLEM = _problem(1.0)


def lyapunov(problem: optim.GraphQP, t: float, x: Array, multipliers: Array) -> float:
    """V of (20): the 1-norm of the KKT residual."""
    linear, bound = problem.signals(t)
    slack = problem.A @ x - bound
    slope = problem.Q @ x + linear - problem.A.T @ multipliers
    return float(np.abs(np.minimum(multipliers, slack)).sum() + np.abs(slope).sum())


def _run(printed: bool = False) -> Example:
    if printed:
        problem = _problem(1.83)
        step = 2e-7
        settled = 0.005
        tolerance = 2e-2
        algorithm = optim.KKTFlow(form="printed", alpha=1706)
        result = solve(problem, problem.graph(), algorithm, duration=0.01, dt=step, samples=201)
    else:
        problem = PROBLEM
        step = 1 / 48
        settled = 5.0
        tolerance = 1e-3
        result = solve(problem, problem.graph(), optim.KKTFlow(), duration=20, dt=step, rounds=40, samples=481)
    multipliers = result.variables["multipliers"][:, :7, 0]
    x = result.x[..., 0]
    signals = np.array([np.concatenate(problem.signals(t)) for t in result.time])
    panels = {
        "Fig. 1b: multipliers": multipliers,
        "Fig. 1d: the signals phi and b": signals,
        "Fig. 1e: Ax - b": x @ problem.A.T - signals[:, 10:],
    }
    values = np.array([lyapunov(problem, *sample) for sample in zip(result.time, x, multipliers, strict=True)])
    decays = {"Fig. 1c: the Lyapunov-like function V": {"V": values}}
    return Example(
        "Santilli et al.: algorithm (7)", result, settled, tolerance, panels=panels, decays=decays, step=step
    )


EXAMPLES = {"santilli": _run}
