"""Liu, section 4. Stand-ins: the track (-2, -1, 0, 1, 2), and 0.1 sin(i t + i) for the noise.

Figure 5 compares with a method of Luan et al., which the paper describes only by its cost: M + 1 exchanges
an iteration. `_TwoScales` stands in for it. The algorithms count iterations, so our form is the printed one.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from flockopt import optim
from flockopt.arrays import Array
from flockopt.bench.papers.example import Example, solve


def _cost(measured: Array) -> optim.Function:
    return optim.Quadratic(2.0, -2 * measured, measured @ measured)


def problem(stretch: float = 1.0) -> optim.ConsensusProblem:
    track = stretch * np.arange(-2.0, 3.0)
    steps = np.arange(1, 6)
    costs = [_cost(track + 0.1 * np.sin(i * steps + i)) for i in range(1, 9)]
    return optim.ConsensusProblem(costs, 5, region=optim.Box(-2, 2))


def run(number: int, stretch: float = 1.0, momentum: float = 0.1, samples: int = 101) -> optim.Result:
    method = optim.GradientTracking if number == 1 else optim.DirectedTracking
    graph = optim.Graph.ring(8) if number == 1 else optim.Graph.unbalanced(8)
    algorithm = method(alpha=0.01, beta=0.2, momentum=momentum)
    return solve(problem(stretch), graph, algorithm, duration=1000, dt=1, rounds=1, samples=samples)


class _TwoScales(optim.Algorithm):
    """Projected gradient tracking with momentum, whose points are mixed M more times before each step."""

    handles = ("region",)
    exchanges = 1 + math.ceil(math.log(0.5) / math.log((1 + math.sqrt(2)) / 3))  # mixing halves the ring's disagreement

    def start(self, x: Array, step: optim.Step) -> optim.State:
        gradient = step.local.gradient(x)
        return optim.State(x=x, previous=x, mixed=x, tracker=gradient, gradient=gradient, phase=np.zeros(len(x), int))

    def send(self, state: optim.State, step: optim.Step) -> Array:
        return np.hstack([state.mixed, state.tracker])

    def receive(self, state: optim.State, step: optim.Step) -> None:
        state.mixed = state.mixed - step.inbox.disagreement(state.mixed) / 3
        state.phase = state.phase + 1
        if state.phase[0] % self.exchanges == 0:
            x = step.local.project(state.mixed + 0.1 * (state.x - state.previous) - 0.01 * state.tracker)
            gradient = step.local.gradient(x)
            apart = step.inbox.disagreement(state.tracker, column=x.shape[1])
            state.tracker = state.tracker - apart / 3 + gradient - state.gradient
            state.previous = state.x
            state.x = state.mixed = x
            state.gradient = gradient


def convergence_index(result: optim.Result) -> Array:
    """The paper's CI: the agents' mean distance to the optimum, over the optimum's length."""
    return np.linalg.norm(result.x - result.optimum, axis=2).mean(axis=1) / np.linalg.norm(result.optimum[:, 0], axis=1)


def _example(number: int, stretch: float = 1.0, momentum: float = 0.1, printed: bool = False) -> Example:
    title = f"Liu, algorithm {number}, momentum {momentum:g}" + (", with active bounds" if stretch > 1 else "")
    return Example(title, run(number, stretch, momentum), 900, tolerance=1e-6, clock="iteration", step=1)


def _with_rival(printed: bool = False) -> Example:
    example = _example(1)
    rounds = _TwoScales.exchanges
    rival = solve(problem(), optim.Graph.ring(8), _TwoScales, duration=1000, dt=1, rounds=rounds)
    example.decays["Fig. 5: convergence index"] = {
        "algorithm 1: 1 exchange an iteration": convergence_index(example.result),
        f"two-scale stand-in: {rounds} exchanges": convergence_index(rival),
    }
    return example


def _with_momenta(printed: bool = False) -> Example:
    example = _example(1, momentum=0.75)
    runs = {f"momentum {momentum:g}": run(1, momentum=momentum) for momentum in (0, 0.1, 0.5, 0.75, 0.9, 0.9999)}
    example.decays["Fig. 6: convergence index"] = {label: convergence_index(r) for label, r in runs.items()}
    return example


EXAMPLES: dict[str, Callable[..., Example]] = {
    "liu-1": _with_rival,
    "liu-2": partial(_example, 2, 1.0, 0.1),
    "liu-1-momentum": _with_momenta,
    "liu-1-bounds": partial(_example, 1, 1.5, 0.1),
    "liu-2-bounds": partial(_example, 2, 1.5, 0.1),
}
