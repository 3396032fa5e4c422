"""Liu, section 4. Stand-ins: the track (-2, -1, 0, 1, 2), and 0.1 sin(i t + i) for the noise."""

from functools import partial

import numpy as np

from flockopt import optim
from flockopt.arrays import Array
from flockopt.bench.papers.example import Example


def _cost(measured: Array) -> optim.Function:
    return optim.Function(lambda k: np.sum((k - measured) ** 2), lambda k: 2 * (k - measured), lambda k: 2 * np.eye(5))


def problem(stretch: float = 1.0) -> optim.ConsensusProblem:
    track, steps = stretch * np.arange(-2.0, 3.0), np.arange(1, 6)
    costs = [_cost(track + 0.1 * np.sin(i * steps + i)) for i in range(1, 9)]
    return optim.ConsensusProblem(costs, 5, region=optim.Box(-2, 2))


def run(number: int, stretch: float = 1.0, momentum: float = 0.1, samples: int = 101) -> optim.Result:
    method = optim.GradientTracking if number == 1 else optim.DirectedTracking
    graph = optim.Graph.ring(8) if number == 1 else optim.Graph.unbalanced(8)
    algorithm = method(alpha=0.01, beta=0.2, momentum=momentum)
    return optim.solve(problem(stretch), graph, algorithm, duration=1000, dt=1, rounds=1, samples=samples)


def _example(number: int, stretch: float = 1.0, momentum: float = 0.1) -> Example:
    title = f"Liu, algorithm {number}, momentum {momentum:g}" + (", with active bounds" if stretch > 1 else "")
    return Example(title, run(number, stretch, momentum), 900, tolerance=1e-6, clock="iteration")


EXAMPLES = {
    "liu-1": partial(_example, 1),
    "liu-2": partial(_example, 2),
    "liu-1-momentum": partial(_example, 1, momentum=0.75),
    "liu-1-bounds": partial(_example, 1, 1.5),
    "liu-2-bounds": partial(_example, 2, 1.5),
}
